"""The parallel version of a walk whose steps are maps that compose.

Suppose a fork's value is a map of one child's value, once the other's is known. Then so is the
value at the top of a cluster, of the value below it. Removing a fork composes three such maps,
and restoring it applies one. A closed cluster's map is a constant.
"""

from typing import Protocol

import jax.numpy as jnp
from jax import Array

from ultrajax._host.levels import Levels, half_rounds
from ultrajax._plumbing.indexing import Level, gather, set_at
from ultrajax._plumbing.schedules import Looped, Schedule


class Algebra(Protocol):
    """Operations on maps of one kind, each of which is a row of an array."""

    def identities(self, like: Array) -> Array: ...

    def composed(self, *maps: Array) -> Array:
        """The first is applied last."""

    def of_fork(self, own: Array, beside: Array, below: Array) -> Array:
        """The map to a fork's value, through its child's map `below`. `beside` is a constant."""


class Applicable(Algebra, Protocol):
    def applied(self, maps: Array, values: Array) -> Array: ...


def upward(
    schedule: Schedule | Looped, levels: Levels, algebra: Algebra, leaves: Array, own: Array
) -> Array:
    """The value of each slot, from those of the leaves and the forks' `own`, as constant maps."""

    def joined(own: Array, above: Array, beside: Array, below: Array) -> Array:
        return algebra.composed(above, algebra.of_fork(own, beside, below))

    identities = algebra.identities(leaves)
    clusters = schedule.join(levels.parts, own, jnp.concatenate([leaves, identities]), joined)
    from_child = algebra.of_fork(own, *gather(clusters, levels.parts[1:]))
    from_child = jnp.concatenate([from_child[:-1], identities[-1:]])
    return schedule.compose_along(levels.child, from_child, algebra.composed)


def downward(
    schedule: Schedule | Looped, levels: Levels, algebra: Applicable, own: Array, like: Array
) -> Array:
    """For each point, zero after the maps `own` of all the forks above it, from the root down.

    `like` has the type of the result.
    """
    n = levels.n_leaves

    def joined(own: Array, above: Array, _: Array, below: Array) -> Array:
        return algebra.composed(below, own, above)

    identities = jnp.concatenate([algebra.identities(own)] * 2)
    clusters = schedule.join(levels.parts, own, identities, joined)
    to_fork = algebra.composed(own, gather(clusters, levels.parts[0]))

    def restore(level: Level, entering: Array) -> Array:
        """From the value that enters a cluster, to those that enter its parts."""
        at_top = level.among_points(n).read(entering)
        at_fork = algebra.applied(level.read(to_fork), at_top)
        return set_at(entering, level.links(levels.parts), jnp.stack([at_top, at_fork, at_fork]))

    entering = schedule.scan(half_rounds(n), restore, jnp.zeros_like(like), reverse=True)
    # A fork's cluster reaches up through the part above it.
    above = gather(clusters, levels.parts[0])
    return jnp.concatenate([entering[:n], algebra.applied(above, entering[n:])])
