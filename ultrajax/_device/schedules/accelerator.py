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
_SMALL_ROUND = 2**14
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
        return state

    def push(self, link: Array, factor: Array | None, values: Array, fold: Fold) -> Array:
        *stages, (top, top_rounds) = _stages(len(link))
        for span, n_rounds in stages:
            own = values[span.start : span.stop]
            hops = list(_hops(link, factor, span, n_rounds))
            targets = jnp.concatenate([target for target, _ in hops])
            values = fold.at(values, targets, jnp.concatenate([scaled(by, own) for _, by in hops]))

        # Too many would meet at the root for a scatter, so compare every two slots.
        own, slots = values[top.start :], jnp.arange(top.start, top.stop, dtype=link.dtype)[:, None]
        reaches, gain = slots == slots.T, None if factor is None else jnp.ones((1, 1), own.dtype)
        for target, by in _hops(link, factor, top, top_rounds):
            hit = slots == target[None]
            reaches |= hit
            if by is not None and gain is not None:
                gain = jnp.where(align(hit, by[None]), by[None], align(gain, by[None]))
        sent = scaled(gain, own[None])
        totals = fold.along(jnp.where(align(reaches, sent), sent, 0), axis=1)
        return jnp.concatenate([values[: top.start], totals])

    def pull(self, link: Array, factor: Array | None, values: Array, fold: Fold) -> Array:
        finished = values[:0]
        for span, n_rounds in reversed(_stages(len(link))):
            own = values[span.start : span.stop]
            known = jnp.concatenate([own, finished])
            for target, by in _hops(link, factor, span, n_rounds):
                own = fold.pair(own, scaled(by, gather_or_zero(known, target - span.start)))
            # Otherwise XLA fuses the stages, and repeats each for every gather from it.
            finished = lax.optimization_barrier(jnp.concatenate([own, finished]))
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


@functools.cache
def _stages(n_slots: int) -> tuple[tuple[Span, int], ...]:
    """The slots of each stage, and its number of rounds. The last takes the sink too."""
    left, stages = list(rounds(n_slots)), []
    while left and n_slots - left[0].start > _DENSE_BLOCK:
        n_rounds = 1 if left[0].size > _SMALL_ROUND else 2
        stages.append((Span(left[0].start, left[n_rounds - 1].stop), n_rounds))
        left = left[n_rounds:]
    return *stages, (Span(left[0].start if left else 0, n_slots), len(left))


def _hops(
    link: Array, factor: Array | None, span: Span, n_rounds: int
) -> Iterator[tuple[Array, Array | None]]:
    """Follow the links from every slot of a stage, until they have left it.

    Yields where each has got to, and the product of the factors on the way.
    """
    link = link[span.start : span.stop]
    factor = None if factor is None else factor[span.start : span.stop]
    target, product = link, factor
    for _ in range(n_rounds):
        yield target, product
        if factor is not None and product is not None:
            product = product * gather_or_zero(factor, target - span.start)
        target = jnp.where(target < span.stop, gather(link, target - span.start), NONE)
