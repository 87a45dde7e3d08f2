"""Flatten a tree into level-ordered arrays, by tree contraction. See docs/engine.md.

The engine sees a binary tree of n leaves and n - 1 *forks*. A node with k children
becomes k - 1 forks that share its `f`. Each *round* removes half of the forks, and each
fork gets a *slot* in the order of its removal. The last of the n slots is the *sink*,
which stands for no fork. An array over *points* has the n leaves and then the n slots.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ultrajax._host.preorder import SMALL, Preorder
from ultrajax._host.pytrees import pytree

# No such slot or point. A scatter drops this index, and a gather clips it to the sink.
NONE = np.int32(2**30)


@pytree
@dataclass(frozen=True, eq=False)
class Levels:
    """The index arrays of the sweeps: NumPy when built, JAX once in a `Tree`.

    Removing a fork joins it and three *clusters* into one. A cluster is a leaf, or all
    that the removal of a fork joined, and is named by that point.

    Attributes:
        parts: `(3, n)`, the clusters above a fork, beside its path and below it, if any.
        sibling: `(2n,)`, the other point under the same fork. The root and the sink pair up.
        first: `(n,)`, the first point under each fork, in pre-order; lastly the root.
        leaf_parent: `(n,)`, the slot above each leaf.
        fork_parent: `(n,)`, the slot above each fork.
        ancestor: `(n,)`, the nearest slot above that outlives this one's round.
        child: `(n,)`, the one slot below that was there when the round began, if any.
        node: `(n,)`, the caller's node that holds the fork's `f`.
        by_node: `(n,)`, the slots, sorted by `node`.
    """

    # First, since its rank makes a checkpoint of the earlier layout fail to load.
    parts: Any
    sibling: Any
    first: Any
    leaf_parent: Any
    fork_parent: Any
    ancestor: Any
    child: Any
    node: Any
    by_node: Any

    @property
    def n_leaves(self) -> int:
        return self.leaf_parent.shape[-1]


class Span(NamedTuple):
    """Consecutive slots."""

    start: int
    stop: int

    @property
    def size(self) -> int:
        return self.stop - self.start

    def of(self, values: Any) -> Any:
        return values[self.start : self.stop]


@functools.cache
def rounds(n_leaves: int) -> tuple[Span, ...]:
    """The slots of each round. They depend on the number of leaves alone."""
    spans, start, left = [], 0, n_leaves - 1
    while left:
        spans.append(Span(start, start + (left + 1) // 2))
        start, left = spans[-1].stop, left // 2
    return tuple(spans)


@functools.cache
def half_rounds(n_leaves: int) -> tuple[Span, ...]:
    """Spans within which no fork's cluster is a part of another's."""
    halves = []
    for start, stop in rounds(n_leaves):
        middle = (start + stop) // 2
        halves += [Span(start, middle), Span(middle, stop)]
    return tuple(half for half in halves if half.size)


def build_levels(preorder: Preorder) -> tuple[Levels, np.ndarray]:
    """Return the levels, and for each position of the pre-order the point with the same leaves."""
    children, fork_node, top = _binary_tree(preorder)
    n_forks = len(fork_node)
    n = n_forks + 1

    # Port 2k + side hangs from fork k. The root hangs from a spare fork, n_forks.
    port = np.full(n_forks + n, 2 * n_forks, np.int32)
    port[children] = np.arange(2 * n_forks, dtype=np.int32)
    # NumPy converts other indices at every use, which only a large tree's traffic repays.
    index = np.intp if n < SMALL else np.int32
    removed, ancestor, child, parts = _contract(children, port[:n_forks].astype(index))

    slot = np.full(n, NONE)
    slot[removed] = np.arange(n_forks, dtype=np.int32)
    parent = slot[port >> 1]
    point = np.concatenate([n + slot[:-1], np.arange(n, dtype=np.int32)])
    pairs, sibling = np.empty((2, 2 * n), np.int32)
    pairs[:-2], pairs[-2:] = point[children], (point[0], 2 * n - 1)
    first, second = pairs[::2], pairs[1::2]
    sibling[first], sibling[second] = second, first
    fork_parent, node = np.full((2, n), NONE)
    fork_parent[:-1], node[:-1] = parent[removed], fork_node[removed]
    by_node = np.argsort(node).astype(np.int32)
    links = parent[n_forks:], fork_parent, slot[ancestor], slot[child]
    return Levels(parts, sibling, first.copy(), *links, node, by_node), point[top]


def _binary_tree(preorder: Preorder) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give every node that has a next sibling a fork, joining it to the later siblings.

    Forks are numbered in pre-order, and leaf i is `n_forks + i`. Returns the two children of each
    fork in turn, each fork's node, and what stands for each position of the pre-order.
    """
    has_fork = preorder.next_sibling >= 0
    forked = has_fork.nonzero()[0]
    leaf = preorder.nodes + np.int32(len(forked))
    # The first fork or leaf at or after each position.
    marked = has_fork | preorder.is_leaf
    marks = np.where(has_fork, has_fork.cumsum(dtype=np.int32) - 1, leaf)[marked]
    upcoming = marks[marked.cumsum(dtype=np.int32) - marked]
    top = leaf
    np.copyto(top[:-1], upcoming[1:], where=~preorder.is_leaf[:-1])
    children = np.empty(2 * len(forked), np.int32)
    children[::2], children[1::2] = top[forked], upcoming[preorder.next_sibling[forked]]
    return children, preorder.nodes[preorder.parent[forked]], top


def _contract(children: np.ndarray, port: np.ndarray) -> tuple[np.ndarray, ...]:
    """Remove the forks round by round. Returns, by slot: the fork, its ancestor, its child
    (or -1) and its parts."""
    n_forks = len(port)
    n = n_forks + 1
    # At each port: the cluster that hangs there, and the live fork below that.
    cluster, below = np.full(2 * n, NONE), np.full(2 * n, -1, port.dtype)
    is_leaf = children >= n_forks
    np.subtract(children, n_forks, out=cluster[:-2], where=is_leaf)
    np.copyto(below[:-2], children, where=~is_leaf)
    below_left, below_right = below[::2], below[1::2]
    removed, ancestor, child = np.full((3, n), -1, np.int32)
    parts = np.full((3, n), NONE)
    alive, points = np.arange(n_forks, dtype=port.dtype), np.arange(n, 2 * n, dtype=np.int32)

    def remove(forks: np.ndarray, start: int) -> None:
        slots, up = slice(start, start + len(forks)), port[forks]
        down = forks + forks + (below_left[forks] < 0)
        parts[:, slots] = cluster[up], cluster[down ^ 1], cluster[down]
        cluster[up], below[up], removed[slots] = points[slots], below[down], forks

    for start, stop in rounds(n):
        left, right = below_left[alive], below_right[alive]
        ends, links = _choose(left, right, stop - start)
        remove(alive[ends], start)
        if (middle := start + len(ends)) < stop:
            remove(forks := alive[links], middle)
            heirs = np.maximum(left[links], right[links])
            child[middle:stop], port[heirs] = heirs, port[forks]
        ancestor[start:stop] = port[removed[start:stop]] >> 1
        alive[ends] = alive[links] = -1
        alive = alive[alive >= 0]
    return removed[:-1], ancestor, child, parts


def _choose(left: np.ndarray, right: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Pick `size` live forks: childless *ends*, then every second *link* of each chain.

    In any tree these are at least half. An end may go together with the link above it.
    Such ends come first and their links last, so the middle of the round parts them.
    """
    is_end = (left & right) < 0
    ends = is_end.nonzero()[0][:size]
    if len(ends) == size:
        return ends, ends[:0]
    # A chain is contiguous in pre-order. Count from its lower end.
    position, in_chain = np.arange(len(left), dtype=np.int32), (left ^ right) < 0
    past_end = np.minimum.accumulate(np.where(in_chain, NONE, position)[::-1])[::-1]
    links = ((past_end - position) & 1).nonzero()[0][: size - len(ends)]
    on_end = is_end[links + 1]
    last = links[on_end]
    is_end[last + 1] = False
    return np.concatenate([last + 1, is_end.nonzero()[0]]), np.concatenate([links[~on_end], last])
