"""The sweeps, the losses and the filter, in float32."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import minimum_spanning_tree

import ultrajax as uj
from benchmarks import by_hand
from benchmarks.inputs import WIDE, depths, parents_of
from benchmarks.timing import check, check_each, compiled, race
from benchmarks.work import loss_and_gradient
from ultrajax._host.rooting import rooted

HEADS = "log_softmax", "conditional_log_softmax"


def sweeps(tree, n, columns, method):
    import higra

    parents, is_up = parents_of(tree, n), method.startswith("subtree")
    x = np.random.default_rng(0).normal(size=(n if is_up else len(parents), columns)).astype("f")
    ours, sweep = uj.Tree.from_parents(parents), getattr(uj.Tree, method)
    theirs = higra.Tree(np.append(parents[:-1], len(parents) - 1))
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


def loss_calls(head, parents, n, rows):
    """Ours and the one by hand, each as a function and its arguments."""
    rng, size = np.random.default_rng(0), n if head == "log_softmax" else len(parents)
    logits, labels = jnp.asarray(rng.normal(size=(rows, size)), "f"), rng.integers(n, size=rows)
    weights = jnp.asarray(np.exp(-0.1 * depths(parents)), "f")
    tree, levels = uj.Tree.from_parents(parents), by_hand.levels_of(parents, n)
    labels = jnp.asarray(labels)
    ours = partial(loss_and_gradient, getattr(uj.nn, head))
    theirs = partial(by_hand.loss_and_gradient, getattr(by_hand, head))
    return {
        "ultrajax": (ours, logits, tree, labels, weights),
        "by hand": (theirs, logits, levels, tree.parents, labels, weights),
    }


def losses(head):
    n, parents = 8142, parents_of("taxonomy by ranks", 8142)
    calls = loss_calls(head, parents, n, 64)
    *_, logits, _, _, labels, per_node = calls["by hand"]

    def plain(logits, labels):
        return -jnp.take_along_axis(jax.nn.log_softmax(logits), labels[:, None], 1).mean()

    def dense(logits, ancestors, parents, labels, weights):
        log_probs = jnp.log(jax.nn.softmax(logits) @ ancestors)
        steps = (log_probs - log_probs[:, parents]) * weights * (parents >= 0)
        return -jnp.sum(ancestors[labels] * steps, axis=1).mean()

    if head == "log_softmax":
        tree = calls["ultrajax"][2]
        ancestors = tree.subtree_sums(jnp.eye(n), axis=1)
        calls["dense"] = (
            jax.value_and_grad(dense),
            logits,
            ancestors,
            tree.parents,
            labels,
            per_node,
        )
    rivals = {name: compiled(*call) for name, call in calls.items()}
    for rival in rivals.values():
        jax.tree.map(check, rival(), rivals["by hand"]())
    return race(rivals | {"plain": compiled(jax.value_and_grad(plain), logits[:, :n], labels)})


def tree_filter(side, channels):
    rng, grid = np.random.default_rng(0), np.arange(side * side).reshape(side, side)
    pairs = np.concatenate([np.stack([g[1:], g[:-1]], -1).reshape(-1, 2) for g in (grid, grid.T)])
    graph = coo_array((rng.uniform(0.1, 1, len(pairs)), pairs.T), (grid.size,) * 2).tocsr()
    edges = np.column_stack(minimum_spanning_tree(graph).nonzero())
    x = jnp.asarray(rng.normal(size=(grid.size, channels)), "f")
    w = jnp.asarray(rng.uniform(0.5, 0.95, len(edges)), "f")

    def fixed(x, w):
        return uj.nn.tree_filter(x, edges, w)

    def with_gradient(x, w):
        return jax.value_and_grad(lambda *args: jnp.sum(fixed(*args) ** 2), (0, 1))(x, w)

    rivals = {
        "traced": compiled(uj.nn.tree_filter, x, jnp.asarray(edges), w),
        "fixed": compiled(fixed, x, w),
    }
    # The filter's matrix has a sparse inverse: that of a Markov chain's correlations.
    y, (first, second), v = (
        np.array(rivals["traced"](), float),
        edges.T,
        np.array(w, float)[:, None],
    )
    residual = y.copy()
    for one, other in (first, second), (second, first):
        np.add.at(residual, one, v * (v * y[one] - y[other]) / (1 - v * v))
    check(x, residual), check(rivals["fixed"](), y)
    rivals |= {"gradient": compiled(with_gradient, x, w), "host": lambda: rooted(edges)}
    return race(rivals | {"spanning": lambda: minimum_spanning_tree(graph).nnz})
