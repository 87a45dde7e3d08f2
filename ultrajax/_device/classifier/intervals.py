"""Log-sums of the logits over nested intervals of the classes, in leaf order.

A label's loss needs the log-sum below each of its ancestors, and no others. So the m logits are cut
into blocks of about √m, whose log-sums cost about one plain softmax. An interval is then some whole
blocks and two partial ones. Plain autodiff gives the derivatives.

`logits` is `(..., m)`. The intervals are `(D, ...)`: the first holds every class, and each
holds the next. Every log-sum has its own maximum, so none underflows.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ultrajax._device.guards import top_or_zero
from ultrajax._device.sums import segments
from ultrajax._host.paths import Paths
from ultrajax._plumbing.indexing import gather, iota
from ultrajax._plumbing.settling import settled

# Measured on a CPU, in logits read. There are about √m blocks.
_COST_OF_A_BLOCK = 100


class LogSums(NamedTuple):
    """`top + log(total)`. The two stay apart, so that a difference keeps its digits at ±1e4.

    Where all is masked, `top` and `total` are both 0.
    """

    top: Array
    total: Array

    def row(self, index: Any) -> "LogSums":
        return LogSums(self.top[index], self.total[index])

    def minus(self, other: "LogSums") -> Array:
        """It is finite even where one of the two is masked."""
        own, others = (jnp.where(total == 0, 1, total) for total in (self.total, other.total))
        return (self.top - other.top) + jnp.log(own / others)


def log_sums(paths: Paths, nodes: Array, logits: Array) -> LogSums:
    """`(D, ...)`, for `nodes` of that shape that go down from the root."""
    m = logits.shape[-1]
    # A CPU would repeat these gathers for every logit.
    start, stop = (settled(gather(end, nodes), cpu_only=True) for end in (paths.start, paths.stop))
    if _masks_pay(len(nodes), m, paths.order is not None):
        return _by_masks(paths.start[:m], start, stop, logits)
    size = block_size(m)
    return _by_blocks(in_blocks(_in_leaf_order(paths, logits, size), size), start, stop)


def steps_to(paths: Paths, labels: Array) -> Array:
    """`(D, ...)`: each label's column of `paths.steps`."""
    rows = lax.broadcasted_iota(np.int32, (len(paths.steps), *labels.shape), 0)
    return gather(paths.steps.ravel(), rows * len(paths.start) + labels[None])


def along_steps(paths: Paths, labels: Array, logits: Array) -> tuple[Array, LogSums]:
    """The steps to each label, and the log-sums of those nodes."""
    path = steps_to(paths, labels)
    if len(path) == 1 or not _masks_pay(len(path) - 1, logits.shape[-1], paths.order is not None):
        return path, log_sums(paths, path, logits)

    # The last row needs no mask: it repeats the one before, or has a single class below it.
    upper, place = log_sums(paths, path[:-1], logits), gather(paths.start, path[-1])
    single = place if paths.order is None else gather(paths.order, place)
    logit = picked(logits, single)
    top = top_or_zero(lax.stop_gradient(logit))
    parts = [
        jnp.concatenate([above, jnp.where(path[-1] == path[-2], above[-1], own)[None]])
        for above, own in zip(upper, (top, jnp.exp(logit - top)))
    ]
    return path, LogSums(*parts)


def _masks_pay(n_intervals: int, m: int, is_shuffled: bool) -> bool:
    """Masks cost a pass over the logits for each interval, and two intervals are always worth that.

    Blocks cost one pass, one more to put shuffled classes in order, and some work on each block.
    """
    return n_intervals <= max(2, 1 + is_shuffled + _COST_OF_A_BLOCK / math.sqrt(m))


def _by_masks(place: Array, start: Array, stop: Array, logits: Array) -> LogSums:
    """Two masked passes for each interval, and one exponential for each logit.

    A logit is shifted by the maximum of the smallest interval that holds it. Each total is the
    sum of the logits that were shifted by its own maximum, plus the next total, rescaled.
    """
    place = lax.broadcast_to_rank(place, logits.ndim)
    inside = [(a[..., None] <= place) & (place < b[..., None]) for a, b in zip(start[1:], stop[1:])]
    fixed = lax.stop_gradient(logits)
    tops = [jnp.max(fixed, -1), *(jnp.max(jnp.where(i, fixed, -jnp.inf), -1) for i in inside)]
    shift = top_or_zero(tops[0])[..., None]
    for is_inside, top in zip(inside, tops[1:]):
        shift = jnp.where(is_inside, top_or_zero(top)[..., None], shift)

    terms = jnp.exp(logits - shift)
    totals: list[Array] = []
    for k in reversed(range(len(tops))):
        is_own = True if k == 0 else inside[k - 1]
        if totals:
            is_own &= ~inside[k]
        total = jnp.sum(jnp.where(is_own, terms, 0), -1)
        if totals:
            total += totals[-1] * jnp.exp(tops[k + 1] - top_or_zero(tops[k]))
        totals.append(total)
    return LogSums(top_or_zero(jnp.stack(tops)), jnp.stack(totals[::-1]))


def _by_blocks(blocks: Array, start: Array, stop: Array) -> LogSums:
    """An interval is its first and its last block in part, and all that lie between them."""
    n_blocks, size = blocks.shape[-2:]
    block_top = jnp.max(lax.stop_gradient(blocks), -1)
    # A CPU's exponential is half as fast inside a reduction.
    exponentials = settled(jnp.exp(blocks - top_or_zero(block_top)[..., None]), cpu_only=True)
    block_total = exponentials.sum(-1)

    start, stop = (jnp.moveaxis(bound, 0, -1)[..., None] for bound in (start, stop))
    first, last = start // size, (stop - 1) // size
    number = lax.broadcast_to_rank(iota(n_blocks), start.ndim)
    of_whole = jnp.where((first < number) & (number < last), block_top[..., None, :], -jnp.inf)

    ends = jnp.concatenate([first, last], axis=-1)
    of_ends = picked_blocks(blocks, ends.reshape(*ends.shape[:-2], 2 * ends.shape[-2]))
    column = lax.broadcast_to_rank(iota(2 * size), start.ndim)
    place = jnp.where(column < size, first * size, (last - 1) * size) + column
    is_inside = (start <= place) & (place < stop) & ((column < size) | (first < last))
    of_ends = jnp.where(is_inside, of_ends.reshape(place.shape), -jnp.inf)

    top = jnp.maximum(jnp.max(of_whole, -1), jnp.max(lax.stop_gradient(of_ends), -1))
    top = top_or_zero(top)[..., None]
    total = jnp.sum(jnp.exp(of_whole - top) * block_total[..., None, :], -1)
    total += jnp.sum(jnp.exp(of_ends - top), -1)
    return LogSums(jnp.moveaxis(top[..., 0], -1, 0), jnp.moveaxis(total, -1, 0))


def _in_leaf_order(paths: Paths, logits: Array, size: int) -> Array:
    if paths.order is None:
        return logits
    m = logits.shape[-1]
    # No interval reaches the padding, which spares `in_blocks` a copy.
    order = jnp.pad(paths.order, (0, -m % size))
    in_order = segments.reordered(jnp.moveaxis(logits, -1, 0), order, paths.start[:m])
    return jnp.moveaxis(in_order, 0, -1)


def in_blocks(logits: Array, size: int) -> Array:
    """`(..., n_blocks, size)`."""
    *batch, m = logits.shape
    padded = jnp.pad(logits, [(0, 0)] * len(batch) + [(0, -m % size)], constant_values=-jnp.inf)
    return padded.reshape(*batch, padded.shape[-1] // size, size)


def picked(values: Array, numbers: Array) -> Array:
    """`(..., m) -> (...)`: one entry of each row."""
    numbers = jnp.broadcast_to(numbers, values.shape[:-1])
    return picked_blocks(values[..., None], numbers[..., None])[..., 0, 0]


def picked_blocks(blocks: Array, numbers: Array) -> Array:
    numbers = numbers[..., None]
    return jnp.take_along_axis(blocks, numbers, -2, mode="clip", wrap_negative_indices=False)


def block_size(m: int) -> int:
    """Within a factor of about √2 of √m.

    A divisor of m is best, since padding costs a copy. Next is a multiple of 8, a CPU's vector.
    """
    ideal = math.sqrt(m)
    near = range(math.ceil(0.7 * ideal), math.ceil(1.4 * ideal))
    return min(near, key=lambda size: (m % size > 0, size % 8 > 0, abs(size - ideal)))
