"""The loss, the predictions and the scores of one softmax over the leaves of a tree.

Logits are `(..., m)`, and labels are nodes that are in range.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ultrajax._device import learning
from ultrajax._device.intervals import along_steps, likeliest, log_sums
from ultrajax._device.learning import edge_loss
from ultrajax._device.sums.folds import Branches
from ultrajax._host.paths import Paths
from ultrajax._plumbing.indexing import gather

# A probability that rounding took this many roundings below the confidence still reaches it.
_SLACK = 4


def cross_entropy(
    tree: Branches, paths: Paths, weights: Array, labels: Array, logits: Array
) -> Array:
    """-Σ weights(u) log P(u given its parent), over the path to each label."""
    if not weights.ndim:  # The sum telescopes to one step, from the root to the label.
        path = jnp.stack([jnp.full_like(labels, tree.root), labels])
        sums = log_sums(paths, path, logits)
    elif paths.steps is not None:
        path, sums = along_steps(paths, labels, logits)
        weights = gather(weights, path[1:])
    else:
        log_probs = learning.log_softmax(tree, None, logits)
        return learning.cross_entropy(tree, weights, labels, log_probs)
    above, below = sums.row(slice(-1)), sums.row(slice(1, None))
    return jnp.sum(
        edge_loss(path[1:] != path[:-1], weights, below.total == 0, above.minus(below)), 0
    )


def soft_cross_entropy(tree: Branches, weights: Array, shares: Array, logits: Array) -> Array:
    """Σ shares(i) × the loss of class i."""
    if weights.ndim:
        return learning.soft_cross_entropy(tree, weights, shares, logits)
    log_probs = learning.masked_log_softmax(logits)
    return jnp.sum(edge_loss(True, weights * shares, log_probs == -jnp.inf, -log_probs), -1)


def uniform_cross_entropy(logits: Array) -> Array:
    """The mean of -log P(class) over the unmasked classes, or 0 if there are none."""
    is_masked = logits == -jnp.inf
    n_unmasked = jnp.sum(jnp.where(is_masked, 0, 1).astype(logits.dtype), -1)
    total = jnp.sum(jnp.where(is_masked, 0, -learning.masked_log_softmax(logits)), -1)
    return total / jnp.maximum(n_unmasked, 1)


def first_confident(
    tree: Branches, paths: Paths, depth: Array, confidence: Array, logits: Array
) -> Array:
    """Climb from the likeliest class to the first node with that probability, or to the root."""
    best = likeliest(logits)
    least = jnp.log(jnp.maximum(confidence, 0))
    least -= _SLACK * jnp.finfo(logits.dtype).eps * (1 + jnp.abs(least))
    if paths.steps is None:
        start, stop, depth = (
            lax.broadcast_to_rank(x, logits.ndim) for x in (paths.start, paths.stop, depth)
        )
        place = gather(paths.start, best)[..., None]
        is_confident = learning.log_softmax(tree, None, logits) >= least[..., None]
        qualifies = is_confident & (start <= place) & (place < stop) | (depth == 0)
        return jnp.argmax(jnp.where(qualifies, depth, -1), -1).astype(np.int32)

    path, sums = along_steps(paths, best, logits)
    is_confident = (sums.minus(sums.row(slice(1))) >= least[None]) & (sums.total > 0)
    answer = best
    for node, is_enough in zip(path[::-1], is_confident[::-1]):
        answer = jnp.where(is_enough, answer, node)
    above = gather(tree.parents, answer)
    return jnp.where(is_confident[-1], best, jnp.where(above < 0, answer, above))


def likeliest_at_depth(tree: Branches, depth: Array, wanted: Array, logits: Array) -> Array:
    """A class that lies higher competes as itself."""
    is_class = lax.iota(np.int32, len(depth)) < logits.shape[-1]
    wanted = jnp.maximum(wanted, 0)
    competes = lax.broadcast_to_rank((depth == wanted) | is_class & (depth < wanted), logits.ndim)
    # Even a masked node comes before those that do not compete.
    log_probs = jnp.maximum(learning.log_softmax(tree, None, logits), jnp.finfo(logits.dtype).min)
    return likeliest(jnp.where(competes, log_probs, -jnp.inf))


def scores(
    distance: Array, height: Array, predicted: Array, labels: Array, meeting: Array
) -> tuple[Array, ...]:
    """`correct`, `precision`, `recall` and `cost`. `distance` is each node's from the root."""
    predicted = jnp.where(meeting == labels, labels, predicted)

    def share_of(node: Array) -> Array:
        whole = gather(distance, node)
        return jnp.where(whole == 0, 1, gather(distance, meeting) / jnp.where(whole == 0, 1, whole))

    cost = jnp.where(predicted == labels, 0, gather(height, meeting))
    return meeting == predicted, share_of(predicted), share_of(labels), cost
