"""The cross-entropy -Σ weights(u) log P(u given its parent), over the edges above a label.

`weights` is a scalar or `(n_nodes,)`. Each function is named for what it is given.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ultrajax._device.classifier.intervals import along_steps, log_sums, picked
from ultrajax._device.classifier.softmaxes import masked_log_softmax
from ultrajax._device.guards import nan_unless, top_or_zero
from ultrajax._device.sums import folds, inner, segments
from ultrajax._device.sums.folds import Branches, Split, each
from ultrajax._device.sums.inner import InnerTree
from ultrajax._host.levels import NONE
from ultrajax._host.paths import Paths
from ultrajax._plumbing.indexing import MAXIMUM, align, as_keys, from_keys, gather, iota, set_at
from ultrajax._plumbing.settling import moved_axis, settled


def of_labels(tree: Branches, paths: Paths, weights: Array, labels: Array, logits: Array) -> Array:
    """`(..., m) -> (...)`. It reads each label's path alone, unless the tree is too deep."""
    if not weights.ndim:  # The sum telescopes to one step, from the root to the label.
        path = jnp.stack([jnp.full_like(labels, tree.root), labels])
        sums = log_sums(paths, path, logits)
    elif paths.steps is not None:
        path, sums = along_steps(paths, labels, logits)
        weights = gather(weights, path[1:])
    else:
        is_label = align(iota(len(weights)), labels[None]) == labels[None]
        return _of_every_edge(tree, weights, tree.split(is_label.astype(logits.dtype)), logits)
    above, below = sums.row(slice(-1)), sums.row(slice(1, None))
    is_edge = path[1:] != path[:-1]
    return jnp.sum(weighted(is_edge, weights, below.total == 0, above.minus(below)), 0)


def of_log_probs(tree: Branches, weights: Array, labels: Array, log_probs: Array) -> Array:
    """`(..., n_nodes) -> (...)`, from either softmax."""
    if not tree.n_inner:
        return jnp.zeros_like(log_probs[..., 0])
    n, root = len(tree.leaf_parent), tree.inner.order[0]
    # A softmax joins these two parts, so the compiler can drop both steps and their derivatives.
    of_leaves, of_inner = jnp.split(log_probs, [n], axis=-1)
    is_leaf = labels < n
    lowest = jnp.where(is_leaf, gather(tree.leaf_parent, labels), labels - n)
    of_leaf, of_lowest = picked(of_leaves, labels), picked(of_inner, lowest)
    if not weights.ndim:  # The sum telescopes.
        of_label = jnp.where(is_leaf, of_leaf, of_lowest)
        return _between(labels != n + root, weights, of_label, picked(of_inner, root))

    last_edge = _between(is_leaf, gather(weights, labels), of_leaf, of_lowest)
    below = moved_axis(of_inner, -1, 0)
    above = segments.take(below, tree.inner.parent)
    on_path = _is_at_or_above(tree.inner, lowest) & align(tree.inner.parent != NONE, below)
    return last_edge + jnp.sum(_between(on_path, align(weights[n:], below), below, above), axis=0)


def of_shares(tree: Branches, weights: Array, shares: Array, logits: Array) -> Array:
    """Σ shares(i) × the loss of class i. So an edge counts for the shares of all below it."""
    if not weights.ndim:
        log_probs = masked_log_softmax(logits)
        return jnp.sum(weighted(True, weights * shares, log_probs == -jnp.inf, -log_probs), -1)
    return _of_every_edge(tree, weights, Split(moved_axis(shares, -1, 0), None), logits)


def _of_every_edge(tree: Branches, weights: Array, shares: Split, logits: Array) -> Array:
    """From log-sums in two parts, since a difference of log-probabilities could lose its digits."""
    if not tree.n_inner:
        return jnp.zeros_like(logits[..., 0])
    logits = settled(moved_axis(logits, -1, 0))
    top, log_total = folds.log_sum_parts(tree, logits)

    def cost(is_edge: Any, weight: Array, below: Array, fall: Array, rest: Array) -> Array:
        weight = jnp.where(is_edge, align(weight, below), 0) * below
        return jnp.sum(weighted(is_edge, weight, fall == jnp.inf, fall + rest), axis=0)

    falls = each(jnp.subtract, tree.above(top_or_zero(top)), Split(logits, top))
    rests = tree.above(log_total)
    rests, is_edge = rests._replace(inner=rests.inner - log_total), tree.inner.parent != NONE
    edges = Split(True, align(is_edge, top))
    costs = each(cost, edges, tree.split(weights), folds.up(tree, shares), falls, rests)
    return nan_unless(gather(top, tree.inner.order[0]) < jnp.inf, costs.leaves + costs.inner)


def of_equal_shares(weight: Array, logits: Array) -> Array:
    """`weight` × the mean of -log P(class) over the unmasked classes, or 0 if there are none."""
    is_masked = logits == -jnp.inf
    n_unmasked = jnp.sum(jnp.where(is_masked, 0, 1).astype(logits.dtype), -1, keepdims=True)
    # Divided first, since classes that are masked by the least float would overflow the sum.
    surprises = jnp.where(is_masked, 0, -masked_log_softmax(logits))
    mean = jnp.sum(surprises * (1 / jnp.maximum(n_unmasked, 1)), -1)
    return weighted(True, weight, mean == jnp.inf, mean)


def weighted(counts: Any, weight: Array, is_masked: Array, surprise: Array) -> Array:
    """`weight * surprise` where a term counts. A masked one costs inf, with a derivative of 0."""
    weight = jnp.where(counts, weight, 0)
    infinite = jnp.where(is_masked & (weight != 0), jnp.where(weight > 0, jnp.inf, -jnp.inf), 0)
    return weight * jnp.where(counts & ~is_masked, surprise, 0) + infinite


def _between(counts: Array, weight: Array, below: Array, above: Array) -> Array:
    """-weight log P(a node given one above it), from their two log-probabilities."""
    is_masked = below == -jnp.inf
    return weighted(counts, weight, is_masked, above - jnp.where(is_masked, 0, below))


def _is_at_or_above(tree: InnerTree, nodes: Array) -> Array:
    """`(n_inner, ...)`. A subtree is an interval of the pre-order, whose end a maximum finds."""
    first = set_at(tree.order, tree.order, iota(len(tree.order)))
    last = from_keys(inner.sweep(tree, as_keys(first), up=True, fold=MAXIMUM))
    place = gather(first, nodes)[None]
    return (align(first, place) <= place) & (place <= align(last, place))
