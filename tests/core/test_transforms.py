"""Every differentiable method against dense algebra, under each JAX transform."""

from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference as ref
from reference import BINARY, N, assert_close

import ultrajax as uj


def dense_logpdf(M, x):
    return -(x @ jnp.linalg.solve(M, x) + jnp.linalg.slogdet(M)[1] + N * np.log(2 * np.pi)) / 2


def whitened_norm(A, x):
    return jnp.sum(A.factor().whiten(x) ** 2)


def colored_product(A, x):
    root = A.factor().color(jnp.eye(N))
    return root @ (x @ root)


METHODS = {
    "product": (lambda A, x: A @ x, lambda M, x: M @ x),
    "solve": (lambda A, x: A.solve(x), jnp.linalg.solve),
    "logpdf": (lambda A, x: uj.normal_logpdf(x, A), dense_logpdf),
    "slogdet": (lambda A, x: A.slogdet()[1] * x, lambda M, x: jnp.linalg.slogdet(M)[1] * x),
    "inverse_diagonal": (
        lambda A, x: A.inverse_diagonal() * x,
        lambda M, x: jnp.diag(jnp.linalg.inv(M)) * x,
    ),
    "whiten": (whitened_norm, lambda M, x: x @ jnp.linalg.solve(M, x)),
    "color": (colored_product, lambda M, x: M @ x),
}


def on_vector(method, matrix_of):
    """A nonlinear scalar function of f and x joined, so that no derivative vanishes."""
    return lambda v: jnp.sum(jnp.sin(method(matrix_of(v[:-N]), v[-N:]) / 20))


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.sampled(name="product")
def test_first_and_second_derivatives(name, x64, rng):
    ours, theirs = METHODS[name]

    def derivatives(function, v, direction):
        slope = jax.jvp(function, (v,), (direction,))[1]
        return slope, *jax.jvp(jax.grad(function), (v,), (direction,))

    run = jax.jit(lambda A, *args: derivatives(on_vector(ours, A.with_f), *args))
    run_dense = jax.jit(lambda table, *a: derivatives(on_vector(theirs, lambda f: f[table]), *a))
    for shape in ref.SHAPES:
        A = ref.covariance(shape)
        v, direction = np.append(A.f, rng.normal(size=N)), rng.normal(size=3 * N - 1)
        expected = run_dense(ref.ancestor_table(A.tree.parents), v, direction)
        for actual, wanted in zip(run(A, v, direction), expected):
            assert_close(actual, wanted, roundings=1e6)


@pytest.mark.parametrize("name", ["product", "logpdf"])
@pytest.mark.sampled(name="product")
def test_reverse_over_reverse(name, x64, rng):
    A = ref.covariance("mixed")
    table, v = ref.ancestor_table(A.tree.parents), np.append(A.f, rng.normal(size=N))
    ours, theirs = map(on_vector, METHODS[name], (A.with_f, lambda f: f[table]))
    assert_close(jax.jit(jax.jacrev(jax.grad(ours)))(v), jax.jit(jax.hessian(theirs))(v), 1e6)


@pytest.mark.exhaustive
def test_derivatives_in_one_argument_alone(dtype, rng):
    A = ref.operator("mixed")
    x, c = rng.normal(size=(2, N)).astype(dtype)
    table = ref.ancestor_table(A.tree.parents)
    in_f = np.bincount(table.ravel(), np.outer(c, x).ravel(), len(A.f))
    assert_close(jax.grad(lambda f: c @ (A.with_f(f) @ x))(A.f), in_f)
    assert_close(jax.grad(lambda A: c @ (A @ x), allow_int=True)(A).f, in_f)
    assert_close(jax.linear_transpose(A.matvec, x)(c)[0], ref.dense(A) @ c)
    assert_close(jax.jit(jax.hessian(lambda x: x @ A @ x / 2))(x), ref.dense(A))


@pytest.mark.parametrize("name", ["product", "solve", "logpdf", "inverse_diagonal"])
@pytest.mark.sampled(name="product")
def test_vmap_over_x_f_and_trees(name, x64, rng):
    ours, theirs = METHODS[name]
    operators = [ref.covariance(shape) for shape in BINARY]
    stack = jax.tree.map(lambda *arrays: jnp.stack(arrays), *operators)
    A, X = operators[0], rng.normal(size=(4, N))
    M, scales = ref.dense(A), np.arange(1.0, 5)

    nested = jax.vmap(lambda c: jax.vmap(lambda x: ours(c * A, x), in_axes=1)(X.T))
    assert_close(jax.jit(nested)(scales), [[theirs(c * M, x) for x in X] for c in scales], 1e5)
    expected = [theirs(ref.dense(B), x) for B, x in zip(operators, X)]
    assert_close(jax.jit(jax.vmap(ours))(stack, X), expected, 1e5)


def test_gradient_through_vmap(x64, rng):
    A, X = ref.operator("mixed"), rng.normal(size=(4, N))
    table = ref.ancestor_table(A.tree.parents)
    ours = jax.grad(lambda f: jnp.sum(jax.vmap(A.with_f(f).matvec)(X) ** 2))
    assert_close(ours(A.f), jax.grad(lambda f: jnp.sum((X @ f[table]) ** 2))(A.f))


def test_a_stack_outside_vmap_is_refused():
    stack = jax.tree.map(lambda array: jnp.stack([array, array]), ref.operator("random"))
    assert "stack=(2,)" in repr(stack)
    with pytest.raises(ValueError, match="jax.vmap"):
        stack @ jnp.ones(N)


def test_a_new_tree_of_the_same_size_does_not_recompile():
    chex.clear_trace_counter()
    multiply = jax.jit(chex.assert_max_traces(lambda A, x: A @ x, n=1))
    for shape in ref.SHAPES:
        A = ref.operator(shape)
        assert_close(multiply(A, jnp.ones(N)), ref.dense(A).sum(axis=1))


def test_f_is_the_only_floating_leaf():
    A = ref.operator("random")
    assert [leaf is A.f for leaf in jax.tree.leaves(A) if leaf.dtype != "int32"] == [True]


def test_optax_fits_f(standard_promotion, rng):
    A, X = ref.operator("random"), rng.normal(size=(N, 40))
    target, optimiser = ref.dense(A) @ X, optax.adam(0.1)

    @jax.jit
    def step(f, state):
        gradient = jax.grad(lambda f: jnp.mean((A.with_f(f) @ X - target) ** 2))(f)
        updates, state = optimiser.update(gradient, state)
        return optax.apply_updates(f, updates), state

    f = jnp.zeros_like(A.f)
    state = optimiser.init(f)
    for _ in range(400):
        f, state = step(f, state)
    np.testing.assert_allclose(f, A.f, atol=1e-2)


def test_transposes_in_f_and_of_path_sums(rng):
    A, x = ref.operator("mixed"), rng.normal(size=N).astype("f")
    parents, t = np.asarray(A.tree.parents), rng.normal(size=2 * N - 1).astype("f")
    in_f = np.bincount(ref.ancestor_table(parents).ravel(), np.outer(t[:N], x).ravel(), len(t))
    for precision in None, "highest":
        product = partial(lambda p, f: A.with_f(f).matvec(x, precision=p), precision)
        assert_close(jax.linear_transpose(product, A.f)(t[:N])[0], in_f)
    ancestry = ref.path_sums(parents, np.eye(len(t)))
    assert_close(jax.linear_transpose(A.tree.path_sums, t)(t)[0], t @ ancestry)


@pytest.mark.exhaustive
def test_export_with_a_symbolic_batch_and_the_operator_as_an_argument(rng):
    def run(A, X, key):
        draws = uj.sample_normal(key, A, X.shape[1])
        return A @ X, jax.vmap(A.matvec)(X.T).T, A.solve(X), A.factor().whiten(draws.T), 2 * A

    A, key = ref.covariance("random"), jax.random.PRNGKey(0)
    X = jax.ShapeDtypeStruct((N, *jax.export.symbolic_shape("batch")), np.float32)
    exported = jax.export.deserialize(jax.export.export(jax.jit(run))(A, X, key).serialize())
    B, X = ref.covariance("mixed"), rng.normal(size=(N, 11)).astype("f")
    product, mapped, solved, white, doubled = exported.call(B, X, key)
    M = ref.dense(B)
    assert_close(product, M @ X), assert_close(mapped, M @ X)
    assert_close(solved, np.linalg.solve(M, X), 1e4)
    assert_close(white, jax.random.normal(key, (N, 11)), 1e4)
    np.testing.assert_array_equal(ref.dense(doubled), 2 * M)


@pytest.mark.usefixtures("on_a_cpu")
def test_a_batch_needs_under_three_times_its_own_memory():
    A, X = uj.random_ultrametric(2**15, seed=0), jnp.ones((2**15, 32))
    for function, x in (lambda A, x: A @ x, X), (lambda A, x: jax.vmap(A.matvec)(x), X.T):
        compiled = jax.jit(function).lower(A, x).compile()
        assert compiled.memory_analysis().temp_size_in_bytes <= 3 * x.nbytes
