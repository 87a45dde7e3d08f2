"""The up-sweep and the down-sweep, with an optional multiplier on each edge.

Over the forks each is two passes along the links. `subtree_sums` pushes to the ancestors
and pulls from the children. `path_sums`, its transpose, does the opposite.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ultrajax._device.indexing import (
    MAXIMUM,
    SUM,
    Level,
    add_at,
    align,
    gather,
    gather_or_zero,
    scaled,
    set_at,
)
from ultrajax._device.kernels import Kernel
from ultrajax._device.schedules import Schedule
from ultrajax._host.levels import Levels, rounds
from ultrajax._host.pytrees import pytree


@pytree
class Multipliers(NamedTuple):
    """Factors on the edges, and their products along the links.

    Attributes:
        edge: `(2n,)`, on the edge above each point. Derivatives flow through this alone.
        ancestor: `(n,)`, the product from a fork up to its `ancestor`.
        child: `(n,)`, the product from a fork's `child` up to the fork.
    """

    edge: Array
    ancestor: Array
    child: Array

    def squared(self) -> "Multipliers":
        return Multipliers(*(factor * factor for factor in self))


def subtree_sums(levels: Levels, x: Array, by: Multipliers | None = None) -> Array:
    """`(n, ...) -> (2n, ...)`: s(u) = Σ by(c) s(c) over the children c, and x at the leaves."""
    return sweep_up(levels, jnp.concatenate([x, jnp.zeros_like(x)]), by)


def sweep_up(levels: Levels, x: Array, by: Multipliers | None = None) -> Array:
    """`(2n, ...) -> (2n, ...)`: s(u) = x(u) + Σ by(c) s(c) over the children c."""
    return _sweep(*_operands(levels, by, x), up=True)[0]


def path_sums(levels: Levels, t: Array, by: Multipliers | None = None) -> Array:
    """`(2n, ...) -> (2n, ...)`: p(u) = t(u) + by(u) p(parent of u)."""
    return _sweep(*_operands(levels, by, t), up=False)[0]


def path_maxima(levels: Levels, t: Array) -> Array:
    """`(2n,) -> (2n,)`: p(u) = max(t(u), p(parent of u), 0). It has no derivative."""
    (forks,) = _path_maxima(levels.ancestor, levels.child, t[levels.n_leaves :])
    leaves = jnp.maximum(t[: levels.n_leaves], gather_or_zero(forks, levels.leaf_parent))
    return jnp.concatenate([leaves, forks])


def push(link: Array, values: Array) -> Array:
    """`(n, ...) -> (n, ...)`: each fork's sum over itself and all whose links lead to it."""
    return _follow(link, values, pushing=True)[0]


def pull(link: Array, values: Array) -> Array:
    """`(n, ...) -> (n, ...)`: each fork's sum over itself and all that its links lead to."""
    return _follow(link, values, pushing=False)[0]


def multipliers(levels: Levels, edge: Array) -> Multipliers:
    """From the `(2n,)` factors above the points."""
    forks = jax.lax.stop_gradient(edge[levels.n_leaves :])
    return Multipliers(edge, *_link_products(levels.child, forks))


def at_sibling(levels: Levels, values: Array) -> Array:
    """`(2n, ...) -> (2n, ...)`."""
    return _swap(levels.sibling, values)[0]


@Kernel
def _follow(schedule: Schedule, link: Array, values: Array, *, pushing: bool) -> Sequence[Array]:
    follow = schedule.push if pushing else schedule.pull
    return [follow(link, None, values, SUM)]


def _operands(levels: Levels, by: Multipliers | None, values: Array) -> list[Array]:
    links = levels.leaf_parent, levels.fork_parent, levels.ancestor, levels.child
    return [*links, *(align(factor, values) for factor in by or ()), values]


@Kernel
def _sweep(schedule: Schedule, *arrays: Array, up: bool) -> Sequence[Array]:
    leaf_parent, _, ancestor, child, *by, values = arrays
    n = len(leaf_parent)
    on_leaf, on_ancestor, on_child = (by[0][:n], *by[1:]) if by else (None, None, None)
    leaves, forks = values[:n], values[n:]
    if up:
        forks += jax.ops.segment_sum(scaled(on_leaf, leaves), leaf_parent, n)
        forks = schedule.push(ancestor, on_ancestor, forks, SUM)
        forks = schedule.pull(child, on_child, forks, SUM)
    else:
        forks = schedule.push(child, on_child, forks, SUM)
        forks = schedule.pull(ancestor, on_ancestor, forks, SUM)
        leaves += scaled(on_leaf, gather_or_zero(forks, leaf_parent))
    return [jnp.concatenate([leaves, forks])]


def _sweep_jvp(arrays: list[Array], tangents: list[Any], *, up: bool) -> Any:
    """A change in an edge's factor acts as a source at the edge's receiving end."""
    (sums,) = _sweep(*arrays, up=up)
    *d_by, sources = tangents[4:]
    if d_by and d_by[0] is not None:
        parent = jnp.concatenate(arrays[:2]) + len(arrays[0])
        if up:
            moved = add_at(jnp.zeros_like(sums), parent, d_by[0] * sums)
        else:
            moved = d_by[0] * gather_or_zero(sums, parent)
        sources = moved if sources is None else sources + moved
    return [sums], [None] if sources is None else _sweep(*arrays[:-1], sources, up=up)


@Kernel
def _path_maxima(schedule: Schedule, ancestor: Array, child: Array, t: Array) -> Sequence[Array]:
    return [schedule.pull(ancestor, None, schedule.push(child, None, t, MAXIMUM), MAXIMUM)]


@partial(Kernel, n_results=2)
def _link_products(schedule: Schedule, child: Array, edge: Array) -> Sequence[Array]:
    # Each update reads the one before it, or XLA would copy the whole array at every step.
    def remove(level: Level, state: tuple[Array, Array]) -> tuple[Array, Array]:
        above, below = state
        heir = level.links(child)
        below = level.write(below, gather_or_zero(above, heir))
        return set_at(above, heir, level.read(above) * level.read(below)), below

    return schedule.scan(rounds(len(child)), remove, (edge, jnp.zeros_like(edge)))


@Kernel
def _swap(_: Schedule, sibling: Array, values: Array) -> Sequence[Array]:
    return [gather(values, sibling)]


_follow.deflinear(lambda *arrays, pushing: _follow(*arrays, pushing=not pushing))
_sweep.deflinear(lambda *arrays, up: _sweep(*arrays, up=not up), _sweep_jvp)
_swap.deflinear(_swap)
