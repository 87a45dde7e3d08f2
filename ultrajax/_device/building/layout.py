"""A binary tree's arrays from its parents, as in `_host/layout.py` and `_host/levels.py`."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ultrajax._device.building.contract import contract
from ultrajax._host.gaps import Ordering
from ultrajax._host.layout import Layout, Nodes
from ultrajax._host.levels import NONE, Levels
from ultrajax._plumbing.indexing import add_at, gather, gather_or, iota, min_at, set_at
from ultrajax._plumbing.schedules import repeated


def build_layout(parents: Array) -> Layout:
    """`parents` is `(2n - 1,)`, with -1 at the root. Fork k is the k-th inner node in pre-order."""
    n, n_forks = (len(parents) + 1) // 2, len(parents) // 2
    above = jnp.where(parents < 0, NONE, parents - n)
    is_second, forks_before, leaves_before = _preorder(above)
    fork = forks_before[n:]

    # Port 2k + side hangs from fork k. The root hangs from a spare fork, n_forks.
    port = 2 * gather_or(n_forks, fork, above) + is_second
    order = set_at(fork, fork, iota(n_forks))
    slot, links = contract(port[:n], gather(port[n:], order))

    point = jnp.append(iota(n), n + gather(slot, fork))
    pairs = set_at(jnp.full_like(port, 2 * n - 1, shape=2 * n), port, point)
    sibling = jnp.append(port ^ 1, np.int32(2 * n_forks))
    parent, by_node = gather(slot, port >> 1), jnp.append(point[n:] - n, np.int32(n_forks))
    node = set_at(jnp.full_like(slot, NONE), by_node[:-1], n + iota(n_forks))
    sibling = gather(pairs, jnp.append(sibling[:n], gather(sibling, node)))
    levels = Levels(
        sibling=sibling,
        first=pairs[::2],
        leaf_parent=parent[:n],
        fork_parent=gather_or(NONE, parent, node),
        node=node,
        by_node=by_node,
        **links,
    )
    # A fork is in the gap before its second child.
    gaps = set_at(jnp.zeros_like(slot), jnp.where(is_second, leaves_before - 1, NONE), port >> 1)
    return levels, Nodes(parents, point[n:], order), Ordering(leaves_before[:n], _minima(gaps))


def _preorder(above: Array) -> tuple[Array, Array, Array]:
    """For each node: whether it is a second child, and how many forks and leaves come before it.

    `above` is its parent among the inner nodes. Siblings go by their smallest leaf. Both passes
    double pointers: after k turns, a node's `jump` is 2^k edges above it.
    """
    n = (len(above) + 1) // 2
    turns, none = (n - 2).bit_length(), jnp.full_like(above[n:], NONE)

    def up(jump: Array, size: Array, least: Array) -> tuple[Array, ...]:
        return gather_or(NONE, jump, jump), add_at(size, jump, size), min_at(least, jump, least)

    def down(jump: Array, sums: Array) -> tuple[Array, ...]:
        return gather_or(NONE, jump, jump), sums + gather_or(0, sums, jump)

    def is_done(jump: Array, *_: Array) -> Array:
        return jnp.min(jump) == NONE

    # Below each inner node: the number of forks, which is one less than of leaves.
    of_own_leaves = min_at(none, above[:n], iota(n))
    _, size, least = repeated(turns, up, is_done, above[n:], jnp.ones_like(none), of_own_leaves)
    is_second = (jnp.append(iota(n), least) != gather(least, above)) & (above != NONE)

    # A first child follows its parent. A second follows its parent and all of its sibling.
    of_sibling = gather(size, above) - jnp.pad(size, (n, 0))
    steps = jnp.stack([jnp.where(is_second, of_sibling, first) for first in (1, 0)], axis=1)
    steps = jnp.where((above == NONE)[:, None], 0, steps)
    _, of_inner = repeated(turns, down, is_done, above[n:], steps[n:])
    before = jnp.concatenate([steps[:n] + gather(of_inner, above[:n]), of_inner])
    return is_second.astype(np.int32), before[:, 0], before[:, 1]


def _minima(gaps: Array) -> Array:
    """The segment tree of `Ordering`. Each turn finishes one more of its levels."""

    def finish(_: Array, minima: Array) -> Array:
        return jnp.append(jnp.minimum(minima[::2], minima[1::2]).at[0].set(0), gaps)

    return lax.fori_loop(0, (len(gaps) - 1).bit_length(), finish, jnp.append(gaps, gaps))
