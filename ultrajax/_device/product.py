"""The product A x: the paper's Algorithm 2, with both sweeps in one round trip."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ultrajax._device.batching import batch_last, in_pairs
from ultrajax._device.indexing import (
    Level,
    add_at,
    align,
    gather,
    gather_or_zero,
    opaque,
    scan_levels,
)
from ultrajax._device.sweeps import sum_into_parents, zeros_at_slots
from ultrajax._host.levels import NONE, Levels

# Values at the leaves and at the slots, first for the up-sweep and then for the down-sweep.
Parts = tuple[Array, Array, Array, Array]
State = tuple[Array, Array]


def edge_lengths(levels: Levels, f: Array) -> tuple[Array, Array]:
    """w = f(point) - f(its parent), at the leaves and at the slots."""
    at_forks = gather_or_zero(f, levels.node)
    return (
        f[: levels.n_leaves] - gather_or_zero(at_forks, levels.leaf_parent),
        at_forks - gather_or_zero(at_forks, levels.fork_parent),
    )


@jax.jit
def multiply(levels: Levels, f: Array, x: Array) -> Array:
    """`(n, ...) -> (n, ...)`, in the dtype of `x`.

    The sums s and p of Algorithm 2 solve one symmetric system,

        (I - C) s = x,    (I - Cᵀ) p - w s = 0,

    so a gradient in both `x` and `f` is one more round trip.
    """
    levels, f = opaque(levels), align(f.astype(x.dtype), x)
    n, n_slots = levels.n_leaves, levels.n_slots

    # One array, because `custom_linear_solve` cannot transpose a pytree with constant
    # parts. XLA cancels each split against its concatenation.
    def split(packed: Array) -> Parts:
        first, second, third, fourth = jnp.split(packed, [n, n + n_slots, 2 * n + n_slots])
        return first, second, third, fourth

    def system(unknowns: Array) -> Array:
        p_leaves, p, s_leaves, s = split(unknowns)
        w_leaves, w = edge_lengths(levels, f)
        equations = [
            -s_leaves,
            add_at(sum_into_parents(levels, s_leaves), levels.fork_parent, s) - s,
            gather_or_zero(p, levels.leaf_parent) + w_leaves * s_leaves - p_leaves,
            gather_or_zero(p, levels.fork_parent) + w * s - p,
        ]
        # This sign meets the one in the derivative of a solve. Left alone, that one
        # would stand between a concatenation and its split, and cost a copy.
        return -jnp.concatenate(equations)

    def solve(_: object, rhs: Array) -> Array:
        parts = split(rhs)
        p_leaves, p, s = _round_trip(levels, f, parts)
        return jnp.concatenate([p_leaves, p, parts[0], s])

    none = zeros_at_slots(levels, x)
    rhs = jnp.concatenate([x, none, jnp.zeros_like(x), none])
    return split(lax.custom_linear_solve(system, rhs, solve, symmetric=True))[0]


@batch_last
def _round_trip(levels: Levels, f: Array, sources: Parts) -> tuple[Array, Array, Array]:
    """Returns p at the leaves and at the slots, and s at the slots."""
    x, s, t_leaves, t = sources
    at_forks = gather(f, levels.node)
    s, p = _sweep_forks(levels, at_forks, (s + sum_into_parents(levels, x), t))
    own, above = f[: len(x)], gather(at_forks, levels.leaf_parent) if len(x) > 1 else 0
    # At this width, one more term tips XLA from unrolling the row to vectorising it.
    split = x.dtype == jnp.float32 and x.shape[1:] == (32,)
    w_x = own * x - above * x if split else (own - above) * x
    return t_leaves + gather(p, levels.leaf_parent) + w_x, p, s


@in_pairs
def _sweep_forks(levels: Levels, at_forks: Array, state: State) -> State:
    """The levels: from partial sums s and sources t at the slots, to the finished s and p."""

    def path_lengths(own: Array, ancestor: Array) -> Array:
        """w up to the ancestor, through the forks already removed."""
        return own - jnp.where(align(ancestor == NONE, own), 0, gather(at_forks, ancestor))

    shared_w = path_lengths(at_forks, levels.ancestor)

    def w(level: Level) -> Array:
        if state[0].size > levels.n_slots:
            return level.read(shared_w)
        # One column is quicker with one array fewer.
        return path_lengths(level.read(at_forks), level.read(levels.ancestor))

    # In both steps t reads the new s. Reading the old one makes XLA copy all of s.
    def remove(level: Level, state: State) -> State:
        s, t = state
        s = add_at(s, level.read(levels.ancestor), level.read(s))
        sent = level.read(t) + w(level) * level.read(s)
        return s, add_at(t, level.read(levels.child), sent)

    def restore(level: Level, state: State) -> State:
        s, t = state
        s = level.write(s, level.read(s) + gather(s, level.read(levels.child)))
        own = level.read(t) + w(level) * level.read(s)
        return s, level.write(t, own + gather(t, level.read(levels.ancestor)))

    return scan_levels(levels, restore, scan_levels(levels, remove, state), reverse=True)
