"""The variance sweep: r(u) = w(u) + r(a) r(b) / (r(a) + r(b)), for a fork u over a and b.

r(u) is the variance of what the leaves under u say about the value above u, and infinite
if none is observed. Given r on one side of a fork, r(u) is a Möbius map of r on the
other. So is every cluster, and removing a fork composes three maps.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ultrajax._device.indexing import Level, gather
from ultrajax._device.kernels import Kernel
from ultrajax._device.schedules import Schedule
from ultrajax._host.levels import Levels, half_rounds, rounds


def variances(levels: Levels, w: Array) -> Array:
    """`(2n,) -> (2n,)`: from the lengths to r. It has no derivative."""
    return _sweep_variances(levels.parts, levels.child, w)[0]


class Mobius(NamedTuple):
    """r -> (gain r + length) / (precision r + norm). A closed cluster's is a constant."""

    gain: Array
    length: Array
    precision: Array
    norm: Array

    @classmethod
    def of_fork(cls, w: Array, beside: "Mobius") -> "Mobius":
        """r -> w + 1 / (1 / r + 1 / beside)."""
        precision = beside.norm / beside.length
        pinned = jnp.isinf(precision)
        gain, precision = jnp.where(pinned, 0, 1 + w * precision), jnp.where(pinned, 0, precision)
        return cls(gain, w, precision, jnp.ones_like(w))

    def after(self, inner: "Mobius") -> "Mobius":
        length = self.gain * inner.length + self.length * inner.norm
        norm = self.precision * inner.length + self.norm * inner.norm
        # Only a constant map, after an infinite variance, leaves nothing.
        constant = (length == 0) & (norm == 0) & (self.gain == 0) & (self.precision == 0)
        return Mobius(
            self.gain * inner.gain + self.length * inner.precision,
            jnp.where(constant, self.length, length),
            self.precision * inner.gain + self.norm * inner.precision,
            jnp.where(constant, self.norm, norm),
        )

    @classmethod
    def constant(cls, r: Array) -> "Mobius":
        unseen, zero = r == jnp.inf, jnp.zeros_like(r)
        return cls(zero, jnp.where(unseen, 1, r), zero, jnp.where(unseen, zero, 1))


def _row(mobius: Mobius) -> Array:
    """`(width, 4)`. The diagonal has no units, so no scale of f overflows when divided by it."""
    size = jnp.abs(mobius.gain) + jnp.abs(mobius.norm)
    return jnp.stack(mobius, 1) / jnp.where(size == 0, 1, size)[:, None]


@Kernel
def _sweep_variances(schedule: Schedule, parts: Array, child: Array, w: Array) -> Sequence[Array]:
    n = len(child)

    def read(clusters: Array, points: Array) -> Mobius:
        return Mobius(*jnp.unstack(gather(clusters, points), axis=1))

    # Parts never change, so a slot outside the step comes out the same, or is redone later.
    # The second update reads the first, or XLA would copy the whole array at every step.
    def remove(level: Level, state: tuple[Array, Array]) -> tuple[Array, Array]:
        clusters, from_child = state
        above, beside, below = (read(clusters, part) for part in level.read(parts, 1))
        own = level.among_points(n)
        lower = Mobius.of_fork(own.read(w), beside).after(below)
        from_child = level.overwrite(from_child, _row(lower))
        joined = above.after(Mobius(*jnp.unstack(level.read(from_child), axis=1)))
        return own.overwrite(clusters, _row(joined)), from_child

    def restore(level: Level, r: Array) -> Array:
        lower = Mobius(*jnp.unstack(level.read(from_child), axis=1))
        own = lower.after(Mobius.constant(gather(r, level.read(child))))
        return level.write(r, own.length / own.norm)

    one, zero = jnp.ones_like(w[n:]), jnp.zeros_like(w[n:])
    leaves, identities = Mobius.constant(w[:n]), Mobius(one, zero, zero, one)
    clusters = jnp.stack([jnp.concatenate(entry) for entry in zip(leaves, identities)], 1)
    start = clusters, jnp.zeros_like(clusters[n:])
    _, from_child = schedule.scan(half_rounds(n), remove, start)
    r = schedule.scan(rounds(n), restore, zero, reverse=True)
    # What is left of a total cancellation is rounding, not a variance.
    cancelled = jnp.abs(r) <= 4 * jnp.finfo(w.dtype).eps * jnp.abs(w[n:])
    return [jnp.concatenate([w[:n], jnp.where(cancelled, 0, r)])]
