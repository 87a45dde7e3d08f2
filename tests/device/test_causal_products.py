"""`causal_matvec`, against the lower triangle of the dense matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from reference import N, assert_close

import ultrajax as uj


def in_order(parents, rng):
    """The same tree with its leaves renumbered, so that it keeps its wide and one-child nodes."""
    order = np.asarray(uj.Tree.from_parents(parents).leaf_order)
    tree = uj.Tree.from_parents(np.append(parents[order], parents[len(order) :]))
    return uj.Ultrametric(tree, rng.normal(size=len(parents)))


def operators(n, rng):
    yield from (in_order(ref.make_parents(shape, n), rng) for shape in ref.SHAPES)
    if n == ref.WIDE_N:
        yield from (in_order(ref.wide_parents(shape), rng) for shape in ref.WIDE)


@jax.jit(static_argnums=3)
def both_ways(A, X, C, axis):
    Y, pull_back = jax.vjp(lambda f, X: A.with_f(f).causal_matvec(X, axis=axis), A.f, X)
    return Y, *pull_back(C)


@pytest.mark.sampled(n=N, dtype="float32")
@pytest.mark.parametrize(
    ("n", "axis", "dtype"),
    [(1, 0, "float32"), (2, 0, "float32"), (N, 0, "float32"), (N, 0, "float64")]
    + [(ref.WIDE_N, axis, "float32") for axis in (0, 1)],
    indirect=["dtype"],
)
def test_products_and_their_gradients(n, axis, dtype, form, rng):
    X, C = rng.normal(size=(2, n, 33)).astype(dtype)
    for A in operators(n, rng):
        L, table = np.tril(ref.dense(A)), ref.ancestor_table(A.tree.parents)
        Y, in_f, in_x = both_ways(A, *(M.swapaxes(0, axis) for M in (X, C)), axis)
        assert_close(Y.swapaxes(0, axis), L @ X)
        assert_close(in_x.swapaxes(0, axis), L.T @ C)
        assert_close(in_f, np.bincount(table.ravel(), np.tril(C @ X.T).ravel(), len(A.f)))


def test_the_gradient_in_x_alone_is_the_upper_triangle(form, rng):
    A, C = in_order(ref.make_parents("mixed"), rng), rng.normal(size=(N, 3)).astype("f")
    assert_close(jax.vjp(A.causal_matvec, C)[1](C)[0], np.triu(ref.dense(A)) @ C)


@pytest.mark.optimised
@pytest.mark.sampled(n=N, form="walk", batch=())
@pytest.mark.parametrize(("n", "batch"), [(N, ()), (ref.WIDE_N, ()), (ref.WIDE_N, (9,))])
def test_the_future_changes_no_bit_of_the_past(n, batch, form, rng):
    if jax.default_backend() != "cpu" and form == "levels":
        pytest.skip("a GPU's sums differ in their last bits from run to run")
    x, run = rng.normal(size=(n, *batch)).astype("f"), jax.jit(uj.Ultrametric.causal_matvec)
    for A in operators(n, rng):
        expected = np.asarray(run(A, x))
        for now in 1, *rng.integers(1, n, 3), n - 1:
            for future in np.nan, np.inf, 1e30:
                y = np.asarray(run(A, np.concatenate([x[:now], np.full_like(x[now:], future)])))
                assert y[:now].tobytes() == expected[:now].tobytes()
                assert not (np.abs(y[now:]) < 1e20).any()


@pytest.mark.exhaustive
def test_second_derivatives(x64, rng):
    A, x = in_order(ref.make_parents("mixed", 6), rng), rng.normal(size=6)
    table = ref.ancestor_table(A.tree.parents)

    def curvature(product):
        return jax.jit(jax.hessian(lambda *at: jnp.sin(product(*at)).sum(), (0, 1)))(A.f, x)

    ours = curvature(lambda f, x: A.with_f(f).causal_matvec(x))
    jax.tree.map(assert_close, ours, curvature(lambda f, x: jnp.tril(f[table]) @ x))


def test_dtypes_are_those_of_matvec():
    A = uj.from_groups([0, 0, 1], [1, 2])
    for B, x in (A, np.array([1, 2j, 3], "F")), (A.with_f(A.f.astype(jnp.bfloat16)), [1, 2, 3]):
        assert B.causal_matvec(x).dtype == B.matvec(x).dtype
        assert B.causal_matvec(x).tolist() == (np.tril(ref.dense(A)) @ x).tolist()


def test_leaves_in_another_order_are_refused():
    A = uj.from_groups([0, 1, 0], [1, 2])
    with pytest.raises(ValueError, match=r"A\.submatrix\(A\.tree\.leaf_order\)"):
        A.causal_matvec(np.ones(3))
    assert A.submatrix(A.tree.leaf_order).causal_matvec(np.ones(3)).tolist() == [3, 4, 3]
