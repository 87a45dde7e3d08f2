"""An operator from a SciPy linkage."""

from typing import Any

import numpy as np

from ultrajax._arguments.arrays import checked_reals, finite_reals, is_traced
from ultrajax._builders.precision import warn_of_wide_span
from ultrajax._core.operator import Ultrametric
from ultrajax._core.support.callbacks import build_traced, joined
from ultrajax._core.tree import Tree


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
        return Ultrametric(*build_traced(_merges, n, (), (Z,), joined(0, heights))[:2])
    A = Ultrametric(Tree.from_parents(_merges(Z)[0]), np.append(np.zeros(n, Z.dtype), heights))
    warn_of_wide_span(heights, A.dtype)
    return A


def _merges(Z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The parents, and each node's place among zero and then the heights."""
    finite_reals(Z, "Z", or_infinite=True)
    n = len(Z) + 1
    merged, made = Z[:, :2], np.arange(n, 2 * n - 1)[:, None]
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
    return parents, np.maximum(np.arange(1 - n, n), 0)
