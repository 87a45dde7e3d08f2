"""Single linkage: by Prim's method on a CPU, and by Borůvka's on an accelerator.

Prim's takes n steps and one row of costs at a time. Borůvka's takes log n rounds on all of them.
Its edges go by their length, then their lower end, then their higher end, so that no two tie.
Each function returns the parents, and each merge's edge and length.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ultrajax._device.building import distances
from ultrajax._device.building.gaps import parents_from_gaps
from ultrajax._host.levels import NONE
from ultrajax._plumbing.forms import in_level_form
from ultrajax._plumbing.indexing import gather, gather_or, iota, min_at, set_at
from ultrajax._plumbing.schedules import repeated
from ultrajax._plumbing.settling import settled
from ultrajax._plumbing.sharding import varying_alike
from ultrajax._plumbing.walks import read

Linkage = tuple[Array, Array, Array]


class _Edges(NamedTuple):
    """`(n,)` each."""

    length: Array
    low: Array
    high: Array


def of_points(points: Array, where: Array | None) -> Linkage:
    def arranged(order: Array | None) -> Array:
        return distances.in_blocks(points if order is None else gather(points, order))

    return _linkage(distances.from_one, distances.between, arranged, where)


def of_costs(costs: Array, where: Array | None) -> Linkage:
    """For exactly symmetric `(n, n)` costs."""

    def arranged(order: Array | None) -> Array:
        return costs if order is None else gather(gather(costs, order).T, order)

    return _linkage(read, lambda costs: costs, arranged, where)


def _linkage(row: Callable, matrix: Callable, arranged: Callable, where: Array | None) -> Linkage:
    """Padding goes last and infinitely far away, so that it loses every tie."""
    order = None if where is None else jnp.argsort(~where, stable=True).astype(np.int32)
    n = (data := arranged(order)).shape[-1]
    is_real = jnp.ones(n, bool) if where is None else iota(n) < where.sum(dtype=np.int32)
    if n == 1:
        return jnp.full(1, -1, np.int32), jnp.zeros((0, 2), np.int32), row(data, 0)[:0]

    def by_rows(data: Array, is_real: Array) -> Linkage:
        return _prim(lambda v: jnp.where(is_real & read(is_real, v), row(data, v), jnp.inf), n)

    def at_once(data: Array, is_real: Array) -> Linkage:
        return _boruvka(settled(jnp.where(is_real[:, None] & is_real[None], matrix(data), jnp.inf)))

    on_a_cpu, operands = at_once if in_level_form() else by_rows, varying_alike((data, is_real))
    parents, edges, lengths = lax.platform_dependent(*operands, cpu=on_a_cpu, default=at_once)
    if order is None:
        return parents, edges, lengths
    return set_at(parents, order, parents[:n]), gather(order, edges), lengths


def _prim(costs_from: Callable[[Array], Array], n: int) -> Linkage:
    """The vertices in the order of their joining are a leaf order, and the lengths are its gaps."""
    own = iota(n)

    def join(state: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        vertex, best, nearest = state
        nearest = jnp.where(own == vertex, NONE, nearest)
        is_nearer = (nearest != NONE) & ((costs := costs_from(vertex)) < best)
        best = jnp.where(is_nearer, costs, jnp.where(nearest == NONE, jnp.inf, best))
        nearest = jnp.where(is_nearer, vertex, nearest)
        length, vertex = _first_least(best, jnp.where(nearest == NONE, NONE, own))
        return (vertex, best, nearest), (length, read(nearest, vertex), vertex)

    start: tuple[Array, ...] = own[0], jnp.full_like(costs_from(own[0]), jnp.inf), 0 * own
    lengths, nearest, vertices = lax.scan(join, varying_alike(start), length=n - 1)[1]
    low, high = jnp.minimum(nearest, vertices), jnp.maximum(nearest, vertices)
    lengths, low, high, gap = lax.sort((lengths, low, high, own[:-1]))
    merge = set_at(gap, gap, own[:-1])
    above = parents_from_gaps(jnp.pad(vertices, (1, 0)), -merge)
    parents = jnp.where(above < 0, -1, n + gather(merge, above - n))
    return jnp.append(parents[:n], gather(parents[n:], gap)), jnp.stack([low, high], 1), lengths


def _boruvka(costs: Array) -> Linkage:
    own, n_rounds = iota(n := len(costs)), n.bit_length() - 1

    def join(component: Array, joined: Array, taken: _Edges) -> tuple:
        """Each component joins the one at the far end of its exit. One vertex names each."""
        exits = _exits(costs, component)
        across = gather(component, exits.low) + gather(component, exits.high) - own
        other = jnp.where(exits.low == NONE, own, across)
        # Two components that chose each other are led by the lower.
        leads = (gather(other, other) == own) & (own <= other)
        leader = _last(jnp.where(leads, own, other), n)
        taken = _Edges(*(jnp.where(leads, *pair) for pair in zip(taken, exits)))
        return gather(leader, component), jnp.where(leads, joined, leader), taken

    def is_done(component: Array, *_: Array) -> Array:
        return jnp.min(component) == jnp.max(component)

    none = jnp.full_like(costs[0], NONE, np.int32)
    nothing = _Edges(jnp.full_like(costs[0], jnp.inf), none, none)
    _, joined, taken = repeated(n_rounds, join, is_done, own, own, nothing)
    lengths, low, high, vertex = lax.sort((*taken, own), num_keys=3)
    return _merge_tree(joined, vertex, n_rounds), jnp.stack([low, high], 1)[:-1], lengths[:-1]


def _exits(costs: Array, component: Array) -> _Edges:
    """The first edge out of each component, at the vertex that names it, or else `NONE`."""
    own, is_apart = iota(len(costs)), component[:, None] != component[None]
    # A row's first minimum is its first edge.
    outward = jnp.where(is_apart, costs, jnp.inf)
    length, near = _first_least(outward, jnp.where(is_apart, own[None], NONE))

    keys = length, jnp.minimum(own, near), jnp.maximum(own, near)
    is_first, best = near != NONE, []
    for key, worst in zip(keys, (jnp.inf, int(NONE), int(NONE))):
        best.append(min_at(jnp.full_like(key, worst), jnp.where(is_first, component, NONE), key))
        is_first &= key == gather(best[-1], component)
    return _Edges(*best)


def _first_least(costs: Array, names: Array) -> tuple[Array, Array]:
    """Along the last axis: the least cost, and the least name that has it."""
    nothing = np.array(np.inf, costs.dtype), NONE
    return lax.reduce((costs, names), nothing, _earlier, [costs.ndim - 1])


def _earlier(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
    is_a = (a[0] < b[0]) | (a[0] == b[0]) & (a[1] < b[1])
    return lax.select(is_a, a[0], b[0]), lax.select(is_a, a[1], b[1])


def _last(following: Array, most: int) -> Array:
    """Where each path ends, within `most` steps. An accelerator fuses a turn's gathers."""

    def jump(ahead: Array) -> tuple[Array]:
        return (gather(ahead, gather(ahead, gather(ahead, ahead))),)

    def is_done(ahead: Array) -> Array:
        return jnp.all(gather(ahead, ahead) == ahead)

    return repeated((most.bit_length() + 1) // 2, jump, is_done, following)[0]


def _merge_tree(joined: Array, vertex: Array, n_rounds: int) -> Array:
    """The parents, if merge k took `vertex[k]` to the leader that it `joined`. The last never goes.

    A cluster is named by its vertex that goes last, as in Sibson's SLINK. So a vertex's cluster
    goes into that of its first leader that is still there. A vertex has a leader for each round.
    """
    n, own = len(vertex), iota(len(vertex))
    merge = set_at(vertex, vertex, own)
    leader = gather(merge, gather(joined, vertex))  # From here on, vertices go by their merges.

    def climb(_: Array, into: Array) -> Array:
        return jnp.where(into < own, gather(leader, into), into)

    into = lax.fori_loop(0, n_rounds - 1, climb, leader)
    # A leaf's merges are those into its cluster, in order, and then its own.
    into, merges = lax.sort((into[:-1], own[:-1]), num_keys=2)
    following = jnp.where(into == gather_or(NONE, into, own[1:]), jnp.roll(merges, -1), into)
    above = jnp.append(gather(min_at(own, into, merges), merge), set_at(merges, merges, following))
    return jnp.where(above == n - 1, -1, n + above)
