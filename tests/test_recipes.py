"""What docs/recipes.md computes, against dense algebra."""

import re
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
import reference as ref
from scipy.cluster.hierarchy import cophenet, linkage
from scipy.optimize import linprog
from scipy.spatial.distance import pdist, squareform
from scipy.stats import multivariate_normal

pytestmark = pytest.mark.usefixtures("x64", "standard_promotion")


@pytest.fixture(scope="module")
def page():
    text, names = (Path(__file__).parents[1] / "docs" / "recipes.md").read_text("utf-8"), {}
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        try:
            exec("\n".join(re.findall(r"(?s)```python\n(.*?)```", text)), names)
        finally:
            jax.config.update("jax_enable_x64", False)
    M = ref.dense(names["V"])
    distances = np.add.outer(np.diag(M), np.diag(M)) - 2 * M
    return SimpleNamespace(**names | {"M": M, "D": distances, "y": np.asarray(names["y"])})


def agree(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-8, atol=1e-12)


def logpdf(y, covariance):
    return multivariate_normal(cov=covariance).logpdf(y)


def test_patristic_distances(page):
    agree(page.from_a, [0, 0.03, 3.01, 7.01, 5.51, 6.01])
    agree(page.patristic_times_y, page.D @ page.y)


def test_correlations(page):
    C = page.M / np.sqrt(np.outer(np.diag(page.M), np.diag(page.M)))
    agree(page.correlation_times_y, C @ page.y)
    agree(page.correlation_logpdf, logpdf(page.y, C))


@pytest.mark.parametrize("rate", [1e-9, 0.5, 100, 300])
def test_ornstein_uhlenbeck(page, rate):
    covariance = np.exp(-rate * page.D) * -np.expm1(-2 * rate * page.M) / (2 * rate)
    agree(page.ou_logpdf(page.y, page.V, rate), logpdf(page.y, covariance))


def test_ornstein_uhlenbeck_past_its_limit(page):
    assert np.isnan(page.ou_logpdf(page.y, page.V, 1000.0))


def test_several_rows_per_species(page):
    covariance = page.M[np.ix_(page.species, page.species)] + 0.1 * np.eye(6)
    agree(page.repeated_logpdf, logpdf(page.measured, covariance))


def test_two_traits(page):
    agree(page.traits_logpdf, logpdf(page.traits.ravel(), np.kron(page.R, page.M)))


def test_random_slopes(page):
    X = np.diag(page.x)
    agree(page.slopes, page.M @ X @ np.linalg.solve(X @ page.M @ X + 0.2 * np.eye(6), page.y))


def test_crossed_effects(page):
    site = np.array([0, 1, 0, 1, 2, 2])
    covariance = page.M + 0.5 * np.equal.outer(site, site) + 0.1 * np.eye(6)
    agree(page.species_effects, page.M @ np.linalg.solve(covariance, page.y))


def test_leave_one_out(page):
    for row, rest in enumerate(~np.eye(6, dtype=bool)):
        gain = np.linalg.solve(page.M[rest][:, rest], page.M[row, rest])
        agree(page.loo_residuals[row], page.y[row] - gain @ page.y[rest])
        agree(page.loo_variances[row], page.M[row, row] - gain @ page.M[row, rest])


def test_tree_wasserstein(page, rng):
    p, q = rng.dirichlet(np.ones(6), 2)
    margins = np.vstack([np.kron(np.eye(6), np.ones(6)), np.kron(np.ones(6), np.eye(6))])
    transport = linprog(page.D.ravel(), A_eq=margins, b_eq=np.append(p, q))
    agree(page.tree_wasserstein(page.V, p, q), transport.fun)


def test_scikit_learn(page):
    agree(ref.dense(page.cophenetic), squareform(cophenet(linkage(page.points, "average"))))
    D = squareform(pdist(page.points))
    core = np.sort(D)[:, 3]
    mutual = squareform(np.maximum(D, np.maximum.outer(core, core)), checks=False)
    agree(ref.dense(page.reachability), squareform(cophenet(linkage(mutual, "single"))))
