"""The softmaxes over a tree and their cross-entropy, against dense masks and Optax."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference as ref
from jax.sharding import PartitionSpec as P
from reference import SHAPES, WIDE, assert_close

import ultrajax as uj
from ultrajax import nn

B = 12
TREES = {
    "binary": [ref.make_parents(shape) for shape in SHAPES],
    "wide": [ref.wide_parents(shape) for shape in WIDE],
}


def draw(parents, rng, dtype="f"):
    """Logits for the leaves, for classes on every leaf and some other nodes, and for all nodes."""
    tree, n_nodes = uj.Tree.from_parents(parents), len(parents)
    at = rng.permutation(np.append(np.arange(tree.n_leaves), rng.integers(n_nodes, size=9)))
    logits = [
        rng.normal(size=(B, size)).astype(dtype) for size in (tree.n_leaves, len(at), n_nodes)
    ]
    labels = np.append(rng.integers(n_nodes, size=B - 1), n_nodes - 1)
    return tree, at, labels, rng.uniform(0, 2, n_nodes).astype(dtype), logits


@jax.jit
def ours(tree, at, labels, weights, logits):
    heads = (
        nn.log_softmax(logits[0], tree),
        nn.log_softmax(logits[1], tree, at=at),
        nn.conditional_log_softmax(logits[2], tree),
    )
    losses = [nn.cross_entropy(head, labels, tree, weights=weights) for head in heads]
    return heads, [*losses, nn.cross_entropy(heads[0], labels, tree, weights=weights[0])]


@jax.jit
def by_masks(masks, at, labels, weights, logits):
    parents, above = masks

    def summed(logits, mask):
        return jax.nn.logsumexp(jnp.where(mask[None], logits[:, :, None], -jnp.inf), axis=1)

    def flat(logits, at):
        return summed(jax.nn.log_softmax(logits), above[at])

    def on_paths(steps, mask):
        return jnp.where(mask & (parents >= 0)[None, None], steps[:, None], 0).sum(axis=2)

    def loss(head, weights):
        return -on_paths(weights[None] * (head - head[:, parents]), above[labels][:, None])[:, 0]

    z = logits[2]
    steps = jnp.where(z == -jnp.inf, z, z - summed(z, parents[:, None] == parents[None]))
    heads = (
        flat(logits[0], np.arange(logits[0].shape[1])),
        flat(logits[1], at),
        on_paths(steps, above[None]),
    )
    return heads, [*(loss(head, weights) for head in heads), loss(heads[0], weights[:1])]


def masks_of(parents):
    return parents, ref.ancestry(parents)


@pytest.mark.sampled(kind="wide")
@pytest.mark.parametrize("kind", TREES)
def test_values_with_huge_and_masked_logits(kind, form, rng):
    for parents in TREES[kind]:
        tree, *given, logits = draw(parents, rng)
        for scale in 1, 1e4:
            scaled = [np.clip(scale * z, -1e4, 1e4) for z in logits]
            jax.tree.map(
                assert_close,
                ours(tree, *given, scaled),
                by_masks(masks_of(parents), *given, scaled),
            )
        masked = [np.where(z < 0.3, -np.inf, z) for z in logits]
        (heads, losses), expected = (
            ours(tree, *given, masked),
            by_masks(masks_of(parents), *given, masked)[0],
        )
        for head, wanted, loss in zip(heads, expected, losses):
            np.testing.assert_allclose(head, wanted, rtol=1e-5, atol=1e-5)
            assert head.max() <= 0
            is_masked = np.asarray(wanted)[np.arange(B), given[1]] == -np.inf
            np.testing.assert_array_equal(
                np.where(np.isfinite(loss), 0, loss), np.where(is_masked, np.inf, 0)
            )


@pytest.mark.parametrize("kind", TREES)
@pytest.mark.exhaustive
def test_derivatives_also_beside_masked_subtrees(kind, form, x64, rng):
    def derivatives(function):
        def total(values, fixed):
            return sum(
                jnp.sum(jnp.where(loss < jnp.inf, loss, 0) ** 2)
                for loss in function(*fixed, *values)[1]
            )

        def run(fixed, values, direction):
            return jax.jvp(lambda values: jax.grad(total)(values, fixed), [values], [direction])

        return jax.jit(run)

    run, run_dense = derivatives(ours), derivatives(by_masks)
    for parents in TREES[kind]:
        tree, at, labels, *values = draw(parents, rng, float)
        direction = jax.tree.map(lambda value: rng.normal(size=value.shape), values)
        expected = run_dense((masks_of(parents), at, labels), values, direction)
        jax.tree.map(
            lambda a, b: assert_close(a, b, 1e4),
            run((tree, at, labels), values, direction),
            expected,
        )
        values[1] = [np.where(z < 0.3, -np.inf, z) for z in values[1]]
        assert all(
            np.isfinite(x).all()
            for x in jax.tree.leaves(run((tree, at, labels), values, direction))
        )


def test_a_nan_reaches_only_what_depends_on_it(form, rng):
    parents = TREES["wide"][0]
    tree, at, labels, weights, logits = draw(parents, rng)
    nodes = np.r_[rng.integers(len(parents) - 1, size=B - 1), len(parents) - 1]
    logits[2][np.arange(B), nodes], logits[0][0, 0], weights[-1] = np.nan, np.nan, np.nan
    (flat, _, conditional), losses = ours(tree, at, labels, weights, logits)
    siblings = (parents[nodes][:, None] == parents[None]) & (parents >= 0)[None]
    np.testing.assert_array_equal(
        np.isnan(conditional), reached := siblings @ ref.ancestry(parents).T
    )
    np.testing.assert_array_equal(np.isnan(losses[2]), reached[np.arange(B), labels])
    assert np.isnan(flat[0]).all() and np.isfinite(flat[1:]).all()


@pytest.mark.optimised
@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", TREES)
def test_with_everything_closed_over(kind, rng):
    case = draw(parents := TREES[kind][0], rng)
    jax.tree.map(
        assert_close, jax.jit(lambda: ours(*case))(), by_masks(masks_of(parents), *case[1:])
    )


def test_unit_weights_give_optaxs_cross_entropy(standard_promotion, rng):
    H = uj.Hierarchy.from_newick("((cat:1,dog:1)pet:1,(oak:1):1,ivy:2);")
    nodes, logits = H.index(["ivy", "dog", "oak", "cat"]), rng.normal(size=(2, 3, 4)).astype("f")
    labels = rng.integers(4, size=(2, 3))

    def loss(logits):
        return nn.cross_entropy(nn.log_softmax(logits, H.tree, at=nodes), nodes[labels], H.tree)

    assert_close(loss(logits), optax.softmax_cross_entropy_with_integer_labels(logits, labels))
    half = loss(logits.astype(jnp.bfloat16))
    assert half.dtype == jnp.bfloat16 and np.abs(half.astype("f") - loss(logits)).max() < 0.05


@pytest.mark.exhaustive
def test_vmap_over_examples_and_trees(form, rng):
    cases = [draw(parents, rng) for parents in TREES["wide"]]
    expected = [by_masks(masks_of(p), *case[1:]) for p, case in zip(TREES["wide"], cases)]
    stacked, wanted = (jax.tree.map(lambda *x: jnp.stack(x), *each) for each in (cases, expected))
    jax.tree.map(assert_close, jax.vmap(ours)(*stacked), wanted)
    jax.tree.map(assert_close, jax.vmap(ours, (None, None, 0, None, 0))(*cases[0]), expected[0])


@pytest.mark.exhaustive
@pytest.mark.parametrize("mode", ["auto", "explicit", "shard_map"])
def test_a_split_batch_needs_no_communication(mode, rng):
    def run(*args):
        losses, pull_back = jax.vjp(lambda logits: ours(*args[:-1], logits)[1], args[-1])
        return losses, pull_back(losses)

    case, split = draw(TREES["wide"][0], rng), P("batch")
    results, used = ref.collectives(run, mode, (P(), P(), split, P(), split), split, *case)
    assert used == []
    jax.tree.map(assert_close, results, jax.jit(run)(*case))


@pytest.mark.parametrize("parents", [[-1], [1, -1]])
def test_trees_of_one_leaf(parents):
    tree = uj.Tree.from_parents(parents)
    for head in nn.log_softmax([5], tree), nn.conditional_log_softmax(parents, tree):
        assert (
            head.tolist() == [0] * len(parents)
            and nn.cross_entropy(head, 0, tree, weights=parents) == 0
        )


def test_bad_input():
    tree, rows = uj.Tree.from_parents([2, 2, -1]), np.zeros((4, 3))
    for call, message in [
        (lambda: nn.log_softmax(rows, tree), "last axis must have length 2"),
        (lambda: nn.log_softmax(rows, tree, at=[0, 1, -1]), r"at\[2\] is -1"),
        (lambda: nn.log_softmax(rows, "tree"), "must be a Tree"),
        (lambda: nn.conditional_log_softmax(rows.T, tree), "length 3, one entry per node"),
        (lambda: nn.cross_entropy(rows[:, :2], [0] * 4, tree), "log_softmax gives"),
        (lambda: nn.cross_entropy(rows, [0, 0, 0, 3], tree), r"labels\[3\] is 3"),
        (lambda: nn.cross_entropy(rows, [[0]] * 4, tree), r"shape \(4,\).*Classes"),
        (lambda: nn.cross_entropy(rows, rows, tree), "labels must be integers"),
        (lambda: nn.cross_entropy(rows, [0] * 4, tree, weights=[1, 1]), "weights must be"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
    losses = jax.jit(nn.cross_entropy)(rows, np.array([0, 3, -1, 2]), tree)
    assert np.isnan(losses).tolist() == [False, True, True, False]


def test_conditional_logits_in_the_callers_order(form):
    H = uj.Hierarchy.from_parents([-1, 0, 0, 1, 1])
    at, logits = H.index(range(5)), np.log([1, 0.9, 0.1, 0.75, 0.25])
    traced = jax.jit(lambda logits, at: nn.conditional_log_softmax(logits, H.tree, at=at))
    for log_probs in nn.conditional_log_softmax(logits, H.tree, at=at), traced(logits, at):
        assert_close(np.exp(log_probs)[at], [1, 0.9, 0.1, 0.675, 0.225])
    assert_close(np.exp(traced(np.log([3]), at[4:]))[at], [1, 0.5, 0.5, 0.125, 0.375])
    assert np.isnan(traced(logits, at[[0, 1, 2, 3, 3]])).all()
    with pytest.raises(ValueError, match=f"at repeats node {at[3]}"):
        nn.conditional_log_softmax(logits, H.tree, at=at[[0, 1, 2, 3, 3]])


def test_a_hierarchy_in_place_of_its_tree():
    with pytest.raises(TypeError, match=r"got Hierarchy; pass H\.tree"):
        nn.log_softmax([0, 0], uj.Hierarchy.from_parents([-1, 0, 0]))
