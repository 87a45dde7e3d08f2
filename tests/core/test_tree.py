import jax
import numpy as np
import pytest
import reference as ref
from hypothesis import given
from reference import N_NODES, SHAPES, N, assert_close

import ultrajax as uj
from ultrajax._host.levels import NONE, rounds


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("n", [N, 3000])
@pytest.mark.sampled(n=N)
def test_sums_match_loops(shape, n, dtype, rng):
    parents = ref.make_parents(shape, n)
    tree = uj.Tree.from_parents(parents)
    x, t = rng.normal(size=(n, 3)), rng.normal(size=(2 * n - 1, 3))
    assert_close(tree.subtree_sums(x), ref.subtree_sums(parents, x))
    assert_close(tree.path_sums(t), ref.path_sums(parents, t))


@pytest.mark.parametrize("parents", [[-1], [1, -1], [2, 2, -1]])
def test_smallest_trees(parents):
    tree, parents = uj.Tree.from_parents(parents), np.array(parents)
    t = np.arange(1.0, len(parents) + 1)
    assert_close(tree.path_sums(t), ref.path_sums(parents, t))
    x = t[: tree.n_leaves]
    assert_close(tree.subtree_sums(x), ref.subtree_sums(parents, x))


def test_the_sweeps_are_transposes_and_differentiate(rng):
    parents = ref.make_parents("mixed")
    tree = uj.Tree.from_parents(parents)
    x, t = rng.normal(size=N).astype("f"), rng.normal(size=N_NODES).astype("f")
    assert_close(jax.grad(lambda x: t @ tree.subtree_sums(x))(x), ref.path_sums(parents, t)[:N])
    assert_close(jax.grad(lambda t: x @ tree.path_sums(t)[:N])(t), ref.subtree_sums(parents, x))


@given(ref.any_parents())
def test_numbering_is_kept_and_subtrees_are_contiguous(parents):
    tree = uj.Tree.from_parents(parents)
    np.testing.assert_array_equal(tree.parents, parents)
    assert (tree.n_leaves, tree.n_nodes) == (N, N_NODES)
    ranks = {node: [] for node in range(N_NODES)}
    for rank, node in enumerate(tree.leaf_order.tolist()):
        while node >= 0:
            ranks[node].append(rank)
            node = parents[node]
    for found in ranks.values():
        assert found == list(range(found[0], found[0] + len(found)))
        leaves = np.asarray(tree.leaf_order)[found]
        assert leaves[0] == leaves.min()


@pytest.mark.parametrize("shape", SHAPES)
def test_every_size_fills_its_rounds_and_no_scatter_has_a_fan_in_over_four(shape):
    for n in [*range(2, 60), 1000, 3000, 5000]:
        levels = uj.Tree.from_parents(ref.make_parents(shape, n, seed=n))._levels
        assert np.count_nonzero(np.asarray(levels.node) != NONE) == n - 1
        assert np.bincount(levels.leaf_parent).max() <= 2
        for start, stop in rounds(n):
            targets = np.asarray(levels.ancestor)[start:stop]
            targets = targets[targets != NONE]
            assert (targets >= stop).all() and np.bincount(targets, minlength=1).max() <= 4


@pytest.mark.parametrize("power", [1, 13, 28])
def test_work_is_linear_and_rounds_are_logarithmic(power):
    assert len(rounds(2**power)) == power and rounds(2**power)[-1].stop == 2**power - 1


def test_root_may_be_its_own_parent_and_input_is_copied():
    parents = np.array([2, 2, 2], np.int32)
    tree = uj.Tree.from_parents(parents)
    parents[0] = 1
    assert tree.parents.tolist() == [2, 2, -1]


@pytest.mark.parametrize(
    "parents, message",
    [
        ([], "non-empty"),
        ([[2, 2, -1]], "1-D"),
        ([2, 2, 3, 2], "no root"),
        ([2, 3, -1, 4, 3], "cycle: node 1"),
        ([2, 2, -1, 4, 3], "cycle: node 3"),
        ([2, 3, -1, 3], "2 roots, among them nodes 2 and 3"),
        ([2, 7, -1], r"parents\[1\] = 7 is out of range"),
        ([2, -2, -1], "out of range"),
        ([2, 2**32 + 2, -1], "out of range"),
        ([-1, 0, 0], "leaves must come first.*node 0 has children and node 2 has none"),
        ([2, 2.5, -1], "integers"),
        ([2, np.nan, -1], "integers"),
        (["a"], "numbers"),
    ],
)
def test_bad_parents(parents, message):
    with pytest.raises((ValueError, TypeError), match=message):
        uj.Tree.from_parents(parents)


def test_wrong_lengths_and_traced_parents_are_refused():
    tree = uj.Tree.from_parents([2, 2, -1])
    with pytest.raises(ValueError, match="length 2, one entry per leaf"):
        tree.subtree_sums(np.ones(3))
    with pytest.raises(ValueError, match="length 3, one entry per node"):
        tree.path_sums(np.ones(2))
    with pytest.raises(TypeError, match="built on the host"):
        jax.jit(uj.Tree.from_parents)(tree.parents)


@pytest.mark.parametrize(
    "parents",
    [[-1], [1, 2, -1], *map(ref.make_parents, SHAPES), *map(ref.wide_parents, ref.WIDE)],
    ids=["leaf", "path", *SHAPES, *ref.WIDE],
)
def test_depths_and_common_ancestors_of_any_nodes(parents):
    tree, above = uj.Tree.from_parents(parents), ref.ancestry(np.array(parents))
    nodes = np.arange(len(parents))
    # Nodes are numbered upward, so the first that is above both is the lowest.
    expected = np.array([(row & above).argmax(axis=1) for row in above]), above.sum(axis=1) - 1
    for run in ancestors_and_depths, jax.jit(ancestors_and_depths):
        jax.tree.map(np.testing.assert_array_equal, run(tree, nodes), expected)
        assert run(tree, nodes)[1].dtype == np.int32


def ancestors_and_depths(tree, nodes):
    return tree.common_ancestor(nodes[:, None], nodes), tree.depth


def test_common_ancestors_at_the_ends_of_the_range():
    tree = uj.Tree.from_parents([3, 4, 3, 4, -1])
    assert tree.common_ancestor(-1, 3) == 3 and tree.common_ancestor(-2, -2) == 1
    traced = jax.jit(tree.common_ancestor)(np.array([-4, -1, 4, 5]), 0)
    assert traced.tolist() == [5, 3, 4, 5]
    with pytest.raises(ValueError, match="5 is out of range for 3 leaves and 5 nodes"):
        tree.common_ancestor(5, 0)


@pytest.mark.parametrize("parents", [[-1], [1, -1]])
@pytest.mark.parametrize("at", [None, [0]])
def test_the_log_sum_of_one_entry(parents, at):
    tree = uj.Tree.from_parents(parents)
    value, slope = jax.value_and_grad(lambda x: tree.subtree_logsumexp(x, at=at)[-1])(
        np.array([100.0])
    )
    assert value == 100 and slope.tolist() == [1]
