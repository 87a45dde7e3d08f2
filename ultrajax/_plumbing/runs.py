"""Running totals within runs of equal keys, in O(n) work and O(log n) steps."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ultrajax._plumbing.indexing import Fold, align, scaled

_BLOCK, _WEIGHTED_BLOCK = 32, 16


def running_totals(fold: Fold, keys: Array, values: Array) -> Array:
    """`(m, ...) -> (m, ...)`. Equal `keys`, which are not negative, must be adjacent."""
    size = len(keys)
    block = min(size, _BLOCK)
    padding = [(0, -size % block)] + [(0, 0)] * (values.ndim - 1)
    keys = jnp.pad(keys, padding[:1], constant_values=-1).reshape(-1, block)
    values = jnp.pad(values, padding).reshape(len(keys), 1, block, *values.shape[1:])

    earlier = (keys[:, :, None] == keys[:, None, :]) & np.tri(block, dtype=bool)[None]
    totals = fold.along(jnp.where(align(earlier, values), values, fold.neutral), axis=2)
    if len(keys) > 1:
        carried = jnp.roll(running_totals(fold, keys[:, -1], totals[:, -1]), 1, axis=0)[:, None]
        continues = keys == jnp.pad(keys[:-1, -1:], [(1, 0), (0, 0)], constant_values=-1)
        totals = fold.pair(totals, jnp.where(align(continues, totals), carried, fold.neutral))
    return totals.reshape(len(keys) * block, *totals.shape[2:])[:size]


def weighted_totals(keys: Array, weights: Array, values: Array) -> Array:
    """`running_totals` for total(k) = value(k) + weight(k) total(k - 1), by doubling in blocks."""
    size, block = len(keys), min(len(keys), _WEIGHTED_BLOCK)

    def in_blocks(array: Array, filler: int) -> Array:
        padding = [(0, -size % block)] + [(0, 0)] * (array.ndim - 1)
        padded = jnp.pad(array, padding, constant_values=filler)
        return padded.reshape(len(padded) // block, block, *array.shape[1:])

    def shifted(array: Array, by: int, axis: int, filler: int) -> Array:
        padding = [(by, -by, 0) if k == axis else (0, 0, 0) for k in range(array.ndim)]
        return lax.pad(array, jnp.asarray(filler, array.dtype), padding)

    keys, weights, totals = in_blocks(keys, -1), in_blocks(weights, 1), in_blocks(values, 0)
    for reach in (2**power for power in range((block - 1).bit_length())):
        continues = align(keys == shifted(keys, reach, 1, -1), totals)
        totals += jnp.where(continues, scaled(weights, shifted(totals, reach, 1, 0)), 0)
        weights *= shifted(weights, reach, 1, 1)
    if len(keys) > 1:
        ends = weighted_totals(keys[:, -1], weights[:, -1], totals[:, -1])
        continues = align(keys == shifted(keys[:, -1:], 1, 0, -1), totals)
        totals += jnp.where(continues, scaled(weights, shifted(ends[:, None], 1, 0, 0)), 0)
    return totals.reshape(len(keys) * block, *totals.shape[2:])[:size]
