"""The CPU's schedule. It mostly walks the tree.

Where the contracted form is faster, it runs in loops over slices that fit the cache.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ultrajax._plumbing.forms import Float32Safety, Step, keeps_digits
from ultrajax._plumbing.indexing import SUM, Fold, gather, opaque, window, with_window
from ultrajax._plumbing.schedules.looped import Looped
from ultrajax._plumbing.settling import settled
from ultrajax._plumbing.sharding import fenced

Linear = Callable[[Array], Array]
Along = Callable[[Any, Array, int], Array]
Pull = Callable[[Any, Array, Array], Any]
Form = Callable[..., Sequence[Array]]

_CACHE_LINE = 64
# Up to this many rows a walk stays in the cache, and always wins.
_SMALL_TREE = 2**11
# From this many rows, a tree repays the cost of a loop's turn.
_LONG_TURN = 2**9
# From this many columns, a batch is bound by memory traffic.
_WIDE = 8
_ROWS_AT_ONCE = {"float32": 8, "float64": 16}


class Work(NamedTuple):
    """What a kernel is called on: `stacked` counts the axes over trees."""

    step: Step
    dtype: np.dtype
    rows: int
    batch: tuple[Any, ...]
    stacked: int
    rank: int
    n_results: int
    is_safe: Array | bool

    @property
    def wide(self) -> bool:
        return jax.export.is_symbolic_dim(width := math.prod(self.batch)) or width >= _WIDE


@dataclass(frozen=True)
class Cpu(Looped):
    """`whole` says that no batch is split over devices, so that it may be cut in chunks."""

    whole: bool = False

    def takes_turns(self, rows: int) -> bool:
        """Whether a stack of trees of this size is best taken one tree at a time."""
        return self.whole and rows >= _LONG_TURN

    def run(
        self, contracted: Form, walk: Form | None, work: Work, indices: Any, arrays: Sequence[Array]
    ) -> Sequence[Array]:
        """A kernel's results, by its faster form."""
        # A loop over trees that are split over devices would gather them on each.
        if walk is None or (work.stacked and not self.whole):
            return self._contract(partial(contracted, indices), work, arrays)
        if self.whole:
            return self._choose(contracted, walk, work, indices, arrays)
        # A native loop cannot hold a collective, so all that it reads row by row is gathered first.
        indices = jax.tree.map(lambda index: fenced(index, index.ndim), indices)
        arrays = [fenced(array, work.rank) for array in arrays]
        results = self._choose(contracted, walk, work, indices, arrays)
        return [fenced(result, work.rank) for result in results]

    def _choose(
        self, contracted: Form, walk: Form, work: Work, indices: Any, arrays: Sequence[Array]
    ) -> Sequence[Array]:
        narrow = partial(self._walk, walk, work.dtype, work, indices)
        wide = partial(self._walk, walk, np.float64, work, indices)
        if work.step is Step.SELECTION:  # It is exact at any precision.
            return narrow(arrays)
        steady = wide
        if not _walks_in_float64(work):
            steady = partial(self._contract, partial(contracted, indices), work)
        # A wide batch is bound by memory traffic, and a walk in float32 has the least.
        if work.is_safe is False or work.stacked or not (work.wide and work.dtype == np.float32):
            return steady(arrays)
        if work.is_safe is True:
            return narrow(arrays)
        if work.n_results == 1:
            arrays = _in_place_if(work.is_safe, narrow, arrays)
            return _in_place_if(~work.is_safe, steady, arrays)[-1:]
        return lax.cond(work.is_safe, narrow, steady, arrays)

    def _walk(
        self, walk: Form, dtype: Any, work: Work, indices: Any, arrays: Sequence[Array]
    ) -> Sequence[Array]:
        """On one tree at a time."""
        if work.stacked:
            each = work._replace(stacked=work.stacked - 1)
            return lax.map(lambda one: self._walk(walk, dtype, each, *one), (indices, arrays))

        def in_dtype(*arrays: Array) -> Sequence[Array]:
            with jax.enable_x64(True):
                results = walk(indices, *(opaque(array.astype(dtype)) for array in arrays))
                return [result.astype(work.dtype) for result in results]

        lanes = _narrow_lanes if dtype == np.float32 else _lanes
        return _in_lanes(in_dtype, lanes(work.batch) if self.whole else 1, arrays)

    def _contract(self, form: Form, work: Work, arrays: Sequence[Array]) -> Sequence[Array]:
        if not (self.whole and work.step is not Step.MOVE and _lanes(work.batch) > 1):
            return form(*arrays)
        lanes = _lanes if work.batch[-1] >= 2 * _WIDE else _narrow_lanes
        return _in_lanes(form, lanes(work.batch), arrays)

    def _may_cut(self, batch: tuple[Any, ...]) -> bool:
        width = math.prod(batch)
        return self.whole and not jax.export.is_symbolic_dim(width) and width > _WIDE

    def over_batch(self, linear: Along, indices: Float32Safety, x: Array, axis: int) -> Array:
        """Rows go a few at a time, so that their transposes stay in the cache."""
        if not self._may_cut(x.shape[:axis] + x.shape[axis + 1 :]):
            return linear(indices, x, axis)
        if _must_branch(indices, x):
            return _by_safety(partial(self.over_batch, linear, axis=axis), indices, x)
        if axis == x.ndim - 1:
            rows, chunk = x.reshape(-1, x.shape[-1]), _ROWS_AT_ONCE[x.dtype.name]
            y = _in_chunks(lambda part: linear(indices, part, 1), rows, 0, chunk)
            return y.reshape(x.shape)
        columns = jnp.moveaxis(x, axis, 0)
        flat = columns.reshape(len(columns), -1)
        if x.dtype == np.float32 and not indices.is_safe:
            y = _in_pairs(lambda part: linear(indices, part, 0), flat)
        else:
            y = linear(indices, flat, 0)
        return jnp.moveaxis(y.reshape(columns.shape), 0, axis)

    def in_one_part(self, linear: Along, indices: Any, x: Array, axis: int) -> Array:
        is_grouped = self.whole and axis < x.ndim - 1
        lanes = _narrow_lanes(x.shape[-1:]) if is_grouped else 1
        return _in_lanes(lambda x: [linear(indices, x, axis)], lanes, [x])[0]

    def sum_over_rows(self, pull: Pull, indices: Any, x: Array, cotangent: Array) -> Any:
        """A few rows at a time, so that no temporary is as large as `x`."""
        if not self._may_cut(x.shape[:-1]):
            return pull(indices, x, cotangent)
        if _must_branch(indices, x):
            return _by_safety(partial(self.sum_over_rows, pull), indices, x, cotangent)
        rows, cotangents = (array.reshape(-1, array.shape[-1]) for array in (x, cotangent))

        def add_chunk(k: Array, state: Any) -> Any:
            (totals, pulled), start = state, k * _WIDE
            part, weights = (window(array, start, _WIDE, 0) for array in (rows, cotangents))
            # The last chunk may overlap the one before it, whose rows must not count again.
            is_new = jnp.arange(_WIDE, dtype=k.dtype) >= start + _WIDE - len(rows)
            terms, own = pull(indices, jnp.where(is_new[:, None], part, 0), weights)
            totals = jax.tree.map(_compensated_add, totals, terms)
            return totals, with_window(pulled, own, start, 0)

        types, _ = jax.eval_shape(partial(pull, indices), rows, cotangents)
        # XLA would share zeros with the product's own loop, and copy them.
        zeros = jax.tree.map(lambda like: jnp.zeros_like(like, shape=(2, *like.shape)), types)
        empty = zeros, jnp.ones_like(rows)
        totals, pulled = lax.fori_loop(0, -(-len(rows) // _WIDE), add_chunk, empty)
        return jax.tree.map(lambda pair: pair[0], totals), pulled.reshape(x.shape)

    def scatter(self, fold: Fold, keys: Array, values: Array, size: int, by_rows: bool) -> Array:
        """Rows go a few at a time, so that their transpose stays in the cache."""
        if not (by_rows and self._may_cut(values.shape[1:])):
            return fold.segments(values, keys, size)
        rows = jnp.moveaxis(values, 0, -1).reshape(-1, len(keys))

        def add_chunk(k: Array, table: Array) -> Array:
            part = fold.segments(window(rows, k * _WIDE, _WIDE, 0).T, keys, size)
            return with_window(table, part, k * _WIDE, 1)

        table = jnp.zeros_like(rows, shape=(size, len(rows)))
        table = lax.fori_loop(0, -(-len(rows) // _WIDE), add_chunk, table)
        return table.reshape(size, *values.shape[1:])

    def gather(self, values: Array, keys: Array, by_rows: bool) -> Array:
        """The small table is stored, or each leaf would compute its row again. For rows it is
        transposed too, so that the result need not be."""
        if not (by_rows and self._may_cut(values.shape[1:])):
            return gather(settled(values), keys)
        rows = settled(jnp.moveaxis(values, 0, -1))
        return jnp.moveaxis(jnp.take(rows, keys, -1, mode="clip"), -1, 0)

    def sum_rows(self, values: Array) -> Array:
        """XLA takes ten times as long for a plain sum over the first axis."""
        ones = jnp.ones((1, values.shape[0]), values.dtype)
        return jnp.tensordot(ones, values, 1, precision="highest")

    def reorder(self, values: Array, order: Array) -> Array:
        """Fused with a reshape that follows, the gather would not be vectorised."""
        return jnp.moveaxis(settled(_along_rows(jnp.moveaxis(values, 0, -1), order)), -1, 0)

    def fold_by_key(
        self, fold: Fold, keys: Array, order: Array | None, values: Array, size: int, steady: bool
    ) -> Array:
        """A float32 sum drifts, so a `steady` one of many values is taken in float64."""

        def narrow() -> Array:
            return fold.segments(values, keys, size)

        def wide() -> Array:
            with jax.enable_x64(True):
                return fold.segments(values.astype(np.float64), keys, size).astype(values.dtype)

        may_drift = fold is SUM and values.dtype == np.float32 and not keeps_digits(len(keys))
        if not (steady and may_drift):
            return narrow()
        counts = SUM.segments(jnp.ones_like(keys), keys, size)
        return lax.cond(keeps_digits(jnp.max(counts)), narrow, wide)

    def when(self, needed: Array, function: Linear, values: Array) -> Array:
        return lax.cond(needed, function, lambda values: values, values)


def _compensated_add(pair: Array, term: Array) -> Array:
    """Kahan's sum and its lost part, since a plain float32 sum of many chunks would drift."""
    term = term + pair[1]
    total = pair[0] + term
    return jnp.stack([total, jnp.where(jnp.isfinite(total), term - (total - pair[0]), 0)])


def _must_branch(indices: Any, x: Array) -> bool:
    is_unknown = isinstance(indices, Float32Safety) and not isinstance(indices.is_safe, bool)
    return is_unknown and x.dtype == np.float32


def _by_safety(function: Callable[..., Any], indices: Float32Safety, *arrays: Array) -> Any:
    """One branch around a whole loop, within which the form is static."""
    safe = partial(function, Float32Safety(indices.tree, True))
    unsafe = partial(function, Float32Safety(indices.tree, False))
    return lax.cond(indices.is_safe, safe, unsafe, *arrays)


def _walks_in_float64(work: Work) -> bool:
    if work.step not in (Step.SUM, Step.WEIGHTED_SUM):
        return True
    if work.wide:
        return work.dtype == np.float64
    # On short rows of a large tree, steps that wait for each other cost more than passes.
    return work.step is Step.WEIGHTED_SUM or (work.rows <= _SMALL_TREE and not work.stacked)


def _lanes(batch: tuple[Any, ...]) -> int:
    """XLA unrolls a short row into scalar code, but vectorises a loop over groups of lanes."""
    if not batch or jax.export.is_symbolic_dim(batch[-1]) or batch[-1] < _WIDE or 0 in batch:
        return 1
    return math.gcd(batch[-1], 4)


def _narrow_lanes(batch: tuple[Any, ...]) -> int:
    """A float32 walk gains only from groups that fill registers. A long row is not unrolled."""
    if _lanes(batch) == 1:
        return 1
    return 2 if 32 <= batch[-1] <= 64 else {8: 2, 12: 3, 16: 2, 24: 3}.get(batch[-1], 1)


def _in_place_if(needed: Array, form: Form, arrays: Sequence[Array]) -> Sequence[Array]:
    """`arrays`, with the last replaced by its result if `needed`. `lax.cond` would copy it."""
    *fixed, last = arrays

    def once(state: tuple[Array, Array]) -> tuple[Array, Array]:
        (result,) = form([*fixed, state[1]])
        return ~state[0], result

    _, last = lax.while_loop(lambda state: state[0], once, (needed, last))
    return [*fixed, last]


def _in_lanes(form: Form, lanes: int, arrays: Sequence[Array]) -> Sequence[Array]:
    """`form(*arrays)`, with the last axis split into groups. An axis of size 1 still broadcasts."""
    if lanes == 1:
        return form(*arrays)
    results = form(*(a.reshape(*a.shape[:-1], -1, min(lanes, a.shape[-1])) for a in arrays))
    # Fused with the reshape, the last step would lose its groups.
    return [settled(result).reshape(*result.shape[:-2], -1) for result in results]


def _along_rows(rows: Array, keys: Array) -> Array:
    """`rows[..., keys]`, in the form that XLA runs with no transpose."""
    keys = jnp.broadcast_to(keys, (*rows.shape[:-1], len(keys)))
    return jnp.take_along_axis(rows, keys, -1, mode="clip", wrap_negative_indices=False)


def _in_chunks(linear: Linear, x: Array, axis: int, chunk: int) -> Array:
    """The last chunk may overlap the one before it."""
    if x.shape[axis] <= chunk:
        return linear(x)

    def body(k: Array, y: Array) -> Array:
        return with_window(y, linear(window(x, k * chunk, chunk, axis)), k * chunk, axis)

    return lax.fori_loop(0, -(-x.shape[axis] // chunk), body, jnp.zeros_like(x))


def _in_pairs(linear: Linear, x: Array) -> Array:
    """`_in_chunks` of a cache line. XLA unrolls a short innermost loop into scalar code. With
    pairs innermost it vectorises the loop around them, if that fills a whole register."""
    (n, width), chunk = x.shape, _CACHE_LINE // x.dtype.itemsize
    pairs = jnp.pad(x, [(0, 0), (0, max(chunk - width, width % 2))]).reshape(n, -1, 2)
    return _in_chunks(linear, pairs, 1, chunk // 2).reshape(n, -1)[:, :width]
