"""Entries of the matrix: f at the lowest common ancestor, found as a range minimum."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ultrajax._device.guards import everywhere, nan_unless
from ultrajax._host.gaps import Ordering
from ultrajax._host.layout import Nodes
from ultrajax._host.levels import NONE, Levels, half_rounds
from ultrajax._plumbing.indexing import gather, iota, opaque, set_at
from ultrajax._plumbing.sharding import broadcast_spec, on_mesh


@jax.jit
def entries(levels: Levels, ordering: Ordering, f: Array, i: Array, j: Array) -> Array:
    """A[i, j] for broadcastable integer arrays. NaN where out of range."""

    def values(levels: Levels, ordering: Ordering, f: Array, i: Array, j: Array) -> Array:
        n = levels.n_leaves
        (i, i_valid), (j, j_valid) = (_counted(k, n, n) for k in jnp.broadcast_arrays(i, j))
        return nan_unless(i_valid & j_valid, gather(f, _meeting(levels, ordering, i, j)))

    return on_mesh(values, levels, ordering, f, i, j, out=broadcast_spec(i, j))


@jax.jit
def common_ancestor(levels: Levels, nodes: Nodes, ordering: Ordering, i: Array, j: Array) -> Array:
    """The lowest node at or above the nodes i and j. `n_nodes` where one is out of range."""
    return on_mesh(_common_ancestor, levels, nodes, ordering, i, j, out=broadcast_spec(i, j))


def _common_ancestor(levels: Levels, nodes: Nodes, ordering: Ordering, i: Array, j: Array) -> Array:
    """Take a leaf below each. The answer is the highest of i, j and where those two leaves meet."""
    (levels, nodes, ordering), n = opaque((levels, nodes, ordering)), levels.n_leaves
    n_nodes = len(nodes.parents)
    (i, i_valid), (j, j_valid) = (_counted(k, n, n_nodes) for k in jnp.broadcast_arrays(i, j))
    highest = jnp.zeros_like(i)
    if n_nodes > 1:
        highest = _meeting(levels, ordering, *_leaf_below(levels, nodes, jnp.stack([i, j])))
        of_inner = set_at(nodes.order, nodes.order, iota(n_nodes - n))
        place = jnp.pad(of_inner, (n, 0), constant_values=NONE)  # In the pre-order.
        for node in i, j:
            highest = jnp.where(gather(place, node) < gather(place, highest), node, highest)
    return jnp.where(i_valid & j_valid, highest, n_nodes)


def _leaf_below(levels: Levels, nodes: Nodes, node: Array) -> Array:
    """The cluster beside a fork lies below it, and is a leaf or a fork of an earlier half round."""
    n = levels.n_leaves

    def descend(_: Array, point: Array) -> Array:
        return jnp.where(point < n, point, gather(levels.parts[1], point - n))

    start = jnp.where(node < n, node, gather(nodes.point, node - n))
    return lax.fori_loop(0, len(half_rounds(n)), descend, start)


def _meeting(levels: Levels, ordering: Ordering, i: Array, j: Array) -> Array:
    """The node at which the leaves i and j meet."""
    return jnp.where(i == j, i, _node_of(levels, _highest_gap(ordering, i, j)))


def induced_gaps(levels: Levels, ordering: Ordering, rows: Array) -> tuple[Array, ...]:
    """`induced_gaps` of `_host/gaps.py`, and whether the rows are in range."""
    rows, in_range = _counted(rows, levels.n_leaves, levels.n_leaves)
    _, order = lax.sort((gather(ordering.rank, rows), iota(len(rows))), num_keys=2)
    i, j = gather(rows, order[:-1]), gather(rows, order[1:])
    keys = _highest_gap(ordering, i, j)
    origins = jnp.append(rows, jnp.where(i == j, i, _node_of(levels, keys)))
    return order, keys, origins, everywhere(in_range)


def _highest_gap(ordering: Ordering, i: Array, j: Array) -> Array:
    """The fork between two leaves, by its number in pre-order, or `NONE`. Each takes O(log n)."""
    n = len(ordering.rank)
    first, second = gather(ordering.rank, i), gather(ordering.rank, j)

    def climb(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        start, stop, highest = state
        for bound, block in (start, start), (stop, stop - 1):
            covered = (start < stop) & (bound & 1 == 1)
            highest = jnp.minimum(highest, jnp.where(covered, gather(ordering.minima, block), NONE))
        return (start + 1) >> 1, stop >> 1, highest

    span = n + jnp.minimum(first, second), n + jnp.maximum(first, second)
    *_, highest = lax.fori_loop(0, n.bit_length() + 1, climb, (*span, jnp.full_like(i, NONE)))
    return highest


@jax.jit
def dense(levels: Levels, ordering: Ordering, f: Array) -> Array:
    """The whole `(n, n)` matrix."""
    return on_mesh(_dense, levels, ordering, f)


def _dense(levels: Levels, ordering: Ordering, f: Array) -> Array:
    levels, ordering = opaque((levels, ordering))
    n = len(ordering.rank)
    rows = jnp.arange(n, dtype=jnp.int32)
    # Row a, column j: the highest gap between the leaf of rank a and a later leaf j.
    gaps = jnp.where(rows[:, None] < ordering.rank[None, :], ordering.minima[n : 2 * n, None], NONE)
    highest = gather(lax.cummin(gaps, axis=0, reverse=True), ordering.rank)
    node = gather(_node_of(levels, rows), jnp.minimum(highest, highest.T))
    return gather(f, jnp.where(rows[:, None] == rows[None, :], rows[:, None], node))


def _node_of(levels: Levels, fork: Array) -> Array:
    """The node of a fork that is given by its number in pre-order."""
    point = gather(levels.first, fork)
    above_leaf = gather(levels.leaf_parent, point)
    above_fork = gather(levels.fork_parent, point - levels.n_leaves)
    return gather(levels.node, jnp.where(point < levels.n_leaves, above_leaf, above_fork))


def _counted(index: Array, n: int, stop: int) -> tuple[Array, Array]:
    """Count a negative index from the last of the `n` leaves, and say which are in range."""
    lowest = 0 if jnp.issubdtype(index.dtype, jnp.unsignedinteger) else -n
    index = index.astype(int)
    valid = (index >= lowest) & (index < stop)
    return jnp.where(index < 0, index + n, index).astype(jnp.int32), valid
