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


def conditioning(n):
    A, x = problem("random", n, "float64")
    where = np.random.default_rng(0).random(n) < 0.7
    x, where = x * where, jnp.asarray(where)
    # With data of this form, the posterior mean of the hidden rows is the product too.
    y = jnp.asarray(peers.exact_product(A, x))

    def moments(A, y, where):
        posterior = uj.condition(A, y, where=where)
        return posterior.mean, posterior.variance

    calls = {
        "product": (product, A, y),
        "density": (uj.normal_logpdf, y, A),
        "where": (lambda y, A, where: uj.normal_logpdf(y, A, where=where), y, A, where),
        "condition": (moments, A, y, where),
    }
    rivals = {name: compiled(*call) for name, call in calls.items()}
    check(rivals["condition"]()[0][:n], y, 1e-6)
    check(rivals["where"](), uj.normal_logpdf(y[where], A.submatrix(np.flatnonzero(where))), 1e-6)
    return race(rivals, rounds=3) | {"bytes": temporary_bytes(*calls["condition"])}
