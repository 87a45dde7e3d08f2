"""Compare a prediction's path from the root with a label's."""

import jax.numpy as jnp
from jax import Array

from ultrajax._device.classifier.intervals import steps_to
from ultrajax._host.paths import Paths
from ultrajax._plumbing.indexing import gather


def meeting_by_steps(parents: Array, paths: Paths, depth: Array, a: Array, b: Array) -> Array:
    """The common ancestor: the higher of the two, or else the node above the first step apart."""
    parting = jnp.full_like(a, -1)
    for toward_a, toward_b in zip(steps_to(paths, a)[::-1], steps_to(paths, b)[::-1]):
        parting = jnp.where(toward_a == toward_b, parting, toward_a)
    start_a, start_b, stop_a, stop_b = (gather(end, u) for end in paths[:2] for u in (a, b))
    higher = jnp.where(gather(depth, a) < gather(depth, b), a, b)
    return jnp.where((start_a < stop_b) & (start_b < stop_a), higher, gather(parents, parting))


def compared(
    distance: Array, height: Array, predicted: Array, labels: Array, meeting: Array
) -> tuple[Array, ...]:
    """`correct`, `precision`, `recall` and `cost`. `distance` is each node's from the root."""
    predicted = jnp.where(meeting == labels, labels, predicted)

    def share_of(node: Array) -> Array:
        part, whole = gather(distance, meeting), gather(distance, node)
        # A GPU's division is approximate, so a / a need not be 1.
        return jnp.where(part == whole, 1, part / jnp.where(whole == 0, 1, whole))

    cost = jnp.where(predicted == labels, 0, gather(height, meeting))
    return meeting == predicted, share_of(predicted), share_of(labels), cost
