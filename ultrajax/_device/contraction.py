"""The parallel version of a walk whose steps are maps that compose.

Suppose a fork's value is a map of one child's value, once the other's is known. Then so is the
value at the top of a cluster, of the value below it. Removing a fork composes three such maps,
and restoring it applies one. A closed cluster's map is a constant.
"""

from functools import reduce
from typing import Protocol, Self, TypeVar

import jax.numpy as jnp
from jax import Array

from ultrajax._host.levels import Levels
from ultrajax._plumbing.indexing import gather
from ultrajax._plumbing.schedules import Schedule


class Map(Protocol):
    """Many maps of one kind. Packed, they are the rows of one array."""

    @classmethod
    def unpack(cls, rows: Array) -> Self: ...

    @classmethod
    def of_fork(cls, own: Array, beside: Self) -> Self:
        """From the value of one child to that of the fork, given the constant `beside` it."""

    def pack(self) -> Array: ...

    def after(self, inner: Self) -> Self: ...

    def identity(self) -> Self: ...


Maps = TypeVar("Maps", bound=Map)


def upward(schedule: Schedule, levels: Levels, leaves: Maps, own: Array) -> Maps:
    """The value of each slot, as a constant map, from those of the leaves and the forks' `own`."""
    kind = type(leaves)

    def from_child(own: Array, beside: Array, below: Array) -> Maps:
        return kind.of_fork(own, kind.unpack(beside)).after(kind.unpack(below))

    def joined(own: Array, above: Array, beside: Array, below: Array) -> Array:
        return kind.unpack(above).after(from_child(own, beside, below)).pack()

    def composed(*maps: Array) -> Array:
        return reduce(lambda inner, outer: outer.after(inner), map(kind.unpack, maps[::-1])).pack()

    identities = leaves.identity().pack()
    clusters = jnp.concatenate([leaves.pack(), identities])
    clusters = schedule.join(levels.parts, own, clusters, joined)
    maps = from_child(own[:-1], *gather(clusters, levels.parts[1:, :-1])).pack()
    maps = jnp.concatenate([maps, identities[-1:]])
    return kind.unpack(schedule.compose_along(levels.child, maps, composed))
