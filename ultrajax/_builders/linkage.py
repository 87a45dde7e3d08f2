"""An operator from a SciPy linkage."""

from typing import Any

import numpy as np

from ultrajax._core.arrays import finite_reals
from ultrajax._core.operator import Ultrametric
from ultrajax._core.tree import Tree


def from_linkage(Z: Any) -> Ultrametric:
    """The cophenetic distances of a linkage, inversions included.

    Args:
        Z: `(n - 1, 4)`, from `scipy.cluster.hierarchy.linkage`. Nodes keep SciPy's
            numbers, so `f[n + k]` is `Z[k, 2]`.

    >>> print(uj.from_linkage([[0, 2, 1.0, 2], [1, 3, 5.0, 3]]).to_dense())
    [[0. 5. 1.]
     [5. 0. 5.]
     [1. 5. 0.]]
    """
    Z = finite_reals(Z, "Z")
    if Z.ndim != 2 or Z.shape[1] != 4:
        raise ValueError(f"Z must be a linkage, of shape (n - 1, 4), got {Z.shape}")
    n = len(Z) + 1
    merged, made = Z[:, :2], np.arange(n, 2 * n - 1)[:, None]
    if (unknown := (merged < 0) | (merged >= made) | (merged != np.floor(merged))).any():
        row, side = np.argwhere(unknown)[0]
        raise ValueError(
            f"Z[{row}] merges cluster {merged[row, side]}, but at that row the clusters are "
            f"the integers 0..{n + row - 1}"
        )
    merged = merged.astype(int)
    if (uses := np.bincount(merged.ravel(), minlength=1)).max() > 1:
        rows = np.nonzero(merged == uses.argmax())[0]
        raise ValueError(f"Z merges cluster {uses.argmax()} twice, in rows {rows[0]} and {rows[1]}")
    parents = np.full(2 * n - 1, -1)
    parents[merged] = made
    return Ultrametric(Tree.from_parents(parents), np.append(np.zeros(n, Z.dtype), Z[:, 2]))
