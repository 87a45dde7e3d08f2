"""Small processes that are easy to get wrong, each against its value by dense algebra."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import assert_close
from scipy.linalg import solve_continuous_lyapunov
from scipy.stats import multivariate_normal

import ultrajax as uj
from ultrajax import TreeProcess

TREE, LENGTHS = uj.Tree.from_parents([3, 3, 4, 4, -1]), np.array([1, 1, 3, 2, 0.0])
SHARED = np.array([[3, 2, 0], [2, 3, 0], [0, 0, 3.0]])
EYE, Y, DESIGN = np.eye(2), np.array([0.9, -0.7, -1.3]), np.array([[1, 0.3], [1, -0.7], [1, 0.5]])


def logpdf(y, covariance):
    return multivariate_normal(cov=covariance).logpdf(np.ravel(y))


@pytest.mark.parametrize("at", [None, [0, 1, 2]])
@pytest.mark.sampled(form="walk", at=None)
def test_second_derivatives_with_a_flat_root(at, form):
    @jax.jit
    @jax.hessian
    def curvature(rate, noise):
        P = TreeProcess.brownian(TREE, LENGTHS, rate, root=None)
        return P.log_prob([1.0, 2, 4], at=at, noise=noise)

    contrasts = np.array([[1, -1, 0], [0, 1, -1]])
    for noise in 0.0, 1e-4:
        V = contrasts @ SHARED @ contrasts.T
        inverse = np.linalg.inv(V + noise * contrasts @ contrasts.T)
        alpha = inverse @ contrasts @ [1, 2, 4]
        expected = np.trace(inverse @ V @ inverse @ V) / 2 - alpha @ V @ inverse @ V @ alpha
        assert noise or np.isclose(expected, -7 / 11)
        assert_close(curvature(1.0, noise), expected)


@pytest.mark.exhaustive
def test_traits_in_different_units_with_gaps(form):
    u, R = np.array([1e-4, 1e4, 1e4]), np.array([[1, 0.5, 0.3], [0.5, 1, 0.2], [0.3, 0.2, 1]])
    y = np.array([[np.nan, 2, 1], [2, 1, -1], [-1, 0.5, 2]])
    found = TreeProcess.brownian(TREE, LENGTHS, R * np.outer(u, u)).log_prob(y * u, where=y == y)
    expected = logpdf(y.ravel()[1:], np.kron(SHARED, R)[1:, 1:]) - np.sum((y == y) * np.log(u))
    assert_close(found, expected)


@pytest.mark.sampled(form="levels", dtype="float32")
def test_sharp_rows(dtype, form):
    for length, noise in (0, 1e-8), (1e-8, 0), (0, 1e-12):
        P = TreeProcess.brownian(TREE, [length, 1, 3, 2, 0], EYE)
        found = P.log_prob(Y, design=DESIGN, noise=noise)
        expected = logpdf(Y, (SHARED - np.diag([1, 0, 0])) * (DESIGN @ DESIGN.T))
        assert np.isnan(found) if noise == 1e-12 else np.isclose(found, expected, rtol=1e-6)


@pytest.mark.sampled(form="walk")
def test_a_null_direction_is_nan_until_it_gets_some_noise(x64, form):
    line, design = np.outer([0.8, 0.6], [0.8, 0.6]), np.array([[0.6, -0.8], [1, 0], [0, 1]])
    P = TreeProcess(TREE, np.array([line] * 3 + [EYE, EYE]))
    assert np.isnan(P.log_prob(Y, design=design, noise=0.0))
    shared = np.array([[2, 2, 1], [2, 2, 1], [1, 1, 1]]) * (design @ design.T)
    expected = logpdf(Y, shared + np.diag([0, 0.64, 0.36]))
    assert np.isclose(P.log_prob(Y, design=design, noise=1e-8), expected, rtol=1e-6)


@pytest.mark.exhaustive
def test_a_strong_pull_matrix_in_any_units(form):
    y, pull = np.array([[1, 2.1], [1.2, 0.4], [-0.5, 0.3]]), np.array([[2, 1], [-0.5, 2]])

    def density(pull, u):
        P = TreeProcess.ornstein_uhlenbeck(
            TREE, LENGTHS, pull * np.outer(u, 1 / u), np.diag(u * u), root=None
        )
        return P.log_prob(y * u)

    # The leaves all but forget the root, so each trait is three draws about a flat mean.
    expected = sum(18 + np.log(np.pi / 18) / 2 + logpdf(c - c.mean(), np.eye(3) / 12) for c in y.T)
    np.testing.assert_allclose(density(6 * EYE, np.ones(2)), expected, rtol=1e-5)
    assert_close(density(pull, np.array([1e-6, 1e6])), density(pull, np.ones(2)))


@pytest.mark.exhaustive
def test_collinear_designs_leave_a_flat_root_undetermined(dtype, form, rng):
    P, i = TreeProcess.brownian(TREE, LENGTHS, EYE, root=None), np.arange(12)
    designs = [np.outer(rng.normal(size=12), rng.normal(size=2)) for _ in range(50)]
    for design in np.tile([1.0, 3], (12, 1)), *designs:
        assert np.isnan(P.log_prob(np.sin(i + 1.0), at=i % 3, design=design, noise=0.1))


@pytest.mark.exhaustive
def test_the_order_of_rows_does_not_matter(dtype):
    P, x = TreeProcess.brownian(TREE, LENGTHS, EYE), np.array([1.0, 1, -1, -1])
    for noise in 1e-6, 1e-12:
        # A pair of equal rows is its mean, and a difference of zero.
        expected = logpdf([3, -1], (6 + noise / 2) * EYE) - np.log(4 * np.pi * noise)
        for order in [0, 1, 2, 3], [0, 2, 1, 3]:
            design = np.column_stack([np.ones(4), x[order]])
            found = P.log_prob(design @ [1, 2], at=[0] * 4, design=design, noise=noise)
            np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.exhaustive
def test_means_of_almost_identical_traits(form):
    R, y = np.array([[1, 0.9999], [0.9999, 1]]), np.array([[91, 91], [92, np.nan], [89, 89.01]])
    with jax.debug_nans(True):
        posterior = TreeProcess.brownian(TREE, LENGTHS, R).condition(y, where=y == y)
    C, seen = np.kron(SHARED, R), (y == y).ravel()
    gain = np.linalg.solve(C[seen][:, seen], C[3, seen])
    deviation = np.sqrt(C[3, 3] - gain @ C[3, seen])
    assert abs(posterior.mean[1, 1] - gain @ y.ravel()[seen]) < 0.01 * deviation


@pytest.mark.exhaustive
def test_ignored_nans_raise_no_alarm():
    y, P = np.array([1, np.nan, 2]), TreeProcess.brownian(TREE, LENGTHS)
    with jax.debug_nans(True):
        for posterior in (
            P.condition(y, where=y == y, noise=y),
            P.condition(y, where=y == y, noise=y, design=y / y),
            uj.condition(uj.from_dense(SHARED), y, where=y == y, noise=y),
        ):
            assert_close(posterior.mean[:3], [0.75, 0.5, 1.2])


@pytest.mark.exhaustive
def test_a_stationary_root():
    H, y = uj.Hierarchy.from_newick("((a:1,b:1):1,c:2);"), np.array([6.1, 6.3, 5.9])

    def process(pull, rate=0.05, root="stationary"):
        return TreeProcess.ornstein_uhlenbeck(H.tree, H.lengths, pull, rate, 6, root=root)

    apart = np.array([[0, 2, 4], [2, 0, 4], [4, 4, 0]])
    assert_close(process(0.3).log_prob(y), logpdf(y - 6, np.exp(-0.3 * apart) / 12), 2000)
    rate, root = np.array([[1, 0.6], [0.6, 2]]), np.argmin(H.tree.parents)
    for pull in [0.5, 3], [[2, 1], [0, 2]], [[1, -9], [9, 1]], [[1e4, 3], [1, 0.1]]:
        P, matrix = process(pull, rate), np.diag(pull) if np.ndim(pull) == 1 else np.array(pull)
        assert_close(P.variance[root], solve_continuous_lyapunov(matrix, rate))
        assert_close(P.shift[root], [6, 6])
    for pull in [0, 1], [-1, 2], [[0, -1], [1, 0]], [[1, 1], [1, 1]], [[1, 2], [2, 1]], 0 * EYE:
        assert np.isnan(process(pull, rate).variance[root]).all()
    assert np.isnan(process(0.0).log_prob(y))
    slope = jax.grad(lambda p: process(p * jnp.eye(2), rate).variance[root, 0, 0])(0.5)
    assert_close(slope, -2)
    with pytest.raises(ValueError, match="stationary"):
        process(1, root="steady")


def test_likely_slips_warn():
    with pytest.warns(UserWarning, match="each of 5 traits") as caught:
        TreeProcess.ornstein_uhlenbeck(TREE, LENGTHS, np.ones(5))
    assert caught[0].filename == __file__
    TreeProcess.ornstein_uhlenbeck(TREE, LENGTHS, np.ones(5), np.eye(5))
    P, errors = TreeProcess.brownian(TREE, LENGTHS, np.eye(3)), np.eye(3) + 0.1
    with pytest.warns(UserWarning, match="like a covariance"):
        P.log_prob(SHARED, where=SHARED > -1, noise=errors)
    for call, message in [
        (lambda: TreeProcess.ornstein_uhlenbeck(TREE, LENGTHS, np.ones(5), EYE), "by regime"),
        (lambda: TreeProcess.brownian(TREE, LENGTHS, np.ones(5)), "by regime"),
        (lambda: P.log_prob(SHARED[:2], at=[0, 1], noise=errors), "correlated errors"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.exhaustive
def test_float32_follows_float64_under_every_transform():
    """With x64 off, the float64 part is a primitive with rules of its own."""

    def run(rates):
        def results(rate):
            P = TreeProcess.brownian(TREE, LENGTHS, rate)
            return P.log_prob([1, 3, 2], at=[0, 1, 3]), P.condition(
                [1, 3, 2], at=[0, 1, 3], noise=0.1
            ).mean

        def total(rates):
            return sum(jnp.sum(jnp.sin(result)) for result in jax.vmap(results)(rates))

        return jax.jacfwd(results)(rates[0]), jax.jacrev(jax.grad(total))(rates)

    narrow = jax.jit(run)(np.array([0.5, 2], "f"))
    with jax.enable_x64(True):
        jax.tree.map(
            partial(assert_close, dtype="float32"), narrow, jax.jit(run)(np.array([0.5, 2]))
        )
