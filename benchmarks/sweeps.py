"""Each sweep alone, in float32."""

import jax
import jax.numpy as jnp
import numpy as np

import ultrajax as uj
from benchmarks import by_hand
from benchmarks.inputs import WIDE, parents_of
from benchmarks.timing import check, check_each, compiled, race


def sweeps(tree, n, columns, method):
    import higra

    parents, is_up = parents_of(tree, n), method.startswith("subtree")
    x = np.random.default_rng(0).normal(size=(n if is_up else len(parents), columns)).astype("f")
    ours, sweep = uj.Tree.from_parents(parents), getattr(uj.Tree, method)
    theirs = higra.Tree(np.r_[parents[:-1], len(parents) - 1])
    accumulate = higra.accumulate_sequential if is_up else higra.propagate_sequential_and_accumulate
    accumulator = higra.Accumulators.sum if "sums" in method else higra.Accumulators.max
    rivals = {
        "columns": compiled(sweep, ours, jnp.asarray(x)),
        "higra": lambda: accumulate(theirs, x, accumulator),
    }
    check(rivals["columns"](), expected := rivals["higra"]())
    of_rows = {"rows": compiled(jax.vmap(sweep, (None, 0)), ours, jnp.asarray(x.T))}
    if tree in WIDE and "sums" in method:
        plain = jax.vmap(getattr(by_hand, method), (None, 0))
        of_rows["by hand"] = compiled(plain, by_hand.levels_of(parents, n), jnp.asarray(x.T))
    check_each(of_rows.values(), expected.T)
    return race(rivals | of_rows)
