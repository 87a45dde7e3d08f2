"""Single linkage of a dense matrix by Borůvka's method, as in `_host/spanning.py`.

Edges go by their length, then their lower end, then their higher end, so that no two tie.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ultrajax._host.levels import NONE
from ultrajax._plumbing.indexing import gather, gather_or, iota, min_at, set_at
from ultrajax._plumbing.schedules import repeated


class _Edges(NamedTuple):
    """`(n,)` each."""

    length: Array
    low: Array
    high: Array


def single_linkage(costs: Array) -> tuple[Array, Array, Array]:
    """The parents, and each merge's edge and length, for exactly symmetric `(n, n)` costs."""
    n = len(costs)
    own, n_rounds = iota(n), n.bit_length() - 1
    if n == 1:
        return own - 1, jnp.zeros((0, 2), np.int32), costs[0, :0]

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
    offers = jnp.where(is_apart, costs, jnp.inf), jnp.where(is_apart, own[None], NONE)
    length, near = lax.reduce(offers, (np.array(np.inf, costs.dtype), NONE), _earlier, [1])

    keys = length, jnp.minimum(own, near), jnp.maximum(own, near)
    is_first, best = near != NONE, []
    for key, worst in zip(keys, (jnp.inf, int(NONE), int(NONE))):
        best.append(min_at(jnp.full_like(key, worst), jnp.where(is_first, component, NONE), key))
        is_first &= key == gather(best[-1], component)
    return _Edges(*best)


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
