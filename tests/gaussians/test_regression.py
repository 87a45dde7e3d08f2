import json

import jax
import numpy as np
import pandas as pd
import pytest
import reference as ref
from reference import SHAPES, N, assert_close
from scipy.stats import multivariate_normal

import ultrajax as uj


def by_dense_algebra(M, X, y):
    (n, p), inverse = X.shape, np.linalg.inv(M)
    unscaled = np.linalg.inv(X.T @ inverse @ X)
    residual = y - X @ (coefficients := unscaled @ X.T @ inverse @ y)
    scale = residual @ inverse @ residual / (n - p)
    best = multivariate_normal(cov=scale * (n - p) / n * M).logpdf(residual)
    integral = np.linalg.slogdet(2 * np.pi * scale * unscaled)[1] / 2
    restricted = multivariate_normal(cov=scale * M).logpdf(residual) + integral
    return coefficients, scale * unscaled, scale, best, restricted


@pytest.mark.parametrize("shape", SHAPES)
def test_matches_dense_algebra(shape, dtype, rng):
    A, X, y = ref.covariance(shape), rng.normal(size=(N, 3)), rng.normal(size=N)
    where = rng.random(N) < 0.7
    X[~where], y[~where] = np.nan, np.nan
    expected = by_dense_algebra(ref.dense(A)[where][:, where], X[where], y[where])
    for actual, wanted in zip(uj.gls(A, X, y, where=where), expected):
        assert_close(actual, wanted)


def test_derivatives_and_traced_columns(x64, rng):
    A, X, y = ref.covariance("mixed"), rng.normal(size=(N, 3)), rng.normal(size=N)

    @jax.jit
    @jax.value_and_grad
    def restricted(noise, X):
        return uj.gls(A.add_diagonal(noise), X, y).restricted_log_likelihood

    low, high = (
        by_dense_algebra(ref.dense(A) + d * np.eye(N), X, y)[4] for d in (0.49999, 0.50001)
    )
    np.testing.assert_allclose(restricted(0.5, X), [(low + high) / 2, (high - low) / 2e-5], 1e-6)
    X[:, 2] = 0.1 * X[:, 0] - 3 * X[:, 1]
    assert np.isnan(restricted(0.5, X)).all()


def test_bad_input(dtype, rng):
    A, x, y = ref.covariance("mixed"), 2000 + rng.normal(size=N), rng.normal(size=N)
    ones, first = np.ones(N), np.arange(N) < 5
    for X, where, message in [
        (np.column_stack([ones, y, x, 0.1 * x + 3]), None, r"columns \[0, 2, 3\]"),
        (np.column_stack([ones, first]), ~first, r"rank-deficient.*columns \[1\]"),
        (np.eye(N)[:, :7] + 1, first, "rank-deficient"),
        (np.column_stack([ones, np.where(first, np.nan, x)]), None, r"X\[0, 1\] is nan"),
        (x, None, r"\(24, p\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            uj.gls(A, X, y, where=where)
    X = np.column_stack([ones, x, y**2])
    assert np.isfinite(uj.gls(A, X, y).coefficients).all()
    assert all(np.isnan(result).all() for result in uj.gls(-A, X, y))


def test_the_anoles_match_nlme(x64, data):
    nlme = json.loads((data / "expected" / "anolis_reml.json").read_text())
    table = pd.read_csv(data / "anolis_traits.csv", index_col=0)
    y, x = (
        table.rename(columns=lambda c: c.replace(" ", "."))[c] for c in nlme["formula"].split(" ~ ")
    )
    V = uj.Hierarchy.read(data / "anolis.tre").keep(table.index).covariance()
    fit = uj.gls(V, np.column_stack([np.ones(100), x]), y)
    np.testing.assert_allclose(fit.coefficients, nlme["coefficients"], 1e-9)
    np.testing.assert_allclose(np.sqrt(np.diag(fit.covariance)), nlme["standard_errors"], 1e-9)
    np.testing.assert_allclose(fit.restricted_log_likelihood, nlme["logLik"], 1e-9)


@pytest.mark.sampled(dtype="float32")
def test_a_known_scale(dtype, rng):
    A, X, y = ref.covariance("mixed"), rng.normal(size=(N, 3)), rng.normal(size=N)
    M, fit = 2.5 * ref.dense(A), uj.gls(A, X, y, scale=2.5)
    covariance = np.linalg.inv(X.T @ np.linalg.solve(M, X))
    coefficients = covariance @ X.T @ np.linalg.solve(M, y)
    best = multivariate_normal(cov=M).logpdf(y - X @ coefficients)
    restricted = best + np.linalg.slogdet(2 * np.pi * covariance)[1] / 2
    for actual, wanted in zip(fit, (coefficients, covariance, 2.5, best, restricted)):
        assert_close(actual, wanted)
    assert_close(uj.gls(uj.from_dense([[4]]), [[1]], [3], scale=1).covariance, [[4]])
    for scale in 0, np.nan, [1, 1]:
        with pytest.raises(ValueError, match="scale must be"):
            uj.gls(A, X, y, scale=scale)
    assert np.isnan(jax.jit(lambda s: uj.gls(A, X, y, scale=s).covariance)(-1.0)).all()
