"""Softmaxes and the cross-entropy, from the sweeps. Arrays have the nodes first."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ultrajax._device.guards import everywhere, nan_unless, top_or_zero
from ultrajax._device.sums import folds, inner, segments
from ultrajax._device.sums.folds import Branches, Split, each
from ultrajax._device.sums.inner import InnerTree
from ultrajax._host.levels import NONE
from ultrajax._plumbing.indexing import MAXIMUM, SUM, align, gather, gather_or_zero, set_at
from ultrajax._plumbing.settling import moved_axis, settled

# From here on, the bits of an int32 are those of a normal float32, and in the same order.
_NORMAL = 2**23


def masked_log_softmax(logits: Array) -> Array:
    """`jax.nn.log_softmax`, but a row that is all -inf stays so, and has finite derivatives."""
    top = lax.stop_gradient(jnp.max(logits, axis=-1, keepdims=True))
    shifted = logits - top_or_zero(top)
    total = jnp.sum(jnp.exp(shifted), axis=-1, keepdims=True)
    return shifted - jnp.log(jnp.where(total == 0, 1, total))


def log_softmax(tree: Branches, at: Array | None, logits: Array) -> Array:
    """`(..., m) -> (..., n_nodes)`, with the classes last. A node has the sum of its classes."""
    of_classes = settled(masked_log_softmax(logits))
    leaves, above = folds.subtree_logsumexp(tree, at, moved_axis(of_classes, -1, 0))

    def as_rows(log_sums: Array) -> Array:
        """Rounding can take a sum of probabilities past 1."""
        return moved_axis(log_sums - lax.stop_gradient(jnp.maximum(log_sums, 0)), 0, -1)

    return jnp.concatenate([of_classes if at is None else as_rows(leaves), as_rows(above)], axis=-1)


def conditional_log_softmax(tree: Branches, at: Array | None, logits: Array) -> Array:
    """The path sums of a log-softmax among siblings. If all of them are masked, each is -inf."""
    if at is not None:
        n_nodes = len(tree.leaf_parent) + tree.n_inner
        entries = lax.iota(np.int32, len(at))
        entry = set_at(jnp.full_like(at, NONE, shape=n_nodes), at, entries)
        log_probs = conditional_log_softmax(tree, None, gather_or_zero(logits, entry))
        return nan_unless(everywhere(gather(entry, at) == entries), log_probs)
    if not tree.n_inner:
        return jnp.zeros_like(logits)
    z, is_root = tree.split(logits), align(tree.inner.parent == NONE, logits)
    z = z._replace(inner=jnp.where(is_root, 0, z.inner))
    top = tree.over_children(MAXIMUM, lax.stop_gradient(z))
    shifted = each(jnp.subtract, z, tree.above(top_or_zero(top)))
    totals = tree.over_children(SUM, each(jnp.exp, shifted))
    log_totals = jnp.log(jnp.where(totals == 0, 1, totals))
    # All of a node's children subtract its total, so the down-sweep carries that to them.
    sent = inner.sweep(tree.inner, shifted.inner - log_totals, up=False)
    of_inner = shifted.inner + segments.take(sent, tree.inner.parent)
    return Split(shifted.leaves + tree.above_leaves(sent), of_inner).joined()


def cross_entropy(tree: Branches, weights: Array, labels: Array, log_probs: Array) -> Array:
    """`(..., n_nodes) -> (...)`, with the nodes last, for scalar or `(n_nodes,)` weights."""
    if not tree.n_inner:
        return jnp.zeros_like(log_probs[..., 0])
    n, root = len(tree.leaf_parent), tree.inner.order[0]
    # A softmax joins these two parts, so the compiler can drop both steps and their derivatives.
    of_leaves, of_inner = jnp.split(log_probs, [n], axis=-1)
    is_leaf = labels < n
    lowest = jnp.where(is_leaf, gather(tree.leaf_parent, labels), labels - n)
    of_leaf, of_lowest = _picked(of_leaves, labels), _picked(of_inner, lowest)
    if not weights.ndim:  # The sum telescopes.
        of_label = jnp.where(is_leaf, of_leaf, of_lowest)
        return _edge_loss(labels != n + root, weights, of_label, _picked(of_inner, root))

    last_edge = _edge_loss(is_leaf, gather(weights, labels), of_leaf, of_lowest)
    below = moved_axis(of_inner, -1, 0)
    above = segments.take(below, tree.inner.parent)
    on_path = _is_at_or_above(tree.inner, lowest) & align(tree.inner.parent != NONE, below)
    return last_edge + jnp.sum(_edge_loss(on_path, align(weights[n:], below), below, above), axis=0)


def soft_cross_entropy(tree: Branches, weights: Array, shares: Array, logits: Array) -> Array:
    """`(..., m)` twice. Each edge counts for the share of all the classes below it."""
    below = moved_axis(log_softmax(tree, None, logits), -1, 0)
    above = tree.above(tree.split(below).inner).joined()
    counts = align(tree.parents >= 0, below)
    weights = jnp.where(counts, align(weights, below), 0)
    weights *= folds.node_subtree_sums(tree, moved_axis(shares, -1, 0))
    return jnp.sum(_edge_loss(counts, weights, below, above), axis=0)


def _picked(values: Array, nodes: Array) -> Array:
    nodes = jnp.broadcast_to(nodes, values.shape[:-1])[..., None]
    return jnp.take_along_axis(values, nodes, -1, mode="clip")[..., 0]


def edge_loss(counts: Any, weight: Array, is_masked: Array, surprise: Array) -> Array:
    """`weight * surprise` where an edge counts. A masked one costs inf, with a derivative of 0."""
    weight = jnp.where(counts, weight, 0)
    infinite = jnp.where(is_masked & (weight != 0), lax.stop_gradient(weight) * jnp.inf, 0)
    return weight * jnp.where(counts & ~is_masked, surprise, 0) + infinite


def _edge_loss(counts: Array, weight: Array, below: Array, above: Array) -> Array:
    """-weight log P(a node given its parent), from the two log-probabilities."""
    return edge_loss(counts, weight, below == -jnp.inf, above - below)


def _is_at_or_above(tree: InnerTree, nodes: Array) -> Array:
    """`(n_inner, ...)`. A subtree is an interval of the pre-order, whose end a maximum finds."""
    first = set_at(tree.order, tree.order, _NORMAL + lax.iota(np.int32, len(tree.order)))
    ends = inner.sweep(tree, lax.bitcast_convert_type(first, np.float32), up=True, fold=MAXIMUM)
    last, place = lax.bitcast_convert_type(ends, np.int32), gather(first, nodes)[None]
    return (align(first, place) <= place) & (place <= align(last, place))
