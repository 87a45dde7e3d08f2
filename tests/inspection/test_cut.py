"""`cut`, against SciPy's `fcluster` and against the components of a dense matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from reference import N
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.sparse.csgraph import connected_components

import ultrajax as uj


def numbered(labels, counts, min_size=1):
    """By their first rows, with -1 for the rows that do not count and for small clusters."""
    counts = counts & (np.bincount(labels, counts)[labels] >= min_size)
    names = {}
    return [names.setdefault(k, len(names)) if ok else -1 for k, ok in zip(labels, counts)]


def densely(M, height, where, min_size):
    """A height of NaN is below every merge."""
    return numbered(connected_components(height >= M, directed=False)[1], where, min_size)


def monotone(parents, rng):
    """With ties, negative and infinite heights, and anything where the matrix does not look."""
    steps = rng.choice([0, 0, 1, 2], len(parents))
    children = np.bincount(parents[:-1], minlength=len(parents))
    f = 3.0 - ref.path_sums(parents, steps)
    f = np.select([f == 3, f < np.quantile(f, 0.2)], [np.inf, -np.inf], f)
    return uj.Ultrametric(uj.Tree.from_parents(parents), np.where(children > 1, f, np.nan))


def built(rng):
    points, D = rng.integers(9, size=(N, 2)), monotone(ref.make_parents("mixed"), rng)
    single, path = uj.from_points(points), np.arange(N - 3)[:, None] + [0, 1]
    yield from (single, uj.from_distances(single.to_dense()), D.submatrix(rng.permutation(N)))
    yield uj.from_points(points, where=rng.random(N) < 0.7)
    yield uj.from_graph((path, rng.integers(4, size=N - 3)), n=N, fill=np.inf)
    yield -uj.from_fiedler(rng.integers(5, size=N - 1))
    yield -uj.from_groups(rng.integers(3, size=(N, 2)), [1, 1, 1])
    yield uj.Hierarchy.from_parents(ref.make_parents("mixed", seed=1)).heights()


@pytest.mark.sampled(n=N, dtype="float32")
@pytest.mark.parametrize(
    ("n", "dtype"),
    [(N, "float64"), *((n, "float32") for n in (1, 2, 3, N, ref.WIDE_N))],
    indirect=["dtype"],
)
def test_against_dense_components(n, dtype, form, rng):
    trees = [ref.make_parents(shape, n) for shape in ref.SHAPES]
    trees += [ref.wide_parents(shape) for shape in ref.WIDE if n == ref.WIDE_N]
    for D in *(monotone(parents, rng) for parents in trees), *(built(rng) if n == N else ()):
        M = ref.dense(D)
        heights = np.unique(M[~np.eye(n, dtype=bool)])
        for min_size, where in (
            (1, np.ones(n, bool)),
            (1, rng.random(n) < 0.6),
            (3, rng.random(n) < 0.8),
        ):
            options = {"min_size": min_size, "where": where}
            cuts = [densely(M, height, where, min_size) for height in (np.nan, *heights)]
            for height, expected in zip(heights, cuts[1:]):
                assert uj.cut(D, height=height, **options).tolist() == expected
            counts = np.max(cuts, axis=1) + 1
            for k in 1, 2, 3, 7, n + 1:
                highest = np.flatnonzero(counts >= min(k, counts.max()))[-1]
                assert uj.cut(D, n_clusters=k, **options).tolist() == cuts[highest]


@pytest.mark.parametrize("method", ["single", "ward", "centroid", "median"])
def test_against_fcluster(method, rng):
    """The last two have inversions."""
    Z, everyone = (
        linkage(rng.normal(size=(N, 8)), method).astype("f").astype(float),
        np.ones(N, bool),
    )
    assert (np.diff(Z[:, 2]) < 0).any() == (method in ("centroid", "median"))
    D = uj.from_linkage(Z)
    for height in Z[:, 2]:
        expected = numbered(fcluster(Z, height, "distance"), everyone)
        assert uj.cut(D, height=height).tolist() == expected
        assert uj.cut(D, n_clusters=max(expected) + 1).tolist() == expected
        assert numbered(fcluster(Z, max(expected) + 1, "maxclust"), everyone) == expected


def test_tied_merges_above_an_inversion_count_as_one():
    """Three trees of one matrix, in which rows 2 and 3 meet at 5 and all others at 1."""
    for parents in [5, 5, 4, 4, 5, 6, -1], [5, 5, 4, 4, 6, 6, -1], [5, 6, 4, 4, 5, 6, -1]:
        D = uj.Ultrametric(uj.Tree.from_parents(parents), [0, 0, 0, 0, 5, 1, 1])
        assert jax.jit(uj.cut)(D, height=2).tolist() == [0, 1, 2, 3]


@pytest.mark.optimised
@pytest.mark.parametrize("kind", [jnp.float32, jnp.bfloat16])
def test_a_typed_height_meets_a_stored_one(kind):
    D = uj.from_linkage(np.array([[0, 1, 0.05], [2, 3, 0.7]], kind))
    for run in uj.cut, jax.jit(uj.cut):
        assert run(D, height=0.05).tolist() == [0, 0, 1]
        assert run(D, height=0.7).tolist() == [0, 0, 0]
    scaled = jax.jit(lambda D, c: uj.cut(c * D, height=c * D.f[3]))
    assert all(scaled(D, kind(c)).tolist() == [0, 0, 1] for c in np.linspace(0.1, 3, 30))


def test_every_keyword_maps():
    D = uj.from_distances(uj.from_points([[25], [19], [15], [8]]).to_dense())
    heights, sizes = np.array([6.5, 4, np.nan]), np.array([1, 2, 1])
    found = jax.vmap(lambda h, m: uj.cut(D, height=h, min_size=m))(heights, sizes)
    assert found.tolist() == [[0, 0, 0, 1], [-1, 0, 0, -1], [-1] * 4]
    found = jax.vmap(lambda k, w: uj.cut(D, n_clusters=k, where=w))(
        sizes, sizes[:, None] <= np.arange(4)
    )
    assert found.tolist() == [[-1, 0, 0, 0], [-1, -1, 0, 1], [-1, 0, 0, 0]]


def test_bad_input():
    D = uj.from_points([[0], [1], [3]])
    spoilt = D.with_f(D.f.at[3].set(np.nan))
    assert jax.jit(uj.cut)(spoilt, n_clusters=2).tolist() == [-1] * 3
    for given, options, message in [
        (D, {}, "exactly one of"),
        (D, {"height": 1, "n_clusters": 1}, "exactly one of"),
        (D, {"height": np.nan}, "height is nan"),
        (D, {"height": [1, 2]}, "must be a scalar"),
        (D, {"n_clusters": 0}, "at least 1"),
        (D, {"n_clusters": 1.5}, "must be an integer"),
        (D, {"height": 1, "where": [0, 1, 1]}, "must be boolean"),
        (spoilt, {"height": 1}, r"D.f\[3\] is nan"),
        (-D, {"height": 1}, "similarities; cut -A"),
        (np.ones((3, 3)), {"height": 1}, "must be an Ultrametric"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            uj.cut(given, **options)
