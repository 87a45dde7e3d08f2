"""The label that a row of logits predicts. It means nothing unless the row `has_answer`."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ultrajax._device.classifier import intervals
from ultrajax._device.classifier.intervals import along_steps, block_size, in_blocks, picked
from ultrajax._device.guards import top_or_zero
from ultrajax._device.sums import folds
from ultrajax._device.sums.folds import Branches
from ultrajax._host.paths import Paths
from ultrajax._plumbing.indexing import gather, iota
from ultrajax._plumbing.settling import moved_axis

# From this many classes, the likeliest is found block by block.
_FEW = 256
# A probability that rounding took this many roundings below the confidence still reaches it.
_SLACK = 4


def likeliest(logits: Array) -> Array:
    """`argmax` of the last axis. On long rows, a CPU is three times as fast by blocks."""
    if (m := logits.shape[-1]) < _FEW:
        return lax.argmax(logits, logits.ndim - 1, np.int32)
    blocks = in_blocks(logits, block_size(m))
    best = likeliest(jnp.max(blocks, -1))
    within = intervals.picked_blocks(blocks, best[..., None])[..., 0, :]
    return best * blocks.shape[-1] + likeliest(within)


def has_answer(logits: Array) -> Array:
    """No NaN, and a class that is not ruled out. The maximum of a block may drop a NaN."""
    is_possible = picked(logits, likeliest(logits)) > -jnp.inf
    if logits.shape[-1] < _FEW:
        return is_possible
    return is_possible & ~jnp.isnan(jnp.abs(logits).sum(-1))


def first_confident(
    tree: Branches, paths: Paths, depth: Array, confidence: Array, logits: Array
) -> Array:
    """Climb from the likeliest class to the first node with that probability, or to the root."""
    best = likeliest(logits)
    least = jnp.log(jnp.maximum(confidence, 0))
    least -= _SLACK * jnp.finfo(logits.dtype).eps * (1 + jnp.abs(least))
    if paths.steps is None:
        of_nodes = paths.start, paths.stop, depth
        start, stop, depth = (lax.broadcast_to_rank(x, logits.ndim) for x in of_nodes)
        place, odds = gather(paths.start, best)[..., None], _odds(tree, logits)
        enough = jnp.exp(least)[..., None] * jnp.max(odds, -1, keepdims=True)
        qualifies = (odds >= enough) & (odds > 0) & (start <= place) & (place < stop)
        return jnp.argmax(jnp.where(qualifies | (depth == 0), depth, -1), -1).astype(np.int32)

    path, sums = along_steps(paths, best, logits)
    is_confident = (sums.minus(sums.row(slice(1))) >= least[None]) & (sums.total > 0)
    answer = best
    for node, is_enough in zip(path[::-1], is_confident[::-1]):
        answer = jnp.where(is_enough, answer, node)
    above = gather(tree.parents, answer)
    return jnp.where(is_confident[-1], best, jnp.where(above < 0, answer, above))


def likeliest_at_depth(tree: Branches, depth: Array, wanted: Array, logits: Array) -> Array:
    """A class that lies higher competes as itself."""
    is_class = iota(len(depth)) < logits.shape[-1]
    competes = lax.broadcast_to_rank((depth == wanted) | is_class & (depth < wanted), logits.ndim)
    return likeliest(jnp.where(competes, _odds(tree, logits), -1))


def _odds(tree: Branches, logits: Array) -> Array:
    """`(..., n_nodes)`: each node's probability, over that of the likeliest class.

    One sweep will do, since a node that underflows is never predicted.
    """
    of_classes = jnp.exp(logits - top_or_zero(jnp.max(logits, -1, keepdims=True)))
    return moved_axis(folds.node_subtree_sums(tree, moved_axis(of_classes, -1, 0)), 0, -1)
