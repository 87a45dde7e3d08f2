"""Running totals within runs of equal keys, in O(n) work and O(log n) steps."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ultrajax._plumbing.indexing import Fold, align

_BLOCK = 32


def running_totals(fold: Fold, keys: Array, values: Array) -> Array:
    """`(m, ...) -> (m, ...)`. Equal `keys`, which are not negative, must be adjacent."""
    size = len(keys)
    block = min(size, _BLOCK)
    padding = [(0, -size % block)] + [(0, 0)] * (values.ndim - 1)
    keys = jnp.pad(keys, padding[:1], constant_values=-1).reshape(-1, block)
    values = jnp.pad(values, padding).reshape(len(keys), 1, block, *values.shape[1:])

    earlier = (keys[:, :, None] == keys[:, None, :]) & np.tri(block, dtype=bool)[None]
    totals = fold.along(jnp.where(align(earlier, values), values, 0), axis=2)
    if len(keys) > 1:
        carried = jnp.roll(running_totals(fold, keys[:, -1], totals[:, -1]), 1, axis=0)[:, None]
        continues = keys == jnp.pad(keys[:-1, -1:], [(1, 0), (0, 0)], constant_values=-1)
        totals = fold.pair(totals, jnp.where(align(continues, totals), carried, 0))
    return totals.reshape(len(keys) * block, *totals.shape[2:])[:size]
