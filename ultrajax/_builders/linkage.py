"""An operator from a SciPy linkage."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ultrajax._arguments.arrays import checked_reals, inexact, is_traced
from ultrajax._core.operator import Ultrametric
from ultrajax._core.support.traced import binary_tree
from ultrajax._core.tree import Tree
from ultrajax._device.guards import all_nan_unless, everywhere
from ultrajax._plumbing.indexing import iota, set_at
from ultrajax._plumbing.settling import settled
from ultrajax._plumbing.sharding import on_mesh


def from_linkage(Z: Any) -> Ultrametric:
    """Returns the operator of a linkage's cophenetic distances, inversions included.

    Args:
        Z: `(n - 1, 4)`, from `scipy.cluster.hierarchy.linkage`. Nodes keep SciPy's
            numbers, so `f[n + k]` is `Z[k, 2]`. Heights may be infinite, the last
            column may be left out, and `Z` may be traced.

    >>> print(uj.from_linkage([[0, 2, 1.0, 2], [1, 3, 5.0, 3]]).to_dense())
    [[0. 5. 1.]
     [5. 0. 5.]
     [1. 5. 0.]]
    """
    Z = checked_reals(Z, "Z", or_infinite=True)
    if Z.ndim != 2 or Z.shape[1] not in (3, 4):
        raise ValueError(f"Z must be a linkage, of shape (n - 1, 4) or (n - 1, 3), got {Z.shape}")
    n, heights = len(Z) + 1, Z[:, 2]
    if is_traced(Z):
        return Ultrametric(*_traced(Z))
    return Ultrametric(Tree.from_parents(_parents(Z)), np.pad(heights, (n, 0)))


def _parents(Z: np.ndarray) -> np.ndarray:
    n = len(Z) + 1
    merged, made = Z[:, :2], np.arange(n, 2 * n - 1)[:, None]
    if merged.size and (merged.min(), merged.max()) == (1, 2 * n - 2):
        raise ValueError("Z counts its clusters from 1, as MATLAB does; subtract 1 from Z[:, :2]")
    if (unknown := (merged < 0) | (merged >= made) | (merged != np.floor(merged))).any():
        row, side = np.argwhere(unknown)[0]
        raise ValueError(
            f"Z[{row}] merges cluster {merged[row, side]}, but at that row the clusters are "
            f"the integers 0..{n + row - 1}. If this is a partial tree from scikit-learn, fit it "
            "with compute_full_tree=True"
        )
    merged = merged.astype(int)
    if (uses := np.bincount(merged.ravel(), minlength=1)).max() > 1:
        rows = np.nonzero(merged == uses.argmax())[0]
        raise ValueError(f"Z merges cluster {uses.argmax()} twice, in rows {rows[0]} and {rows[1]}")
    parents = np.full(2 * n - 1, -1)
    parents[merged] = made
    return parents


@jax.jit
def _traced(Z: Array) -> tuple[Tree, Array]:
    def build(Z: Array) -> tuple[Tree, Array]:
        n, merged = len(Z) + 1, Z[:, :2].astype(np.int32)
        made = jnp.broadcast_to(n + iota(n - 1)[:, None], merged.shape)
        parents = set_at(jnp.full(2 * n - 1, -1, np.int32), merged, made)
        # If every cluster but the last has a parent, then none is merged twice.
        is_known = (merged.astype(Z.dtype) == Z[:, :2]) & (merged >= 0) & (merged < made)
        is_valid = everywhere(is_known) & everywhere(parents[:-1] >= 0) & everywhere(~jnp.isnan(Z))
        any_tree = jnp.append(n + iota(2 * n - 2) // 2, np.int32(-1))
        f = jnp.pad(Z[:, 2].astype(inexact(Z.dtype)), (n, 0))
        return binary_tree(jnp.where(is_valid, parents, any_tree)), all_nan_unless(is_valid, f, f)

    return on_mesh(build, settled(Z))
