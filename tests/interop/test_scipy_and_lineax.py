import subprocess
import sys

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
import reference as ref
import scipy
from jax.experimental.sparse.linalg import lobpcg_standard
from reference import N, assert_close
from scipy.sparse import linalg as scipy_linalg

import ultrajax as uj
from ultrajax.interop import scipy as for_scipy
from ultrajax.interop.lineax import TreeSolver, as_operator

pytestmark = pytest.mark.usefixtures("standard_promotion", "x64")


@pytest.fixture
def problem(x64, rng):
    A = ref.covariance("mixed")
    return A, ref.dense(A), rng.normal(size=N)


def test_scipy(problem):
    A, M, b = problem
    wrapped = scipy_linalg.aslinearoperator(A)
    assert_close(wrapped @ np.eye(N), M)
    assert_close(wrapped.T @ b, M @ b)
    assert_close(scipy_linalg.cg(A, b, rtol=1e-12)[0], np.linalg.solve(M, b), 1e7)
    assert_close(scipy_linalg.eigsh(A, 3, v0=b)[0], np.linalg.eigvalsh(M)[-3:], 1e4)


@pytest.mark.parametrize(
    "name",
    ["bicg", "bicgstab", "cg", "cgs", "gcrotmk", "gmres", "lgmres", "minres", "qmr", "tfqmr"],
)
def test_scipys_krylov_solvers(name, problem):
    A, M, b = problem
    x, _ = getattr(scipy_linalg, name)(for_scipy.as_operator(A), b, rtol=1e-10)
    np.testing.assert_allclose(x, np.linalg.solve(M, b), atol=1e-6)


def test_scipys_other_solvers(problem):
    A, M, b = problem
    operator, spectrum = for_scipy.as_operator(A), np.linalg.eigvalsh(M)
    assert_close(scipy_linalg.eigsh(operator, 2, sigma=0.0, v0=b)[0], spectrum[:2], 1e8)
    assert_close(scipy_linalg.svds(operator, 2, v0=b)[1], spectrum[-2:], 1e6)
    for solver in scipy_linalg.lsqr, scipy_linalg.lsmr:
        x = solver(for_scipy.as_operator(A.add_diagonal(50)), b, atol=1e-12, btol=1e-12)[0]
        np.testing.assert_allclose(x, np.linalg.solve(M + 50 * np.eye(N), b), atol=1e-6)
    assert isinstance(A.matvec(b), jax.Array)


def test_scipy_through_its_own_kind_of_operator(problem, rng):
    A, M, b = problem
    operator, spectrum = for_scipy.as_operator(A), np.linalg.eigvalsh(M)
    X = rng.normal(size=(N, 2))
    assert_close(scipy_linalg.lobpcg(operator, X, tol=1e-7, maxiter=99)[0], spectrum[:-3:-1], 1e6)
    x, _ = scipy_linalg.gmres(operator, b, M=for_scipy.inverse(A, "pos"), rtol=1e-12, maxiter=1)
    assert_close(x, np.linalg.solve(M, b), 1e5)
    sigma = spectrum[10:12].mean()
    inverse = for_scipy.inverse(A.add_diagonal(-sigma))
    assert_close(
        scipy_linalg.eigsh(operator, 2, sigma=sigma, OPinv=inverse)[0], spectrum[10:12], 1e5
    )
    for x in b, X, 1j * b, np.arange(N):
        y = operator.H @ x
        assert type(y) is np.ndarray and y.flags.writeable
        assert_close(y, M @ x)


def test_jax_solvers(problem, rng):
    A, M, b = problem
    for operator in A, A.matvec:
        assert_close(
            jax.scipy.sparse.linalg.cg(operator, b, tol=1e-12)[0], np.linalg.solve(M, b), 1e7
        )
    values, *_ = lobpcg_standard(A.matvec, jnp.asarray(rng.normal(size=(N, 2))))
    assert_close(values, np.linalg.eigvalsh(M)[:-3:-1], 1e6)


@pytest.mark.parametrize(
    "solver", [TreeSolver(), lx.CG(1e-12, 1e-12), lx.GMRES(1e-11, 1e-11, restart=N)], ids=type
)
def test_lineax_solves_and_differentiates(solver, problem):
    A, _, b = problem
    table = ref.ancestor_table(A.tree.parents)

    def ours(f, b):
        operator = lx.TaggedLinearOperator(
            as_operator(A.with_f(f)) * 2, lx.positive_semidefinite_tag
        )
        return jnp.sum(lx.linear_solve(operator, b, solver).value ** 2)

    def theirs(f, b):
        return jnp.sum(jnp.linalg.solve(2 * f[table], b) ** 2)

    results = (jax.jit(jax.value_and_grad(loss, (0, 1)))(A.f, b) for loss in (ours, theirs))
    jax.tree.map(lambda actual, expected: assert_close(actual, expected, 1e8), *results)


def test_lineax_operator(problem):
    A, M, b = problem
    operator = as_operator(A)
    assert lx.is_symmetric(operator) and lx.is_positive_semidefinite(operator)
    assert not lx.is_positive_semidefinite(as_operator(A, ()))
    assert_close(lx.diagonal(operator), np.diag(M))
    assert_close(lx.tridiagonal(operator)[1], np.diag(M, 1))
    assert_close(operator.T.as_matrix(), M)
    solution = lx.linear_solve(as_operator(0 * A), b, TreeSolver(), throw=False)
    assert solution.result == lx.RESULTS.singular
    with pytest.raises(TypeError, match="as_operator"):
        lx.linear_solve(lx.MatrixLinearOperator(jnp.asarray(M)), b, TreeSolver())


@pytest.mark.exhaustive
def test_tree_solver_takes_a_diagonal_and_names_itself(problem):
    A, M, b = problem
    operator, diagonal = as_operator(A), lx.DiagonalLinearOperator(jnp.asarray(b**2))
    identity = lx.IdentityLinearOperator(operator.in_structure())
    for total, matrix in [
        (operator + diagonal, M + np.diag(b**2)),
        (2 * identity + operator / 2, M / 2 + 2 * np.eye(N)),
        (operator - (identity - diagonal) + operator, 2 * M + np.diag(b**2 - 1)),
    ]:
        x = lx.linear_solve(total, b, TreeSolver()).value
        assert_close(x, np.linalg.solve(matrix, b), 1e6)
    with pytest.raises(ValueError, match="TreeSolver"):
        lx.linear_solve(as_operator(uj.from_fiedler(np.arange(20_000))), jnp.ones(20_001))


def test_import_is_light_and_a_missing_extra_says_how_to_install_it():
    script = """
import importlib, sys, jax
before = dict(jax.config.values)
import ultrajax
assert jax.config.values == before
extras = ["lineax", "numpyro", "matplotlib"]
assert not set(extras) & set(sys.modules)
sys.modules.update(dict.fromkeys(extras))
for name in extras:
    try:
        if name == "matplotlib":
            ultrajax.plot(None)
        importlib.import_module(f"ultrajax.interop.{name}")
    except ImportError as error:
        print(error)
"""
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout
    for name in "lineax", "numpyro", "matplotlib":
        assert f"pip install {name}" in output.decode()


def test_scipys_batches(problem, rng):
    """Before 1.18, SciPy refuses a batch before it reaches the functions that it was given."""
    A, M, _ = problem
    X, is_old = rng.normal(size=(N, N, N)), np.lib.NumpyVersion(scipy.__version__) < "1.18.0"
    for operator, dense in (for_scipy.as_operator(A), M), (for_scipy.inverse(A), np.linalg.inv(M)):
        for prefix in "", "r":
            matvec, matmat = (
                getattr(operator, "_" * is_old + prefix + k) for k in ("matvec", "matmat")
            )
            assert_close(matvec(X[0]), X[0] @ dense, 1e5)
            assert_close(matmat(X), dense @ X, 1e5)
        assert_close(operator @ X[0, :, :1], dense @ X[0, :, :1], 1e5)
