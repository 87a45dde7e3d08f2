"""`from_points(..., where=)`, against SciPy on the real rows alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from reference import N, assert_close
from scipy.cluster.hierarchy import cophenet, linkage
from scipy.spatial.distance import pdist, squareform

import ultrajax as uj


def on_host(given, where, metric):
    return uj.from_points(given, metric=metric, where=where, return_edges=True)


traced = jax.jit(on_host, static_argnums=2)


def padded(kind, where, rng):
    """What to pass, with anything in the padding, and the real rows' square costs."""
    n, points = len(where), rng.normal(size=(len(where), 3)).astype("f")
    junk = rng.choice([np.nan, np.inf, 0, -1e30], (n, n)).astype("f")
    costs = squareform(pdist(points, "cosine" if kind == "cosine" else "euclidean"))
    if kind in ("euclidean", "cosine"):
        return np.where(where[:, None], points, junk[:, :3]), costs
    costs = np.where(costs > 1, np.inf, costs - 0.5).astype("f")  # Some real merges are infinite.
    given = np.where(where[:, None] & where, costs, junk)
    return squareform(given, checks=False) if kind == "condensed" else given, costs


@pytest.mark.sampled(n=N, form="walk")
@pytest.mark.parametrize(
    ("kind", "n", "form"),
    [(kind, N, form) for kind in ("euclidean", "square") for form in ("walk", "levels")]
    + [("cosine", N, "walk"), ("condensed", N, "walk"), ("cosine", 1025, "walk")],
    indirect=["form"],
)
def test_the_real_rows_have_their_own_tree(kind, n, form, rng):
    metric = kind if kind in ("euclidean", "cosine") else "precomputed"
    for m in 0, 1, 2, n // 2, n // 2, n - 1, n:
        where = rng.permutation(n) < m
        given, costs = padded(kind, where, rng)
        expected = np.where(np.eye(n), 0, np.inf)
        if m > 1:
            own = squareform(costs[np.ix_(where, where)], checks=False)
            values, ranks = np.unique(own, return_inverse=True)
            heights = values[cophenet(linkage(ranks, "single")).astype(int)]
            expected[np.ix_(where, where)] = squareform(heights)
        for build in on_host, traced:
            D, edges = jax.device_get(build(given, where, metric))
            table, (real, rest) = (
                ref.ancestor_table(D.tree.parents),
                np.split(edges, [max(m - 1, 0)]),
            )
            np.testing.assert_allclose(D.f[table], expected, 1e-5, 1e-6)
            assert (rest == -1).all() and where[real].all() and (real >= 0).all()
            assert table[*real.T].tolist() == [*range(n, n + len(real))]


@pytest.mark.sampled(kind="euclidean")
@pytest.mark.parametrize("kind", ["euclidean", "cosine", "square"])
def test_padding_has_no_gradient(kind, rng):
    where, metric = np.arange(N) % 3 > 0, kind.replace("square", "precomputed")
    real = np.ix_(where, where) if kind == "square" else where

    @jax.jit
    @jax.grad
    def slopes(given, where):
        return jnp.exp(-(on_host(given, where, metric)[0].f ** 2)).sum()

    given, _ = padded(kind, where, rng)
    expected = np.zeros_like(given)
    expected[real] = slopes(given[real], None)
    assert expected.any()
    assert_close(slopes(given, where), expected)
    assert not np.asarray(slopes(given, where))[~where].any()


def test_a_length_through_the_edges_is_right_or_nan():
    @jax.jit
    def length(points, where):
        _, edges = on_host(points, where, "euclidean")
        return jnp.abs(jnp.diff(points[edges, 0])[:, 0]).sum(where=edges[:, 0] >= 0)

    points = np.array([[0], [10], [1], [11], [np.nan]], "f")
    assert length(points, np.arange(5) < 4) == 11
    for bad in np.nan, np.inf:
        points[4] = bad
        assert np.isnan(length(points, np.arange(5) > 0)) and np.isnan(length(points, None))


def test_bad_masks_and_rows():
    points = np.array([[0], [np.nan], [np.inf]])
    for where, message in [
        ([True, False], r"where must have shape \(3,\)"),
        ([1, 0, 0], "where must be boolean"),
        ([True, False, True], r"points\[2, 0\] is inf"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            uj.from_points(points, where=where)
