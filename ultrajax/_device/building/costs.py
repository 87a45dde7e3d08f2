"""Read traced precomputed costs, as `_host/costs.py` reads them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ultrajax._device.building.distances import with_slope_of
from ultrajax._device.guards import everywhere
from ultrajax._host.costs import is_rounding
from ultrajax._plumbing.indexing import gather, iota
from ultrajax._plumbing.settling import moved_axis, settled


class Read(NamedTuple):
    """`(n, n)` costs with no NaN, what each triangle counts, and an entry that is not valid."""

    costs: Array
    shares: Array
    is_valid: Array
    fault: Array


def symmetric(given: Array, n: int, where: Array | None, dtype: Any) -> Read:
    """From square or condensed costs. The diagonal and the padding become zero."""
    i, j, given = iota(n)[:, None], iota(n)[None], lax.stop_gradient(given)
    counts = i != j if where is None else (i != j) & where[:, None] & where[None]
    exact = jnp.where(counts, given if given.ndim == 2 else _condensed(given, n, i, j), 0)
    D, shares, is_close = exact.astype(dtype), jnp.full(2, 0.5, dtype), True
    is_nan = jnp.isnan(D)
    if given.ndim == 2:
        mirror = moved_axis(exact, 0, 1)
        is_empty = jnp.stack([everywhere((D == 0) | side) for side in (i > j, i < j)])
        is_half, T = is_empty[0] ^ is_empty[1], mirror.astype(dtype)
        sizes = jnp.maximum(abs(D), abs(T))
        differs = (D != T) & (sizes < jnp.inf)
        n_differing = jnp.maximum(differs.sum(dtype=dtype), 1)
        logs = jnp.log(jnp.where(differs, sizes, 1)).sum() / n_differing
        pair = (D, T) if jnp.issubdtype(given.dtype, jnp.floating) else (exact, mirror)
        is_close = is_half | is_rounding(jnp, *pair, jnp.exp(logs), given.dtype)
        D = jnp.where(is_half, D + T, D / 2 + T / 2)
        shares = jnp.where(is_half, (~is_empty).astype(dtype), shares)
    faults = jnp.where(is_nan, 2, jnp.where(is_close, 0, 1)).astype(np.int32)
    row = lax.argmax(faults.max(axis=1), 0, np.int32)
    fault = jnp.stack([row, lax.argmax(faults[row], 0, np.int32)])
    return Read(settled(jnp.where(jnp.isnan(D), 0, D)), shares, everywhere(faults == 0), fault)


def _condensed(given: Array, n: int, i: Array, j: Array) -> Array:
    low, high = jnp.minimum(i, j), jnp.maximum(i, j)
    # low (2n - low - 3) / 2, with the halving first, so that it stays within int32.
    before = low // 2 * (2 * n - low - 3) + low % 2 * ((2 * n - low - 3) // 2)
    return gather(given, before + high - 1) if n > 1 else jnp.zeros(low.shape, given.dtype)


def along(given: Array, n: int, shares: Array, edges: Array, lengths: Array) -> Array:
    """The `lengths`, as a function of the `given` costs. An infinite one is constant."""
    i, j = edges.T
    if given.ndim == 2:
        costs = shares[0] * given[i, j] + shares[1] * given[j, i]
    else:
        costs = _condensed(given, n, i, j)
    return with_slope_of(jnp.where(jnp.isfinite(lengths), costs, 0), lengths)
