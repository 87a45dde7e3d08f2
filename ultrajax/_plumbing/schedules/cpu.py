"""The CPU's schedule. It mostly walks the tree.

Where the contracted form is faster, it runs in loops over slices that fit the cache.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ultrajax._plumbing.forms import Step
from ultrajax._plumbing.indexing import (
    add_at,
)
from ultrajax._plumbing.schedules.looped import Looped

Linear = Callable[[Array], Array]
Form = Callable[..., Sequence[Array]]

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

    step: Step
    dtype: np.dtype
    rows: int
    batch: tuple[Any, ...]
    stacked: int

    @property
    def wide(self) -> bool:
        return jax.export.is_symbolic_dim(width := math.prod(self.batch)) or width >= _WIDE


@dataclass(frozen=True)
class Cpu(Looped):
    """`whole` says that no batch is split over devices, so that it may be cut in chunks."""

    whole: bool = False

    def prefers_walk(self, work: Work) -> bool:
        if work.stacked and not self.whole:  # A loop over the trees would gather them all.
            return False
        if work.step is Step.OTHER:
            return True
        if work.wide:  # A float32 sum drifts along a chain, and float64 doubles the traffic.
            return work.dtype == np.float64
        # On short rows of a large tree, steps that wait for each other cost more than passes.
        return work.step is Step.WEIGHTED_SUM or (work.rows <= _SMALL_TREE and not work.stacked)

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
