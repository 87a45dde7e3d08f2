"""The variance sweep: r(u) = w(u) + r(a) r(b) / (r(a) + r(b)), for a fork u over a and b.

r(u) is the variance of what the leaves under u say about the value above u.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ultrajax._device import contraction
from ultrajax._host.levels import Levels
from ultrajax._plumbing.indexing import add_at, gather, parent_slots
from ultrajax._plumbing.kernels import Kernel
from ultrajax._plumbing.schedules import Schedule
from ultrajax._plumbing.walks import Forks, read, walk

# The variance of a subtree in which no leaf is observed.
UNSEEN = jnp.inf


def variances(levels: Levels, w: Array, near_singular: bool = False) -> Array:
    """`(2n,) -> (2n,)`: from the lengths to r. It has no derivative."""
    (r,) = (_variances_near_singular if near_singular else _variances)(levels, w)
    # What is left of a total cancellation is rounding, not a variance.
    cancelled = (jnp.abs(r) <= 4 * jnp.finfo(w.dtype).eps * jnp.abs(w)) & (r != UNSEEN)
    return jnp.where(cancelled, 0, r)


def _walk(levels: Levels, w: Array) -> Sequence[Array]:
    forks = Forks.of(levels)

    def step(k: Array, r: Array) -> tuple[Array, Array]:
        u, a, b = forks.at(k)
        return u, read(r, u) + pooled(read(r, a), read(r, b))

    return [walk(forks.upward, step, w)]


def pooled(r_a: Array, r_b: Array) -> Array:
    """The variance of the best mean of two estimates. One that is unseen or exact settles it."""
    a_is_less = jnp.abs(r_a) < jnp.abs(r_b)
    less, more = jnp.where(a_is_less, r_a, r_b), jnp.where(a_is_less, r_b, r_a)
    # This ratio is near 1, so that nothing overflows or underflows. It is inf / inf beside an
    # unseen estimate and 0 / 0 for two exact ones, and then the lesser variance stands.
    ratio = more / (r_a + r_b)
    return less * jnp.where(jnp.isnan(ratio), 1, ratio)


def contracted_variances(schedule: Schedule, levels: Levels, w: Array) -> Sequence[Array]:
    """Given r on one side of a fork, r(u) is a Möbius map of r on the other."""
    leaves, forks = jnp.split(w, 2)
    constants = Mobius.constant(leaves).pack()
    r = Mobius.unpack(contraction.upward(schedule, levels, _Rows(), constants, forks))
    return [_with_zero_pivots(levels, forks, jnp.concatenate([leaves, r.length / r.norm]))]


def _contracted_near_singular(schedule: Schedule, levels: Levels, w: Array) -> Sequence[Array]:
    """Above a tiny pivot, r is huge and hangs on that pivot's rounding. Take it from the pivot."""
    (r,) = contracted_variances(schedule, levels, w)
    r_sibling, zeros = gather(r, levels.sibling), jnp.zeros_like(r[: levels.n_leaves])
    cancels = jnp.abs(r + r_sibling) < jnp.minimum(jnp.abs(r), jnp.abs(r_sibling)) / 4
    halves = jnp.where(cancels, pooled(r, r_sibling) / 2, 0)
    above = jnp.concatenate([zeros, add_at(zeros, parent_slots(levels), halves)])
    return [jnp.where(above != 0, w + above, r)]


def _with_zero_pivots(levels: Levels, w: Array, r: Array) -> Array:
    """A fork's r is rounded apart from its children's, so a zero pivot can come out positive.

    It shows in an r above it that is far beyond w + min(r(a), r(b)). Make that pivot zero.
    """
    r_sibling = gather(r, levels.sibling)
    excess = gather(r[len(w) :] / 2 - jnp.abs(w), parent_slots(levels))
    lost = (r + r_sibling > 0) & (r >= r_sibling) & (excess > jnp.abs(r_sibling))
    return jnp.where(lost, -r_sibling, r)


class Mobius(NamedTuple):
    """r -> (gain r + length) / (precision r + norm)."""

    gain: Array
    length: Array
    precision: Array
    norm: Array

    @classmethod
    def constant(cls, r: Array) -> "Mobius":
        unseen, zero = r == UNSEEN, jnp.zeros_like(r)
        return cls(zero, jnp.where(unseen, 1, r), zero, jnp.where(unseen, zero, 1))

    @classmethod
    def of_fork(cls, w: Array, beside: "Mobius") -> "Mobius":
        """r -> w + 1 / (1 / r + 1 / beside)."""
        precision = beside.norm / beside.length
        exact = jnp.isinf(precision)
        gain, precision = jnp.where(exact, 0, 1 + w * precision), jnp.where(exact, 0, precision)
        return cls(gain, w, precision, jnp.ones_like(w))

    def after(self, inner: "Mobius") -> "Mobius":
        gain = self.gain * inner.gain + self.length * inner.precision
        length = self.gain * inner.length + self.length * inner.norm
        precision = self.precision * inner.gain + self.norm * inner.precision
        norm = self.precision * inner.length + self.norm * inner.norm
        # Only a constant map, after an unseen variance, leaves nothing.
        constant = (length == 0) & (norm == 0) & (self.gain == 0) & (self.precision == 0)
        length = jnp.where(constant, self.length, length)
        norm = jnp.where(constant, self.norm, norm)
        # The diagonal has no units, so no scale of f overflows when divided by it.
        size = jnp.abs(gain) + jnp.abs(norm)
        size = jnp.where(size == 0, 1, size)
        return Mobius(gain / size, length / size, precision / size, norm / size)

    def pack(self) -> Array:
        return jnp.stack(self, axis=1)

    @classmethod
    def unpack(cls, rows: Array) -> "Mobius":
        return cls(*jnp.unstack(rows, axis=1))


class _Rows:
    """The algebra of packed Möbius maps."""

    def identities(self, like: Array) -> Array:
        one, zero = jnp.ones_like(like[:, 0]), jnp.zeros_like(like[:, 0])
        return Mobius(one, zero, zero, one).pack()

    def composed(self, *maps: Array) -> Array:
        inner_first = map(Mobius.unpack, maps[::-1])
        return reduce(lambda inner, outer: outer.after(inner), inner_first).pack()

    def of_fork(self, own: Array, beside: Array, below: Array) -> Array:
        return Mobius.of_fork(own, Mobius.unpack(beside)).after(Mobius.unpack(below)).pack()


_variances = Kernel("variances", contracted_variances, _walk)
_variances_near_singular = Kernel("variances_near_singular", _contracted_near_singular, _walk)
