"""Put a tree in pre-order with whole-array operations, however deep or wide it is."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

# The tour is cut into stretches of about this length, which are followed side by side.
_STRETCH = 32
# Below this size, the fixed costs of the fast methods outweigh their gain.
SMALL = 4096


class Preorder(NamedTuple):
    """A tree in pre-order, with siblings sorted by their smallest leaf.

    Every array has one entry per node, in the order of the pre-order. `parent` and
    `next_sibling` are positions in the pre-order, or -1.
    """

    nodes: np.ndarray
    parent: np.ndarray
    next_sibling: np.ndarray
    is_leaf: np.ndarray


def sorted_preorder(parents: np.ndarray, n_leaves: int) -> Preorder:
    """For the result of `checked_parents`. Raises on a cycle."""
    # In any pre-order a subtree is a range, which gives its smallest leaf.
    nodes, size = any_preorder(parents, n_leaves)
    parent = inverse_permutation(nodes)[parents[nodes]]
    parent[0] = -1
    by_family = (parent.astype(int) * n_leaves + range_minima(nodes, size)).argsort()

    # A node comes one place after its parent, plus the sizes of its earlier siblings.
    family, sizes = parent[by_family], size[by_family]
    between = np.ones(len(nodes) + 1, bool)
    between[1:-1] = family[1:] != family[:-1]
    is_eldest, is_youngest = between[:-1], between[1:]
    before = sizes.cumsum() - sizes
    offset = np.empty(len(nodes))
    offset[by_family] = before - np.maximum.accumulate(before * is_eldest) + 1
    ended = np.bincount(np.arange(len(nodes)) + size, offset)[:-1]
    position = (offset - ended).cumsum().astype(np.int32) - 1

    next_sibling = position + size
    next_sibling[by_family[is_youngest]] = -1
    order = inverse_permutation(position)
    nodes, parent = nodes[order], position[parent[order]]
    parent[0] = -1
    return Preorder(nodes, parent, next_sibling[order], nodes < n_leaves)


def inverse_permutation(order: np.ndarray) -> np.ndarray:
    position = np.empty(len(order), np.int32)
    position[order] = np.arange(len(order), dtype=np.int32)
    return position


def any_preorder(parents: np.ndarray, n_leaves: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes in some pre-order, and the sizes of their subtrees, from an Euler tour.

    The tour enters node u at event u. It leaves an inner node at event u + n_inner, and
    a leaf at once.
    """
    n_nodes = len(parents)
    n_inner = n_nodes - n_leaves
    everyone = np.arange(n_nodes, dtype=np.int32)
    family = np.where(parents < 0, n_inner, parents - n_leaves)
    children, starts = grouped(family, n_inner + 1)
    root = children[-1]
    after_child = np.concatenate([children[1:], children[:1]])
    after_child[starts[1:-1] - 1] = everyone[n_leaves:] + n_inner
    after_child[-1] = root
    following = np.empty(n_nodes + n_inner, np.int32)
    following[n_leaves:n_nodes] = children[starts[:-2]]
    following[children + np.int32(n_inner) * (children >= n_leaves)] = after_child

    tour = _follow(following, root)
    enters = tour < n_nodes
    nodes = tour[enters]
    if len(nodes) < n_nodes:
        stray = np.setdiff1d(everyone, nodes)[0]
        raise ValueError(f"parents holds a cycle: node {stray} never leads to the root")
    leaving = (~enters).nonzero()[0]
    stops = np.zeros(n_nodes, np.int32)
    stops[tour[leaving] - n_inner] = leaving - np.arange(n_inner)
    return nodes, np.maximum(stops[nodes] - everyone, 1)


def grouped(keys: np.ndarray, n_keys: int) -> tuple[np.ndarray, np.ndarray]:
    """The positions in stable order of their keys, and where each key's run starts."""
    if len(keys) < SMALL:
        order = keys.argsort(kind="stable")
        return order, keys[order].searchsorted(np.arange(n_keys + 1))
    # Building a sparse matrix is a counting sort.
    entries = np.ones(len(keys), np.int8), (keys, np.arange(len(keys), dtype=np.int32))
    matrix = csr_array(entries, (n_keys, len(keys)))
    return matrix.indices, matrix.indptr


def _follow(following: np.ndarray, head: int) -> np.ndarray:
    """The cycle through `head` of the permutation `following`: list ranking."""
    if len(following) < SMALL:
        return _follow_one_by_one(following, head)
    # Random cuts keep every stretch short, whatever the numbering. They do not affect the result.
    is_cut = np.random.default_rng(0).integers(_STRETCH, size=len(following), dtype=np.uint8) == 0
    is_cut[head] = True
    cuts = np.flatnonzero(is_cut)
    ends, lengths = np.empty_like(cuts), np.empty_like(cuts)
    steps, at, stretch = [], cuts, np.arange(len(cuts))
    while at.size:
        steps.append((at, stretch))
        at = following[at]
        done = is_cut[at]
        ends[stretch[done]], lengths[stretch[done]] = at[done], len(steps)
        at, stretch = at[~done], stretch[~done]

    ordered = _follow_one_by_one(np.searchsorted(cuts, ends), int(np.searchsorted(cuts, head)))
    total = lengths[ordered].sum()
    # Stretches of other cycles land past the end.
    starts = np.full(len(cuts), total)
    starts[ordered] = np.cumsum(lengths[ordered]) - lengths[ordered]
    cycle = np.empty(total + len(steps), np.int32)
    for step, (at, stretch) in enumerate(steps):
        cycle[starts[stretch] + step] = at
    return cycle[:total]


def _follow_one_by_one(following: np.ndarray, head: int) -> np.ndarray:
    successor, cycle = following.tolist(), [link := int(head)]
    while (link := successor[link]) != cycle[0]:
        cycle.append(link)
    return np.array(cycle, np.int32)


def range_minima(values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The least of `values[k : k + sizes[k]]` for each k, from windows of doubling width."""
    minima, window, width = values.copy(), values, 1
    ranges = (sizes > 1).nonzero()[0]
    while ranges.size:
        window, width = np.minimum(window[:-width], window[width:]), 2 * width
        covered = sizes[ranges] < 2 * width
        done, ranges = ranges[covered], ranges[~covered]
        minima[done] = np.minimum(window[done], window[done + sizes[done] - width])
    return minima
