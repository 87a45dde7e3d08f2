"""The paper's two experiments in float64, and the direct solve. Both start from a dense matrix."""

import jax
import numpy as np

import ultrajax as uj
from benchmarks.inputs import dense_matrix
from benchmarks.peers import naive_product
from benchmarks.timing import check, check_each, first_call, race

# Beyond this the authors' copies of the matrix, and LAPACK's n³, take too much.
MAX_SLOW_PEERS = 2**13
TOLERANCE = 1e-10


def _inputs(n, kind):
    jax.config.update("jax_enable_x64", True)
    M = dense_matrix(uj.random_ultrametric(n, seed=0, kind=kind))
    return M, np.random.default_rng(0).integers(1, n, n).astype(float)


def multiplication(n):
    from ultrametric_matrix_tools import UltrametricTree

    M, x = _inputs(n, "special")
    A, X = uj.from_dense(M), jax.numpy.asarray(x)
    first = first_call(uj.Ultrametric.matvec, A, X)
    products = {
        "product": lambda: A @ X,
        "dense": lambda: M @ x,
        "naive": lambda: naive_product(M, x),
    }
    builds = {
        "build": lambda: uj.from_dense(M, check=False),
        "checked build": lambda: uj.from_dense(M),
        "both": lambda: uj.from_dense(M, check=False) @ x,
    }
    if n <= MAX_SLOW_PEERS:
        theirs = UltrametricTree(M)
        products["authors product"] = lambda: theirs.mult(x)
        builds["authors build"] = lambda: UltrametricTree(M)
    check_each([*products.values(), builds["both"]], M @ x)
    return (
        race(products, duration=1)
        | race(builds, duration=1, rounds=3, warm=False)
        | {"first": first}
    )


def _jacobi(multiply, diagonal, b):
    x = np.zeros_like(b)
    while np.linalg.norm(residual := b - multiply(x)) > TOLERANCE * np.linalg.norm(b):
        x += residual / diagonal
    return x


def systems(n):
    from ultrametric_matrix_tools import UltrametricTree

    M, b = _inputs(n, "dominant")
    A, diagonal = uj.from_dense(M, check=False), np.diag(M).copy()
    first = {
        "first jacobi": first_call(lambda A, b: uj.jacobi(A, b, tol=TOLERANCE), A, b),
        "first direct": first_call(uj.Ultrametric.solve, A, b),
    }
    rivals = {
        "jacobi": lambda: uj.jacobi(uj.from_dense(M, check=False), b, tol=TOLERANCE).x,
        "direct": lambda: uj.from_dense(M, check=False).solve(b),
        "dense": lambda: _jacobi(M.dot, diagonal, b),
        "naive": lambda: _jacobi(lambda x: naive_product(M, x), diagonal, b),
    }
    if n <= MAX_SLOW_PEERS:
        rivals["authors"] = lambda: _jacobi(UltrametricTree(M).mult, diagonal, b)
        rivals["lapack"] = lambda: np.linalg.solve(M, b)
    for rival in rivals.values():
        check(M @ np.asarray(rival()), b, 100 * TOLERANCE)
    return race(rivals, duration=1, rounds=3, warm=False) | first
