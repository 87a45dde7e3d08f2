import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import reference as ref
from reference import assert_close
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.stats import multivariate_normal

import ultrajax as uj

H = uj.Hierarchy.from_newick("(((a:0.01,b:0.02):0.4,c:0.2):0.2,(d:0.6,e:0.1,f:0.2):0.4);")
Y = np.array([1.0, 1.1, 0.3, -0.5, -1.2, 0.4])


def closed_form(pull):
    """The density with the root at 0 and the optimum at 0.5, on a tree of depth 1."""
    with jax.enable_x64(True):
        M = ref.dense(H.covariance())
    depth = np.diag(M)
    decayed = -np.expm1(-2 * pull * M) / (2 * pull) if pull else M
    covariance = np.exp(-pull * (np.add.outer(depth, depth) - 2 * M)) * decayed
    return multivariate_normal(-0.5 * np.expm1(-pull * depth), covariance).logpdf(Y)


@pytest.mark.parametrize("shape", [(), (1, 1)], ids=["scalar", "matrix"])
@pytest.mark.sampled(shape=(1, 1), dtype="float32")
def test_any_pull_and_its_slope(shape, dtype):
    @jax.jit
    @jax.value_and_grad
    def density(pull):
        P = uj.TreeProcess.ornstein_uhlenbeck(
            H.tree, H.lengths, pull.reshape(shape), optimum=0.5, root=0
        )
        return P.log_prob(Y.reshape(6, *shape[1:]))

    for pull in 0, 1e-7, 1e-3, 0.3, 1, 30, 1e4:
        step = 1e-5 * max(pull, 1)
        slope = (closed_form(pull + step) - closed_form(pull - step)) / (2 * step)
        tolerance = 1e-4 if dtype == np.float32 else 1e-7
        np.testing.assert_allclose(density(dtype.type(pull)), [closed_form(pull), slope], tolerance)


@pytest.mark.parametrize(
    "pull",
    [[0.5, 3], [[2, 1], [0, 2]], [[1, -9], [9, 1]], [[1e4, 3], [1, 0.1]]],
    ids=["separate", "defective", "rotating", "stiff"],
)
def test_edges_against_scipy(pull, x64, rng):
    rate, optimum = np.array([[1, 0.6], [0.6, 2]]), rng.normal(size=(len(H.names), 2))
    P = uj.TreeProcess.ornstein_uhlenbeck(H.tree, H.lengths, pull, rate, optimum, root=0)
    pull = np.diag(pull) if np.ndim(pull) == 1 else np.array(pull)
    T = np.array([expm(-pull * t) for t in H.lengths])
    stationary = solve_continuous_lyapunov(pull, rate)
    assert_close(P.transition, T, 1e4)
    assert_close(P.variance, stationary - T @ stationary @ T.mT, 1e5)
    assert_close(P.shift, optimum - np.einsum("uij,uj->ui", T, optimum), 1e4)


@pytest.mark.exhaustive
def test_second_derivatives_at_no_pull(x64):
    def variance(pull):
        return uj.TreeProcess.ornstein_uhlenbeck(H.tree, H.lengths, pull).variance.sum()

    for zero in jnp.zeros(()), jnp.zeros((1, 1)):
        assert_close(jax.hessian(variance)(zero).sum(), 4 * np.sum(H.lengths**3) / 3)


@pytest.mark.exhaustive
def test_under_nuts(x64, standard_promotion):
    """The posterior of the pull, against quadrature of the closed form."""

    def model():
        pull = numpyro.sample("pull", dist.Exponential(1.0))
        P = uj.TreeProcess.ornstein_uhlenbeck(H.tree, H.lengths, pull, optimum=0.5, root=0)
        numpyro.factor("y", P.log_prob(Y))

    sampler = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model), num_warmup=300, num_samples=3000, progress_bar=False
    )
    sampler.run(jax.random.key(0))
    grid = np.arange(0.01, 4, 0.02)
    weights = np.exp([closed_form(pull) - pull for pull in grid])
    assert sampler.get_samples()["pull"].mean() == pytest.approx(
        np.average(grid, weights=weights), rel=0.2
    )


@pytest.mark.exhaustive
@pytest.mark.parametrize("root", ["stationary", 0])
def test_a_known_root_has_a_gradient_where_the_pulls_lie_far_apart(root, x64, rng):
    """The remedy that docs/processes.md gives. With `root=None`, this gradient is NaN."""
    y, pull = rng.normal(size=(6, 2)), np.array([[5.25, 4.75], [4.75, 5.25]])

    @jax.jit
    def density(pull):
        return uj.TreeProcess.ornstein_uhlenbeck(H.tree, H.lengths, pull, root=root).log_prob(y)

    steps = 1e-5 * np.eye(4).reshape(4, 2, 2)
    differences = [(density(pull + step) - density(pull - step)) / 2e-5 for step in steps]
    np.testing.assert_allclose(jax.grad(density)(pull).ravel(), differences, rtol=1e-5)


def test_it_starts_at_the_roots_optimum():
    tree, lengths = uj.Tree.from_parents([3, 3, -1, 2]), [1, 1, 0, 0]
    by_edge = np.array([[10.0, 1], [4, 1], [10, 1], [10, 1]])
    for optimum, start in (10, 10), (by_edge[:, 0], 10), (by_edge[0], [10, 1]), (by_edge, [10, 1]):
        P = uj.TreeProcess.ornstein_uhlenbeck(tree, lengths, 1, optimum=optimum)
        assert P.root.tolist() == start
    P = uj.TreeProcess.ornstein_uhlenbeck(tree, lengths, 1, optimum=by_edge[:, 0])
    mean = P.condition(np.zeros(2), where=np.zeros(2, bool)).mean
    np.testing.assert_allclose(mean, [10, 4 + 6 / np.e, 10, 10], 1e-6)
