"""The up-sweep and the down-sweep, with an optional multiplier on each edge.

Both map `(points, ...)` to `(points, ...)`, and each is the other's transpose. With C
the matrix that sends a point to its parent, they solve (I - C) s = x and (I - Cᵀ) p = t.
Saying so to JAX gives derivatives of any order that are sweeps again.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ultrajax._device.batching import batch_last
from ultrajax._device.indexing import (
    Level,
    add_at,
    align,
    clear_sink,
    gather,
    gather_or_zero,
    scan_levels,
    set_at,
)
from ultrajax._host.levels import Levels


class Multipliers(NamedTuple):
    """Factors on the edges, and their products along the links of the levels.

    Attributes:
        edge: `(points,)`, on the edge above each point. Derivatives flow through this.
        ancestor: `(slots,)`, the product from a fork up to its `ancestor`.
        child: `(slots,)`, the product from a fork's `child` up to the fork.
    """

    edge: Array
    ancestor: Array
    child: Array


def contract_multipliers(levels: Levels, edge: Array) -> Multipliers:
    """Multiply the `(points,)` factors along the links."""

    def step(level: Level, state: tuple[Array, Array]) -> tuple[Array, Array]:
        above, below = state
        child = level.read(levels.child)
        below = level.write(below, gather(above, child))
        return set_at(above, child, level.read(above) * level.read(below)), below

    forks = lax.stop_gradient(edge[levels.n_leaves :])
    return Multipliers(edge, *scan_levels(levels, step, (forks, jnp.zeros_like(forks))))


def from_leaves(levels: Levels, x: Array) -> Array:
    """`(n, ...) -> (points, ...)`, with zero at the forks."""
    return jnp.concatenate([x, zeros_at_slots(levels, x)])


def zeros_at_slots(levels: Levels, like: Array) -> Array:
    return jnp.zeros_like(like, shape=(levels.n_slots, *like.shape[1:]))


def sum_into_parents(levels: Levels, leaves: Array) -> Array:
    """`(n, ...) -> (slots, ...)`: the first level of an up-sweep, in the caller's row order."""
    return jax.ops.segment_sum(leaves, levels.leaf_parent, levels.n_slots)


def sweep_up(levels: Levels, x: Array, multipliers: Multipliers | None = None) -> Array:
    """s(u) = x(u) + the sum over the children c of u of multiplier(c) s(c)."""
    return _solve(send_up, _up, _down, levels, x, multipliers)


def sweep_down(levels: Levels, t: Array, multipliers: Multipliers | None = None) -> Array:
    """p(u) = t(u) + multiplier(u) p(parent of u)."""
    return _solve(_send_down, _down, _up, levels, t, multipliers)


def sweep_down_maxima(levels: Levels, t: Array) -> Array:
    """p(u) = max(t(u), p(parent of u), 0). It has no derivative."""

    def push(level: Level, p: Array) -> Array:
        return p.at[level.read(levels.child)].max(level.read(p), mode="drop")

    def pull(level: Level, p: Array) -> Array:
        return level.write(p, jnp.maximum(level.read(p), gather(p, level.read(levels.ancestor))))

    leaves, p = jnp.split(lax.stop_gradient(t), [levels.n_leaves])
    p = scan_levels(levels, pull, scan_levels(levels, push, clear_sink(p)), reverse=True)
    return jnp.concatenate([jnp.maximum(leaves, gather(p, levels.leaf_parent)), p])


def _solve(
    send: Callable[..., Array],
    kernel: Callable[..., Array],
    transposed_kernel: Callable[..., Array],
    levels: Levels,
    values: Array,
    multipliers: Multipliers | None,
) -> Array:
    multipliers = jax.tree.map(partial(align, values=values), multipliers)
    edge = None if multipliers is None else multipliers.edge
    n = levels.n_leaves
    factors = (None,) * 3 if multipliers is None else (multipliers.edge[:n], *multipliers[1:])

    def run(sweep: Callable[..., Array], _: object, rhs: Array) -> Array:
        return jnp.concatenate(sweep(levels, factors, tuple(jnp.split(rhs, [n]))))

    return lax.custom_linear_solve(
        lambda v: v - send(levels, edge, v),
        values,
        partial(run, kernel),
        partial(run, transposed_kernel),
    )


def send_up(levels: Levels, edge: Array | None, s: Array) -> Array:
    """C s: the sum over each point's children of multiplier times value."""
    leaves, forks = jnp.split(_scaled(edge, s), [levels.n_leaves])
    sums = add_at(sum_into_parents(levels, leaves), levels.fork_parent, forks)
    return jnp.concatenate([jnp.zeros_like(leaves), sums])


def _send_down(levels: Levels, edge: Array | None, p: Array) -> Array:
    """Cᵀ p."""
    parent = jnp.concatenate([levels.leaf_parent, levels.fork_parent])
    return _scaled(edge, gather_or_zero(p[levels.n_leaves :], parent))


@batch_last
def _up(levels: Levels, factors: tuple, values: tuple[Array, Array]) -> tuple[Array, Array]:
    on_leaf, on_ancestor, on_child = factors
    leaves, forks = values
    s = clear_sink(forks) + sum_into_parents(levels, _scaled(on_leaf, leaves))
    s = _push(levels, s, levels.ancestor, on_ancestor)
    return leaves, _pull(levels, s, levels.child, on_child)


@batch_last
def _down(levels: Levels, factors: tuple, values: tuple[Array, Array]) -> tuple[Array, Array]:
    on_leaf, on_ancestor, on_child = factors
    leaves, forks = values
    p = _push(levels, clear_sink(forks), levels.child, on_child)
    p = _pull(levels, p, levels.ancestor, on_ancestor)
    return leaves + _scaled(on_leaf, gather(p, levels.leaf_parent)), p


def _push(levels: Levels, values: Array, link: Array, factor: Array | None) -> Array:
    """As each fork is removed, add its value to the fork that it links to."""

    def step(level: Level, values: Array) -> Array:
        sent = _scaled(jax.tree.map(level.read, factor), level.read(values))
        return add_at(values, level.read(link), sent)

    return scan_levels(levels, step, values)


def _pull(levels: Levels, values: Array, link: Array, factor: Array | None) -> Array:
    """As each fork is restored, add the finished value of the fork that it links to."""

    def step(level: Level, values: Array) -> Array:
        received = _scaled(jax.tree.map(level.read, factor), gather(values, level.read(link)))
        return level.write(values, level.read(values) + received)

    return scan_levels(levels, step, values, reverse=True)


def _scaled(factor: Array | None, values: Array) -> Array:
    return values if factor is None else factor * values
