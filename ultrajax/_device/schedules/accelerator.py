"""An accelerator's schedule: few launches, and nothing for the host to decide.

The rounds are unrolled in *stages*. A large round is a stage by itself. Small rounds go
two at a time, and the last ones all at once, by following each link to the stage's end.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array, lax

from ultrajax._device.indexing import (
    SUM,
    Fold,
    Level,
    State,
    add_at,
    align,
    gather,
    gather_or_zero,
    scaled,
)
from ultrajax._device.runs import running_totals
from ultrajax._host.levels import NONE, Span, rounds

# Up to this many slots, a round's launches cost more than its memory traffic.
_SMALL_ROUND = 2**17
_DENSE_BLOCK = 256

Linear = Callable[[Array], Array]


@dataclass(frozen=True)
class Accelerator:
    def scan(
        self,
        spans: tuple[Span, ...],
        step: Callable[[Level, State], State],
        state: State,
        reverse: bool = False,
    ) -> State:
        for span in reversed(spans) if reverse else spans:
            state = step(Level(span.start, span.size, jnp.ones(span.size, bool)), state)
            state = _unfused(state)
        return state

    def push(self, link: Array, factor: Array | None, values: Array, fold: Fold) -> Array:
        *stages, (top, top_hops) = _stages(len(link))
        for span, n_hops in stages:
            own = values[span.start : span.stop]
            hops = list(_hops(link, factor, span, n_hops))
            targets = jnp.concatenate([target for target, _ in hops])
            values = fold.at(values, targets, jnp.concatenate([scaled(by, own) for _, by in hops]))

        # Too many would meet at the root for a scatter, so compare every two slots.
        own, slots = values[top.start :], jnp.arange(top.start, top.stop, dtype=link.dtype)[None]
        reaches, gain = slots == slots.T, None if factor is None else jnp.ones((1, 1), own.dtype)
        for target, by in _hops(link, factor, top, top_hops):
            hit = slots == target[:, None]
            reaches |= hit
            if by is not None and gain is not None:
                gain = jnp.where(align(hit, by[:, None]), by[:, None], align(gain, by[:, None]))
        sent = scaled(gain, own[:, None])
        totals = fold.along(jnp.where(align(reaches, sent), sent, 0), axis=0)
        return jnp.concatenate([values[: top.start], totals])

    def pull(self, link: Array, factor: Array | None, values: Array, fold: Fold) -> Array:
        finished = values[:0]
        for span, n_hops in reversed(_stages(len(link))):
            own = values[span.start : span.stop]
            known = jnp.concatenate([own, finished])
            for target, by in _hops(link, factor, span, n_hops):
                own = fold.pair(own, scaled(by, gather_or_zero(known, target - span.start)))
            finished = _unfused(jnp.concatenate([own, finished]))
        return finished

    def over_batch(self, linear: Linear, x: Array, axis: int) -> Array:
        return jnp.moveaxis(linear(jnp.moveaxis(x, axis, 0)), 0, axis)

    def sum_by_key(self, keys: Array, order: Array, values: Array, size: int) -> Array:
        """Each run is summed first, since atomic additions to one place take turns."""
        keys = gather(keys, order)
        totals = running_totals(SUM, keys, gather(values, order))
        last = jnp.where(keys == jnp.append(keys[1:], NONE), NONE, keys)
        return add_at(jnp.zeros_like(values, shape=(size, *values.shape[1:])), last, totals)

    def when(self, needed: Array, function: Linear, values: Array) -> Array:
        return function(values)


def _unfused(state: State) -> State:
    """XLA would fuse the steps and repeat each for every gather from it, so that the time
    and memory to compile grow exponentially."""
    return lax.optimization_barrier(state)


@functools.cache
def _stages(n_slots: int) -> tuple[tuple[Span, int], ...]:
    """The slots of each stage, and the most links that a path follows from one of them.

    The last stage takes the sink too, and no link leads out of it.
    """
    left, stages = list(rounds(n_slots)), []
    while left and n_slots - left[0].start > _DENSE_BLOCK:
        n_rounds = 1 if left[0].size > _SMALL_ROUND else 2
        stages.append((Span(left[0].start, left[n_rounds - 1].stop), n_rounds))
        left = left[n_rounds:]
    return *stages, (Span(left[0].start if left else 0, n_slots), max(len(left) - 1, 0))


def _hops(
    link: Array, factor: Array | None, span: Span, n_hops: int
) -> Iterator[tuple[Array, Array | None]]:
    """Follow the links from every slot of a stage, until they have left it.

    Yields where each has got to, and the product of the factors on the way.
    """
    factor = None if factor is None else factor[span.start : span.stop]
    target, product = link[span.start : span.stop], factor
    for _ in range(n_hops):
        yield target, product
        if factor is not None and product is not None:
            product = product * gather_or_zero(factor, target - span.start)
        onward = gather(link, target)
        target = onward if span.stop == len(link) else jnp.where(target < span.stop, onward, NONE)
