"""A tree as an order of the leaves and the *gaps* between neighbours in it.

The lowest common ancestor of two leaves is the highest gap between them, so a range
minimum finds it, and any list of gaps defines a binary tree.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ultrajax._host.preorder import Preorder, inverse_permutation
from ultrajax._host.pytrees import pytree


@pytree
@dataclass(frozen=True, eq=False)
class Ordering:
    """The index arrays that locate entries: NumPy when built, JAX once in a `Tree`.

    Attributes:
        rank: `(n,)`, each leaf's position among the leaves in pre-order.
        minima: `(2n,)`, a segment tree. `minima[n + k]` is the pre-order number of the
            fork in the gap after rank k, and `minima[k]` the smaller of entries 2k, 2k + 1.
            A wide tree's bundles are packed after these; see `layout.unpacked_bundles`.
    """

    rank: Any
    minima: Any


def build_ordering(preorder: Preorder) -> Ordering:
    at_leaf, forked = preorder.is_leaf.nonzero()[0], (preorder.next_sibling >= 0).nonzero()[0]
    leaves = preorder.nodes[at_leaf]
    stop = len(leaves)
    minima = np.zeros(2 * stop, np.int32)
    fork_before = np.empty_like(preorder.nodes)
    fork_before[preorder.next_sibling[forked]] = np.arange(len(forked), dtype=np.int32)
    minima[stop:-1] = fork_before[at_leaf[:-1] + 1]
    while stop > 1:
        start = (stop + 1) // 2
        halves = minima[2 * start : 2 * stop]
        minima[start:stop] = np.minimum(halves[::2], halves[1::2])
        stop = start
    return Ordering(inverse_permutation(leaves), minima)


def parents_from_gaps(order: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """The binary tree in which node n + k is gap k, and smaller gaps are higher.

    Of equal gaps the first is highest, as in the paper's Algorithm 1.
    """
    n = len(order)
    rank = np.r_[inverse_permutation(np.argsort(gaps, kind="stable")), -1]
    left, right = bounding_gaps(rank[:-1])
    # A leaf or a gap hangs from the lower of the two gaps that bound it.
    left = np.concatenate([np.arange(-1, n - 1), left])
    right = np.concatenate([np.arange(n), right])
    above = np.where(rank[left] >= rank[right], left, right)
    parents = np.where(above < 0, -1, n + above)
    parents[order] = parents[:n].copy()
    return parents


def bounding_gaps(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each key the nearest smaller one to its left (or -1), and right (or `len(keys)`)."""
    return _nearest_smaller_before(keys), len(keys) - 1 - _nearest_smaller_before(keys[::-1])[::-1]


def induced_gaps(ordering: Ordering, fork_nodes: np.ndarray, rows: np.ndarray) -> tuple:
    """The binary tree that joins the leaves `rows`: its order and gaps, and each node's origin.

    `fork_nodes` is the node of each fork, in pre-order.
    """
    n, order = len(ordering.rank), np.argsort(ordering.rank[rows], kind="stable")
    rank = ordering.rank[rows[order]]
    keys = np.minimum.reduceat(ordering.minima[n : 2 * n], rank)[:-1]
    # Copies of one leaf meet at that leaf, below every real gap.
    repeated = rank[:-1] == rank[1:]
    origins = np.where(repeated, rows[order[:-1]], fork_nodes[keys])
    keys[repeated] = len(fork_nodes)
    return order, keys, np.concatenate([rows, origins])


def _nearest_smaller_before(keys: np.ndarray) -> np.ndarray:
    """Climb a pyramid of minima to the first block that holds a smaller key, then descend it."""
    pyramid = [keys]
    while len(row := pyramid[-1]) > 1:
        pyramid.append(np.minimum(row[:-1:2], row[1::2]))
    nearest = np.full(len(keys), -1)
    seeking = np.arange(len(keys))
    for height, row in enumerate(pyramid):
        block = seeking >> height
        hit = (block & 1).astype(bool)
        hit[hit] = row[block[hit] - 1] < keys[seeking[hit]]
        found, block, seeking = seeking[hit], block[hit] - 1, seeking[~hit]
        limit = keys[found]
        for lower in reversed(pyramid[:height]):
            block = 2 * block + (lower[2 * block + 1] < limit)
        nearest[found] = block
    return nearest
