"""The CPU's schedule: few distinct kernels, in loops over slices that fit its cache."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ultrajax._device.indexing import (
    Fold,
    Level,
    State,
    add_at,
    gather_or_zero,
    scaled,
)
from ultrajax._host.levels import Span, rounds

Linear = Callable[[Array], Array]

# Steps in the first round.
_SLICES = 8
_CACHE_LINE = 64
# Up to this many slots, a second loop saves less than it costs to compile.
_ONE_LOOP = 2048


@dataclass(frozen=True)
class Cpu:
    """`whole` says that no batch is split over devices, so that it may be cut in chunks.
    `one_loop` is for a step that is too slow to compile twice."""

    whole: bool = False
    one_loop: bool = False

    def scan(
        self,
        spans: tuple[Span, ...],
        step: Callable[[Level, State], State],
        state: State,
        reverse: bool = False,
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
            linked = gather_or_zero(values, level.links(link))
            received = scaled(jax.tree.map(level.read, factor), linked)
            return level.overwrite(values, fold.pair(level.read(values), received))

        return self.scan(rounds(len(link)), step, values, reverse=True)

    def over_batch(self, linear: Linear, x: Array, axis: int) -> Array:
        width = math.prod(x.shape[:axis] + x.shape[axis + 1 :])
        if not self.whole or jax.export.is_symbolic_dim(width) or width <= 8:
            return jnp.moveaxis(linear(jnp.moveaxis(x, axis, 0)), 0, axis)
        chunk = _CACHE_LINE // x.dtype.itemsize
        if axis == x.ndim - 1:
            rows = _in_chunks(lambda rows: linear(rows.T).T, x.reshape(width, -1), 0, chunk // 2)
            return rows.reshape(x.shape)
        columns = jnp.moveaxis(x, axis, 0)
        flat = columns.reshape(-1, width)
        paired = x.dtype == jnp.float32
        y = _in_pairs(linear, flat, chunk) if paired else _in_chunks(linear, flat, 1, chunk)
        return jnp.moveaxis(y.reshape(columns.shape), 0, axis)

    def sum_by_key(self, keys: Array, order: Array, values: Array, size: int) -> Array:
        return add_at(jnp.zeros_like(values, shape=(size, *values.shape[1:])), keys, values)

    def when(self, needed: Array, function: Linear, values: Array) -> Array:
        return lax.cond(needed, function, lambda values: values, values)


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
    wide = [s for s in spans if one_loop or n_slots <= _ONE_LOOP or s.size >= width - 1]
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
        slots = start + lax.iota(np.int32, width)
        return step(Level(start, width, (slots >= first) & (slots < stop)), state), None

    return lax.scan(body, state, bounds)[0]


def _in_chunks(linear: Linear, x: Array, axis: int, chunk: int) -> Array:
    """The last chunk may overlap the one before it."""
    if x.shape[axis] <= chunk:
        return linear(x)

    def body(k: Array, y: Array) -> Array:
        part = lax.dynamic_slice_in_dim(x, k * chunk, chunk, axis, allow_negative_indices=False)
        return lax.dynamic_update_slice_in_dim(
            y, linear(part), k * chunk, axis, allow_negative_indices=False
        )

    return lax.fori_loop(0, -(-x.shape[axis] // chunk), body, jnp.zeros_like(x))


def _in_pairs(linear: Linear, x: Array, chunk: int) -> Array:
    """`_in_chunks` of columns. XLA unrolls a short innermost loop into scalar code. With
    pairs innermost it vectorises the loop around them, if that fills a whole register."""
    n, width = x.shape
    pairs = jnp.pad(x, [(0, 0), (0, max(chunk - width, width % 2))]).reshape(n, -1, 2)
    return _in_chunks(linear, pairs, 1, chunk // 2).reshape(n, -1)[:, :width]
