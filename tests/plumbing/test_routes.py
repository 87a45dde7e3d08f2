"""Routes that small, shallow trees never take. docs/engine.md has the table of all routes."""

import dense_process
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from reference import assert_close

import ultrajax as uj
from ultrajax._device.sums import nodes
from ultrajax._plumbing.drift import forks_with_safety, nodes_with_safety

pytestmark = pytest.mark.usefixtures("on_a_cpu")

# A chain of this many leaves is too deep for a walk in float32, and a random tree is not.
DEEP = 300


@jax.jit
def products(A, X, C):
    Y, pull_back = jax.vjp(lambda f, X: A.with_f(f) @ X, A.f, X)
    return A @ X, X.T @ A, Y, *pull_back(C)


@pytest.mark.parametrize("width", [21, 8, 9, 16, 64])
@pytest.mark.sampled(width=21)
def test_batches_on_deep_and_shallow_trees(width, dtype, rng):
    """Small integers make every sum exact."""
    X, C = rng.integers(-5, 6, (2, DEEP, width)).astype(dtype)
    for shape in "chain", "random":
        A = ref.operator(shape, DEEP)
        M, table = ref.dense(A), ref.ancestor_table(A.tree.parents)
        in_f = np.bincount(table.ravel(), (C @ X.T).ravel(), len(A.f))
        for actual, wanted in zip(products(A, X, C), (M @ X, X.T @ M, M @ X, in_f, M @ C)):
            assert_close(actual, wanted, 0)


@pytest.mark.parametrize(("n", "is_safe"), [(257, True), (258, False)])
def test_float32_is_safe_up_to_256_additions(n, is_safe):
    """A chain of n leaves is n - 1 forks deep. Over its nodes, the lowest has nothing to add."""
    assert forks_with_safety(ref.operator("chain", n).tree._levels).is_safe == is_safe
    inner = ref.operator("chain", n + 1).tree._indices.branches.inner
    assert nodes_with_safety(inner).is_safe == is_safe


def test_sums_over_each_nodes_children(form, rng):
    values = rng.normal(size=(ref.N_NODES, 3)).astype("f")
    for shape in ref.SHAPES:
        tree = uj.Tree.from_parents(parents := ref.make_parents(shape))
        is_child = np.arange(ref.N_NODES)[:, None] == parents
        assert_close(nodes.child_sums(tree._levels, tree._nodes, values), is_child @ values)


def test_an_eager_solve_of_a_definite_matrix_whose_branches_differ_in_sign():
    A = uj.Ultrametric(uj.Tree.from_parents([3, 3, 4, 4, -1]), [4, 3, 5, 1, 2])
    assert_close(A.solve([1, 2, 3]), np.linalg.solve(ref.dense(A), [1, 2, 3]))


def test_a_process_on_one_node():
    P = uj.TreeProcess(uj.Tree.from_parents([-1]), [4], shift=[1])
    assert_close(P.log_prob([3]), -(1 + np.log(8 * np.pi)) / 2)


@pytest.mark.parametrize(("k", "in_levels"), [(5, False), (2, True)])
def test_a_process_of_many_traits_and_one_in_the_level_form(k, in_levels, x64, rng):
    parents, at = ref.make_parents("chain", 7), np.arange(7)
    factors, y = rng.normal(size=(13, k, k + 2)), rng.normal(size=(7, k))
    variance, identity = factors @ factors.mT, np.tile(np.eye(k), (13, 1, 1))
    edges = jnp.asarray(parents), variance, identity, np.zeros((13, k)), np.zeros(k)
    _, mean, C = jax.jit(dense_process.posterior)(*edges, y, at, np.ones_like(y, bool), 0.5)
    with uj.level_form(in_levels):
        posterior = uj.TreeProcess(uj.Tree.from_parents(parents), variance).condition(y, noise=0.5)
        assert_close(posterior.mean, mean, 1e5)
        assert_close(posterior.variance, dense_process.blocks(C, k), 1e5)
