"""Trees that are built from traced values with no callback, against the host and against SciPy."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from jax.sharding import PartitionSpec as P
from reference import N, assert_close
from scipy.cluster.hierarchy import cophenet, linkage
from scipy.spatial.distance import pdist, squareform

import ultrajax as uj

from_fiedler = jax.jit(partial(uj.from_fiedler, diagonal="special"))
from_linkage = jax.jit(uj.from_linkage)
submatrix, pad = jax.jit(uj.Ultrametric.submatrix), jax.jit(uj.Ultrametric.pad, static_argnums=1)
from_points = jax.jit(uj.from_points, static_argnames=("metric", "return_edges"))


def assert_same_arrays(found, expected):
    pairs = zip(jax.tree.leaves_with_path(found), jax.tree.leaves(expected), strict=True)
    for (path, array), wanted in pairs:
        np.testing.assert_array_equal(array, wanted, jax.tree_util.keystr(path), strict=True)


def linkage_of(shape, n, seed):
    rng, parents = np.random.default_rng(seed), ref.make_parents(shape, n, seed)
    merged = rng.permuted(np.argsort(parents[:-1], kind="stable").reshape(-1, 2), axis=1)
    return np.column_stack([merged, rng.integers(5, size=n - 1)]).astype("f")


def gaps_of(n, rng):
    rising = np.arange(n - 1)
    kinds = rising, -rising, 0 * rising, rising & ~(rising + 1), abs(rising - n // 2)
    return np.array([*kinds, rng.integers(3, size=n - 1), rng.permutation(n - 1)], "f")


@pytest.mark.sampled(n=N, form="walk")
@pytest.mark.parametrize(
    ("n", "form"),
    [*((n, "walk") for n in (1, 2, 3, 4, N, 300)), *((n, "levels") for n in (2, 4, 33))],
    indirect=["form"],
)
def test_every_array_is_the_hosts(n, form):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        for shape in ref.BINARY:
            Z = linkage_of(shape, n, seed)
            assert_same_arrays(from_linkage(Z), uj.from_linkage(Z))
        for gaps in gaps_of(n, rng):
            assert_same_arrays(from_fiedler(gaps), uj.from_fiedler(gaps))
        for shape in ref.SHAPES:
            A = ref.operator(shape, n, seed)
            for rows in rng.integers(-n, n, n), rng.permutation(n), np.zeros(n, int):
                assert_same_arrays(submatrix(A, rows), A.submatrix(rows))
            assert_same_arrays(pad(A, n + 2), A.pad(n + 2))


@pytest.mark.exhaustive
def test_rows_of_a_wide_tree_and_rounds_with_loops_of_their_own(rng):
    parents = ref.wide_parents("ranks")
    A = uj.Ultrametric(uj.Tree.from_parents(parents), np.arange(len(parents)))
    rows = rng.integers(ref.WIDE_N, size=N)
    assert_same_arrays(submatrix(A, rows), A.submatrix(rows))
    for gaps in gaps_of(70_001, rng):
        assert_same_arrays(from_fiedler(gaps), uj.from_fiedler(gaps))


def entries(D):
    return ref.dense(D)[np.triu_indices(D.shape[0], 1)]


def assert_single_linkage(found, costs, roundings=4, floor=0):
    """Entry by entry. SciPy takes the costs' ranks, since it refuses infinite ones."""
    (D, edges), (values, ranks) = found, np.unique(costs, return_inverse=True)
    n, eps = D.shape[0], float(jnp.finfo(D.dtype).eps)
    heights, edges = np.asarray(D.f, float)[n:], np.asarray(edges)
    expected = values[cophenet(linkage(ranks, "single")).astype(int)]
    np.testing.assert_allclose(entries(D), expected, roundings * eps, floor * eps)
    np.testing.assert_allclose(heights, squareform(costs)[*edges.T], roundings * eps, floor * eps)
    assert (heights[1:] >= heights[:-1]).all() and not np.asarray(D.f)[:n].any()
    # Each edge joins the two children of its own merge, or its gradient would go astray.
    assert ref.ancestor_table(D.tree.parents)[*edges.T].tolist() == [*range(n, 2 * n - 1)]
    assert_same_arrays(D.tree, uj.Tree.from_parents(D.tree.parents))


POINTS = {
    "cloud": lambda rng, n: rng.normal(size=(n, 3)),
    "grid": lambda rng, n: rng.permutation(np.argwhere(np.ones((n, 4, 3))))[:n] % 5,
    "copies": lambda rng, n: rng.normal(size=(3, 3))[rng.integers(3, size=n)],
    "close pairs": lambda rng, n: 1e4 * rng.integers(1, 4, (n, 3)) + 0.01 * rng.random((n, 3)),
    "growing steps": lambda rng, n: np.geomspace(1e-30, 1e30, n)[:, None] * [1, 2, 2],
    "shrinking steps": lambda rng, n: 0.9 ** np.arange(n)[:, None] * [1, 0, 0],
    "pairs of pairs": lambda rng, n: [[int(f"{k:b}", 3), 0, 0] for k in range(n)],
    "huge": lambda rng, n: 1e25 * rng.normal(size=(n, 3)),
    "tiny": lambda rng, n: 1e-25 * rng.normal(size=(n, 3)),
}


@pytest.mark.optimised
@pytest.mark.sampled(n=64, dtype="float32", form="walk")
@pytest.mark.parametrize(
    ("n", "dtype", "form"),
    [(64, "float32", form) for form in ("walk", "levels")]
    + [(n, "float32", "walk") for n in (2, 3, 4)]
    + [(301, "float64", "walk")],
    indirect=["dtype", "form"],
)
def test_points_against_scipy(n, dtype, form, rng):
    for draw in [*POINTS.values()] * 2:
        points = np.asarray(draw(rng, n), dtype)
        assert_single_linkage(from_points(points, return_edges=True), pdist(points.astype(float)))


@pytest.mark.exhaustive
def test_bfloat16_points(rng):
    for draw in POINTS.values():
        points = np.asarray(draw(rng, N), float).astype(jnp.bfloat16)
        found = from_points(points, return_edges=True)
        assert found[0].dtype == jnp.bfloat16
        assert_single_linkage(found, pdist(points.astype(float)), 1)


@pytest.mark.sampled(n=N)
@pytest.mark.parametrize("n", [N, 1025])
def test_cosines(n, rng):
    """The last size goes through the callback."""
    for scales in 1, 10 ** rng.uniform(-25, 25, (n, 1)):
        points = (scales * rng.normal(size=(n, 3))).astype("f")
        for build in from_points, uj.from_points:
            found = build(points, metric="cosine", return_edges=True)
            assert_single_linkage(found, pdist(points.astype(float), "cosine"), floor=1)


COSTS = {
    "negative": lambda rng, m: rng.normal(size=m),
    "ties": lambda rng, m: rng.integers(-1, 2, m),
    "few steps": lambda rng, m: np.where(rng.random(m) < 0.05, rng.random(m), np.inf),
    "no step": lambda rng, m: np.full(m, np.inf),
    "extreme": lambda rng, m: rng.choice([-np.inf, -3e38, 3e38, np.inf], m, p=[0.02] * 3 + [0.94]),
}


@pytest.mark.sampled(n=N, form="walk")
@pytest.mark.parametrize(
    ("n", "form"), [(2, "walk"), (N, "walk"), (N, "levels")], indirect=["form"]
)
def test_precomputed_costs(n, form, rng):
    for draw in [*COSTS.values()] * 3:
        costs = draw(rng, n * (n - 1) // 2).astype("f")
        square = squareform(costs) + np.diag(np.resize([np.nan, -9, np.inf], n)).astype("f")
        for build in from_points, uj.from_points:
            for given in costs, square:
                found = build(given, metric="precomputed", return_edges=True)
                assert_single_linkage(found, costs, 0)


def test_one_point():
    for given, metric in ([[3.0]], "cosine"), ([[3.0]], "precomputed"), ([], "precomputed"):
        for build in from_points, uj.from_points:
            D, edges = build(np.array(given), metric=metric, return_edges=True)
            assert D.f.tolist() == [0] and edges.shape == (0, 2)


@pytest.mark.exhaustive
def test_the_cosines_second_derivative_at_parallel_points(x64):
    def by_formula(x):
        return 1 - x[0] @ x[1] / jnp.linalg.norm(x[0]) / jnp.linalg.norm(x[1])

    points = np.array([[3.0, 4], [6, 8]])
    ours = jax.jit(jax.hessian(lambda x: uj.from_points(x, metric="cosine").f[-1]))
    assert_close(ours(points), jax.jit(jax.hessian(by_formula))(points))


def test_bad_metrics_and_costs():
    for given, metric, message in [
        (np.eye(3), "manhattan", "metric must be one of.*precomputed"),
        ([[1, 2], [0, 0]], "cosine", r"points\[1\] is all zeros"),
        (np.ones(4), "euclidean", 'metric="precomputed"'),
        (np.ones(4), "precomputed", r"shape \(n, n\) or"),
        (np.ones((2, 3)), "precomputed", r"shape \(n, n\) or"),
        ([[0, 1], [1.01, 0]], "precomputed", r"symmetric.*but points\[0, 1\] is 1.0 and"),
        ([[0, 1], [np.inf, 0]], "precomputed", "symmetric"),
        ([1, np.nan, 2], "precomputed", r"points\[0, 2\] is nan"),
        ([1e300], "precomputed", "its dtype holds"),
    ]:
        with pytest.raises(ValueError, match=message):
            uj.from_points(given, metric=metric)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("metric", "bad"), [("euclidean", np.nan), ("cosine", 0)])
def test_a_bad_member_spoils_a_shared_gradient_only_if_it_counts(metric, bad, rng):
    @jax.jit
    @jax.grad
    def slope(shift, batch, counts):
        totals = jax.vmap(lambda x: uj.from_points(x + shift, metric=metric).f.sum())(batch)
        return jnp.where(counts, totals, 0).sum()

    good, shift = rng.normal(size=(2, 5, 2)).astype("f"), np.zeros((5, 2), "f")
    batch, first = good.copy(), np.array([True, False])
    batch[1, 3] = bad
    assert_close(slope(shift, batch, first), slope(shift, good, first))
    assert np.isnan(slope(shift, batch, ~first)).all()


def layer(x):
    """Every builder that stays on the device, each with its own tree."""
    D = uj.from_points(x)
    part = D.submatrix(jnp.argsort(x[:, 0])[:4]).pad(len(x))
    return jnp.sum(x * (D @ x + part @ x + uj.from_fiedler(x[1:, 1], 1.0) @ x))


@pytest.fixture(scope="module")
def batch_and_slopes():
    batch = np.random.default_rng(0).normal(size=(4, 6, 2)).astype("f")
    slope = jax.jit(jax.grad(layer))
    return batch, np.stack([slope(x) for x in batch])


@pytest.mark.exhaustive
@pytest.mark.parametrize("way", ["scan", "checkpoint", "export"])
def test_under_other_transforms(way, batch_and_slopes):
    batch, expected = batch_and_slopes
    slope = jax.grad(jax.checkpoint(layer) if way == "checkpoint" else layer)
    run = jax.jit(partial(jax.lax.map, slope))
    if way == "export":
        exported = jax.export.export(run, platforms=["cpu", "cuda"])(batch)
        run = jax.export.deserialize(exported.serialize()).call
    assert_close(run(batch), expected)


@pytest.mark.exhaustive
@pytest.mark.parametrize("mode", ["auto", "explicit", "shard_map"])
def test_a_batch_that_is_split_over_devices(mode, batch_and_slopes):
    batch, expected = batch_and_slopes
    found, used = ref.collectives(jax.vmap(jax.grad(layer)), mode, (P("batch"),), P("batch"), batch)
    assert_close(found, expected)
    assert set(used) <= {"all-reduce"}


def test_long_integers_subtract_before_they_round(form):
    for points in 1_700_000_000 + np.array([0, 10, 50, 300]), [-(2**31), 0, 2**31 - 41, 2**31 - 1]:
        found = from_points(np.array(points, np.int32)[:, None]).f[4:]
        np.testing.assert_array_equal(found, np.sort(np.diff(points)).astype("f"))


@pytest.mark.optimised
def test_norms_at_the_top_of_the_range():
    points = np.array([[3e38, 3e38], [1, 1], [1, 0]], "f")
    np.testing.assert_allclose(
        from_points(points, metric="cosine").f[3:], [0, 1 - 0.5**0.5], 0, 1e-6
    )
    slopes = jax.jit(jax.grad(lambda x: uj.from_points(x).f[-1]))(points[:2] / 2)
    assert_close(slopes, 0.5**0.5 * np.array([[1, 1], [-1, -1]]))


@pytest.mark.optimised
@pytest.mark.parametrize("kind", [jnp.bfloat16, jnp.float32])
@pytest.mark.sampled(kind=jnp.bfloat16)
def test_the_tree_and_f_see_one_rounding(kind, rng):
    path = np.arange(N)[:, None] + [0, 1]
    builders = {
        "gaps": lambda v: uj.from_fiedler(v, 1.0),
        "graph": lambda v: uj.from_graph((path, v), fill=9.0),
        "points": lambda v: uj.from_points(v[:, None]),
    }
    x = rng.normal(size=N).astype(kind)
    for name, build in builders.items():
        values, A = jax.jit(lambda x, build=build: (v := x * 0.01 + 1, build(v)))(x)
        expected = build(np.asarray(values))
        assert A.dtype == expected.dtype == kind
        np.testing.assert_array_equal(ref.dense(A), ref.dense(expected))
        if name != "points":
            assert_same_arrays(A.tree, expected.tree)


def test_traced_gaps_need_a_diagonal():
    with pytest.raises(TypeError, match="need a diagonal.*next token's gap"):
        jax.jit(uj.from_fiedler)(np.ones(3))
    with pytest.raises(ValueError, match='numbers or "special"'):
        uj.from_fiedler([1, 2], "max")
    assert from_fiedler(np.array([2, 1.0])).diagonal().tolist() == [2, 2, 1]
