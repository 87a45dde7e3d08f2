"""The log-probability of every node, from the sweeps."""

import jax.numpy as jnp
from jax import Array, lax

from ultrajax._device.guards import everywhere, nan_unless, top_or_zero
from ultrajax._device.sums import folds, inner, segments
from ultrajax._device.sums.folds import Branches, Split, each
from ultrajax._host.levels import NONE
from ultrajax._plumbing.indexing import MAXIMUM, SUM, align, gather, gather_or_zero, iota, set_at
from ultrajax._plumbing.settling import moved_axis, settled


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
    """`(m, ...) -> (n_nodes, ...)`: the path sums of a log-softmax among siblings."""
    if at is not None:
        n_nodes = len(tree.leaf_parent) + tree.n_inner
        entries = iota(len(at))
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
