"""Flatten a tree into level-ordered arrays, by tree contraction. See docs/engine.md.

The engine sees a binary tree of n leaves and n - 1 *forks*. A node with k children
becomes k - 1 forks that share its `f`. Each level removes a fixed number of forks,
and each fork gets a *slot* in the order of its removal. The last slot is the *sink*,
which always holds zero. An array over *points* has the leaves and then the slots.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from ultrajax._host.walk import Walk

# No such slot. A scatter drops this index, and a gather clips it to the sink.
NONE = np.int32(2**30)

# A tier's width is the number of forks it starts with, divided by one of these.
_DIVISORS = (2, 4, 8, 16)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Levels:
    """The index arrays of the sweeps: NumPy when built, JAX once in a `Tree`.

    Attributes:
        leaf_parent: `(n,)`, the slot above each leaf.
        fork_parent: `(slots,)`, the slot above each fork.
        ancestor: `(slots,)`, the nearest slot above that outlives this one.
        child: `(slots,)`, the one slot below that was still there at its removal, if any.
            It may be a childless fork of the same level.
        node: `(slots,)`, the caller's node that holds the fork's `f`.
        pairs: `(2, n)`, the two points under each fork; lastly the root and `NONE`.
    """

    leaf_parent: Any
    fork_parent: Any
    ancestor: Any
    child: Any
    node: Any
    pairs: Any

    @property
    def n_leaves(self) -> int:
        return self.leaf_parent.shape[-1]

    @property
    def n_slots(self) -> int:
        return self.ancestor.shape[-1]


class Tier(NamedTuple):
    """Consecutive levels of one width, which run as one loop."""

    start: int
    n_levels: int
    width: int

    @property
    def stop(self) -> int:
        return self.start + self.n_levels * self.width


@functools.cache
def plan_tiers(n_leaves: int) -> tuple[Tier, ...]:
    """The sizes of the levels. They depend on the number of leaves alone.

    Wide levels mean few steps, but the last ones stand mostly empty. So a tier takes the
    widest levels that finish the tree within the allowance of empty slots. Failing that
    it takes the narrowest, for as long as they are sure to be full.
    """
    allowance = max(n_leaves // 6, min(n_leaves, 1024))
    tiers: list[Tier] = []
    start, left = 0, n_leaves - 1
    while left:
        for divisor in _DIVISORS:
            width = max(left // divisor, 1)
            removals = _removals(left, width)
            if len(removals) * width - left <= allowance:
                break
        else:
            removals = removals[: removals.count(width)]
        tiers.append(Tier(start, len(removals), width))
        start, left = tiers[-1].stop, left - sum(removals)
    return tuple(tiers)


def build_levels(walk: Walk) -> tuple[Levels, np.ndarray]:
    """Return the levels, and for each of the caller's nodes the point with the same leaves."""
    children, fork_node, top = _binary_tree(walk)
    n_forks = len(fork_node)
    n_leaves = n_forks + 1
    tiers = plan_tiers(n_leaves)
    n_slots = (tiers[-1].stop if tiers else 0) + 1

    # Edge 2k + side hangs from fork k. The root hangs from a spare fork, n_forks.
    edge = np.full(n_forks + n_leaves, 2 * n_forks, np.int32)
    edge[children] = np.arange(2 * n_forks, dtype=np.int32)
    parent = edge >> 1
    slot, ancestor, child = _contract(children, edge[:n_forks], tiers)

    def by_slot(values: np.ndarray) -> np.ndarray:
        spread = np.full(n_slots, NONE)
        spread[slot[:-1]] = values
        return spread

    point = np.concatenate([n_leaves + slot[:-1], np.arange(n_leaves, dtype=np.int32)])
    node_point = np.empty_like(top)
    node_point[walk.nodes] = point[top]
    levels = Levels(
        leaf_parent=slot[parent[n_forks:]],
        fork_parent=by_slot(slot[parent[:n_forks]]),
        ancestor=by_slot(slot[ancestor]),
        child=by_slot(slot[child]),
        node=by_slot(fork_node),
        pairs=np.append(point[children], np.array([point[0], NONE])).reshape(-1, 2).T.copy(),
    )
    return levels, node_point


def _removals(n_forks: int, width: int) -> list[int]:
    """How many forks each level of at most `width` is sure to remove, until none is left.

    In any tree, `_choose` finds at least half.
    """
    removals = []
    while n_forks:
        removals.append(min(width, (n_forks + 1) // 2))
        n_forks -= removals[-1]
    return removals


def _binary_tree(walk: Walk) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give every node that has a next sibling a fork, joining it to the later siblings.

    Forks are numbered in pre-order, and leaf i is `n_forks + i`. Returns the two
    children of each fork in turn, each fork's node, and what stands for each
    position of the walk.
    """
    has_fork = walk.next_sibling >= 0
    forked = np.flatnonzero(has_fork)
    leaf = walk.nodes + np.int32(len(forked))
    # The first fork or leaf at or after each position.
    marked = has_fork | walk.is_leaf
    marks = np.where(has_fork, np.cumsum(has_fork, dtype=np.int32) - 1, leaf)[marked]
    upcoming = marks[np.cumsum(marked, dtype=np.int32) - marked]
    top = np.where(walk.is_leaf, leaf, np.roll(upcoming, -1))
    children = np.stack([top[forked], upcoming[walk.next_sibling[forked]]], axis=1)
    return children.ravel(), walk.nodes[walk.parent[forked]], top


def _contract(
    children: np.ndarray, edge: np.ndarray, tiers: tuple[Tier, ...]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Remove the forks level by level. Returns each one's slot, ancestor and child (or -1)."""
    n_forks = len(edge)
    below = np.append(np.where(children < n_forks, children, -1), np.array([0, -1], np.int32))
    n_below = (below[::2] >= 0).astype(np.int8) + (below[1::2] >= 0)
    edge = edge.copy()
    slot = np.full(n_forks + 1, NONE)
    child = np.full(n_forks, -1, np.int32)
    alive = np.arange(n_forks, dtype=np.int32)
    for tier in tiers:
        for start in range(tier.start, tier.stop, tier.width):
            ends, links = _choose(n_below[alive], tier.width)
            chosen = np.concatenate([ends, links])
            slot[alive[chosen]] = np.arange(start, start + len(chosen), dtype=np.int32)

            spliced = alive[links]
            child[spliced] = heirs = np.maximum(below[2 * spliced], below[2 * spliced + 1])
            edge[heirs] = edge[spliced]
            below[edge[spliced]] = heirs

            cut = edge[alive[ends]]
            below[cut] = -1
            np.subtract.at(n_below, cut >> 1, np.int8(1))
            alive = np.delete(alive, chosen)
    return slot, edge >> 1, child


def _choose(n_below: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Pick up to `width` of the live forks: childless ones, then every second of a chain."""
    ends = np.flatnonzero(n_below == 0)[:width]
    if len(ends) == width:
        return ends, ends[:0]
    # A chain is contiguous in pre-order. Count from its lower end.
    position = np.arange(len(n_below), dtype=np.int32)
    in_chain = n_below == 1
    past_end = np.minimum.accumulate(np.where(in_chain, NONE, position)[::-1])[::-1]
    links = np.flatnonzero(in_chain & ((past_end - position) & 1 == 1))
    return ends, links[: width - len(ends)]
