"""Products through bundles, and float32 walks of shallow trees."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from jax.sharding import PartitionSpec as P
from reference import WIDE, WIDE_INNER, WIDE_N, assert_close

import ultrajax as uj
from ultrajax._host.bundles import CAPACITY
from ultrajax._host.layout import layout_shapes, unpacked_bundles


def operator(shape, seed=0):
    parents = ref.wide_parents(shape, seed=seed)
    f = np.random.default_rng(seed).integers(-9, 10, len(parents)) / 4
    return uj.Ultrametric(uj.Tree.from_parents(parents), f)


@jax.jit
def products(A, X, C):
    Y, pull_back = jax.vjp(lambda f, X: jax.vmap(A.with_f(f).matvec)(X), A.f, X)
    return Y, *pull_back(C), X @ A, A @ X.T, A @ X[0], A.matvec(X[0], precision="highest")


@pytest.mark.sampled(dtype="float32")
def test_products_and_their_gradients(dtype, form, rng):
    X, C = rng.normal(size=(2, 19, WIDE_N)).astype(dtype)
    for shape in WIDE:
        A = operator(shape)
        M, table = ref.dense(A), ref.ancestor_table(A.tree.parents)
        in_f = np.bincount(table.ravel(), (C.T @ X).ravel(), len(A.f))
        expected = X @ M, in_f, C @ M, X @ M, M @ X.T, M @ X[0], M @ X[0]
        for actual, wanted in zip(products(A, X, C), expected):
            assert_close(actual, wanted, 50)


def test_a_nan_spreads_no_further_than_in_the_dense_matrix(form, rng):
    X, C = rng.normal(size=(2, 19, WIDE_N)).astype("f")
    for shape in WIDE:
        A = operator(shape)
        table = ref.ancestor_table(A.tree.parents)
        for node in 0, *range(WIDE_N, len(A.f), 3):
            f = np.where(np.arange(len(A.f)) == node, np.nan, A.f)
            _, in_f, _, rows, *_ = products(A.with_f(f), X, C)
            np.testing.assert_array_equal(np.isnan(rows[0]), (table == node).any(axis=1))
            assert node in table or in_f[node] == 0


def test_the_layout_depends_on_the_sizes_alone():
    for n, n_inner in (128, 1), (128, 100), (128, 101), (127, 1), (WIDE_N, WIDE_INNER), (5000, 9):
        for shape in WIDE if n_inner > 4 else ["star"]:
            tree = uj.Tree.from_parents(ref.wide_parents(shape, n, n_inner))
            found = [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(tree)]
            assert found == [
                (x.shape, x.dtype) for x in jax.tree.leaves(layout_shapes(n, n + n_inner))
            ]
            bundles = unpacked_bundles(np.asarray(tree._ordering.minima), n, n + n_inner)
            assert (bundles is None) == (n == 127 or n_inner == 101)
            assert bundles is None or np.bincount(bundles.of_leaf).max() <= CAPACITY


def test_entries_and_submatrices():
    for A in map(operator, WIDE):
        M, rows = ref.dense(A), np.arange(0, WIDE_N, 7)
        np.testing.assert_array_equal(A.to_dense(), M)
        np.testing.assert_array_equal(A[rows[:, None], np.arange(WIDE_N)], M[rows])
        np.testing.assert_array_equal(ref.dense(A.submatrix(rows)), M[np.ix_(rows, rows)])


@pytest.mark.exhaustive
def test_stacks_batches_of_f_and_second_derivatives(rng):
    operators, X = [operator(shape) for shape in WIDE], rng.normal(size=(WIDE_N, 9)).astype("f")
    stack, A = jax.tree.map(lambda *arrays: jnp.stack(arrays), *operators), operators[0]
    table = ref.ancestor_table(A.tree.parents)

    @jax.jit
    def run(stack, A):
        slope = jax.grad(lambda f: jnp.sum((A.with_f(f) @ X) ** 2) / 2)
        over_f = jax.vmap(lambda f: A.with_f(f) @ X)(stack.f)
        return jax.vmap(lambda A: A @ X)(stack), over_f, jax.jvp(slope, (A.f,), (stack.f[1],))[1]

    by_f = [np.asarray(f, float)[table] @ X for f in stack.f]
    curvature = np.bincount(table.ravel(), (by_f[1] @ X.T).ravel(), len(A.f))
    for actual, wanted in zip(
        run(stack, A), ([ref.dense(B) @ X for B in operators], by_f, curvature)
    ):
        assert_close(actual, wanted)


@pytest.mark.parametrize("mode", ["auto", "explicit", "shard_map"])
def test_a_split_batch_needs_no_communication(mode, rng):
    A, rows = operator("zipf"), rng.normal(size=(40, WIDE_N)).astype("f")
    result, used = ref.collectives(lambda A, x: x @ A, mode, (P(), P("batch")), P("batch"), A, rows)
    assert used == []
    assert_close(result, rows @ ref.dense(A))


def test_export_with_a_symbolic_batch(rng):
    A, X = operator("zipf"), rng.normal(size=(11, WIDE_N)).astype("f")
    rows = jax.ShapeDtypeStruct((*jax.export.symbolic_shape("batch"), WIDE_N), np.float32)
    exported = jax.export.export(jax.jit(lambda A, X: X @ A))(operator("star"), rows)
    assert_close(jax.export.deserialize(exported.serialize()).call(A, X), X @ ref.dense(A))


@pytest.mark.optimised
@pytest.mark.parametrize("n", [1, 2, 3, 4])
@pytest.mark.sampled(n=1)
def test_the_float32_walk_of_the_smallest_trees(n, rng):
    A, X = ref.operator("random", n), rng.normal(size=(n, 16)).astype("f")
    for y in A @ X, jax.jit(lambda: A @ X)():
        assert_close(y, ref.dense(A) @ X)


@pytest.mark.optimised
@pytest.mark.parametrize("n", [2**12, 2**20])
@pytest.mark.exhaustive
def test_a_constant_does_not_drift(n, rng):
    """On both sides of the depth at which a CPU stops walking in float32."""
    constants = rng.uniform(0.1, 1, 8).astype("f")
    trees = [ref.make_parents(shape, n) for shape in ("random", "chain", "star")]
    trees += [ref.wide_parents(shape, n, n // 50) for shape in WIDE]
    trees += [ref.wide_parents("star", n, 1), ref.wide_parents("comb", n, 50)]
    for parents in trees:
        A = uj.Ultrametric(
            uj.Tree.from_parents(parents), ref.path_sums(parents, np.full(len(parents), 0.1))
        )
        expected = np.outer(ref.product(parents, A.f, np.ones(n)), constants)
        errors = np.abs(np.asarray(A @ np.tile(constants, (n, 1))) - expected)
        assert (errors.max(axis=0) <= 3e-6 * expected.max(axis=0)).all()
