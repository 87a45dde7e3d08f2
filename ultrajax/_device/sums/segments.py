"""`segment_sum` and its transpose, the gather, for keys that repeat. `NONE` stands for no key.

A kernel that takes a `fold` runs both ways: it scatters with one, and gathers with `fold=None`.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from ultrajax._host.bundles import Bundles
from ultrajax._host.levels import NONE
from ultrajax._plumbing.forms import Step
from ultrajax._plumbing.indexing import SUM, Fold, gather, gather_or_zero, opaque
from ultrajax._plumbing.kernels import Kernel
from ultrajax._plumbing.schedules import Schedule
from ultrajax._plumbing.walks import read, walk


def reduce(fold: Fold, values: Array, keys: Array, size: int, order: Array | None = None) -> Array:
    """`(m, ...) -> (size, ...)`. `keys[order]` has the repeats adjacent, which saves a sort."""
    if len(keys) < 2:
        return fold.segments(values, keys, size)
    kernel = _keyed if fold is SUM else _keyed_selection
    return kernel((keys, order), values, rows=(len(keys), size), fold=fold)[0]


def take(values: Array, keys: Array, order: Array | None = None) -> Array:
    """`values[keys]`, and zero at `NONE`. Its transpose is `reduce`."""
    if len(keys) == 0:
        return values[:0]
    return _keyed((keys, order), values, rows=(len(values), len(keys)), fold=None)[0]


def into_bundles(fold: Fold, x: Array, of_leaf: Array, size: int, axis: int = 0) -> Array:
    """`reduce` along `axis`, for keys that repeat little. The result has the bundles first."""
    static = {"rows": (len(of_leaf), size), "by_rows": 0 < axis == x.ndim - 1}
    return _bundled(of_leaf, jnp.moveaxis(x, axis, 0), fold=fold, **static)[0]


def from_bundles(values: Array, of_leaf: Array, axis: int = 0) -> Array:
    """The transpose of `into_bundles`."""
    static = {"rows": (len(values), len(of_leaf)), "by_rows": 0 < axis == values.ndim - 1}
    return jnp.moveaxis(_bundled(of_leaf, values, fold=None, **static)[0], 0, axis)


def through_bundles(fold: Fold, x: Array, parent: Array, bundles: Bundles) -> Array:
    """`reduce` of the leaves into each one's `parent`, with the bundles to bound the fan-in."""
    keys, rows = _two_stages(parent, bundles), (len(parent), len(bundles.point))
    return (_staged if fold is SUM else _staged_selection)(keys, x, rows=rows, fold=fold)[0]


def take_through_bundles(values: Array, parent: Array, bundles: Bundles) -> Array:
    """`take`, whose transpose is `through_bundles`."""
    keys, rows = _two_stages(parent, bundles), (len(values), len(parent))
    return _staged(keys, values, rows=rows, fold=None)[0]


def repeated(row: Array, batch: tuple[int, ...]) -> Array:
    """`row`, broadcast along leading axes. Its transpose is the schedule's sum over rows."""
    for size in reversed(batch):
        (row,) = _repeated((), row[None], rows=(1, size), fold=None)
    return row


def reordered(values: Array, order: Array, inverse: Array) -> Array:
    """`values[order]`, for a permutation that may be followed by padding which nothing reads."""
    return _reordered((order, inverse), values, rows=(len(inverse), len(order)))[0]


def _two_stages(parent: Array, bundles: Bundles) -> tuple[Array, ...]:
    return parent, bundles.of_leaf, bundles.owner, bundles.eldest


def _walk(indices: tuple[Array, ...], values: Array, *, rows: Any, fold: Fold) -> Sequence[Array]:
    """One value at a time, for a fold that is exact in any order. A spare row takes `NONE`."""
    keys, size = opaque(indices[0]), rows[1]

    def step(k: Array, table: Array) -> tuple[Array, Array]:
        key = read(keys, k)
        return key, fold.pair(read(table, key), read(values, k))

    start = jnp.full_like(values, fold.neutral, shape=(size + 1, *values.shape[1:]))
    return [walk(range(len(keys)), step, start)[:size]]


def _in_two_stages(
    schedule: Schedule, keys: tuple[Array, ...], values: Array, *, rows: Any, fold: Fold | None
) -> Sequence[Array]:
    """A node's first bundle is its own row. Its further ones meet in their eldest, and join it."""
    (parent, of_leaf, owner, eldest), size = keys, rows[1]
    if fold is None:
        return [gather(values, parent)]
    further = fold.segments(values, jnp.where(of_leaf < size, NONE, of_leaf - size), len(owner))
    in_order = jnp.arange(len(owner), dtype=owner.dtype)
    further = schedule.fold_by_key(fold, eldest, in_order, further, len(owner), steady=True)
    targets = jnp.where(eldest == in_order, owner, NONE)
    return [fold.at(fold.segments(values, of_leaf, size), targets, further)]


def _by_key(
    schedule: Schedule, indices: tuple[Array, Any], values: Array, *, rows: Any, fold: Fold | None
) -> Sequence[Array]:
    if fold is None:
        return [gather_or_zero(values, indices[0])]
    return [schedule.fold_by_key(fold, *indices, values, rows[1], steady=indices[1] is None)]


def _by_bundle(
    schedule: Schedule, keys: Array, values: Array, *, rows: Any, fold: Fold | None, by_rows: bool
) -> Sequence[Array]:
    if fold is None:
        return [schedule.gather(values, keys, by_rows)]
    return [schedule.scatter(fold, keys, values, rows[1], by_rows)]


def _by_row(
    schedule: Schedule, no_keys: Any, values: Array, *, rows: Any, fold: Fold | None
) -> Sequence[Array]:
    if fold is None:
        return [jnp.broadcast_to(values, (rows[1], *values.shape[1:]))]
    return [schedule.sum_rows(values)]


def _by_order(schedule: Schedule, orders: Any, values: Array, *, rows: Any) -> Sequence[Array]:
    return [schedule.reorder(values, orders[0])]


def _with_transpose(kernel: Kernel) -> Kernel:
    def transposed(*arrays: Any, rows: Any, fold: Fold | None, **static: Any) -> Sequence[Array]:
        return kernel(*arrays, rows=rows[::-1], fold=None if fold else SUM, **static)

    kernel.deflinear(transposed)
    return kernel


_keyed = _with_transpose(Kernel("keyed", _by_key, step=Step.MOVE))
_bundled = _with_transpose(Kernel("bundled", _by_bundle, step=Step.MOVE))
_staged = _with_transpose(Kernel("staged", _in_two_stages, step=Step.MOVE))
_repeated = _with_transpose(Kernel("repeated", _by_row, step=Step.MOVE))
_keyed_selection = Kernel("keyed_selection", _by_key, _walk, step=Step.SELECTION)
_staged_selection = Kernel("staged_selection", _in_two_stages, _walk, step=Step.SELECTION)
_reordered = Kernel("reordered", _by_order, step=Step.MOVE)
# The transpose gathers by the inverse, where autodiff would scatter.
_reordered.deflinear(lambda orders, x, rows: _reordered(orders[::-1], x, rows=rows[::-1]))
