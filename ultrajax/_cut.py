"""Flat clusters from a distance operator."""

from typing import Any

import jax
import numpy as np
from jax import Array

from ultrajax._arguments import arrays
from ultrajax._core.operator import Ultrametric, checked
from ultrajax._device import cutting
from ultrajax._host.levels import Levels
from ultrajax._plumbing.indexing import opaque
from ultrajax._plumbing.settling import settled
from ultrajax._plumbing.sharding import on_mesh


def cut(
    D: Ultrametric,
    *,
    height: Any = None,
    n_clusters: Any = None,
    min_size: Any = 1,
    where: Any = None,
) -> Array:
    """Returns `(n,)` cluster labels, numbered from 0 in the order of their first rows.

    Give one of `height` and `n_clusters`. Every argument may be traced. A merge that lies lower
    than one beneath it counts at the greater height, as in SciPy's `fcluster`.

    Args:
        D: distances, which may be negative or infinite. Pass similarities as `-A`. The diagonal
            is ignored. A NaN raises, or makes every label -1 if it is traced.
        height: rows are together if they meet at this height or below, in the dtype of `D`.
        n_clusters: take the highest cut that leaves at least so many clusters, which tied merges
            can make more. If no cut does, take the highest with the most.
        min_size: a smaller cluster does not count, and its rows get -1.
        where: `(n,)` booleans. The other rows get -1, and add nothing to any size.

    >>> D = uj.from_points([[25], [19], [15], [8]])
    >>> print(uj.cut(D, height=6.5), uj.cut(D, n_clusters=3), uj.cut(D, height=5, min_size=2))
    [0 0 0 1] [0 1 1 2] [-1  0  0 -1]
    """
    n, levels = checked(D).shape[0], D.tree._levels
    if (height is None) == (n_clusters is None):
        raise TypeError("give exactly one of height and n_clusters")
    count = None if n_clusters is None else arrays.integer(n_clusters, "n_clusters", 1)
    height = arrays.checked_reals(0 if height is None else height, "height", or_infinite=True)
    arrays.require_shape(height, "height", (), hint="; for several, use vmap")
    with np.errstate(over="ignore"):
        height = height.astype(D.dtype)
    if arrays.is_readable(D):
        _require_distances(*jax.device_get((levels.node[:-1], levels.fork_parent[:-1], D.f)))
    is_real = np.ones(n, bool) if where is None else arrays.row_mask(where, (n,))
    return _cut(levels, D.f, is_real, arrays.integer(min_size, "min_size", 1), height, count)


def _require_distances(nodes: np.ndarray, parents: np.ndarray, f: np.ndarray) -> None:
    """For each fork: its node, and the fork above it."""
    own = f[nodes].astype(float)
    if np.isnan(own).any():
        raise ValueError(f"a distance cannot be NaN, but D.f[{nodes[np.isnan(own)][0]}] is nan")
    above = np.where(parents < len(own), own.take(parents, mode="clip"), own)
    if (above <= own).all() and (above < own).any():
        raise ValueError(
            "the values all fall towards the root, so they are similarities; cut -A, and negate "
            "the height too"
        )


@jax.jit
def _cut(
    levels: Levels, f: Array, is_real: Array, min_size: Array, height: Array, count: Any
) -> Any:
    f, height = jax.lax.stop_gradient((f, height))
    f, height = (settled(x).astype(arrays.working_dtype(f.dtype)) for x in (f, height))
    min_size, count = jax.tree.map(lambda x: x.astype(np.int32), (min_size, count))
    return on_mesh(cutting.cut, opaque(levels), f, is_real, min_size, height, count)
