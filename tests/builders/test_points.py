"""`from_points`, against SciPy's single linkage."""

import tracemalloc
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from reference import assert_close
from scipy import sparse
from scipy.cluster.hierarchy import cophenet, linkage
from scipy.spatial.distance import cdist, squareform

import ultrajax as uj


def blobs(rng, n, d, count, apart, spread=1.0):
    return apart * rng.normal(size=(count, d))[rng.integers(count, size=n)] + spread * rng.normal(
        size=(n, d)
    )


KINDS = {
    "far apart": lambda rng, n, d: blobs(rng, n, d, 20, 100),
    "background": lambda rng, n, d: np.r_[
        blobs(rng, n, d, 3, 9), rng.uniform(-40, 40, (n // 20, d))
    ],
    "densities": lambda rng, n, d: blobs(rng, n, d, 9, 5, 10 ** rng.uniform(-3, 0, (n, 1))),
    "grid": lambda rng, n, d: rng.integers(2 + int(n ** (1 / d)), size=(n, d)),
    "grids apart": lambda rng, n, d: (
        rng.integers(4, size=(n, d)) + 9 * rng.integers(3, size=(n, d))
    ),
    "copies": lambda rng, n, d: rng.normal(size=(n, d))[np.maximum(rng.integers(-n, n, n), 0)],
    "a ring around a speck": lambda rng, n, d: (
        ((x := rng.normal(size=(n, d))) / np.linalg.norm(x, axis=1, keepdims=True))
        * np.resize([1, 1e-7], (n, 1))
    ),
    "off the origin": lambda rng, n, d: 1e12 + blobs(rng, n, d, 5, 30),
    "close pairs": lambda rng, n, d: blobs(rng, n, d, 4, 1e4, 1e-4),
    "huge": lambda rng, n, d: 1e140 * blobs(rng, n, d, 4, 9),
    "a huge constant": lambda rng, n, d: np.c_[np.full(n, 1e300), 1e-20 * blobs(rng, n, d, 4, 9)],
}


def single_linkage(points):
    return squareform(cophenet(linkage(np.asarray(points, float), "single")))


def entries(D):
    """Cophenetic distances of our tree, which are quicker than `ref.dense`."""
    return squareform(cophenet(uj.to_linkage(D)))


@pytest.mark.parametrize("d", [1, 2, 3, 5, 16, 1000])
@pytest.mark.parametrize("kind", KINDS)
def test_it_is_single_linkage(kind, d, x64, rng):
    points = KINDS[kind](rng, 200 if d == 1000 else 1200, d)
    D, edges = uj.from_points(points, return_edges=True)
    n = len(points)
    assert D.tree.n_nodes == 2 * n - 1 and edges.shape == (n - 1, 2)
    np.testing.assert_allclose(entries(D), single_linkage(points), rtol=1e-13)
    lengths = np.linalg.norm(points[edges[:, 0]] - points[edges[:, 1]], axis=1)
    np.testing.assert_allclose(D.f, np.r_[np.zeros(n), lengths], rtol=1e-13)


@pytest.mark.exhaustive
@pytest.mark.parametrize("d", [2, 4, 6, 8, 40])
@pytest.mark.parametrize("kind", KINDS)
def test_the_heights_of_more_points(kind, d, x64, rng):
    """A spanning tree with the least lengths is a minimum one."""
    points = KINDS[kind](rng, 5000, d)
    heights = np.asarray(uj.from_points(points).f)[len(points) :]
    np.testing.assert_allclose(heights, linkage(points.astype(float), "single")[:, 2], rtol=1e-13)


@pytest.mark.parametrize("d", [1, 2, 30])
def test_a_few_points(d, rng):
    assert uj.from_points(np.ones((1, d))).to_dense().tolist() == [[0]]
    assert not uj.from_points(np.ones((40, d))).to_dense().any()
    for n in 2, 3, 9, 10:
        points = rng.normal(size=(n, d))
        assert_close(ref.dense(uj.from_points(points)).astype("f"), single_linkage(points))


def test_scales_whose_squares_leave_the_dtype(x64):
    points = np.array([[0, 0], [3, 4], [3, 5.0]])
    for scale in 1e-200, 1e200, np.float32(1e-30), np.float32(1e30):
        for build in uj.from_points, jax.jit(uj.from_points):
            f = build(points.astype(type(scale)) * scale).f
            assert f.dtype == type(scale)
            np.testing.assert_allclose(np.asarray(f)[3:] / scale, [1, 5], rtol=1e-6)


def test_an_outlier_beside_which_squares_would_underflow(x64):
    points = np.array([[0, 0], [3, 4], [3, 5], [1e200, 0]])
    for build in uj.from_points, jax.jit(uj.from_points):
        with warnings.catch_warnings(action="ignore"):
            assert build(points).f[4:].tolist() == [1, 5, 1e200]
    points[:3] *= 1e-200
    with pytest.raises(ValueError, match="differ by under 1e-300 of the spread"):
        uj.from_points(points)
    np.testing.assert_allclose(jax.jit(uj.from_points)(points).f[4:], [1e-200, 5e-200, 1e200])


@pytest.mark.exhaustive
def test_more_points_than_the_device_takes_have_the_hosts_tree(dtype, rng):
    batch = rng.normal(size=(2, 1025, 2)).astype(dtype)
    batch[1, 4, 0] = np.nan
    D, expected = jax.jit(jax.vmap(uj.from_points))(batch), uj.from_points(batch[0])
    np.testing.assert_array_equal(D.f[0], expected.f)
    np.testing.assert_array_equal(D.tree.parents[0], expected.tree.parents)
    assert np.isnan(D.f[1]).all()


@pytest.mark.parametrize("d", [2, 20])
def test_memory_is_linear(d, rng):
    points = blobs(rng, 8000, d, 30, 50)
    tracemalloc.start()
    uj.from_points(points)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * len(points) ** 2 / 6


def test_traced_and_mapped(dtype, rng):
    batch = rng.normal(size=(3, 30, 2)).astype(dtype)
    batch[1, 4, 0] = np.nan
    D, edges = jax.jit(jax.vmap(lambda x: uj.from_points(x, return_edges=True)))(batch)
    assert D.dtype == dtype and np.isnan(D.f[1]).all()
    for k in 0, 2:
        expected, its_edges = uj.from_points(batch[k], return_edges=True)
        np.testing.assert_allclose(D.f[k], expected.f, rtol=2 * np.finfo(dtype).eps)
        np.testing.assert_array_equal(edges[k], its_edges)
        assert_close(jax.tree.map(lambda x, k=k: x[k], D).to_dense(), single_linkage(batch[k]))
    assert jax.jit(uj.from_points)(np.array([[0, 0], [3, 4]])).f.tolist() == [0, 0, 5]
    assert jax.jit(uj.from_points)(np.ones((1, 2), dtype)).f.tolist() == [0]


def test_derivatives_against_dense_algebra(x64, rng):
    points, W = rng.normal(size=(7, 3)), rng.normal(size=(7, 7))

    def ours(x):
        return jnp.sum(W * uj.from_points(x).to_dense() ** 2 + uj.from_points(x).to_dense())

    def by_floyd_warshall(x):
        D = jnp.sqrt(jnp.sum((x[:, None] - x[None]) ** 2, axis=2) + np.eye(7)) * (1 - np.eye(7))
        for k in range(7):
            D = jnp.minimum(D, jnp.maximum(D[:, k, None], D[None, k]))
        return jnp.sum(W * D**2 + D)

    for derivative in jax.grad, jax.hessian:
        assert_close(
            jax.jit(derivative(ours))(points), jax.jit(derivative(by_floyd_warshall))(points)
        )


def test_the_gradient_along_an_edge_of_no_length_is_zero():
    def total(x):
        return uj.from_points(x).f.sum()

    slopes = jax.jit(jax.grad(total))(np.array([[0, 0], [0, 0], [3, 4.0]]))
    assert_close(np.array([slopes[0] + slopes[1], slopes[2]]), np.array([[-0.6, -0.8], [0.6, 0.8]]))
    assert not jax.jit(jax.hessian(total))(np.ones((2, 2))).any()
    assert np.isnan(jax.grad(total)(np.array([[0, 0], [1, np.inf], [3, 4.0]]))).all()


def test_bad_input(rng):
    for points, message in [
        ([[0, 1], [2, np.nan]], r"points\[1, 1\] is nan"),
        ([[0, 1], [1, 1], [np.inf, 2]], r"points\[2, 0\] is inf"),
        (np.ones(4), r"shape \(n, d\).*points\[:, None\]"),
        (np.ones((2, 2, 2)), r"shape \(n, d\)"),
        (np.ones((0, 2)), "at least one point"),
        (np.array([[-3e38], [3e38]], "f"), "scale the points down"),
    ]:
        with pytest.raises(ValueError, match=message):
            uj.from_points(points)
    with pytest.raises(TypeError, match="from_graph"):
        uj.from_points(sparse.eye_array(3))
    with pytest.warns(UserWarning, match="like distances"):
        uj.from_points(cdist(*[rng.random((5, 2))] * 2))
    assert uj.from_points(np.eye(3))[0, 1] == np.float32(2**0.5)
