"""An accelerator's schedule: few launches, and nothing for the host to decide.

The rounds are unrolled in *stages*. A large round is a stage by itself. Smaller rounds go
several at a time, and the last ones all at once, by following each link to the stage's end.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ultrajax._host.levels import NONE, Span, half_rounds, rounds
from ultrajax._plumbing.indexing import Fold, Level, State, Turn, align, gather, gather_or, scaled
from ultrajax._plumbing.runs import running_totals

# A stage takes one more round for each of these sizes that its first does not pass. That saves
# launches, but sends more rows and raises a scatter's fan-in, so it pays only on small rounds.
_SMALL_ROUNDS = 2**17, 2**14, 2**12
_DENSE_BLOCK = 256

Linear = Callable[[Array], Array]
Along = Callable[[Any, Array, int], Array]


@dataclass(frozen=True)
class Accelerator:
    def scan(
        self, spans: tuple[Span, ...], step: Turn[State], state: State, reverse: bool = False
    ) -> State:
        for span in reversed(spans) if reverse else spans:
            state = _unfused(step(Level(span.start, span.size, jnp.ones(span.size, bool)), state))
        return state

    def push(self, link: Array, factor: Array | None, values: Array, fold: Fold) -> Array:
        for stage in _stages(len(link))[:-1]:
            values = fold.at(values, *_sent(link, factor, stage, _unfused(stage.of(values))))
        top = _stages(len(link))[-1]
        totals = _push_within_top(link, factor, top.of(values), fold)
        return jnp.concatenate([values[: top.start], totals])

    def pull(self, link: Array, factor: Array | None, values: Array, fold: Fold) -> Array:
        finished = values[:0]
        for stage in reversed(_stages(len(link))):
            own = _pulled(link, factor, stage, stage.of(values), finished, fold)
            finished = _unfused(jnp.concatenate([own, finished]))
        return finished

    def join(
        self, parts: Array, own: Array, clusters: Array, joined: Callable[..., Array]
    ) -> Array:
        n = len(own)
        top = _stages(n)[-1]
        for span in half_rounds(n):
            if span.start < top.start:
                rows = joined(span.of(own), *gather(clusters, parts[:, span.start : span.stop]))
                clusters = lax.dynamic_update_slice_in_dim(clusters, rows, n + span.start, 0)
                clusters = _unfused(clusters)

        # The top is computed whole, again and again. Each time finishes one more half round.
        slots = parts[:, top.start :] - (n + top.start)
        earlier, block = gather(clusters, parts[:, top.start :]), top.of(clusters[n:])
        within = jnp.broadcast_to(align(slots >= 0, earlier), earlier.shape)
        for span in half_rounds(n):
            if span.start >= top.start:
                rows = joined(top.of(own), *jnp.where(within, gather(block, slots), earlier))
                block = _unfused(jnp.concatenate([rows[:-1], block[-1:]]))
        return lax.dynamic_update_slice_in_dim(clusters, block, n + top.start, 0)

    def compose_along(self, link: Array, maps: Array, composed: Callable[..., Array]) -> Array:
        finished = maps[-1:]
        for stage in reversed(_stages(len(link))):
            own = stage.of(maps)
            known = own if stage.stop == len(link) else jnp.concatenate([own, finished])
            onward = [gather(known, target - stage.start) for target, _ in _hops(link, None, stage)]
            finished = _unfused(jnp.concatenate([composed(own, *onward), known[len(own) :]]))
        return finished

    def over_batch(self, linear: Along, indices: Any, x: Array, axis: int) -> Array:
        return linear(indices, x, axis)

    in_one_part = over_batch

    def sum_over_rows(
        self, pull: Callable[..., Any], indices: Any, x: Array, cotangent: Array
    ) -> Any:
        return pull(indices, x, cotangent)

    def scatter(self, fold: Fold, keys: Array, values: Array, size: int, by_rows: bool) -> Array:
        return fold.segments(values, keys, size)

    def gather(self, values: Array, keys: Array, by_rows: bool) -> Array:
        return gather(values, keys)

    def sum_rows(self, values: Array) -> Array:
        return jnp.sum(values, 0, keepdims=True)

    def reorder(self, values: Array, order: Array) -> Array:
        return gather(values, order)

    def fold_by_key(
        self, fold: Fold, keys: Array, order: Array | None, values: Array, size: int, steady: bool
    ) -> Array:
        """Each run is folded first, since atomic additions to one place take turns."""
        if order is None:
            keys, order = lax.sort_key_val(keys, lax.iota(keys.dtype, len(keys)))
        else:
            keys = gather(keys, order)
        totals = running_totals(fold, keys, gather(values, order))
        last = jnp.where(keys == jnp.append(keys[1:], NONE), NONE, keys)
        return fold.segments(totals, last, size)

    def when(self, needed: Array, function: Linear, values: Array) -> Array:
        return function(values)


def _unfused(state: State) -> State:
    """XLA would fuse the steps and repeat each for every gather from it, so that the time
    and memory to compile grow exponentially."""
    return lax.optimization_barrier(state)


class Stage(NamedTuple):
    """Consecutive rounds, and the most links that a path follows from one of their slots."""

    start: int
    stop: int
    n_hops: int

    def of(self, values: Array) -> Array:
        return values[self.start : self.stop]


@functools.cache
def _stages(n_slots: int) -> tuple[Stage, ...]:
    """The last stage is the *top*. It takes the sink too, and no link leads out of it."""
    left, stages = list(rounds(n_slots)), list[Stage]()
    # A further stage for one round is not worth its launches.
    while left and n_slots - left[0].start > _DENSE_BLOCK * (2 if stages else 1):
        most = 1 + sum(left[0].size <= size for size in _SMALL_ROUNDS)
        n_rounds = min(most, sum(n_slots - span.start > _DENSE_BLOCK for span in left))
        stages.append(Stage(left[0].start, left[n_rounds - 1].stop, n_rounds))
        left = left[n_rounds:]
    return *stages, Stage(left[0].start if left else 0, n_slots, max(len(left) - 1, 0))


def _hops(link: Array, factor: Array | None, stage: Stage) -> Iterator[tuple[Array, Array | None]]:
    """Follow the links from every slot of a stage, until they have left it.

    Yields where each has got to, and the product of the factors on the way.
    """
    factor = None if factor is None else stage.of(factor)
    target, product = stage.of(link), factor
    for _ in range(stage.n_hops):
        yield target, product
        if factor is not None and product is not None:
            product = product * gather_or(0, factor, target - stage.start)
        onward, is_top = gather(link, target), stage.stop == len(link)
        target = onward if is_top else jnp.where(target < stage.stop, onward, NONE)


def _sent(link: Array, factor: Array | None, stage: Stage, own: Array) -> tuple[Array, Array]:
    """The targets and the updates of one stage's scatter."""
    # Each link leads to a later round, so each further hop is for one round fewer.
    ends = [span.stop - stage.start for span in rounds(len(link)) if span.start >= stage.start]
    hops = zip(_hops(link, factor, stage), reversed(ends[: stage.n_hops]))
    targets, updates = zip(*((target[:end], scaled(by, own)[:end]) for (target, by), end in hops))
    return jnp.concatenate(targets), jnp.concatenate(updates)


def _push_within_top(link: Array, factor: Array | None, own: Array, fold: Fold) -> Array:
    """Too many would meet at the root for a scatter, so compare every two slots."""
    top = _stages(len(link))[-1]
    slots = jnp.arange(top.start, top.stop, dtype=link.dtype)[None]
    reaches = slots == slots.T
    gain = None if factor is None else jnp.ones((1, 1), own.dtype)
    for target, by in _hops(link, factor, top):
        hit = slots == target[:, None]
        reaches |= hit
        if by is not None and gain is not None:
            gain = jnp.where(align(hit, by[:, None]), by[:, None], align(gain, by[:, None]))
    sent = scaled(gain, own[:, None])
    return fold.along(jnp.where(align(reaches, sent), sent, fold.neutral), axis=0)


def _pulled(
    link: Array, factor: Array | None, stage: Stage, own: Array, finished: Array, fold: Fold
) -> Array:
    """A stage's finished values, from its `own` and those of all later stages."""
    known = jnp.concatenate([own, finished])
    for target, by in _hops(link, factor, stage):
        linked = gather(known, target - stage.start)
        linked = jnp.where(align(target == NONE, linked), fold.neutral, linked)
        own = fold.pair(own, scaled(by, linked))
    return own
