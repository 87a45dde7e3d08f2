"""Solves, the Gaussian likelihood and conditioning, in float64."""

import jax.numpy as jnp
import numpy as np
from scipy.linalg import cho_factor, cho_solve

import ultrajax as uj
from benchmarks import peers
from benchmarks.inputs import dense_matrix, problem
from benchmarks.timing import check, compiled, race, temporary_bytes
from benchmarks.work import definite_solve, likelihood, product

MAX_CHOLESKY = 2**13


def solves(tree, n):
    A, x = problem(tree, n, "float64")
    b = jnp.asarray(peers.exact_product(A, x))
    calls = {
        "product": (product, A, b),
        "definite": (definite_solve, A, b),
        "solve": (uj.Ultrametric.solve, A, b),
        "pivoted": (uj.Ultrametric.solve, indefinite := _shifted(A), b),
        "factored": (uj.Factor.solve, A.factor(), b),
        "likelihood": (likelihood, A, b),
    }
    rivals = {name: compiled(*call) for name, call in calls.items()}
    check(rivals["product"](), peers.exact_product(A, np.asarray(b)))
    for name in "definite", "solve", "factored":
        check(rivals[name](), x, 1e-3)
    check(peers.exact_product(indefinite, rivals["pivoted"]()), b, 1e-6)
    # The slope along f itself is that of scaling A, which has a closed form.
    check(jnp.vdot(rivals["likelihood"]()[1], A.f), (x @ b - n) / 2, 1e-5)
    if n <= MAX_CHOLESKY:
        M = dense_matrix(A)
        rivals["cholesky"] = lambda: cho_solve(cho_factor(M, check_finite=False), b)
        check(rivals["cholesky"](), x, 1e-3)
    return race(rivals, rounds=3) | {"bytes": temporary_bytes(*calls["likelihood"])}


def _shifted(A):
    """Branch lengths lie between 0.5 and 2, so this has eigenvalues of both signs."""
    return A.add_diagonal(-1.3)
