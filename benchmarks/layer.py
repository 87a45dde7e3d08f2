"""The layer of docs/layers.md on a balanced binary tree, forward and backward, and its rivals."""

import jax
import jax.numpy as jnp
import numpy as np

import ultrajax as uj
from benchmarks import launches
from benchmarks.inputs import make_parents
from benchmarks.timing import check, compiled, race

BATCH, HEADS, CHANNELS, LARGEST_DENSE = 2, 4, 16, 2**12
# bfloat16 has eight bits.
TOLERANCE = 2**-6


def ours(f, x, tree, method="matvec"):
    def head(f, x):
        return getattr(uj.Ultrametric(tree, f), method)(x, axis=1)

    return jax.vmap(head, in_axes=(0, 2), out_axes=2)(f, x).astype(x.dtype)


def causal(f, x, tree):
    return ours(f, x, tree, "causal_matvec")


def from_lengths(lengths, x, tree):
    return ours(jax.vmap(lambda w: uj.from_branch_lengths(tree, w).f)(lengths), x, tree)


def dense(M, x, _):
    """It gets its matrices ready-made, and its gradient is in those."""
    return jnp.einsum("hij,bjhc->bihc", M, x).astype(x.dtype)


def by_reshaping(lengths, x, _):
    """Sum neighbouring blocks level by level, and hand the totals back down."""
    sums = [x.astype(lengths.dtype)]
    while sums[-1].shape[1] > 1:
        sums.append(sums[-1][:, ::2] + sums[-1][:, 1::2])
    by_level = jnp.split(lengths.T, np.cumsum([s.shape[1] for s in sums[:-1]]))
    total = jnp.zeros_like(sums[-1])
    for w, s in zip(by_level[::-1], sums[::-1]):
        total = jnp.repeat(total, s.shape[1] // total.shape[1], axis=1) + w[..., None] * s
    return total.astype(x.dtype)


def by_gaps(gates, x, _):
    """A tree for each example and head. A token's weight is the least gate since it."""

    def head(gates, x):
        return uj.from_fiedler(gates[1:], 1.0).causal_matvec(x)

    return jax.vmap(jax.vmap(head, 1, 1))(gates, x).astype(x.dtype)


def by_recurrence(gates, x, _):
    """`h[t] = gates[t] * h[t - 1] + x[t]`. A token weighs the product of the gates since."""

    def joined(earlier, later):
        return earlier[0] * later[0], earlier[1] * later[0] + later[1]

    steps = gates[..., None], x.astype(gates.dtype)
    return jax.lax.associative_scan(joined, steps, axis=1)[1].astype(x.dtype)


def both_ways(layer):
    """The result, and the gradients in the weights and in `x`."""

    def run(weights, x, tree):
        y, pull_back = jax.vjp(lambda *args: layer(*args, tree), weights, x)
        return y, *pull_back(y)

    return run


def problem(n):
    """The tree, each head's lengths and `f`, and the activations."""
    tree, rng = uj.Tree.from_parents(make_parents("balanced", n)), np.random.default_rng(0)
    lengths = jnp.asarray(rng.uniform(0.5, 2, (HEADS, 2 * n - 1)), "f")
    x = jnp.asarray(rng.normal(size=(BATCH, n, HEADS, CHANNELS)), jnp.bfloat16)
    return tree, lengths, tree.path_sums(lengths, axis=-1), x


def calls(n):
    tree, lengths, f, x = problem(n)
    gates = jnp.asarray(np.random.default_rng(1).random(x.shape[:-1]), "f")
    layers = {
        "ultrajax": (ours, f),
        "causal": (causal, f),
        "lengths": (from_lengths, lengths),
        "reshaping": (by_reshaping, lengths),
        "gaps": (by_gaps, gates),
        "recurrence": (by_recurrence, gates),
    }
    if n <= LARGEST_DENSE:
        layers["dense"] = dense, jax.vmap(lambda f: uj.Ultrametric(tree, f).to_dense())(f)
    return {key: (both_ways(layer), weights, x, tree) for key, (layer, weights) in layers.items()}


def on_this_device(n):
    all_calls = calls(n)
    rivals = {key: compiled(*call) for key, call in all_calls.items()}
    y, _, in_x = rivals["reshaping"]()
    for key in rivals.keys() - {"causal", "gaps", "recurrence"}:
        check(rivals[key]()[0], y, TOLERANCE)
        check(rivals[key]()[2], in_x, TOLERANCE)
    check(rivals["causal"]()[0][:, -1], y[:, -1], TOLERANCE)
    gates, x = (np.asarray(values, float) for values in all_calls["gaps"][1:3])
    for key, fold in ("gaps", np.minimum), ("recurrence", np.multiply):
        since = fold.accumulate(gates[:, :0:-1], axis=1)[:, ::-1, :, None]
        check(rivals[key]()[0][:, -1], x[:, -1] + (since * x[:, :-1]).sum(axis=1), TOLERANCE)
    return race(rivals)


def for_h100(n):
    result = {}
    for key, call in calls(n).items() if launches.can_compile() else ():
        result[key], waits, _ = launches.count(launches.compile_for_h100(*call)[0].as_text())
        assert not waits
    return result
