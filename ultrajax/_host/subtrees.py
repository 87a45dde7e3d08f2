"""Sums along the branches of a tree, and the part of it that joins some leaves.

`order` and `sizes` are those of `any_preorder`.
"""

import numpy as np

from ultrajax._host.topology import child_counts


def depths(parents: np.ndarray, order: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Sum strictly from the root, so that a zero branch gives exactly its parent's depth."""
    sums = lengths.tolist()
    for node, parent in zip(order[1:].tolist(), parents[order[1:]].tolist()):
        sums[node] += sums[parent]
    return _finite(sums)


def heights(parents: np.ndarray, order: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The longest path from each node down to a leaf."""
    longest, upward = np.where(child_counts(parents) > 0, -np.inf, 0).tolist(), order[:0:-1]
    edges = zip(upward.tolist(), parents[upward].tolist(), lengths[upward].tolist())
    for node, parent, length in edges:
        longest[parent] = max(longest[parent], longest[node] + length)
    return _finite(longest)


def _finite(sums: list[float]) -> np.ndarray:
    if not np.isfinite(array := np.array(sums)).all():
        raise ValueError("the branch lengths overflow when added up; rescale them")
    return array


def joining(
    parents: np.ndarray, order: np.ndarray, sizes: np.ndarray, leaves: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The tree of the distinct `leaves`, in their order, and of the nodes where they meet.

    Returns its parents, the old number of each of its nodes, and for each old node the new
    one whose branch it is part of, or -1.
    """
    chosen = np.zeros(len(parents), bool)
    chosen[leaves] = True
    before = np.r_[0, np.cumsum(chosen[order])]
    on_a_path = order[before[np.arange(len(order)) + sizes] > before[:-1]]
    branching = np.bincount(parents[on_a_path[1:]], minlength=len(parents)) > 1
    origins = np.concatenate([leaves, np.flatnonzero(branching)])
    number = np.full(len(parents) + 1, -1)
    number[origins] = np.arange(len(origins))

    # In pre-order, a run of one-child nodes comes just before the node that ends it.
    kept = number[on_a_path] >= 0
    ends, run = on_a_path[kept], np.cumsum(kept) - kept
    branch_of = np.full(len(parents), -1)
    branch_of[on_a_path] = number[ends[run]]
    tops = on_a_path[np.r_[True, kept[:-1]]]
    joined = np.empty(len(origins), np.int32)
    joined[number[ends]] = number[parents[tops]]
    return joined, origins, branch_of
