"""Bundle a wide tree's leaves, so that the sweeps' work follows the number of inner nodes.

A *bundle* is up to `CAPACITY` leaves of one parent. Bundle u is the first of inner node u, even
if that has no leaf. The further ones follow, and the root takes all that are left over. So the
bundles' own tree has the caller's inner nodes, and each of them has a point to itself.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ultrajax._host.levels import NONE, Levels, build_levels
from ultrajax._host.preorder import grouped, sorted_preorder
from ultrajax._host.pytrees import pytree

# It bounds a scatter's fan-in, and the drift of a float32 sum to about 1e-6.
CAPACITY = 64
_FEWEST_LEAVES = 128


@pytree
@dataclass(frozen=True, eq=False)
class Bundles:
    """The index arrays of m bundles. Inner nodes are counted from 0 here.

    Attributes:
        levels: of the bundles' tree. Its `node` holds the caller's nodes.
        of_leaf: `(n,)`, each leaf's bundle.
        owner, eldest: `(m - n_inner,)`, the inner node of each further bundle, and the first
            further bundle of that node, counted from 0.
        point: `(n_inner,)`, each inner node's point in `levels`.
        node, by_node: `(m,)`, the caller's node that holds a bundle's `f`, and their order.
    """

    levels: Levels
    of_leaf: Any
    owner: Any
    eldest: Any
    point: Any
    node: Any
    by_node: Any


def n_bundles(n_leaves: int, n_nodes: int) -> int:
    """0 for a tree of a size at which bundles do not pay. It is part of the stored layout."""
    m = n_nodes - n_leaves + n_leaves // CAPACITY
    return m if n_leaves >= _FEWEST_LEAVES and 5 * m <= 4 * n_leaves else 0


def build_bundles(parents: np.ndarray, n: int, holder: np.ndarray) -> Bundles:
    """`holder` is the node whose `f` stands for each inner one: itself, unless it has one child."""
    n_inner, above = len(holder), np.where(parents < 0, -1, parents - n)
    leaves, starts = grouped(above[:n], n_inner)
    n_further = np.maximum(np.diff(starts) - 1, 0) // CAPACITY
    n_further[np.argmin(above[n:])] += n // CAPACITY - n_further.sum()
    owner = np.repeat(np.arange(n_inner, dtype=np.int32), n_further)

    family = above[leaves]
    turn = (np.arange(n) - starts[family]) // CAPACITY
    before = n_inner - 1 + np.cumsum(n_further) - n_further
    of_leaf = np.empty(n, np.int32)
    of_leaf[leaves] = np.where(turn == 0, family, before[family] + turn)

    levels, point = with_own_leaves(above[n:], owner)
    node, of_fork = np.append(holder, holder[owner]), np.append(holder[levels.node[:-1]], NONE)
    levels = replace(levels, node=of_fork, by_node=np.argsort(of_fork).astype(np.int32))
    eldest, by_node = owner.searchsorted(owner).astype(np.int32), np.argsort(node).astype(np.int32)
    return Bundles(levels, of_leaf, owner, eldest, point, node, by_node)


def with_own_leaves(parents: np.ndarray, owner: np.ndarray) -> tuple[Levels, np.ndarray]:
    """Hang leaf u from each node u, and further leaves from their `owner`.

    Returns that tree's levels and each node's point. A node's forks form a heap, and not a
    chain, so that a wide tree stays shallow.
    """
    size = len(parents)
    m, below_root = size + len(owner), np.flatnonzero(parents >= 0)
    family = np.concatenate([np.arange(size), owner, parents[below_root]])
    members, starts = grouped(family, size)
    n_forks = np.diff(starts) - 1
    first_fork = m + np.cumsum(n_forks) - n_forks
    top = np.where(n_forks > 0, first_fork, np.arange(size))

    # In a heap, place p hangs from place (p - 1) // 2. The forks come first, then the members.
    of_fork, binary = np.repeat(np.arange(size), n_forks), np.empty(2 * m - 1, np.int32)
    place = np.arange(m, 2 * m - 1) - first_fork[of_fork]
    binary[m:] = first_fork[of_fork] + (place - 1) // 2
    family, member = family[members], np.append(np.arange(m), top[below_root])[members]
    place = n_forks[family] + np.arange(len(members)) - starts[family]
    # A node's only member is its top, and hangs where the node does.
    binary[member[place > 0]] = (first_fork[family] + (place - 1) // 2)[place > 0]
    binary[top[parents < 0]] = -1

    preorder = sorted_preorder(binary, m)
    levels, points = build_levels(preorder)
    point = np.empty_like(points)
    point[preorder.nodes] = points
    node = np.append(of_fork[levels.node[:-1] - m], NONE).astype(np.int32)
    return replace(levels, node=node), point[top]
