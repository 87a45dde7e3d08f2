"""Each entry of a product is as accurate as a dense one, whatever the range of `f`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from reference import SHAPES, WIDE, WIDE_N, N
from scipy.sparse.linalg import aslinearoperator

import ultrajax as uj
from ultrajax.interop.scipy import as_operator

pytestmark = pytest.mark.optimised

# Wide trees, and binary ones that are all top, or that have a stage and are too deep for float32.
TREES = {
    "small": [ref.make_parents(shape, N, seed) for shape in SHAPES for seed in range(4)],
    "large": [ref.make_parents(shape, 700) for shape in SHAPES],
    "wide": [ref.wide_parents(shape, seed=seed) for shape in WIDE for seed in range(2)],
}


def graded(rng, size, density=1.0):
    """Of either sign, over 24 decades."""
    values = rng.normal(size=size) * 10.0 ** rng.integers(-12, 13, size)
    return (values * (rng.random(size) < density)).astype("f").astype(float)


def exact(table, mask, f, X, C):
    """The product, and its gradients in `f` and `X`, in extended precision."""
    M, X, C = (array.astype(np.longdouble) for array in (f[table] * mask, X, C))
    in_f = np.zeros(len(f), np.longdouble)
    np.add.at(in_f, table, C @ X.T * mask)
    return M @ X, in_f, M.T @ C


@jax.jit(static_argnums=(3, 4))
def both_ways(A, X, C, method, axis):
    def multiply(f, X):
        if axis is None:
            return getattr(A.with_f(f), method)(X[:, 0])[:, None]
        return getattr(A.with_f(f), method)(X.swapaxes(0, axis), axis=axis).swapaxes(0, axis)

    Y, pull_back = jax.vjp(multiply, A.f, X)
    return Y, *pull_back(C)


@pytest.mark.sampled(dtype="float32", axis=0, method="matvec")
@pytest.mark.parametrize(
    ("trees", "axis", "method"),
    [(trees, 0, "matvec") for trees in TREES]
    + [("small", None, "matvec"), ("large", 1, "matvec"), ("wide", 1, "matvec")]
    + [("large", 0, "causal_matvec")],
)
def test_the_bound(trees, axis, method, dtype, form, rng):
    for parents in TREES[trees]:
        tree = uj.Tree.from_parents(parents)
        n, mask = tree.n_leaves, 1
        if method == "causal_matvec":
            parents, mask = np.r_[parents[np.asarray(tree.leaf_order)], parents[n:]], np.tri(n)
            tree = uj.Tree.from_parents(parents)
        f, table = graded(rng, len(parents)), ref.ancestor_table(parents)
        X, C = graded(rng, (2, n, 1 if axis is None else 8), density=0.2)
        sizes = exact(table, mask, *map(abs, (f, X, C)))
        if trees == "wide":  # A leaf takes its own entry out of its bundle's sum.
            own = np.where(np.bincount(parents[:-1])[parents[:n]] > 1, f[parents[:n]], 0)
            own, of_f = abs(own)[:, None], np.bincount(parents[:n], abs(X * C).sum(axis=1), len(f))
            sizes = sizes[0] + own * abs(X), sizes[1] + of_f, sizes[2] + own * abs(C)
        found = both_ways(uj.Ultrametric(tree, f), X.astype(dtype), C.astype(dtype), method, axis)
        for actual, wanted, size in zip(found, exact(table, mask, f, X, C), sizes):
            assert (np.abs(np.asarray(actual) - wanted) <= 8 * np.finfo(dtype).eps * size).all()


@pytest.mark.sampled(dtype="float32")
@pytest.mark.parametrize("trees", ["small", "wide"])
def test_the_identity_gives_the_dense_matrix_exactly(trees, dtype, form, rng):
    """Scaled inside `jit`, a column is a product that the compiler may round twice."""
    scaled = jax.jit(lambda A, X, c: (A @ X, X @ A, A @ (c * X)))
    for parents in TREES[trees]:
        f = graded(rng, len(parents))
        A = uj.Ultrametric(uj.Tree.from_parents(parents), f * 1e18)
        M, X = ref.dense(A).astype(dtype), np.eye(A.shape[0], dtype=dtype)
        for actual in scaled(A, X, dtype.type(1)):
            np.testing.assert_array_equal(actual, M)
        x, c = dtype.type(0.7), dtype.type(0.1)
        np.testing.assert_array_equal(scaled(A, x * X, c)[2], M * (c * x))


def test_a_huge_fill_in_every_user_of_the_product(form):
    D = uj.from_graph(([[0, 1], [1, 2]], [1.0, 4.0]), n=4, fill=1e30)
    x = np.array([1, 1, 1, 0], "f")
    for y in D @ x, x @ D, as_operator(D) @ x, aslinearoperator(D) @ x:
        assert y[:3].tolist() == [5, 5, 8]
    assert jax.grad(lambda x: x @ D @ x)(x)[:3].tolist() == [10, 10, 16]

    A = D.add_diagonal(np.array([9, 9, 12, 1], "f"))
    assert uj.jacobi(A, A @ x, x0=x).converged
    H = uj.Hierarchy.from_newick("((a:1,b:1):1e30,c:1e30);")
    assert (jnp.array([1.0, 2, 0]) @ uj.nn.Classes(H).costs)[:2].tolist() == [2, 1]


def test_squared_distances_of_far_clusters_times_their_indicators(form, rng):
    cluster = np.arange(WIDE_N) % 8
    D = uj.from_points(rng.normal(size=(WIDE_N, 2)) + 1e3 * cluster[:, None])
    squares, indicators = D.with_f(D.f**2), np.eye(8)[cluster]
    np.testing.assert_allclose(squares @ indicators, ref.dense(squares) @ indicators, 1e-6)
