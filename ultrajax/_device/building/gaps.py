"""The parents of the binary tree that a list of gaps defines, as in `_host/gaps.py`."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ultrajax._plumbing.indexing import gather, iota, set_at


def parents_from_gaps(order: Array, gaps: Array) -> Array:
    """Node n + k is gap k. Smaller gaps are higher, and of equal ones the first."""
    if (n := len(order)) == 1:
        return jnp.full_like(order, -1)
    # A leaf or a gap hangs from the lower of the two gaps that bound it.
    left = jnp.append(iota(n) - 1, _nearest_before(jnp.less_equal, gaps))
    right = jnp.append(iota(n), n - 2 - _nearest_before(jnp.less, gaps[::-1])[::-1])
    is_right = (right < n - 1) & ((left < 0) | (gather(gaps, right) >= gather(gaps, left)))
    above = jnp.where(is_right, right, left)
    parents = jnp.where(above < 0, -1, n + above)
    return set_at(parents, order, parents[:n])


def _nearest_before(bounds: Callable[[Array, Array], Array], keys: Array) -> Array:
    """For each key the nearest earlier one that `bounds` it, or -1.

    Row r of `windows` has the least of the 2^r keys up to each. A search skips wide ones first.
    """
    place, widths = iota(len(keys)), 1 << iota(len(keys).bit_length())

    def widen(window: Array, width: Array) -> tuple[Array, Array]:
        return jnp.minimum(window, gather(window, place - width)), window

    def skip(nearest: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
        window, width = row
        return jnp.where(bounds(gather(window, nearest), keys), nearest, nearest - width), None

    windows, before = lax.scan(widen, keys, widths)[1], jnp.zeros_like(keys, np.int32) + place - 1
    return jnp.maximum(lax.scan(skip, before, (windows, widths), reverse=True)[0], -1)
