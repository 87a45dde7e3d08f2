"""Check a parent array, and compute on it."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

# Keeps every index, padding included, inside int32.
MAX_NODES = 2**29


def parent_array(parents: ArrayLike) -> np.ndarray:
    given = np.asarray(parents)
    if given.ndim != 1 or given.size == 0:
        raise ValueError(f"parents must be a non-empty 1-D array, got shape {given.shape}")
    if given.dtype.kind not in "iuf":
        raise TypeError(f"parents must be integers, got dtype {given.dtype}")
    return given


def checked_parents(parents: ArrayLike) -> tuple[np.ndarray, int]:
    """Return `parents` as a new int32 array with -1 at the root, and the number of leaves."""
    n_nodes = len(given := parent_array(parents))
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


def fold_from_root(combine: np.ufunc, parents: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Combine `values` along the path from the root to each node, by pointer doubling."""
    folded, above = values.copy(), parents.copy()
    while (nodes := np.flatnonzero(above >= 0)).size:
        folded[nodes] = combine(folded[nodes], folded[above[nodes]])
        above[nodes] = above[above[nodes]]
    return folded


def edges_from_root(parents: np.ndarray) -> np.ndarray:
    return fold_from_root(np.add, parents, (parents >= 0).astype(np.int32))


def child_counts(parents: np.ndarray) -> np.ndarray:
    return np.bincount(parents[parents >= 0], minlength=len(parents))


def renumbered(parents: np.ndarray, origins: np.ndarray) -> np.ndarray:
    """The parents once node `origins[k]` has become node k, for a permutation `origins`."""
    number = np.full(len(parents) + 1, -1, np.int32)
    number[origins] = np.arange(len(parents))
    return number[parents[origins]]


def find_cycle(parents: np.ndarray) -> list[int]:
    """The nodes of some cycle, each followed by its parent. Empty if all lead to a root."""
    nodes = np.flatnonzero(parents >= 0)
    links = csr_array((np.ones(len(nodes), np.int8), (nodes, parents[nodes])), parents.shape * 2)
    component = connected_components(links, connection="strong")[1]
    cycle = nodes[component[nodes] == component[parents[nodes]]][:1].tolist()
    while cycle and (parent := int(parents[cycle[-1]])) != cycle[0]:
        cycle.append(parent)
    return cycle


def drop_nodes(parents: np.ndarray, keep: np.ndarray) -> np.ndarray:
    """The parents among the kept nodes, renumbered in order. The result must have one root."""
    number = np.r_[np.cumsum(keep) - 1, -1]
    return number[nearest_kept(parents, keep)[parents[keep]]]


def nearest_kept(parents: np.ndarray, keep: np.ndarray) -> np.ndarray:
    """For each node the first kept one at or above it, or -1. One more -1 ends the array."""
    nearest = np.r_[np.where(keep, np.arange(len(parents)), parents), -1]
    while not np.array_equal(further := nearest[nearest], nearest):
        nearest = further
    return nearest
