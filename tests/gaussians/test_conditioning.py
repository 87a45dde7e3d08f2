import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from reference import N_NODES, SHAPES, N, assert_close
from scipy.stats import multivariate_normal

import ultrajax as uj


def node_ancestry(parents):
    """`[u, v]` is 1 if v is at or above u. For nodes numbered upward."""
    return ref.path_sums(np.asarray(parents), np.eye(len(parents)))


def dense_posterior(ancestry, lengths, y, where, noise):
    """The mean, the covariance and the log-density. An ignored row becomes the identity's."""
    C = (ancestry * lengths[None]) @ ancestry.T
    seen = where.astype(C.dtype)
    K = seen[:, None] * C[:N, :N] * seen[None] + jnp.diag(jnp.where(where, noise, 1))
    cross, y = C[:, :N] * seen[None], jnp.where(where, y, 0)
    inverse = jnp.linalg.inv(K)
    density = -(y @ inverse @ y + jnp.linalg.slogdet(K)[1] + seen.sum() * np.log(2 * np.pi)) / 2
    return cross @ inverse @ y, C - cross @ inverse @ cross.T, density


def masks(A, rng):
    """Everything, a random half, all but one clade, one row, and nothing."""
    ancestry = node_ancestry(A.tree.parents)[:N]
    clade = ancestry[:, np.argmin(np.abs(ancestry.sum(axis=0) - N / 3))]
    return np.array(
        [np.ones(N), rng.random(N) < 0.5, 1 - clade, np.arange(N) == 5, np.zeros(N)], bool
    )


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.sampled(dtype="float32")
def test_matches_dense_algebra(shape, dtype, form, rng):
    A = ref.covariance(shape)
    ancestry, M = node_ancestry(A.tree.parents), ref.dense(A)
    C = (ancestry * np.asarray(A.branch_lengths, float)) @ ancestry.T
    for where in masks(A, rng):
        y = np.where(where, rng.normal(size=N), np.nan)
        seen, block = np.flatnonzero(where), M[where][:, where]
        density = multivariate_normal(cov=block).logpdf(y[where]) if where.any() else 0.0
        assert_close(uj.normal_logpdf(y, A, where=where), density, 1e4)
        for noise in np.zeros(N), np.where(where, rng.choice([0, 0.5], N), np.nan):
            gain = np.linalg.solve(block + np.diag(noise[where]), C[seen]).T
            posterior = uj.condition(A, y, where=where, noise=noise)
            assert_close(posterior.mean, gain @ y[where], 1e4)
            assert_close(posterior.variance, np.diag(C - gain @ C[seen]), 1e4)
            exact = np.flatnonzero(where & (noise == 0))
            assert np.asarray(posterior.variance).min() >= 0
            assert not np.asarray(posterior.variance)[exact].any()
            np.testing.assert_array_equal(np.asarray(posterior.mean)[exact], y[exact].astype(dtype))


@pytest.mark.exhaustive
def test_derivatives_with_holes_and_zero_branches(x64, rng):
    weights = rng.normal(size=(2, N_NODES))

    def ours(v, A, where):
        f, y, noise = v[:N_NODES], jnp.where(where, v[N_NODES:-N], jnp.nan), v[-N:]
        posterior = uj.condition(A.with_f(f), y, where=where, noise=noise)
        density = uj.normal_logpdf(y, A.with_f(f).add_diagonal(noise), where=where)
        return weights[0] @ posterior.mean + weights[1] @ posterior.variance + density

    def theirs(v, ancestry, where):
        lengths = jnp.linalg.solve(ancestry, v[:N_NODES])
        mean, C, density = dense_posterior(ancestry, lengths, v[N_NODES:-N], where, v[-N:])
        return weights[0] @ mean + weights[1] @ jnp.diag(C) + density

    def derivatives(function):
        return jax.jit(
            lambda v, t, *rest: jax.jvp(lambda v: jax.grad(function)(v, *rest), (v,), (t,))
        )

    ours, theirs = derivatives(ours), derivatives(theirs)
    for shape in SHAPES:
        A = ref.covariance(shape)
        for where in masks(A, rng):
            v = np.concatenate([A.f, rng.normal(size=N), rng.choice([0, 0.5], N)])
            direction = rng.normal(size=len(v))
            expected = theirs(v, direction, node_ancestry(A.tree.parents), where)
            for actual, wanted in zip(ours(v, direction, A, where), expected):
                assert_close(actual, wanted, 1e7)


@pytest.mark.exhaustive
def test_a_mask_for_each_row_and_joint_draws(rng):
    A = ref.covariance("mixed")
    where, y = masks(A, rng)[1:3], rng.normal(size=(2, N))
    posterior = uj.condition(A, np.where(where, y, np.nan), where=where, noise=0.25)
    densities = uj.normal_logpdf(y, A.add_diagonal(0.25), where=where)
    draws = np.asarray(posterior.sample(jax.random.key(0), 40_000))
    assert draws.shape == (40_000, 2, N_NODES)
    ancestry = node_ancestry(A.tree.parents).astype("f")
    for k in range(2):
        mean, C, density = dense_posterior(ancestry, A.branch_lengths, y[k], where[k], 0.25)
        assert_close(posterior.mean[k], mean, 1e4)
        assert_close(posterior.variance[k], np.diag(C), 1e4)
        assert_close(densities[k], density, 1e4)
        np.testing.assert_allclose(draws[:, k].mean(axis=0), mean, atol=0.05)
        np.testing.assert_allclose(np.cov(draws[:, k].T), C, atol=0.03 * C.max())


@pytest.mark.sampled(form="walk", dtype="float32")
def test_from_no_noise_to_almost_no_information(dtype, form, rng):
    for shape in SHAPES:
        A = ref.covariance(shape)
        ancestry = node_ancestry(A.tree.parents)
        C = (ancestry * np.asarray(A.branch_lengths, float)) @ ancestry.T
        noise = rng.choice([0, 1e-12, 1, 1e8, 1e16, 1e30], N)
        y, where = rng.normal(size=N) * np.sqrt(1 + noise), np.ones(N, bool)
        scale = 1 / np.sqrt(1 + noise)
        K = (C[:N, :N] + np.diag(noise)) * np.outer(scale, scale)
        gain = np.linalg.solve(K, scale[:, None] * C[:N]).T * scale
        posterior = uj.condition(A, y, where=where, noise=noise)
        assert_close(posterior.mean, gain @ y, 1e3)
        assert_close(posterior.variance, np.diag(C - gain @ C[:N]), 1e3)
    deviations = np.asarray(posterior.sample(jax.random.key(0), 4000)) - gain @ y
    spread = np.sqrt(np.abs(np.diag(C - gain @ C[:N])))
    np.testing.assert_allclose(np.sqrt(np.mean(deviations**2, axis=0)), spread, 0.06, 1e-5)


def test_one_very_noisy_row():
    assert_close(uj.condition(uj.from_dense([[1.0]]), [1.23e8], noise=1e16).mean, [1.23e-8])
    # It must not hide that two exact rows disagree.
    A = uj.Ultrametric(uj.Tree.from_parents([3, 3, 4, 4, -1]), [2, 2, 3, 2, 1])
    assert np.isnan(uj.condition(A, [4, 5, 1e8], noise=[0, 0, 1e16]).mean).all()


def test_the_defaults_transfer_nothing():
    A, y = uj.from_dense([[4]]), jnp.full(1, 2.0)
    with jax.transfer_guard("disallow"):
        means = [uj.condition(A, y, **options).mean for options in ({}, {"noise": 4.0})]
    assert np.ravel(means).tolist() == [2, 1]


def test_rows_that_must_agree():
    A = uj.Ultrametric(uj.Tree.from_parents([3, 3, 4, 4, -1]), [2, 2, 3, 2, 1])
    posterior = uj.condition(A, [[4, 4, 0], [4, 5, 0]], where=[True, True, False])
    assert_close(posterior.mean[0], [4, 4, 2, 4, 2])
    assert_close(posterior.variance[0], [0, 0, 2.5, 0, 0.5])
    assert np.isnan(posterior.mean[1]).all() and np.isnan(posterior.variance[1]).all()


@pytest.mark.parametrize(
    "f, y, noise",
    [
        ([3, 3, 3, 0.5, 1], [1, 2, 3], 0),  # The leaves' own covariance is valid.
        ([3, 3, np.inf, 2, 1], [1, 2, 3], 0),
        ([3, 3, 3, 2, -1], [1, 2, 3], 0),
        ([3, 3, 3, 2, 1], [1, 2, 3], -0.1),
        ([3, 3, 3, 2, 1], [1, np.nan, 3], 0),
        ([0, 3, 3, 0, 0], [1, 2, 3], 0),  # Row 0 can only be zero.
    ],
)
def test_what_is_not_valid_gives_nan(f, y, noise):
    A = uj.Ultrametric(uj.Tree.from_parents([3, 3, 4, 4, -1]), f)
    posterior = uj.condition(A, y, noise=noise)
    assert np.isnan(posterior.mean).all() and np.isnan(posterior.variance).all()


def test_one_leaf_and_bad_arguments():
    A = uj.from_dense([[4]])
    posterior = uj.condition(A, [2], noise=4)
    assert (posterior.mean.tolist(), posterior.variance.tolist()) == ([1], [2])
    for options, message in [
        ({"where": [0]}, "boolean"),
        ({"where": [True, True]}, "where must have shape"),
        ({"where": [[True], [True]]}, "where must have shape"),
        ({"noise": [1, 1]}, "noise must be"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            uj.condition(A, [2], **options)
