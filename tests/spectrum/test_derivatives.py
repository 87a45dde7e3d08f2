"""Derivatives of eigenvectors and eigenspaces where they are delicate, against dense algebra."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from hard_matrices import operators
from reference import N, assert_close
from shuffling import shuffled_scatters

import ultrajax as uj

pytestmark = pytest.mark.usefixtures("standard_promotion")


def kernel(points, width):
    D = uj.from_points(points)
    return D.with_f(jnp.exp(-((D.f / width) ** 2)))


@pytest.mark.sampled(dtype="float32")
def test_a_cotangent_along_the_vector_gives_zero(dtype, rng):
    slope = jax.jit(jax.grad(lambda f, A: (uj.eigh(A.with_f(f), 1)[1] ** 2).sum()))
    for _ in range(30):
        A = kernel(rng.normal(size=(8, 2)), 1)
        assert np.abs(slope(A.f, A)).max() < 100 * np.finfo(dtype).eps


@pytest.mark.exhaustive
def test_classical_scaling_in_other_units(dtype, rng):
    D, W = uj.from_points(rng.normal(size=(300, 2))), rng.normal(size=(300, 2))
    table, J = ref.ancestor_table(D.tree.parents), np.eye(300) - 1 / 300

    def slope(vectors_of, W):
        return jax.jit(jax.grad(lambda f: jnp.sum(jnp.sum(W * vectors_of(-(f**2) / 2), 0) ** 2)))

    ours = slope(lambda f: uj.eigh(D.with_f(f), 2, center=True)[1], W.astype(dtype))
    with jax.enable_x64(True):
        dense = slope(lambda f: jnp.linalg.eigh(J @ f[table] @ J)[1][:, -2:], W)
        expected = np.asarray(dense(np.asarray(D.f, float)))
    for unit in 1, 1e4, 1e-8:
        assert_close(unit * ours(unit * D.f), expected, 1e4)


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_a_vector_has_its_derivative_if_it_has_a_gap(x64, rng):
    """Over whole spectra, in which many an eigenvalue is also one of a subtree."""
    ours = jax.jit(lambda A, df: jax.jvp(lambda f: uj.eigh(A.with_f(f), N), (A.f,), (df,)))
    for name, A, M in operators(N):
        df = rng.normal(size=A.f.shape)
        (_, found), (_, slopes) = jax.device_get(ours(A, df))
        values, V = np.linalg.eigh(M)
        gaps = values[None] - values[:, None] + np.diag(np.full(N, np.inf))
        least, size = np.abs(gaps).min(axis=0), np.abs(values).max()
        assert np.isnan(slopes[:, least <= 1e-11 * size]).all(), name
        for j in np.flatnonzero(least > 1e-7 * size):
            expected = V @ (V.T @ df[ref.ancestor_table(A.tree.parents)] @ found[:, j] / gaps[:, j])
            error = np.abs(slopes[:, j] - expected).max()
            assert error <= 1e-12 * size / least[j] ** 2 * np.abs(df).max(), name


def projector_loss(W, V):
    return jnp.sum(W * (V @ V.T)) + jnp.sum((V @ V.T) ** 3)


def dense_space(table, k, f, mass):
    """By orthogonal iteration, whose derivatives do not mind a repeat."""
    scale = mass[:, None] ** -0.5
    B, start = scale * f[table] * scale.T, np.random.default_rng(0).normal(size=(len(mass), k))
    return scale * jax.lax.fori_loop(0, 60, lambda _, Y: jnp.linalg.qr(B @ Y)[0], start)


@pytest.mark.sampled(order=1)
@pytest.mark.parametrize("order", [1, 2])
def test_the_span_of_clusters_that_are_far_apart(order, x64, rng):
    """The three largest eigenvalues are all exactly 1."""
    A = kernel(rng.normal(size=(N, 2)) + 1000 * (np.arange(N) % 3)[:, None], 5)
    table, mass = ref.ancestor_table(A.tree.parents), ref.dense(A).sum(axis=1)
    W, direction = rng.normal(size=(N, N)), (rng.normal(size=A.f.shape), rng.normal(size=N))

    def derivatives(space):
        both = jax.value_and_grad(lambda f, mass: projector_loss(W, space(f, mass)), (0, 1))
        run = both if order == 1 else lambda *at: jax.jvp(both, at, direction)
        return jax.tree.leaves(jax.jit(run)(A.f, mass))

    ours = derivatives(lambda f, mass: uj.eigenspace(A.with_f(f), 3, mass=mass))
    for actual, expected in zip(ours, derivatives(partial(dense_space, table, 3)), strict=True):
        assert_close(actual, expected, 1e4)


@pytest.mark.exhaustive
def test_a_space_never_turns_and_needs_a_gap():
    """The eigenvalues are 1, many times, and then 9 three times."""
    A, df = uj.from_groups(np.arange(N) % 3, [1, 1]), np.cos(np.arange(N + 4), dtype="f")

    @jax.jit
    def moved(which):
        return jax.jvp(lambda f: uj.eigenspace(A.with_f(f), 3, which=which), (A.f,), (df,))

    V, dV = moved(N - 3)
    assert_close(V.T @ V, np.eye(3))
    assert np.abs(V.T @ dV).max() < 1e-6 < np.abs(dV).max()
    V, dV = moved(N - 4)
    assert np.isfinite(V).all() and np.isnan(dV).all()


@pytest.mark.exhaustive
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_a_repeat_spoils_only_the_second_derivatives_that_use_it(mode):
    """The spectrum is (2, 2, 9)."""
    tree, f = uj.Tree.from_parents([3, 3, 4, 4, -1]), np.array([13, 13, 13, 7, 7], "f") / 3
    table = ref.ancestor_table(tree.parents)

    def curvature(loss):
        return jax.jit(mode(jax.grad(lambda f: loss(uj.Ultrametric(tree, f)))))(f)

    def of_the_largest(A):
        values, vectors = uj.eigh(A, 3)
        return uj.eigvalsh(A)[-1] + jnp.log(values[-1]) + vectors[0, -1] ** 2

    def by_power_iteration(f):
        v = jax.lax.fori_loop(0, 30, lambda _, v: f[table] @ v / jnp.linalg.norm(v), jnp.ones(3))
        return jnp.linalg.norm(v) + jnp.log(jnp.linalg.norm(v)) + v[0] ** 2 / (v @ v)

    def with_no_slope(A):
        return jnp.sum(((values := uj.eigvalsh(A)) - jax.lax.stop_gradient(values)) ** 2)

    assert_close(curvature(of_the_largest), jax.jit(jax.hessian(by_power_iteration))(f))
    for uses_the_repeat in lambda A: uj.eigvalsh(A)[0], with_no_slope:
        assert np.isnan(curvature(uses_the_repeat)).any()


@pytest.mark.exhaustive
@pytest.mark.parametrize("call", ["eigh", "eigenspace"])
def test_a_pullback_that_solves_again_finds_the_same_vectors(call, rng):
    """Outside `jit` it does. For the space, the three eigenvalues are one."""
    n = 300
    A = kernel(rng.normal(size=(n, 2)) + 1000 * (np.arange(n) % 3)[:, None], 3)
    W, mass = rng.normal(size=(n, n)).astype("f"), A @ np.ones(n)
    if call == "eigenspace":
        A, mass = uj.from_groups(np.arange(n) % 3, [1, 0.1]), None

    def loss(f):
        if call == "eigh":
            return jnp.sum(W[:, :3] * uj.eigh(A.with_f(f), 3, mass=mass**0.5)[1])
        return projector_loss(W, uj.eigenspace(A.with_f(f), 3))

    expected = jax.jit(jax.grad(loss))(A.f)
    with shuffled_scatters():
        for _ in range(10):
            assert_close(jax.grad(loss)(A.f), expected)


def first_row_of_the_projector(x):
    D = uj.from_points(x[:, None])
    W = D.with_f(jnp.exp(-(D.f**2)))
    return jnp.sum(uj.eigenspace(W, 3, mass=W @ jnp.ones(6))[0] ** 2)


def densely(X):
    """That for each row of rising points, and the gap below the three largest eigenvalues."""
    i, j, k = np.ogrid[:6, :6, :5]
    is_between = (np.minimum(i, j) <= k) & (k < np.maximum(i, j))
    W = np.exp(-(np.where(is_between, np.diff(X)[:, None, None], 0).max(axis=-1) ** 2))
    scale = W.sum(axis=1) ** -0.5
    values, vectors = np.linalg.eigh(scale[:, :, None] * W * scale[:, None])
    return (vectors[:, 0, 3:] ** 2).sum(axis=1) * scale[:, 0] ** 2, values[:, 3] - values[:, 2]


@pytest.mark.optimised
@pytest.mark.exhaustive
def test_a_wide_gap_always_has_a_float32_gradient(rng):
    X = np.cumsum(rng.uniform(0.1, 2, (30_000, 6)), axis=1).astype("f")
    X[0] = 0, 1.8, 3.7, 5.1, 5.5, 6.1
    with jax.default_matmul_precision("BF16_BF16_F32"):
        slopes = np.asarray(jax.jit(jax.vmap(jax.grad(first_row_of_the_projector)))(X))
    X, steps = X.astype(float), 1e-8 * np.eye(6)
    expected = np.transpose([(densely(X + dx)[0] - densely(X - dx)[0]) / 2e-8 for dx in steps])
    gaps = densely(X)[1]
    assert np.isfinite(slopes[gaps > 1e-6]).all() and np.mean(gaps > 1e-2) > 0.8
    np.testing.assert_allclose(slopes[gaps > 1e-2], expected[gaps > 1e-2], rtol=1e-3, atol=1e-4)
