"""The contracted form of `equations.py`: elimination in small fronts, with partial pivoting.

At the edge above a subtree, let s be the sum of x over its leaves, and q what all other
columns add to each of its rows. A leaf's row is then q + f x = b. A cluster is two
equations in the (q, s) above it and the (q, s) below it; a closed one needs only the
first. Removing a fork sets up a *front* of five equations in seven unknowns, and
eliminates the three that lie inside the new cluster.

Here f comes over the points. It runs in loops on every platform, since a front is slow to compile.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ultrajax._device.guards import ratio
from ultrajax._host.levels import Levels, half_rounds
from ultrajax._plumbing.indexing import Level, add_at, align, gather, iota, set_at
from ultrajax._plumbing.schedules import Looped

_LOOPS = Looped(one_loop=True)
# An absent cluster passes q and s through.
_IDENTITY = np.array([[1, 0, -1, 0], [0, 1, 0, -1]])


def solve(levels: Levels, f: Array, b: Array) -> Array:
    """`(n, ...) -> (n, ...)`. Not finite if A is singular. It has no derivative."""
    n, unit, batch = levels.n_leaves, _unit(f), b.shape[1:]
    f, top = f / unit, 2 * n - 2

    def remove(level: Level, state: Any) -> Any:
        clusters, sides, pivot_rows, pivot_sides = state
        parts, own = level.links(levels.parts), level.among_points(n)
        above, beside, below = jnp.moveaxis(gather(sides, parts), 2, 1)
        side = jnp.concatenate([above, beside[:1], below])
        front, side, _ = _eliminate(_front(gather(clusters, parts), own.read(f)), side)
        front, side = jnp.moveaxis(front, 2, 0), jnp.moveaxis(side, 1, 0)
        return (
            own.write(clusters, front[:, 3:, 3:]),
            own.write(sides, side[:, 3:]),
            level.write(pivot_rows, front[:, :3]),
            level.write(pivot_sides, side[:, :3]),
        )

    def restore(level: Level, ends: Array) -> Array:
        """From the (q, s) above and below a cluster, to those of its parts."""
        own = level.among_points(n)
        rows, side = level.read(pivot_rows), level.read(pivot_sides)
        known = jnp.unstack(own.read(ends), axis=1)
        for k in 2, 1, 0:
            pivot, *row = jnp.unstack(align(rows[:, k, k:], ends), axis=1)
            known = (side[:, k] - sum(a * x for a, x in zip(row, known))) / pivot, *known
        q, s_beside, s_below, *outer = known
        f_own = align(own.read(f), q)
        above = *outer[:2], q, s_beside + s_below
        beside = q + f_own * s_below, s_beside, 0 * q, 0 * q
        below = q + f_own * s_beside, s_below, *outer[2:]
        parts = jnp.stack([*above, *beside, *below], axis=1).reshape(len(q), 3, 4, *batch)
        return set_at(ends, level.links(levels.parts).T, parts)

    def zeros(*shape: int) -> Array:
        return jnp.zeros_like(b, shape=shape)

    sides = zeros(2 * n, 2, *batch).at[:n, 0].set(b)
    start = _leaves(f[:n]), sides, jnp.zeros_like(f, shape=(n, 3, 7)), zeros(n, 3, *batch)
    clusters, sides, pivot_rows, pivot_sides = _LOOPS.scan(half_rounds(n), remove, start)
    # Nothing lies outside the root, so its q is zero.
    ends = zeros(2 * n, 4, *batch).at[top, 1].set(sides[top, 0] / clusters[top, 0, 1])
    return _LOOPS.scan(half_rounds(n), restore, ends, reverse=True)[:n, 1] / unit


def determinant(levels: Levels, f: Array) -> tuple[Array, Array, Array]:
    """Signs and logarithms that make up the determinant's, and the gradient, all `(2n,)`.

    The gradient is written out, which compiles in half the time of JAX's own.
    """
    n, unit = levels.n_leaves, _unit(f)
    f, top = f / unit, 2 * n - 2

    def remove(level: Level, state: Any) -> Any:
        clusters, fronts, signs = state
        own = level.among_points(n)
        front = _front(gather(clusters, level.links(levels.parts)), own.read(f))
        # Five more columns record the row operations.
        record = jnp.broadcast_to(jnp.eye(5, dtype=f.dtype)[..., None], (5, 5, level.width))
        front, _, sign = _eliminate(jnp.concatenate([front, record], axis=1), None)
        fronts = level.write(fronts, jnp.moveaxis(front, 2, 0))
        # A front orders its unknowns in an odd permutation.
        remainders = level.read(fronts)[:, 3:, 3:7]
        return own.write(clusters, remainders), fronts, level.write(signs, -sign)

    def restore(level: Level, state: Any) -> Any:
        """From the gradient in a cluster, to those in its parts and in the fork's f."""
        in_clusters, in_forks = state
        parts, own = level.links(levels.parts), level.among_points(n)
        in_front = _front_gradient(level.read(fronts), own.read(in_clusters))
        in_parts, in_f = jax.vjp(_front, gather(clusters, parts), own.read(f))[1](in_front)
        return add_at(in_clusters, parts, in_parts), level.write(in_forks, in_f)

    start = _leaves(f[:n]), jnp.ones_like(f, shape=(n, 5, 12)), jnp.ones_like(f[n:])
    clusters, fronts, signs = _LOOPS.scan(half_rounds(n), remove, start)
    last = clusters[top, 0, 1]
    in_root = jnp.zeros_like(clusters).at[top, 0, 1].set(ratio(jnp.ones_like(last), last))
    at_the_top = in_root, jnp.zeros_like(signs)
    in_clusters, in_forks = _LOOPS.scan(half_rounds(n), restore, at_the_top, reverse=True)

    pivots = jnp.stack([fronts[:, k, k] for k in range(3)], axis=1).at[-1, 0].set(last)
    signs = lax.stop_gradient(signs * jnp.prod(jnp.sign(lax.stop_gradient(pivots)), axis=1))
    logs = jnp.sum(jnp.log(jnp.abs(pivots)), axis=1) + jnp.log(unit)
    gradient = jnp.concatenate([in_clusters[:n, 0, 1], in_forks]) / unit
    return jnp.pad(signs, (n, 0), constant_values=1), jnp.pad(logs, (n, 0)), gradient


def _front_gradient(eliminated: Array, in_cluster: Array) -> Array:
    """`(5, 7, width)`, from the `(width, 5, 12)` result and the gradient G in its cluster.

    The result is [[U, B, E], [0, S, L]]. With [K, H] = U⁻¹ [B, E], the gradient of
    log|det U| + <G, S> in the front is [Hᵀ - Lᵀ G Kᵀ, Lᵀ G].
    """
    rows, G = jnp.moveaxis(eliminated, 0, 2), jnp.moveaxis(in_cluster, 0, 2)
    solved: list[Array] = []
    for k in 2, 1, 0:
        known = sum(a[None] * row for a, row in zip(rows[k, k + 1 : 3], solved))
        solved.insert(0, ratio(rows[k, 3:] - known, rows[k, k][None]))
    Kt, Ht = jnp.split(jnp.stack(solved, axis=1), [4])
    outer = rows[3, 7:, None] * G[:1] + rows[4, 7:, None] * G[1:]
    inner = Ht - sum(outer[:, k, None] * Kt[k][None] for k in range(4))
    return jnp.concatenate([inner, outer], axis=1)


def _unit(f: Array) -> Array:
    """A power of two near the geometric mean of |f|, in which q and s weigh alike.

    A few large entries hardly move it, but it stays near enough for them not to overflow.
    """
    f, limits = lax.stop_gradient(f), jnp.finfo(f.dtype)
    exponents = jnp.floor(jnp.log2(jnp.where(f == 0, 1, jnp.abs(f))))
    typical = jnp.sum(exponents) / jnp.maximum(jnp.sum((f != 0).astype(f.dtype)), 1)
    least = jnp.max(jnp.where(f == 0, -jnp.inf, exponents)) - limits.maxexp // 3
    # A table, since `frexp` and `ldexp` cast bits, which a TPU cannot do in float64.
    powers = jnp.asarray(2.0 ** np.arange(limits.minexp, limits.maxexp - 1), f.dtype)
    return gather(powers, (jnp.maximum(typical, least) - limits.minexp).astype(np.int32))


def _leaves(diagonal: Array) -> Array:
    """`(2n, 2, 4)`: the leaves' equations, and the identity at every slot."""
    leaves = jnp.stack([jnp.ones_like(diagonal), diagonal], axis=1)[:, None]
    slots = jnp.broadcast_to(_IDENTITY.astype(diagonal.dtype), (len(diagonal), 2, 4))
    return jnp.concatenate([jnp.pad(leaves, [(0, 0), (0, 1), (0, 2)]), slots])


def _front(parts: Array, f: Array) -> Array:
    """`(5, 7, width)`. The unknowns are the fork's q, s beside and s below, then the ends."""
    above, beside, below = jnp.moveaxis(parts, 1, -1)
    zero = jnp.zeros_like(f)
    rows = [
        *([q_low, s_low, s_low, q, s, zero, zero] for q, s, q_low, s_low in above),
        *([q, s, q * f, zero, zero, zero, zero] for q, s, _, _ in beside[:1]),
        *([q, q * f, s, zero, zero, q_low, s_low] for q, s, q_low, s_low in below),
    ]
    return jnp.stack([entry for row in rows for entry in row]).reshape(5, 7, -1)


def _eliminate(front: Array, side: Array | None) -> tuple[Array, Any, Array]:
    """Three steps on each front and its `(5, width, ...)` right-hand side, and their sign.

    Only the choice of rows depends on comparisons, so derivatives of any order are exact.
    """
    row = iota(5)[:, None]

    def step(state: Any, k: Any) -> tuple[Any, None]:
        front, side, sign = state
        column = lax.dynamic_index_in_dim(front, k, 1, keepdims=False)
        # Each candidate is weighed against its own row, whose scale is arbitrary.
        sizes = jnp.max(jnp.abs(lax.stop_gradient(front[:, :7])), axis=1)
        merit = jnp.abs(lax.stop_gradient(column)) / jnp.where(sizes == 0, 1, sizes)
        best = lax.argmax(jnp.where(row < k, -1, merit), 0, np.int32)

        def swapped(rows: Array, place: Any) -> tuple[Array, Array]:
            """The rows with the pivot's moved to k, and that row."""
            chosen = lax.select_n(jnp.broadcast_to(place(best[None]), rows.shape)[0], *rows)[None]
            displaced = jnp.where(place(row == best[None]), lax.dynamic_index_in_dim(rows, k), rows)
            return jnp.where(place(row == k), chosen, displaced), chosen

        column, pivot = swapped(column, lambda mask: mask)
        # A zero pivot stays on the diagonal, and makes the determinant zero.
        multiples = jnp.where(row > k, ratio(column, jnp.where(pivot == 0, 1, pivot)), 0)
        front, chosen = swapped(front, lambda mask: mask[:, None])
        front = _less(front, multiples[:, None] * chosen)
        if side is not None:
            rows, chosen = swapped(side, lambda mask: align(mask, side))
            side = rows - align(multiples, side) * chosen
        return (front, side, jnp.where(best == k, sign, -sign)), None

    start = front, side, jnp.ones_like(front[0, 0])
    return lax.scan(step, start, np.arange(3, dtype=np.int32))[0]


def _less(a: Array, b: Array) -> Array:
    """a - b, and zero if only rounding is left, so that most singular matrices show."""
    difference = a - b
    cancelled = jnp.abs(difference) <= 2 * jnp.finfo(a.dtype).eps * jnp.abs(a)
    return difference - lax.stop_gradient(jnp.where(cancelled, difference, 0))
