"""Flat clusters from a tree of distances. Arrays run over the n - 1 forks, unless they say so."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ultrajax._device.guards import everywhere
from ultrajax._device.sums import inner
from ultrajax._host.levels import NONE, Levels
from ultrajax._plumbing.indexing import MAXIMUM, SUM, as_keys, from_keys, gather, gather_or, iota
from ultrajax._plumbing.walks import Forks


def cut(
    levels: Levels, f: Array, is_real: Array, min_size: Array, height: Array, count: Array | None
) -> Array:
    """`(n,)` labels: at the `height`, or at the highest that leaves a `count` of clusters."""
    n, min_size = levels.n_leaves, jnp.maximum(min_size, 1)
    is_cluster = is_real & (min_size == 1)
    # A cluster goes by its first real row, which has the largest key. No cluster has the key 0.
    keys, f = as_keys(jnp.where(is_real, n - iota(n), 0)), gather(f, levels.node[:-1])
    names = jnp.where(is_cluster, keys, as_keys(0 * iota(n)))
    if n > 1:
        parent, above_leaf = levels.fork_parent[:-1], levels.leaf_parent
        children_first = Forks.of(levels).fork[:-1] - n
        forks = inner.InnerTree(parent, children_first, levels, n + iota(n - 1), None)
        up, down = (partial(inner.sweep, forks, up=up) for up in (True, False))

        # A merge counts at the greatest height beneath it, and tied ones count as one.
        is_highest = (parent == NONE) | (f != gather(f, parent))
        heights = -down(jnp.where(is_highest, -up(f, fold=MAXIMUM), -jnp.inf), fold=MAXIMUM)
        is_large = up(SUM.segments(is_real.astype(np.int32), above_leaf, n - 1)) >= min_size
        if count is None:
            is_merged = heights <= height
        else:
            is_merged = _leaving(count, levels, heights, is_cluster, is_large)
        firsts = up(MAXIMUM.segments(keys, above_leaf, n - 1), fold=MAXIMUM)
        of_forks = down(jnp.where(is_merged & is_large, firsts, -jnp.inf), fold=MAXIMUM)
        names = jnp.maximum(names, gather(of_forks, above_leaf))
    first = n - from_keys(names)
    numbers = jnp.cumsum(first == iota(n), dtype=np.int32) - 1
    is_sound = everywhere(~jnp.isnan(f)) & ~jnp.isnan(height)
    return jnp.where(is_sound & is_real, gather_or(-1, numbers, first), -1)


def _leaving(count: Array, levels: Levels, heights: Array, *is_cluster: Array) -> Array:
    """Which merges the cut takes. `is_cluster` marks the leaves and forks that would count."""
    leaves, forks = (flags.astype(np.int32) for flags in is_cluster)
    n, parents = len(leaves), jnp.append(levels.leaf_parent, levels.fork_parent[:-1])
    changes = forks - SUM.segments(jnp.append(leaves, forks), parents, n - 1)
    rising, changes = lax.sort((heights, changes), num_keys=1, is_stable=False)

    # The clusters that each number of merges leaves. A cut cannot part tied merges.
    counts = jnp.cumsum(jnp.append(leaves.sum(dtype=np.int32), changes), dtype=np.int32)
    counts = jnp.where(jnp.pad(rising[:-1] == rising[1:], 1), -1, counts)
    n_merges = jnp.max(jnp.where(counts >= jnp.minimum(count, counts.max()), iota(n), 0))
    return (n_merges > 0) & (heights <= gather(rising, n_merges - 1))
