"""The rounds as loops of a fixed length over slices, so that a step compiles once or twice."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ultrajax._host.levels import Span, half_rounds, rounds
from ultrajax._plumbing.forms import in_level_form
from ultrajax._plumbing.indexing import Fold, Level, State, Turn, gather, gather_or, iota, scaled
from ultrajax._plumbing.sharding import varying_alike

# Steps in the first round.
_SLICES = 8
# Unrolling more turns than this saves less, and is slow to compile.
_UNROLLED = 4


@dataclass(frozen=True)
class Looped:
    """`one_loop` is for a step that is too slow to compile twice."""

    one_loop: bool = False

    def scan(
        self, spans: tuple[Span, ...], step: Turn[State], state: State, reverse: bool = False
    ) -> State:
        for width, bounds in _loops(spans, self.one_loop)[:: -1 if reverse else 1]:
            state = _loop(width, bounds[::-1] if reverse else bounds, step, state)
        return state

    def push(self, link: Array, factor: Array | None, values: Array, fold: Fold) -> Array:
        def step(level: Level, values: Array) -> Array:
            sent = scaled(jax.tree.map(level.read, factor), level.read(values))
            return fold.at(values, level.links(link), sent)

        return self.scan(rounds(len(link)), step, values)

    def pull(self, link: Array, factor: Array | None, values: Array, fold: Fold) -> Array:
        def step(level: Level, values: Array) -> Array:
            linked = gather_or(fold.neutral, values, level.links(link))
            received = scaled(jax.tree.map(level.read, factor), linked)
            return level.overwrite(values, fold.pair(level.read(values), received))

        return self.scan(rounds(len(link)), step, values, reverse=True)

    def join(
        self, parts: Array, own: Array, clusters: Array, joined: Callable[..., Array]
    ) -> Array:
        def step(level: Level, clusters: Array) -> Array:
            rows = joined(level.read(own), *gather(clusters, level.read(parts, 1)))
            return level.among_points(len(own)).write(clusters, rows)

        return self.scan(half_rounds(len(own)), step, clusters)

    def compose_along(self, link: Array, maps: Array, composed: Callable[..., Array]) -> Array:
        def step(level: Level, maps: Array) -> Array:
            return level.write(maps, composed(level.read(maps), gather(maps, level.read(link))))

        return self.scan(rounds(len(link)), step, maps, reverse=True)


@functools.cache
def _loops(spans: tuple[Span, ...], one_loop: bool) -> tuple[tuple[int, np.ndarray], ...]:
    """For each loop its width, and for each step the window's start and the slots it owns.

    A span narrower than the loop still costs a whole step, so those get a second loop.
    """
    if not spans:
        return ()
    n_slots = spans[-1].stop
    # XLA in JAX 0.12.1 fails to compile some gathers from a window of one.
    width = max(-(-(n_slots - spans[0].start) // (2 * _SLICES)), min(n_slots, 2))
    wide = [s for s in spans if one_loop or s.size >= width - 1]
    bounds = [
        (min(start, n_slots - width), start, min(start + width, span.stop))
        for span in wide
        for start in range(span.start, span.stop, width)
    ]
    return (width, np.array(bounds, np.int32)), *_loops(spans[len(wide) :], True)


def _loop(
    width: int, bounds: np.ndarray, step: Callable[[Level, State], State], state: State
) -> State:
    def body(state: State, row: ArrayLike) -> tuple[State, None]:
        start, first, stop = jnp.unstack(row)
        slots = start + iota(width)
        return step(Level(start, width, (slots >= first) & (slots < stop)), state), None

    return lax.scan(body, state, bounds)[0]


def short_loop(turns: int, body: Callable[[Array, State], State], state: State) -> State:
    """`fori_loop`. An accelerator unrolls a few turns, which saves most of their launches."""

    def loop(unroll: bool, state: State) -> State:
        return lax.fori_loop(np.int32(0), np.int32(turns), body, state, unroll=unroll)

    if turns > _UNROLLED:
        return loop(False, state)
    on_a_cpu, unrolled = (functools.partial(loop, unroll) for unroll in (in_level_form(), True))
    return lax.platform_dependent(state, cpu=on_a_cpu, default=unrolled)


def repeated(
    turns: int, step: Callable[..., Any], is_done: Callable[..., Array], *state: Any
) -> Any:
    """`state = step(*state)`, so many times. A step changes nothing once `is_done(*state)`.

    A CPU stops there. An accelerator goes on, since it would have to wait for the host to tell.
    """

    def every_turn(state: Any) -> Any:
        return lax.fori_loop(np.int32(0), np.int32(turns), lambda _, state: step(*state), state)

    def until_done(state: Any) -> Any:
        return lax.while_loop(lambda state: ~is_done(*state), lambda state: step(*state), state)

    on_a_cpu, step = every_turn if in_level_form() else until_done, jax.jit(step)
    return lax.platform_dependent(varying_alike(state), cpu=on_a_cpu, default=every_turn)
