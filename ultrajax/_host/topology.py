"""Check a parent array, and walk the tree it describes."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array
from scipy.sparse.csgraph import depth_first_order

# Keeps every index, padding included, inside int32.
MAX_NODES = 2**29


class Walk(NamedTuple):
    """A tree in pre-order, with siblings sorted by their smallest leaf.

    Every array has one entry per node, in the order of the walk. `parent` and
    `next_sibling` are positions in the walk, or -1.
    """

    nodes: np.ndarray
    parent: np.ndarray
    next_sibling: np.ndarray
    is_leaf: np.ndarray


def checked_parents(parents: ArrayLike) -> tuple[np.ndarray, int]:
    """Return `parents` as a new int32 array with -1 at the root, and the number of leaves."""
    given = np.asarray(parents)
    if given.ndim != 1 or given.size == 0:
        raise ValueError(f"parents must be a non-empty 1-D array, got shape {given.shape}")
    if given.dtype.kind not in "iuf":
        raise TypeError(f"parents must be integers, got dtype {given.dtype}")
    n_nodes = len(given)
    if n_nodes > MAX_NODES:
        raise ValueError(f"a tree has at most {MAX_NODES:,} nodes, got {n_nodes:,}")
    if given.dtype.kind == "f" and (fractions := np.flatnonzero(given != np.floor(given))).size:
        node = fractions[0]
        raise ValueError(f"parents must be integers, but parents[{node}] is {given[node]}")
    if (outside := np.flatnonzero((given < -1) | (given >= n_nodes))).size:
        raise ValueError(
            f"parents[{outside[0]}] = {given[outside[0]]} is out of range: nodes are "
            f"0..{n_nodes - 1}, and the root's parent is -1 or itself"
        )

    checked = given.astype(np.int32)
    roots = np.flatnonzero((checked == -1) | (checked == np.arange(n_nodes, dtype=np.int32)))
    if roots.size == 0:
        raise ValueError(
            "parents has no root, so it holds a cycle: give the root the parent -1 or itself"
        )
    if roots.size > 1:
        raise ValueError(
            f"parents has {roots.size} roots, among them nodes {roots[0]} and {roots[1]}; "
            "join them under one new node"
        )
    checked[roots[0]] = -1

    is_inner = np.zeros(n_nodes + 1, bool)
    is_inner[checked] = True
    n_leaves = n_nodes - np.count_nonzero(is_inner[:-1])
    if is_inner[:n_leaves].any():
        inner, leaf = np.argmax(is_inner), n_leaves + np.argmin(is_inner[n_leaves:])
        raise ValueError(
            f"the leaves must come first, as nodes 0..{n_leaves - 1}, but node {inner} has "
            f"children and node {leaf} has none; renumber the nodes"
        )
    return checked, int(n_leaves)


def walk_tree(parents: np.ndarray, n_leaves: int) -> Walk:
    """Walk the tree of `checked_parents` in O(n), whatever its depth. Raises on a cycle."""
    n_nodes = len(parents)
    found = _by_smallest_leaf(parents, n_leaves)
    _require_all_nodes(found, n_nodes)

    # From here on nodes are numbered as found, so that siblings ascend.
    number = np.append(inverse_permutation(found), np.int32(n_nodes))
    parent = number[parents[found]]
    everyone = np.arange(n_nodes, dtype=np.int32)
    families = csr_array((np.ones(n_nodes, np.int8), (parent, everyone)), (n_nodes + 1, n_nodes))
    children, starts = families.indices, families.indptr
    is_leaf = found < n_leaves
    first_child = np.where(is_leaf, everyone, children[starts[:-2]])
    following = np.append(children[1:], children[-1])
    last = starts[1:][np.append(~is_leaf, True)] - 1
    following[last] = children[last]
    next_sibling = np.empty_like(everyone)
    next_sibling[children] = following

    order = _depth_first(first_child, next_sibling, start=children[-1])
    nodes = found[order]
    _require_all_nodes(nodes, n_nodes)
    position = np.append(inverse_permutation(order), np.int32(-1))
    sibling = position[next_sibling[order]]
    sibling[sibling == everyone] = -1
    return Walk(nodes, position[parent[order]], sibling, nodes < n_leaves)


def inverse_permutation(order: np.ndarray) -> np.ndarray:
    position = np.empty(len(order), np.int32)
    position[order] = np.arange(len(order), dtype=np.int32)
    return position


def fold_from_root(combine: np.ufunc, parents: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Combine `values` along the path from the root to each node, by pointer doubling."""
    folded, above = values.copy(), parents.copy()
    while (nodes := np.flatnonzero(above >= 0)).size:
        folded[nodes] = combine(folded[nodes], folded[above[nodes]])
        above[nodes] = above[above[nodes]]
    return folded


def child_counts(parents: np.ndarray) -> np.ndarray:
    return np.bincount(parents[parents >= 0], minlength=len(parents))


def drop_nodes(parents: np.ndarray, keep: np.ndarray) -> np.ndarray:
    """The parents among the kept nodes, renumbered in order. The result must have one root."""
    nearest = np.where(keep, np.arange(len(parents)), parents)
    nearest = np.append(nearest, -1)
    while not np.array_equal(further := nearest[nearest], nearest):
        nearest = further
    renumbered = np.append(np.cumsum(keep) - 1, -1)
    return renumbered[nearest[parents[keep]]]


def _by_smallest_leaf(parents: np.ndarray, n_leaves: int) -> np.ndarray:
    """List the nodes met by climbing from leaf 0, then from leaf 1, and so on."""
    last = len(parents) - 1
    # Numbering backwards puts each parent before the next leaf, as `_depth_first` needs.
    everyone = np.arange(len(parents), dtype=np.int32)
    upward = np.where(parents[::-1] < 0, everyone, last - parents[::-1])
    next_leaf = everyone - (everyone > last - n_leaves + 1)
    return last - _depth_first(upward, next_leaf, start=last)


def _depth_first(first: np.ndarray, second: np.ndarray, start: int) -> np.ndarray:
    """Search a graph with two links per node; a node links to itself for "none".

    Two links, because SciPy rescans a node's links on every return to it, which is
    quadratic on a star. `first` must be the smaller, in case SciPy sorts them.
    """
    size = len(first)
    links = np.stack([first, second], axis=1).ravel()
    starts = np.arange(0, 2 * size + 1, 2, dtype=np.int32)
    graph = csr_array((np.ones(2 * size), links, starts), shape=(size, size))
    return depth_first_order(graph, start, return_predecessors=False)


def _require_all_nodes(reached: np.ndarray, n_nodes: int) -> None:
    if len(reached) < n_nodes:
        node = np.setdiff1d(np.arange(n_nodes), reached)[0]
        raise ValueError(f"parents holds a cycle: node {node} never leads to the root")
