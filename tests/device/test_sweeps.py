"""A tree's weighted sums, maxima and log-sums, against dense masks and plain loops."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from jax.sharding import PartitionSpec as P
from reference import SHAPES, WIDE, assert_close
from scipy.special import logsumexp

import ultrajax as uj

B = 9
TREES = {
    "binary": [ref.make_parents(shape) for shape in SHAPES],
    "wide": [ref.wide_parents(shape) for shape in WIDE],
    # It has runs of several blocks, and rounds before the dense block.
    "large": [ref.make_parents(shape, 300) for shape in SHAPES],
    "one node": [np.array([-1])],
    "one leaf": [np.array([1, 2, 3, -1])],
    "two inner nodes": [np.array([2, 3, 3, -1])],
    "two leaves": [np.array([2, 2, -1])],
    "one bundle": [ref.wide_parents("star", 128, 1)],
}


def draw(parents, rng, dtype="f"):
    """Values with ties, and weights among which 0 and 1 are common."""
    n_nodes = len(parents)
    n, at = n_nodes - len(set(parents) - {-1}), rng.integers(n_nodes, size=n_nodes // 2 + 3)
    x, e, t = (rng.integers(-5, 6, (size, B)).astype(dtype) for size in (n, len(at), n_nodes))
    w = rng.choice([0, 1, 1, 1, 0.5, -1.25], (n_nodes, B)).astype(dtype)
    return uj.Tree.from_parents(parents), at, x, e, t, w


@jax.jit
def ours(tree, at, x, e, t, w):
    return {
        "sums": tree.subtree_sums(x),
        "weighted sums": tree.subtree_sums(e.T, at=at, weights=w.T, axis=-1).T,
        "paths": tree.path_sums(t.T, axis=1).T,
        "weighted paths": tree.path_sums(t, weights=w[:, 0]),
        "max": tree.subtree_max(x),
        "min": tree.subtree_min(e, at=at),
        "logsumexp": tree.subtree_logsumexp(x),
        "logsumexp at": tree.subtree_logsumexp(e, at=at),
        "path max": tree.path_max(t),
        "path min": tree.path_min(t[:, 0]),
    }


def by_loops(parents, at, x, e, t, w):
    above, leaves, (x, e, t, w) = (
        ref.ancestry(parents),
        np.arange(len(x)),
        map(np.float64, (x, e, t, w)),
    )
    s, p = np.zeros_like(t), t.copy()
    np.add.at(s, at, e)
    for u, parent in enumerate(parents[:-1]):
        s[parent] += w[u] * s[u]
    for u in range(len(parents) - 2, -1, -1):
        p[u] += w[u, 0] * p[parents[u]]

    def below(values, nodes, neutral):
        return np.where(above[nodes][:, :, None], values[:, None], neutral)

    return {
        "sums": ref.subtree_sums(parents, x),
        "weighted sums": s,
        "paths": ref.path_sums(parents, t),
        "weighted paths": p,
        "max": below(x, leaves, -np.inf).max(axis=0),
        "min": below(e, at, np.inf).min(axis=0),
        "logsumexp": logsumexp(below(x, leaves, -np.inf), axis=0),
        "logsumexp at": logsumexp(below(e, at, -np.inf), axis=0),
        "path max": np.where(above[:, :, None], t, -np.inf).max(axis=1),
        "path min": np.where(above, t[:, 0], np.inf).min(axis=1),
    }


def agree(actual, expected):
    for name, wanted in expected.items():
        finite = np.isfinite(wanted)
        np.testing.assert_array_equal(np.asarray(actual[name])[~finite], wanted[~finite], name)
        assert_close(np.asarray(actual[name])[finite], wanted[finite], 50)


@pytest.mark.sampled(kind="wide")
@pytest.mark.parametrize("kind", TREES)
def test_values_with_ties_extremes_and_nans(kind, form, rng):
    for parents in TREES[kind]:
        tree, at, x, e, t, w = draw(parents, rng)
        w[-1] = np.nan
        agree(ours(tree, at, x, e, t, w), by_loops(parents, at, x, e, t, w))
        x, e = (np.where(values < -2, -np.inf, 2000 * values) for values in (x, e))
        found = ours(tree, at, x, e, t, w)
        with np.errstate(invalid="ignore"):
            expected = by_loops(parents, at, x, e, t, w)
        agree(found, {name: wanted for name, wanted in expected.items() if name != "weighted sums"})
        tree, at, *values = draw(parents, rng)
        for array in values:
            array[rng.integers(len(array), size=B), np.arange(B)] = np.nan
        agree(ours(tree, at, *values), by_loops(parents, at, *values))


def by_masks(above, child_of, at, x, e, t, w):
    def spread(w):
        return jnp.linalg.inv(jnp.eye(len(w)) - child_of * w[:, None])

    def below(values, nodes, neutral):
        return jnp.where(above[nodes][:, :, None], values[:, None], neutral)

    own, leaves = jnp.zeros_like(t).at[at].add(e), np.arange(len(x))
    return {
        "sums": below(x, leaves, 0).sum(axis=0),
        "weighted sums": jax.vmap(lambda w, own: own @ spread(w), 1, 1)(w, own),
        "paths": above.astype(t.dtype) @ t,
        "weighted paths": spread(w[:, 0]) @ t,
        "max": below(x, leaves, -jnp.inf).max(axis=0),
        "min": below(e, at, 99).min(axis=0),
        "logsumexp": jax.nn.logsumexp(below(x, leaves, -jnp.inf), axis=0),
        "logsumexp at": jax.nn.logsumexp(below(e, at, -999), axis=0),
        "path max": jnp.where(above[:, :, None], t[None], -jnp.inf).max(axis=1),
        "path min": jnp.where(above, t[None, :, 0], jnp.inf).min(axis=1),
    }


@pytest.mark.parametrize("kind", ["binary", "wide"])
@pytest.mark.exhaustive
def test_first_and_second_derivatives(kind, form, x64, rng):
    def derivatives(function):
        def total(values, fixed):
            results = function(*fixed, *values).values()
            return sum(jnp.sum(jnp.sin(jnp.where(jnp.abs(r) < 90, r, 0))) for r in results)

        def run(fixed, values, direction):
            return jax.jvp(lambda values: jax.grad(total)(values, fixed), [values], [direction])

        return jax.jit(run)

    run, run_dense = derivatives(ours), derivatives(by_masks)
    for parents in TREES[kind]:
        tree, at, *values = draw(parents, rng, float)
        values[-1] *= np.where(np.abs(values[-1]) == 1, 1, 0.77)
        direction = [rng.normal(size=value.shape) for value in values]
        masks = ref.ancestry(parents), (parents[:, None] == np.arange(len(parents))).astype(float)
        found, expected = (
            run((tree, at), values, direction),
            run_dense((*masks, at), values, direction),
        )
        jax.tree.map(lambda a, b: assert_close(a, b, 1e5), found, expected)


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", ["binary", "wide"])
def test_vmap_over_trees_and_data(kind, form, rng):
    cases = [draw(parents, rng) for parents in TREES[kind]]
    stacked = jax.tree.map(lambda *arrays: jnp.stack(arrays), *cases)
    over_trees = jax.vmap(ours)(*stacked)
    over_data = jax.vmap(ours, (None, None, 0, 0, 0, 0))(*cases[0][:2], *stacked[2:])
    for k, (parents, case) in enumerate(zip(TREES[kind], cases)):
        agree({name: r[k] for name, r in over_trees.items()}, by_loops(parents, *case[1:]))
        expected = by_loops(TREES[kind][0], cases[0][1], *case[2:])
        agree({name: r[k] for name, r in over_data.items()}, expected)


@pytest.mark.exhaustive
@pytest.mark.parametrize("mode", ["auto", "explicit", "shard_map"])
def test_a_split_batch_needs_no_communication(mode, rng):
    def run(tree, at, x, t):
        sums = tree.subtree_sums(x, weights=t), tree.path_sums(t)
        return *sums, tree.subtree_logsumexp(t, at=at), tree.path_max(t)

    for parents in TREES["binary"][4], TREES["wide"][0]:
        tree, _, x, _, t, _ = draw(parents, rng)
        args, split = (
            (tree, np.arange(len(t))[::-1], np.tile(x, 4), np.tile(t / 5, 4)),
            P(None, "batch"),
        )
        results, used = ref.collectives(run, mode, (P(), P(), split, split), split, *args)
        assert used == []
        jax.tree.map(assert_close, results, run(*args))


@pytest.mark.sampled(form="walk")
def test_long_sums_do_not_drift_and_weights_may_underflow(form):
    n = 20_000
    chain = uj.Tree.from_parents(np.r_[np.arange(1, n), -1])
    tenths = np.full((n, 8), 0.1, "f")
    assert_close(chain.path_sums(tenths, weights=np.ones(n))[0], [n / 10] * 8, 10)
    assert_close(chain.subtree_sums(tenths, at=np.zeros(n, int))[-1], [n / 10] * 8, 10)
    assert_close(chain.path_sums(tenths, weights=np.full(n, 1e-3))[0], [0.1 / 0.999] * 8, 10)


@pytest.mark.optimised
@pytest.mark.sampled(kind="two inner nodes")
@pytest.mark.parametrize("kind", TREES)
def test_with_everything_closed_over(kind, rng):
    """XLA then folds constants into the loops."""
    case = draw(parents := TREES[kind][0], rng)
    agree(jax.jit(lambda: ours(*case))(), by_loops(parents, *case[1:]))


@pytest.mark.optimised
@pytest.mark.exhaustive
@pytest.mark.parametrize("at", [[1], [0, 0], [2, 0, 1]])
@pytest.mark.parametrize("width", [1, 24, 64])
def test_the_maximum_of_very_few_entries(at, width, rng):
    tree, x = uj.Tree.from_parents([2, 2, -1]), rng.normal(size=(len(at), width)).astype("f")
    below = ref.ancestry(np.array([2, 2, -1]))[at][:, :, None]
    expected = np.where(below, x[:, None], -np.inf).max(axis=0)
    np.testing.assert_array_equal(jax.jit(lambda: tree.subtree_max(x, at=at))(), expected)
    np.testing.assert_array_equal(tree.subtree_max(x, at=at), expected)


def test_dtypes_and_no_recompile(rng):
    chex.clear_trace_counter()
    run = jax.jit(chex.assert_max_traces(lambda tree, x, at: tree.subtree_sums(x, at=at), n=1))
    for parents in TREES["binary"]:
        sums = run(
            uj.Tree.from_parents(parents), jnp.ones(600, jnp.bfloat16), rng.integers(9, size=600)
        )
        assert sums.dtype == jnp.bfloat16 and sums[-1] == 600
    tree = uj.Tree.from_parents([2, 2, -1])
    assert tree.subtree_sums([1j, 2], weights=[2, 3, 9]).tolist() == [1j, 2, 6 + 2j]
    assert np.isnan(jax.jit(lambda at: tree.subtree_max([1, 2], at=at))(np.array([0, 3]))).all()


def test_bad_input():
    tree, x = uj.Tree.from_parents([2, 2, -1]), np.ones((2, 4))
    for call, message in [
        (lambda: tree.subtree_max(x, axis=1), "axis 1 must have length 2, one entry per leaf"),
        (lambda: tree.subtree_max(x, axis=2), "axis 2 is out of range"),
        (lambda: tree.subtree_max(x, axis=None), "axis must be an integer"),
        (lambda: tree.subtree_min(1j * x), "must be real"),
        (lambda: tree.subtree_sums(x, at=[0]), "length 1, one entry per entry of at"),
        (lambda: tree.subtree_logsumexp(x, at=[0, 3]), r"at\[1\] is 3"),
        (lambda: tree.subtree_sums(x, at=[0.0, 1]), "H.index"),
        (lambda: tree.subtree_sums(x, weights=x), r"\(3,\).*\(3, 4\)"),
        (lambda: tree.path_max(x), "length 3, one entry per node"),
        (lambda: tree.path_min(1.0), "length 3"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()


@pytest.mark.parametrize("sweep", ["subtree_max", "subtree_min", "path_max", "path_min"])
def test_an_extreme_of_integers_is_never_rounded(sweep):
    run = getattr(uj.Tree.from_parents([2, 2, -1]), sweep)
    dates = [20240101, 20240103, 20240105][: 2 if "subtree" in sweep else 3]
    for convert in list, np.array, jnp.array:
        with pytest.raises(ValueError, match=r"just above 2024010\d, which float32 would round"):
            run(convert(dates))
    assert np.isnan(jax.jit(run)(np.array(dates))).all()
    with jax.enable_x64(True):
        assert set(run(dates).tolist()) <= set(dates)
        with pytest.raises(ValueError, match="float64 would round"):
            run(np.array(dates) + 2**60)


def test_a_long_integer_does_no_harm_unless_it_is_an_extreme():
    tree, at = uj.Tree.from_parents([2, 2, -1]), np.array([0, 0, 1])
    for run in tree.subtree_max, jax.jit(tree.subtree_max):
        assert run(np.array([1 - 2**31, 7, 2**30]), at=at).tolist() == [7, 2**30, 2**30]
    found = jax.jit(tree.subtree_max)(np.array([0, 7, 2**31 - 1]), at=at)
    np.testing.assert_array_equal(found, [7, np.nan, np.nan])
