import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from reference import N_NODES, SHAPES, N, assert_close

import ultrajax as uj


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("n", [1, 2, N, 3000])
@pytest.mark.sampled(n=N)
def test_matches_dense(shape, n, dtype, rng):
    A, x = ref.operator(shape, n), rng.normal(size=n)
    y = A @ x
    chex.assert_type(y, dtype)
    assert_close(y, ref.dense(A) @ x)


@given(ref.any_parents(), st.lists(st.integers(-99, 99), min_size=N_NODES, max_size=N_NODES))
def test_any_tree_with_integer_values_is_exact(parents, f):
    A, x = uj.Ultrametric(uj.Tree.from_parents(parents), f), np.arange(N) - 7
    np.testing.assert_array_equal(A @ x, ref.dense(A) @ x)


@pytest.mark.parametrize("shape", [(N,), (N, 3), (N, N), (2, N, 3), (N, 0)])
def test_matmul_shapes_follow_numpy(shape, rng):
    A, x = ref.operator("mixed"), rng.normal(size=shape)
    M, rows = ref.dense(A), x.swapaxes(-1, -2) if x.ndim > 1 else x
    assert_close(A @ x, M @ x)
    assert_close(rows @ A, rows @ M)
    assert_close(jnp.asarray(rows) @ A, rows @ M)


@pytest.mark.parametrize(
    ("n", "width"), [(1, 32), *((N, width) for width in (12, 16, 21, 24, 32, 36, 150))]
)
@pytest.mark.sampled(width=21)
def test_the_widths_with_their_own_layout(n, width, rng):
    A, x = ref.operator("random", n), rng.normal(size=(n, width)).astype("f")
    assert_close(A @ x, ref.dense(A) @ x)
    assert_close(x.T @ A, x.T @ ref.dense(A))
    fs = rng.normal(size=(width, len(A.f))).astype("f")
    mapped = jax.vmap(lambda f, column: A.with_f(f) @ column)(fs, x.T)
    table = ref.ancestor_table(A.tree.parents)
    assert_close(mapped, [f.astype(float)[table] @ column for f, column in zip(fs, x.T)])


@pytest.mark.optimised
@pytest.mark.parametrize("shape", ["star", "chain"])
@pytest.mark.sampled(width=8)
@pytest.mark.parametrize("width", [1, 8])
def test_the_stated_errors_where_every_addition_rounds_away(shape, width, form):
    n, eps = 256, np.finfo("f").eps
    parents = np.r_[np.full(n, n), -1] if shape == "star" else ref.make_parents(shape, n)
    A = uj.Ultrametric(uj.Tree.from_parents(parents), np.ones(len(parents)))
    x = np.full((n, width), 5.9e-8, "f")
    x[parents[:n].argmin()] = 1
    for precision, roundings in (None, 64 + 2 * 256), ("highest", 16):
        error = np.asarray(A.matvec(x, precision=precision), float) - x.sum(axis=0, dtype=float)
        assert np.abs(error).max() <= roundings * eps / 2


def test_the_highest_precision_keeps_a_small_gradient_on_a_wide_tree(form):
    tree = uj.Tree.from_parents([128] * 2 + [129] * 127 + [-1])
    x = np.pad([1e4, 1e-4], (0, 126)).astype("f")
    slopes = jax.grad(lambda f: x @ uj.Ultrametric(tree, f).matvec(x, precision="highest"))
    assert_close(slopes(jnp.ones(130))[128], 2.0, 8)


def test_precision_follows_jax():
    """On a wide tree, only the highest keeps a small entry beside a leaf's own large one."""
    A = uj.Ultrametric(uj.Tree.from_parents([128] * 128 + [-1]), np.arange(129) // 128)
    x = np.pad([2.0**30, 1], (0, 126))
    assert A.matvec(x, precision=jax.lax.Precision.HIGHEST)[0] == 1
    with jax.default_matmul_precision("highest"):
        assert (A @ x)[0] == (x @ A)[0] == 1
    with pytest.raises(ValueError, match="precision must be"):
        A.matvec(x, precision="best")


def test_matvec_acts_on_the_first_axis(rng):
    A, x = ref.operator("mixed"), rng.normal(size=(N, 2, 3))
    assert_close(A.matvec(x), np.tensordot(ref.dense(A), x, 1))


def test_kinds_of_operand(dtype, rng):
    A = ref.operator("random")
    x = rng.normal(size=N)
    for given_x in x.tolist(), x > 0, x + 1j * x[::-1], x.astype(">f8"), 2**40 * np.arange(N):
        assert_close(A @ given_x, ref.dense(A) @ given_x)
    assert_close(A @ jnp.arange(N), ref.dense(A) @ np.arange(N))


@pytest.mark.parametrize("half", [jnp.bfloat16, jnp.float16])
def test_half_precision_accumulates_in_float32(half):
    # A running sum in half precision would overflow or stall long before it cancels.
    A = uj.Ultrametric(uj.Tree.from_parents(ref.make_parents("chain")), np.ones(N_NODES, half))
    x = np.zeros(N)
    x[np.asarray(A.tree.leaf_order)[:5]] = [49152, 49152, 1, -49152, -49152]
    y = A @ x.astype(half)
    chex.assert_type(y, half)
    np.testing.assert_array_equal(y.astype("f"), np.ones(N))


def test_mixed_precision_widens(x64, rng):
    A = ref.operator("random")
    A, x = A.with_f(A.f.astype("float32")), rng.normal(size=N)
    chex.assert_type(A @ x, "float64")
    assert_close(A @ x, ref.dense(A) @ x)


@pytest.mark.parametrize("shape", [(), (1,), (N - 1,), (N + 1,), (3, N), (N_NODES,)])
def test_wrong_length_is_neither_broadcast_nor_clamped(shape):
    A = ref.operator("random")
    for multiply in A.matvec, A.__matmul__, lambda x: x.T @ A, jax.jit(A.matvec), A.solve:
        with pytest.raises(ValueError, match=f"must have length {N}"):
            multiply(np.ones(shape))


def test_an_eager_product_is_one_compiled_call():
    A = ref.operator("random")
    for multiply in A.__matmul__, A.__rmatmul__, A.matvec:
        assert len(jax.make_jaxpr(multiply)(jnp.ones((N, N))).eqns) == 1
