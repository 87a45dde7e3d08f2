import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from jax.sharding import PartitionSpec as P
from reference import SHAPES, assert_close

from ultrajax.nn import tree_filter

n = 299


def draw(shape, rng):
    """Shuffled edges, and for each two vertices the mask of the edges between them."""
    parents = ref.make_parents(shape, (n + 1) // 2)
    vertex, rows = rng.permutation(n), rng.permutation(n - 1)
    edges = rng.permuted(vertex[np.column_stack([rows, parents[rows]])], axis=1)
    above = ref.ancestry(parents)[np.argsort(vertex)][:, rows]
    return edges, above[:, None] ^ above[None]


def by_paths(x, between, w):
    return np.prod(np.where(between, w, 1), axis=2) @ x


def test_traced_edges_compile_once_and_match_the_definition(form, rng):
    chex.clear_trace_counter()
    run = jax.jit(chex.assert_max_traces(tree_filter, n=1))
    for shape in SHAPES:
        (edges, between), x = draw(shape, rng), rng.normal(size=(n, 8)).astype("f")
        w = rng.choice([0, 1, 1, 1, 0.9, -0.8, 1e-30], n - 1).astype("f")
        for y in run(x, edges, w), tree_filter(x, edges, w):
            assert_close(y, by_paths(x, between, w.astype(float)), 50)
    for bad in edges[0], [0, n], [3, 3]:
        assert np.isnan(run(x, np.vstack([edges[:-1], bad]), w)).all()


@pytest.mark.sampled(form="walk")
def test_derivatives_vmap_and_a_weight_for_each_channel(x64, form, rng):
    edges = np.array([[[0, 1], [2, 1], [1, 3], [4, 3]], [[4, 0], [0, 1], [1, 2], [3, 2]]])
    x, w = rng.normal(size=(5, 2)), np.array([[0, 0.5], [1, 0.2], [0.3, 1], [0.7, 0]])

    def dense(x, edges, w):
        """Walks that never turn back, by their last edge."""
        ends, w = jnp.concatenate([edges, edges[:, ::-1]]), jnp.concatenate([w, w])
        follows = (ends[:, :1] == ends[None, :, 1]) & (ends[:, 1:] != ends[None, :, 0])
        arriving = w * x[ends[:, 0]]
        for _ in edges:
            x, arriving = x.at[ends[:, 1]].add(arriving), w * (follows.astype(float) @ arriving)
        return x

    def derivatives(function):
        def total(values):
            return jnp.sin(jax.vmap(lambda e: function(values[0], e, values[1]))(edges)).sum()

        return jax.jit(lambda v: jax.jvp(jax.value_and_grad(total), [v], [(x, w + 1)]))((x, w))

    jax.tree.map(assert_close, derivatives(tree_filter), derivatives(dense))


@pytest.mark.sampled(mode="auto")
@pytest.mark.parametrize("mode", ["auto", "explicit", "shard_map"])
def test_split_channels_need_no_communication(mode, rng):
    (edges, between), x, w = draw("mixed", rng), rng.normal(size=(n, 8)), rng.random(n - 1)
    split = P(None, "batch")
    y, used = ref.collectives(
        lambda x, w: tree_filter(x, edges, w), mode, (split, P()), split, x, w
    )
    assert used == []
    assert_close(y, by_paths(x, between, w))


@pytest.mark.optimised
def test_with_everything_closed_over(rng):
    """XLA then folds constants into the loops."""
    (edges, between), x, w = draw("mixed", rng), rng.normal(size=(n, 4)), rng.random(n - 1)
    assert_close(jax.jit(lambda: tree_filter(x, edges, w))(), by_paths(x, between, w))


def test_the_smallest_trees_and_bad_input():
    assert tree_filter([3], np.zeros((0, 2), int), []).tolist() == [3]
    assert tree_filter(np.ones((2, 8)), [[1, 0]], [0.5]).tolist() == [[1.5] * 8] * 2
    x, w = np.ones(4), np.ones(3)
    for call, message in [
        (lambda: tree_filter(x, [[0, 1], [1, 2], [2, 0]], w), "vertex 3 is not joined.*cycle"),
        (lambda: tree_filter(x, [[0, 1], [2, 3]], w), r"shape \(3, 2\)"),
        (lambda: tree_filter(x, [[0, 1], [1, 2], [2, 4]], w), r"edges\[2\] is \[2, 4\]"),
        (lambda: tree_filter(x, np.ones((3, 2)), w), "integers"),
        (lambda: tree_filter(x, [[0, 1], [1, 2], [2, 3]], x), "one for each edge"),
        (lambda: tree_filter(1, [], []), "one entry for each vertex"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()


@pytest.mark.parametrize(("size", "weight"), [(16, 2), (200, 1.1), (200, -1.1)])
@pytest.mark.sampled(size=16)
def test_weights_beyond_one_do_not_cancel(size, weight, form):
    edges, w = np.arange(size - 1)[:, None] + [0, 1], np.full(size - 1, weight, "f")
    M = float(w[0]) ** np.abs(np.subtract.outer(*[np.arange(size)] * 2))
    x = np.diag(np.full(size, 0.1, "f"))[:, [0, size // 2, -1]]
    y, pull_back = jax.vjp(jax.jit(tree_filter), x, edges, w)
    np.testing.assert_allclose(y, M @ x, rtol=2e-5)
    np.testing.assert_allclose(pull_back(x)[0], M @ x, rtol=2e-5)


def test_large_and_small_weights_on_any_tree(form, rng):
    @jax.jit
    def run(x, edges, w):
        return jax.jvp(lambda w: tree_filter(x, edges, w), [w], [w])

    for shape in SHAPES:
        (edges, between), x = draw(shape, rng), rng.random((n, 8)).astype("f")
        w = rng.choice([0, 0.5, 1.1, 1.1, 1.2], n - 1).astype("f")
        M = np.prod(np.where(between, w.astype(float), 1), axis=2)
        for actual, expected in zip(run(x, edges, w), [M @ x, M * between.sum(axis=2) @ x]):
            np.testing.assert_allclose(actual, expected, rtol=2e-5)


def test_a_huge_value_costs_the_gradient_no_digits(form):
    def last(w):
        return tree_filter(np.array([1, 1, 1e8], "f"), [[0, 1], [1, 2]], w)[2]

    assert_close(jax.grad(last)(np.array([0.7, 0.9], "f")), [0.9, 1.7], 2)
