"""Any nonsingular matrix solves, and no answer is finite and wrong."""

from fractions import Fraction
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from jax.experimental import checkify
from reference import N_NODES, SHAPES, N, assert_close
from scipy.linalg import lapack, lu_solve

import ultrajax as uj

KINDS = ["integers", "negative branches", "zero diagonal", "connectivity", "shifted", "perturbed"]


def draw(kind, n, seed):
    rng, parents = np.random.default_rng(seed), ref.make_parents(SHAPES[seed % 6], n, seed)
    size, is_leaf = len(parents), np.arange(len(parents)) < n
    spread = 3 if n < 100 else 300
    f = rng.integers(-spread, spread + 1, size) * 1.0
    if kind == "negative branches":
        f = ref.path_sums(parents, rng.integers(-1, spread + 1, size) * 1.0)
    elif kind == "zero diagonal":
        f = np.where(is_leaf, 0, rng.integers(-9 * spread, 9 * spread, size))
    elif kind == "connectivity":
        f = ref.path_sums(parents, rng.integers(1, 3, size) * 1.0) * ~is_leaf
    elif kind == "shifted":
        f = ref.path_sums(parents, rng.uniform(0.5, 2, size)) - is_leaf * rng.uniform(0, 6)
    elif kind == "perturbed":
        f += 10.0 ** -rng.integers(2, 16) * rng.normal(size=size)
    return uj.Ultrametric(uj.Tree.from_parents(parents), f)


def exact_inverse(M):
    """The inverse and the determinant by Gauss-Jordan over the rationals."""
    rows = np.array([[*map(Fraction, row)] for row in np.hstack([M, np.eye(len(M))])])
    determinant = Fraction(1)
    for k in range(len(M)):
        if not (candidates := np.flatnonzero(rows[k:, k])).size:
            return None, 0
        rows[[k, k + candidates[0]]] = rows[[k + candidates[0], k]]
        determinant *= rows[k, k] * (-1 if candidates[0] else 1)
        pivot_row = rows[k] / rows[k, k]
        rows -= np.outer(rows[:, k], pivot_row)
        rows[k] = pivot_row
    return rows[:, len(M) :].astype(float), float(determinant)


@jax.jit
def everything(A, b):
    return A.solve(b), jnp.array(A.slogdet()), A.inverse_diagonal()


def error(actual, expected):
    return np.abs(np.asarray(actual, float) - expected).max() / (np.abs(expected).max() or 1)


def check(A, b, inverse, sign, logdet):
    """Returns whether LAPACK gets three digits. Then we get two, and otherwise one or NaN."""
    M, (x, slogdet, diagonal) = ref.dense(A), map(np.asarray, everything(A, b))
    eps, size = np.finfo(A.dtype).eps, np.abs(inverse).max()
    if not np.isnan(x).all():
        scale = np.abs(M).sum(axis=1).max() * np.abs(x).max() + np.abs(b).max()
        assert np.abs(M @ x - b).max() <= 100 * eps * scale
    errors = np.array(
        [
            error(x, inverse @ b),
            np.abs(slogdet - [sign, logdet]).max() - 8 * eps * abs(logdet),
            np.abs(diagonal - np.diag(inverse)).max() / size,
        ]
    )
    factors, order, _ = (getrf := lapack.get_lapack_funcs("getrf", dtype=A.dtype))(
        M.astype(getrf.dtype)
    )
    with np.errstate(all="ignore"):
        easy = (
            error(
                lu_solve((factors, order), np.eye(len(M), dtype=A.dtype), check_finite=False),
                inverse,
            )
            < 1e-3
        )
    assert (errors < 1e-2).all() if easy else not (errors > 0.3).any()
    return easy


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.sampled(form="walk", dtype="float64")
def test_small_matrices_against_rational_arithmetic(kind, dtype, form, rng):
    b, n_easy = rng.normal(size=7).astype(dtype), 0
    for seed in range(60):
        inverse, determinant = exact_inverse(ref.dense(A := draw(kind, 7, seed)))
        if determinant:
            n_easy += check(A, b, inverse, np.sign(determinant), np.log(abs(determinant)))
        else:
            x, slogdet, diagonal = map(np.asarray, everything(A, b))
            assert np.isnan(x).all() and np.isnan(diagonal).all() and not np.isfinite(slogdet[1])
    assert n_easy >= 10


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.exhaustive
def test_large_matrices_against_lapack(kind, dtype, form, rng):
    b, n_easy = rng.normal(size=600).astype(dtype), 0
    for seed in range(5):
        if np.linalg.cond(M := ref.dense(A := draw(kind, 600, seed))) < 1e10:
            n_easy += check(A, b, np.linalg.inv(M), *np.linalg.slogdet(M))
    assert n_easy


@pytest.mark.exhaustive
def test_a_few_large_entries(form, rng):
    def some_large(values, share):
        large = np.round(10 ** rng.uniform(0, 7.7, len(values))) * rng.choice([1, -1], len(values))
        return np.where(rng.random(len(values)) < share, large, values)

    n_easy = 0
    for trial in range(300):
        gaps, diagonal = rng.integers(-4, 5, 6), rng.integers(-5, 6, 7)
        A = uj.from_fiedler(some_large(gaps, 0.3 * (trial % 2)), some_large(diagonal, 0.5))
        inverse, determinant = exact_inverse(ref.dense(A))
        if determinant:
            b = rng.normal(size=7).astype("f")
            n_easy += check(A, b, inverse, np.sign(determinant), np.log(abs(determinant)))
    assert n_easy > 250


@pytest.mark.parametrize(
    ("gaps", "diagonal"),
    [([-1, -2, 1, 4], [3e7, 5e7, 2, 3, 5]), ([2, 0, 1, -3], [3e6, 1e6, 4e5, -1, -4e5])],
)
@pytest.mark.sampled(form="walk")
def test_determinants_beside_large_diagonal_entries(gaps, diagonal, form):
    A = uj.from_fiedler(gaps, diagonal).pad(7)
    assert_close(everything(A, np.ones(7, "f"))[1], np.linalg.slogdet(ref.dense(A)), 8)


@pytest.mark.exhaustive
def test_derivatives_where_pivots_vanish_under_vmap(x64, form, rng):
    operators = [draw(KINDS[seed % 5], 7, seed) for seed in range(40)] + [
        ref.covariance("chain", 7)
    ]
    operators = [A for A in operators if np.linalg.cond(ref.dense(A)) < 1e4]
    b, c, direction = rng.normal(size=7), rng.normal(size=(2, 7)), rng.normal(size=13)

    def ours(f, A):
        B = A.with_f(f)
        return c[0] @ B.solve(b) + B.slogdet()[1] + c[1] @ B.inverse_diagonal()

    def theirs(f, table):
        inverse = jnp.linalg.inv(f[table])
        return c[0] @ inverse @ b + jnp.linalg.slogdet(f[table])[1] + c[1] @ jnp.diag(inverse)

    def derivatives(function):
        def each(f, other):
            return jax.jvp(lambda f: jax.value_and_grad(function)(f, other), (f,), (direction,))

        return jax.jit(jax.vmap(each))

    stack = jax.tree.map(lambda *arrays: np.stack(arrays), *operators)
    tables = np.array([ref.ancestor_table(A.tree.parents) for A in operators])
    results = derivatives(ours)(stack.f, stack), derivatives(theirs)(stack.f, tables)
    assert len(operators) > 20
    for actual, expected in zip(*map(jax.tree.leaves, results)):
        np.testing.assert_allclose(actual, expected, rtol=1e-6, atol=1e-7)


def test_the_papers_example():
    A = uj.from_dense(ref.PAPER_MATRIX)
    assert_close(A.solve([1, 2, 4, 1]), [1, -1, 0, 2])
    assert_close(A.slogdet(), [1, np.log(9)])


def test_a_definite_matrix_is_assumed_and_no_other(rng):
    A, b = ref.covariance("mixed"), rng.normal(size=N)

    @jax.jit
    def run(A):
        pos = {"assume_a": "pos"}
        return A.solve(b, **pos), jnp.array(A.slogdet(**pos)), A.inverse_diagonal(**pos)

    M = ref.dense(A)
    expected = np.linalg.solve(M, b), np.linalg.slogdet(M), np.diag(np.linalg.inv(M))
    for actual, wanted in zip(run(A), expected):
        assert_close(actual, wanted, 1e4)
    for other in -A, A.add_diagonal(-2), A.with_f(np.ones(N_NODES)):
        assert all(np.isnan(result).all() for result in run(other))
    with pytest.raises(ValueError, match="assume_a"):
        A.solve(b, assume_a="banded")


def on_tree(parents, f):
    return uj.Ultrametric(uj.Tree.from_parents(parents), f)


@pytest.mark.exhaustive
def test_guards_hold_beyond_4096_elements():
    A = on_tree([6, 7, 10, 9, 6, 8, 7, 8, 9, 10, -1], [0, 0, 0, 0, 0, 0, 5, 5, 5, 3, 2])
    M, fs = ref.dense(A), np.tile(A.f, (5000, 1))
    fs[1], fs[2, 3] = 1, np.nan
    x, slogdet, diagonal = jax.vmap(lambda f: everything(A.with_f(f), np.ones(6, "f")))(fs)
    assert_close(np.delete(diagonal, [1, 2], 0), np.tile(np.diag(np.linalg.inv(M)), (4998, 1)))
    assert_close(slogdet[0], np.linalg.slogdet(M))
    assert_close(x[0], np.linalg.solve(M, np.ones(6)))
    assert np.isnan(x[1:3]).all() and np.isnan(diagonal[1:3]).all() and np.isnan(slogdet[2]).all()

    result = uj.jacobi(uj.from_dense([[0, 1], [1, 0]]), np.ones((2, 4096)))
    assert not result.converged and np.isnan(result.x).all()


@pytest.mark.parametrize("fault", [np.nan, np.inf])
@pytest.mark.exhaustive
def test_one_bad_value_among_many_reaches_every_result(fault):
    A, b = ref.covariance("random", 5000), np.ones(5000, "f")
    A = A.with_f(A.f.at[17].set(fault))
    for result in *everything(A, b), uj.normal_logpdf(b, A):
        assert not np.isfinite(np.ravel(result)[-1])


def test_the_gradient_of_a_determinant_with_a_zero_pivot():
    A = on_tree([8, 7, 6, 9, 6, 10, 7, 8, 9, 10, -1], [3, 6, 8, 0, 7, -1, 9, 7, 5, 2, 1])
    table = ref.ancestor_table(A.tree.parents)
    expected = np.bincount(table.ravel(), np.linalg.inv(ref.dense(A)).ravel())
    assert_close(jax.grad(lambda f: A.with_f(f).slogdet()[1])(A.f), expected)


@pytest.mark.exhaustive
def test_jacobis_derivatives_are_right_or_nan():
    def solve(b, maxiter):
        return uj.jacobi(uj.from_dense([[3, 1], [1, 3]]), b, x0=np.ones(2), maxiter=maxiter).x

    b = jnp.full(2, 4.0)
    for jacobian in jax.jacfwd, jax.jacrev:
        assert np.isnan(jacobian(solve)(b, 2)).all()
        assert_close(jacobian(solve)(b, 50), [[0.375, -0.125], [-0.125, 0.375]])


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_the_densitys_gradient_at_any_scale_and_beside_nan(jacobian):
    tree = uj.Tree.from_parents([2, 2, -1])
    slope = jax.jit(jacobian(lambda f, y: uj.normal_logpdf(y, uj.Ultrametric(tree, f))))
    for scale in 1e20, 1e-22:
        gradient = slope(scale * np.array([3, 3, 1.0]), scale**0.5 * np.array([1, -2.0]))
        assert_close(gradient * scale, np.array([1, 25, -54]) / 128)
    assert np.isnan(slope(np.array([1, 1, 2.0]), np.ones(2))).all()


@pytest.mark.exhaustive
def test_a_valid_solve_raises_no_false_alarm():
    A, b = uj.from_dense([[3, 1, 1], [1, 3, 2], [1, 2, 4]]), jnp.array([5.0, 6, 7])
    for assume_a in "gen", "pos":
        solve = partial(uj.Ultrametric.solve, assume_a=assume_a)
        alarm, x = checkify.checkify(solve, checkify.float_checks)(A, b)
        assert alarm.get() is None
        assert_close(x, np.ones(3))
    with jax.debug_nans(True), jax.disable_jit():
        assert_close(A.solve(b), np.ones(3))
