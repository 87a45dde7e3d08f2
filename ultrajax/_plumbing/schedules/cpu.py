"""The CPU's schedule. It mostly walks the tree.

Where the contracted form is faster, it runs in loops over slices that fit the cache.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ultrajax._host.levels import Span, half_rounds, rounds
from ultrajax._plumbing.indexing import (
    SUM,
    Fold,
    Level,
    State,
    add_at,
    gather,
    gather_or,
    scaled,
)

Linear = Callable[[Array], Array]
Form = Callable[..., Sequence[Array]]

# Steps in the first round.
_SLICES = 8
_CACHE_LINE = 64
# Up to this many rows a walk stays in the cache, and always wins.
_SMALL_TREE = 2**11
# From this many columns, a batch is bound by memory traffic.
_WIDE = 8
# A batch of more columns than this is walked in chunks, to bound the walk's table.
_WIDEST_WALK = 128
_ROWS_AT_ONCE = {"float32": 8, "float64": 16}


class Work(NamedTuple):
    """What a kernel is called on: `stacked` counts the axes over trees."""

    dtype: np.dtype
    rows: int
    batch: tuple[Any, ...]
    stacked: int

    @property
    def wide(self) -> bool:
        return jax.export.is_symbolic_dim(width := math.prod(self.batch)) or width >= _WIDE


def always(work: Work) -> bool:
    return True


def for_weighted_sums(work: Work) -> bool:
    """A float32 sum drifts along a chain, and walking it in float64 doubles the traffic."""
    return work.dtype == np.float64 or not work.wide


def for_plain_sums(work: Work) -> bool:
    """On short rows of a large tree, steps that wait for each other cost more than passes."""
    if work.wide:
        return work.dtype == np.float64
    return work.rows <= _SMALL_TREE and not work.stacked


@dataclass(frozen=True)
class Cpu:
    """`whole` says that no batch is split over devices, so that it may be cut in chunks.
    `one_loop` is for a step that is too slow to compile twice."""

    whole: bool = False
    one_loop: bool = False

    def can_walk(self, work: Work) -> bool:
        """A loop over trees that are split over devices would gather them on each."""
        return self.whole or not work.stacked

    def walk(
        self, walk: Form, work: Work, indices: Any, arrays: Sequence[Array]
    ) -> Sequence[Array]:
        """Run a kernel's walk in float64, on one tree at a time."""
        if work.stacked:
            each = work._replace(stacked=work.stacked - 1)
            return lax.map(lambda one: self.walk(walk, each, *one), (indices, arrays))

        def in_float64(*arrays: Array) -> Sequence[Array]:
            with jax.enable_x64(True):
                results = walk(indices, *(array.astype(np.float64) for array in arrays))
                return [result.astype(work.dtype) for result in results]

        return _in_lanes(in_float64, _lanes(work.batch) if self.whole else 1, arrays)

    def contract(self, form: Form, work: Work, arrays: Sequence[Array]) -> Sequence[Array]:
        """Run a kernel's contracted form. On a shorter row, lanes only slow it down."""
        lanes = _lanes(work.batch) if self.whole else 1
        if lanes > 1 and work.batch[-1] < 2 * _WIDE:
            lanes = 1
        return _in_lanes(form, lanes, arrays)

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
            linked = gather_or(fold.neutral, values, level.links(link))
            received = scaled(jax.tree.map(level.read, factor), linked)
            return level.overwrite(values, fold.pair(level.read(values), received))

        return self.scan(rounds(len(link)), step, values, reverse=True)

    def push_twice(
        self, links: Sequence[Array], factor: Array, x: Array, source: Array | None
    ) -> tuple[Array, Array]:
        entry, first, second = links
        sums = self.push(first, None, jax.ops.segment_sum(x, entry, len(x)), SUM)

        def step(level: Level, received: Array) -> Array:
            sent = level.read(received) + scaled(level.read(factor), level.read(sums))
            return add_at(received, level.links(second), sent)

        empty = jnp.zeros_like(x)
        return sums, self.scan(rounds(len(x)), step, empty if source is None else empty + source)

    def pull_twice(
        self, links: Sequence[Array], factor: Array, values: Array, source: Array
    ) -> tuple[Array, Array]:
        sums = self.pull(links[0], None, values, SUM)
        return sums, self.pull(links[1], None, source + scaled(factor, sums), SUM)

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

    def over_batch(self, linear: Linear, x: Array, axis: int) -> Array:
        width = math.prod(x.shape[:axis] + x.shape[axis + 1 :])
        if not self.whole or jax.export.is_symbolic_dim(width) or width <= _WIDE:
            return jnp.moveaxis(linear(jnp.moveaxis(x, axis, 0)), 0, axis)
        if axis == x.ndim - 1:
            chunk = _ROWS_AT_ONCE[x.dtype.name]
            rows = _in_chunks(lambda rows: linear(rows.T).T, x.reshape(width, -1), 0, chunk)
            return rows.reshape(x.shape)
        columns = jnp.moveaxis(x, axis, 0)
        flat = columns.reshape(-1, width)
        if x.dtype == np.float32:
            y = _in_pairs(linear, flat, _CACHE_LINE // x.dtype.itemsize)
        else:
            y = _in_chunks(linear, flat, 1, width if width <= _WIDEST_WALK else _WIDEST_WALK // 2)
        return jnp.moveaxis(y.reshape(columns.shape), 0, axis)

    def sum_by_key(self, keys: Array, order: Array, values: Array, size: int) -> Array:
        return add_at(jnp.zeros_like(values, shape=(size, *values.shape[1:])), keys, values)

    def when(self, needed: Array, function: Linear, values: Array) -> Array:
        return lax.cond(needed, function, lambda values: values, values)


def _lanes(batch: tuple[Any, ...]) -> int:
    """XLA unrolls a short row into scalar code, but vectorises a loop over groups of lanes."""
    if not batch or jax.export.is_symbolic_dim(batch[-1]) or batch[-1] < _WIDE or 0 in batch:
        return 1
    return math.gcd(batch[-1], 4)


def _in_lanes(form: Form, lanes: int, arrays: Sequence[Array]) -> Sequence[Array]:
    """`form(*arrays)`, with the last axis split into groups. An axis of size 1 still broadcasts."""
    if lanes == 1:
        return form(*arrays)
    results = form(*(a.reshape(*a.shape[:-1], -1, min(lanes, a.shape[-1])) for a in arrays))
    return [result.reshape(*result.shape[:-2], -1) for result in results]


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
