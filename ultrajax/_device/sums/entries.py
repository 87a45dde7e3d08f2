"""Entries of the matrix: f at the lowest common ancestor, found as a range minimum."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from ultrajax._device.guards import nan_unless
from ultrajax._host.gaps import Ordering
from ultrajax._host.levels import NONE, Levels
from ultrajax._plumbing.indexing import gather, opaque
from ultrajax._plumbing.sharding import broadcast_spec, on_mesh


@jax.jit
def entries(levels: Levels, ordering: Ordering, f: Array, i: Array, j: Array) -> Array:
    """A[i, j] for broadcastable integer arrays. NaN where out of range."""

    def values(levels: Levels, ordering: Ordering, f: Array, i: Array, j: Array) -> Array:
        node = _meeting(len(f), levels, ordering, i, j)
        return gather(f, node) * nan_unless(node < len(f), f.dtype)

    return on_mesh(values, levels, ordering, f, i, j, out=broadcast_spec(i, j))


@partial(jax.jit, static_argnums=2)
def common_ancestor(levels: Levels, ordering: Ordering, n_nodes: int, i: Array, j: Array) -> Array:
    """The node at which rows i and j meet, in O(log n) each. `n_nodes` where out of range."""
    return on_mesh(partial(_meeting, n_nodes), levels, ordering, i, j, out=broadcast_spec(i, j))


def _meeting(n_nodes: int, levels: Levels, ordering: Ordering, i: Array, j: Array) -> Array:
    n = len(ordering.rank)
    (i, i_valid), (j, j_valid) = (_as_row(index, n) for index in jnp.broadcast_arrays(i, j))
    first, second = gather(ordering.rank, i), gather(ordering.rank, j)

    def climb(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        start, stop, highest = state
        for bound, block in (start, start), (stop, stop - 1):
            covered = (start < stop) & (bound & 1 == 1)
            highest = jnp.minimum(highest, jnp.where(covered, gather(ordering.minima, block), NONE))
        return (start + 1) >> 1, stop >> 1, highest

    span = n + jnp.minimum(first, second), n + jnp.maximum(first, second)
    *_, highest = lax.fori_loop(0, n.bit_length() + 1, climb, (*span, jnp.full_like(i, NONE)))
    node = jnp.where(i == j, i, _node_of(levels, highest))
    return jnp.where(i_valid & j_valid, node, n_nodes)


@jax.jit
def dense(levels: Levels, ordering: Ordering, f: Array) -> Array:
    """The whole `(n, n)` matrix."""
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


def _as_row(index: Array, n: int) -> tuple[Array, Array]:
    """Count a negative index from the end, and say which indices are in range."""
    lowest = 0 if jnp.issubdtype(index.dtype, jnp.unsignedinteger) else -n
    index = index.astype(int)
    valid = (index >= lowest) & (index < n)
    return jnp.where(index < 0, index + n, index).astype(jnp.int32), valid
