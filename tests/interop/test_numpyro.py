"""`TreeNormal` beside NumPyro's own `MultivariateNormal`."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import reference as ref
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import TransformReparam
from numpyro.infer.util import initialize_model, log_density
from reference import N, assert_close

import ultrajax as uj
from ultrajax.interop.numpyro import TreeAffine, TreeNormal

pytestmark = pytest.mark.usefixtures("standard_promotion", "x64")
KEY = jax.random.key(0)


def covariances(stacked):
    operators = [ref.covariance(shape) for shape in ref.BINARY[:3]]
    if stacked:
        return uj.stack(operators), np.array([ref.dense(A) for A in operators])
    return operators[0], ref.dense(operators[0])


@pytest.mark.parametrize("stacked", [False, True])
@pytest.mark.exhaustive
def test_broadcasts_like_the_dense_one(stacked, rng):
    (A, M), loc = covariances(stacked), rng.normal(size=(2, 1, N))
    ours, theirs = TreeNormal(loc, A), dist.MultivariateNormal(loc, M)
    assert ours.has_rsample and ours.batch_shape == theirs.batch_shape

    @jax.jit
    def summary(normal):
        draws = normal.rsample(KEY, (5,))
        return draws, normal.log_prob(draws), normal.entropy(), normal.mean, normal.variance

    for shape in ours.batch_shape, (4, 2, 3):
        (draws, *results), other = summary(ours.expand(shape)), theirs.expand(shape)
        assert draws.shape == other.shape((5,))
        entropy = np.broadcast_to(other.entropy(), shape)
        expected = other.log_prob(draws), entropy, other.mean, other.variance
        for actual, wanted in zip(results, expected):
            assert_close(actual, wanted, 1e4)
    draws = np.asarray(ours.sample(KEY, (20_000,)))[:, 1, -1]
    np.testing.assert_allclose(draws.mean(axis=0), loc[1, 0], atol=0.15)
    np.testing.assert_allclose(np.cov(draws.T), M.reshape(-1, N, N)[-1], atol=0.05 * M.max())


@pytest.mark.parametrize("stacked", [False, True])
@pytest.mark.exhaustive
def test_shapes_the_matrix_and_the_divergence(stacked, rng):
    (A, M), loc = covariances(stacked), rng.normal(size=(2, 1, N))
    p, dense_p = TreeNormal(loc, A), dist.MultivariateNormal(loc, M)
    assert TreeNormal.infer_shapes(loc.shape, M.shape) == (p.batch_shape, p.event_shape)
    assert_close(p.covariance_matrix, np.broadcast_to(M, p.shape() + (N,)))
    B = jax.tree.map(lambda x: x**2 if x.dtype == float else x, A)
    expected = dist.kl_divergence(dense_p, dist.MultivariateNormal(0.5, M**2))
    assert_close(dist.kl_divergence(p, TreeNormal(0.5, B)), expected, 1e5)


@pytest.mark.exhaustive
def test_the_divergence_with_holes_and_on_two_trees(rng):
    A, B, where = ref.covariance("mixed"), ref.covariance("chain"), rng.random(N) < 0.6

    def divergence(A, B):
        mask = jnp.asarray(where)
        return dist.kl_divergence(TreeNormal(1.0, A, where=mask), TreeNormal(0.0, B, where=mask))

    traced, y = jax.jit(divergence), np.ones(where.sum())
    for other in 2 * A, B:
        blocks = (ref.dense(C)[where][:, where] for C in (A, other))
        expected = dist.kl_divergence(*map(dist.MultivariateNormal, np.outer([1, 0], y), blocks))
        assert_close(traced(A, other), expected, 1e5)
    with pytest.raises(NotImplementedError, match="one tree"):
        divergence(A, B)
    with pytest.raises(ValueError, match="max_size"):
        _ = TreeNormal(0.0, uj.from_fiedler(np.arange(20_000))).covariance_matrix


def test_bad_shapes():
    A, _ = covariances(False)
    with pytest.raises(ValueError, match="loc must be"):
        TreeNormal(np.zeros(N + 1), A)
    with pytest.raises(ValueError, match="value must have shape"):
        TreeNormal(0.0, A).log_prob(np.zeros(1))


@pytest.mark.exhaustive
def test_inside_scan_and_a_plate(rng):
    (A, M), y = covariances(False), rng.normal(size=(4, 3, 2, N))

    def model(normal):
        def step(previous, inputs):
            with numpyro.plate("copies", 3, dim=-2):
                now = numpyro.sample("y", normal(previous, inputs[0]), obs=inputs[1])
            return now[0], None

        scan(step, jnp.zeros((2, N)), (jnp.arange(1.0, 5), y))

    ours = log_density(model, (lambda loc, c: TreeNormal(loc, c * A),), {}, {})[0]
    theirs = log_density(model, (lambda loc, c: dist.MultivariateNormal(loc, c * M),), {}, {})[0]
    assert_close(ours, theirs, 1e4)


@pytest.mark.exhaustive
def test_data_with_holes(rng):
    (A, M), where = covariances(False), rng.random((2, N)) < 0.6
    y = np.where(where, rng.normal(size=(2, N)), np.nan)
    normal = TreeNormal(1.0, A, where=where, validate_args=True)
    for row, seen, density, entropy in zip(y, where, normal.log_prob(y), normal.entropy()):
        theirs = dist.MultivariateNormal(1.0, M[seen][:, seen])
        assert_close(density, theirs.log_prob(row[seen]), 1e4)
        assert_close(entropy, theirs.entropy(), 1e4)

    def model():
        mean = numpyro.sample("mean", dist.Normal())
        numpyro.sample("y", TreeNormal(mean, A, where=where), obs=y)

    assert np.isfinite(initialize_model(KEY, model).param_info.z_grad["mean"])


def test_the_non_centred_form(rng):
    (A, M), (loc, y) = covariances(False), rng.normal(size=(2, N))
    transform = TreeAffine(loc, A)
    normal = dist.TransformedDistribution(dist.Normal().expand([N]).to_event(1), transform)
    assert_close(normal.log_prob(y), dist.MultivariateNormal(loc, M).log_prob(y), 1e4)

    model = numpyro.handlers.reparam(lambda: numpyro.sample("z", normal), {"z": TransformReparam()})
    trace = numpyro.handlers.trace(numpyro.handlers.seed(model, 0)).get_trace()
    assert_close(transform.inv(trace["z"]["value"]), trace["z_base"]["value"], 1e4)
