"""Precomputed costs are read alike on the host and under `jit`."""

import tracemalloc

import jax
import numpy as np
import pytest
import reference as ref
from scipy.cluster.hierarchy import cophenet, linkage
from scipy.spatial.distance import pdist, squareform

import ultrajax as uj


def on_host(costs):
    return uj.from_points(costs, metric="precomputed", return_edges=True)


traced = jax.jit(on_host)
slopes = jax.jit(jax.grad(lambda costs: on_host(costs)[0].f.sum()))


def test_one_triangle_stands_for_both():
    lower = np.array([[0, 0, 0], [2, 0, 0], [9, 6, 0]], "f")
    for costs in lower, lower.T, lower.astype(int), lower + np.diag([5, np.nan, 7]).astype("f"):
        for build in on_host, traced:
            assert build(costs)[0].f[3:].tolist() == [2, 6]
    assert slopes(lower).tolist() == slopes(lower.T).T.tolist() == np.eye(3, k=-1).tolist()
    assert slopes(lower + lower.T).tolist() == [[0, 0.5, 0], [0.5, 0, 0.5], [0, 0.5, 0]]

    lower[2, 0] = 6
    for D in lower, lower.T, np.asfortranarray(lower):
        for check in True, False:
            found = uj.from_distances(D, check=check).to_dense()
            assert found.tolist() == (lower + lower.T).tolist()


def test_two_costs_for_one_step_are_refused(rng):
    q, k = rng.normal(size=(2, 3, 4))
    for costs in [
        [[0, 1, 9], [7, 0, 2], [3, 8, 0]],
        -q @ k.T,
        [[0, 1, 1e9], [100, 0, 1e9], [1e9, 1e9, 0]],
        [[0, 1, 2], [1, 0, np.inf], [2, 3, 0]],
    ]:
        with pytest.raises(ValueError, match="must be symmetric, or fill only one triangle"):
            on_host(costs := np.array(costs, "f"))
        D, edges = traced(costs)
        assert np.isnan(D.f).all() and (costs[*edges.T] != costs.T[*edges.T]).all()
    assert np.isnan(traced(2**30 + np.array([[0, 1, 2], [1, 0, 3], [2, 4, 0]]))[0].f).all()


def test_a_nan_is_named():
    for entry in (0, 2), (2, 1):
        costs = np.ones((3, 3), "f")
        costs[entry] = np.nan
        with pytest.raises(ValueError, match=rf"cannot be NaN.*\[{entry[0]}, {entry[1]}\].*inf"):
            on_host(costs)
        assert traced(costs)[1].tolist() == [list(entry)] * 2


def test_the_rounding_of_a_gram_matrix_passes(dtype, rng):
    X = rng.normal(size=(40, 5)).astype(dtype)
    X[1] = X[0] * (1 + dtype.type(1e-6))
    norms, exact = (X**2).sum(axis=1), uj.from_points(X).f
    squares = np.maximum(norms[:, None] - 2 * X @ X.T + norms, 0)
    assert (squares != squares.T).any()
    masked = np.pad(squares, (0, 60), constant_values=1e9)
    for build in on_host, traced:
        np.testing.assert_allclose(build(squares)[0].f, exact**2, atol=1e-5)
        np.testing.assert_allclose(build(np.sqrt(squares))[0].f, exact, atol=1e-2)
        np.testing.assert_allclose(build(masked)[0].f[100:139], exact[40:] ** 2, atol=1e-5)


def test_the_host_takes_little_more_memory_than_the_costs(rng):
    condensed = pdist(rng.random((1500, 2))).astype("f")
    for costs in condensed, squareform(condensed) * (1 + 1e-6 * rng.random((1500, 1500), "f")):
        tracemalloc.start()
        on_host(costs)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 1.5 * costs.nbytes


@pytest.mark.parametrize("kind", ["float32", "bfloat16", "int16"])
def test_a_symmetric_matrix_in_any_memory_order(kind, rng):
    D, where = squareform(rng.integers(1, 200, 150 * 149 // 2)).astype(kind), rng.random(150) < 0.8
    for view in D, D.T, D[::-1, ::-1], np.repeat(D, 2, axis=1)[:, ::2]:
        found = uj.from_points(view, metric="precomputed", where=where)
        expected = cophenet(linkage(squareform(view[where][:, where].astype(float)), "single"))
        np.testing.assert_array_equal(ref.dense(found)[where][:, where], squareform(expected))
    D[149, 140] = 999
    with pytest.raises(ValueError, match=r"symmetric.*points\[140, 149\]"):
        uj.from_points(D, metric="precomputed")
