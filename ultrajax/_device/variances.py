"""The variance sweep, the one nonlinear pass: r(u) = w(u) + r(a) r(b) / (r(a) + r(b)).

Call the last term R(u). While a fork has one live child, R is a Möbius map of that
child's R, so removing the fork composes two 2×2 matrices. Finished children are
summed as precisions 1 / r, where infinity stands exactly for a variance of zero.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ultrajax._device.indexing import Level, add_at, gather, scan_levels, set_at
from ultrajax._device.sweeps import Multipliers, contract_multipliers, sum_into_parents, sweep_up
from ultrajax._host.levels import NONE, Levels

_UPPER_RIGHT = np.array([[[False, True], [False, False]]])
_LOWER_RIGHT = np.array([[[False, False], [False, True]]])
_LOWER_ROW = np.array([[[False], [True]]])


@jax.custom_jvp
def variances(levels: Levels, w: Array) -> tuple[Array, tuple[Array, Array]]:
    """`(points,)` lengths to `(points,)` variances, and the link products of their weights."""
    w_leaves, w_forks = jnp.split(w, [levels.n_leaves])
    r = w_forks + _from_children(levels, w_leaves, w_forks)
    # What is left of a total cancellation is rounding, not a variance.
    cancelled = jnp.abs(r) <= 4 * jnp.finfo(w.dtype).eps * jnp.abs(w_forks)
    r = jnp.concatenate([w_leaves, jnp.where(cancelled | (levels.node == NONE), 0, r)])
    _, ancestor, child = contract_multipliers(levels, weights(levels, r))
    return r, (ancestor, child)


@variances.defjvp
def _variances_jvp(primals: tuple[Levels, Array], tangents: tuple[Any, Array]) -> tuple[Any, Any]:
    """dr(u) = dw(u) + the sum over its children c of weight(c)² dr(c): an up-sweep."""
    levels, w = primals
    r, links = variances(levels, w)
    dr = sweep_up(levels, tangents[1], squared(Multipliers(weights(levels, r), *links)))
    return (r, links), (dr, jax.tree.map(jnp.zeros_like, links))


def weights(levels: Levels, r: Array) -> Array:
    """`(points,)`: each point's share in its parent's mean, r(sibling) / (r + r(sibling))."""
    first, second = gather(r, levels.pairs[0]), gather(r, levels.pairs[1])
    pivots = first + second
    # A zero pivot is reported elsewhere. Finite weights keep semidefinite gradients finite.
    zero = pivots == 0
    shares = (jnp.where(zero, 0.5, side / jnp.where(zero, 1, pivots)) for side in (second, first))
    return spread(levels, *shares)


def spread(levels: Levels, first: Array, second: Array) -> Array:
    """Two `(n, ...)` arrays, one for each side of the pairs, as one over the points."""
    points = jnp.zeros_like(first, shape=(levels.n_leaves + levels.n_slots, *first.shape[1:]))
    # Adding has a cheaper derivative than setting.
    return add_at(add_at(points, levels.pairs[0], first), levels.pairs[1], second)


def squared(multipliers: Multipliers) -> Multipliers:
    return jax.tree.map(jnp.square, multipliers)


def _from_children(levels: Levels, w_leaves: Array, w_forks: Array) -> Array:
    """`(slots,)`: R."""

    # A live fork's row of `upward` takes its R to the r that its ancestor sees, and a
    # removed fork's row of `inward` takes its child's R to its own. Each update reads
    # the one before it, or XLA would copy the whole array at every level.
    def remove(level: Level, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        upward, inward, precisions = state
        child, k = level.read(levels.child), level.read(precisions)[:, None, None]
        below = gather(upward, child)
        constant = jnp.where(_UPPER_RIGHT, 1 / k, _LOWER_RIGHT.astype(k.dtype))
        beside = jnp.where(_LOWER_ROW, below + k * below[:, :1], below)
        is_constant = (child == NONE)[:, None, None] | jnp.isinf(k)
        inward = level.write(inward, jnp.where(is_constant, constant, beside))

        upward = set_at(upward, child, _compose(level.read(upward), level.read(inward)))
        r = _apply(level.read(upward), level.read(inward)[:, 0, 1])
        finished = jnp.where(child == NONE, _precision(r), 0)
        return upward, inward, add_at(precisions, level.read(levels.ancestor), finished)

    identities = jnp.broadcast_to(jnp.eye(2, dtype=w_forks.dtype), (levels.n_slots, 2, 2))
    upward = identities.at[:, 0, 1].set(w_forks)
    start = upward, jnp.zeros_like(upward), sum_into_parents(levels, _precision(w_leaves))
    _, inward, _ = scan_levels(levels, remove, start)

    def restore(level: Level, values: Array) -> Array:
        below = gather(values, level.read(levels.child))
        return level.write(values, _apply(level.read(inward), below))

    # A childless fork's R is its constant, which a parent in its own level reads.
    return scan_levels(levels, restore, inward[:, 0, 1], reverse=True)


def _precision(r: Array) -> Array:
    # Never -inf, which would meet a sibling's +inf.
    return jnp.where(r == 0, jnp.inf, 1 / r)


def _apply(maps: Array, r: Array) -> Array:
    return (maps[:, 0, 0] * r + maps[:, 0, 1]) / (maps[:, 1, 0] * r + maps[:, 1, 1])


def _compose(outer: Array, inner: Array) -> Array:
    """Normalised by the diagonal, which has no units, so that no scale of f overflows."""
    maps = outer[:, :, :1] * inner[:, :1, :] + outer[:, :, 1:] * inner[:, 1:, :]
    size = jnp.abs(maps[:, :1, :1]) + jnp.abs(maps[:, 1:, 1:])
    return maps / jnp.where(size == 0, 1, size)
