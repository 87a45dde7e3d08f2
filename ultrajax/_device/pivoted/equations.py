"""Elimination with pivoting, for any nonsingular matrix.

With p the path sum at its parent and s the sum of x over its leaves, a subtree is one equation
α p + β s = γ, and a leaf is (1, w, b). Two siblings share their p, so adding each equation
times the other's β gives that of their fork. Nothing is divided until the way down, which
solves the equation that is better for it, and gets the sibling by difference.

Here f comes over the points. The contracted form is in `fronts.py`.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ultrajax._device.pivoted import fronts
from ultrajax._host.levels import Levels
from ultrajax._plumbing.indexing import add_at, align, gather, gather_or_zero, parent_slots
from ultrajax._plumbing.kernels import Kernel
from ultrajax._plumbing.schedules import Schedule
from ultrajax._plumbing.walks import Forks, fill, read, walk


def solve(levels: Levels, f: Array, b: Array) -> Array:
    """`(n, ...) -> (n, ...)`. Not finite if A is singular. It has no derivative."""
    return _solve(levels, align(f, b), b)[0]


def slogdet_and_gradient(levels: Levels, f: Array) -> tuple[Array, Array, Array]:
    """The sign, log|det A|, and its `(2n,)` gradient, which begins with the diagonal of A⁻¹."""
    signs, logs, gradient = _determinant(levels, f)
    return jnp.prod(signs), jnp.sum(logs), gradient


class _Equation(NamedTuple):
    """α p + β s, and the power of two by which joining its children multiplied their product."""

    alpha: Array
    beta: Array
    scale: Array


def _equations(levels: Levels, w: Array) -> Array:
    """`(2n, 3, ...)`. The root's β is the determinant, times all the scales."""
    forks = Forks.of(levels)

    def join(k: Array, table: Array, w: Array) -> tuple[Array, Array]:
        u, *children = forks.at(k)
        a, b = (_Equation(*read(table, child)) for child in children)
        unit = _unit_of(a.beta, b.beta)
        alpha = a.alpha * (b.beta * unit) + b.alpha * (a.beta * unit)
        beta = a.beta * (b.beta * unit) + read(w, u) * alpha
        rescale = _unit_of(alpha, beta)
        return u, jnp.stack(_Equation(alpha * rescale, beta * rescale, unit * rescale))

    one = jnp.ones_like(w)
    return fill(forks.upward, join, jnp.stack(_Equation(one, w, one), axis=1), w)


def _unit_of(a: Array, b: Array) -> Array:
    """The power of two that brings max(|a|, |b|) near 1, and so rounds nothing. For float64."""
    bits = lax.bitcast_convert_type(lax.stop_gradient(jnp.maximum(abs(a), abs(b))), np.int64)
    exponent = jnp.clip(bits >> 52, 1, 2045)
    return lax.bitcast_convert_type((2046 - exponent) << 52, np.float64)


def _lengths(levels: Levels, f: Array) -> Array:
    return f - gather_or_zero(f[levels.n_leaves :], parent_slots(levels))


def _walk_solve(levels: Levels, f: Array, b: Array) -> Sequence[Array]:
    n, forks, w = len(b), Forks.of(levels), _lengths(levels, f)
    alpha, beta, scale = jnp.unstack(_equations(levels, w), axis=1)

    def add_sides(k: Array, gamma: Array) -> tuple[Array, Array]:
        u, a, b = forks.at(k)
        on_a, on_b = (read(beta, other) * read(scale, u) for other in (b, a))
        return u, on_a * read(gamma, a) + on_b * read(gamma, b)

    gamma = walk(forks.upward, add_sides, jnp.concatenate([b, jnp.zeros_like(b)]))

    def sum_below(at: Callable[..., Array], point: Array, p: Array, s: Array) -> Array:
        """From the p and the s of its parent. The larger β / α is the pivot."""
        other = at(levels.sibling, point)
        lead = abs(at(beta, point) * at(alpha, other)) - abs(at(beta, other) * at(alpha, point))
        own, others = ((at(gamma, c) - at(alpha, c) * p) / at(beta, c) for c in (point, other))
        is_pivot = (lead > 0) | ((lead == 0) & align(point < other, lead))
        return jnp.where(is_pivot, own, s - others)

    def descend(k: Array, table: Array) -> tuple[Array, Array]:
        slot = (u := read(forks.fork, k)) - n
        p, s = read(table, read(levels.fork_parent, slot))
        s = sum_below(read, u, p, s)
        return slot, jnp.stack([p + read(w, u) * s, s])

    root = levels.first[-1]
    total = read(gamma, root) / read(beta, root)
    start = jnp.broadcast_to(jnp.stack([read(w, root) * total, total]), (n, 2, *b.shape[1:]))
    if n == 1:
        return [start[:, 1]]
    above = gather(walk(forks.downward[1:], descend, start), levels.leaf_parent)
    return [sum_below(gather, jnp.arange(n, dtype=np.int32), *jnp.unstack(above, axis=1))]


def _walk_determinant(levels: Levels, f: Array) -> Sequence[Array]:
    """Signs and logarithms that make up the determinant's, and the gradient, all `(2n, ...)`.

    Going down, a fork gets the derivatives of log|det| in its α and β, from before w is added.
    """
    n, forks, w = levels.n_leaves, Forks.of(levels), _lengths(levels, f)
    alpha, beta, scale = jnp.unstack(_equations(levels, w), axis=1)
    parents, root = parent_slots(levels), levels.first[-1]
    # What each point's α and β are multiplied by when it is joined.
    joined = gather(scale[n:], parents)
    by_alpha, by_beta = (gather(entry, levels.sibling) * joined for entry in (alpha, beta))

    def descend(k: Array, table: Array, given: Any) -> tuple[Array, Array]:
        by_alpha, by_beta, w = (read(values, read(forks.fork, k)) for values in given)
        in_alpha, in_beta = read(table, read(parents, u := read(forks.fork, k)))
        in_own_beta = in_alpha * by_alpha + in_beta * by_beta
        return u - n, jnp.stack([in_alpha * by_beta + w * in_own_beta, in_own_beta])

    last = read(beta, root)
    in_root = jnp.stack([read(w, root) / last, 1 / last])
    start = jnp.broadcast_to(in_root, (n, *in_root.shape))
    table = fill(forks.downward[1:], descend, start, (by_alpha, by_beta, w))
    in_alpha, in_beta = jnp.unstack(gather(table, parents), axis=1)

    # A fork's f stands at every entry between its two children, and a leaf's only in its w.
    between = in_alpha * by_alpha * alpha
    in_forks = -add_at(jnp.zeros_like(f[n:]), parents, between)
    in_leaves = (in_alpha * by_alpha + in_beta * by_beta)[:n] if n > 1 else 1 / last[None]
    signs = jnp.ones_like(f).at[-1].set(jnp.sign(last))
    logs = (-jnp.log(scale)).at[-1].set(jnp.log(jnp.abs(last)))
    return signs, logs, jnp.concatenate([in_leaves, in_forks])


def _derivative(determinant: Callable[..., Any], f: Array, *directions: Array) -> Array:
    """The gradient of log|det|, differentiated once along each direction."""
    if not directions:
        return determinant(f)[2]
    *earlier, last = directions
    return jax.jvp(lambda f: _derivative(determinant, f, *earlier), (f,), (last,))[1]


def _walk_derivative(levels: Levels, *arrays: Array) -> Sequence[Array]:
    return [_derivative(partial(_walk_determinant, levels), *jnp.broadcast_arrays(*arrays))]


def _contracted_derivative(schedule: Schedule, levels: Levels, *arrays: Array) -> Sequence[Array]:
    determinant = partial(_contracted_determinant, schedule, levels)
    return [_derivative(determinant, *jnp.broadcast_arrays(*arrays))]


def _contracted_determinant(_: Schedule, levels: Levels, f: Array) -> Sequence[Array]:
    return _for_each_f(partial(fronts.determinant, levels), f)


def _contracted_solve(_: Schedule, levels: Levels, f: Array, b: Array) -> Sequence[Array]:
    return [_for_each_f(partial(fronts.solve, levels), f, b)]


def _for_each_f(function: Callable[..., Any], f: Array, *sides: Array) -> Any:
    """`function` of a `(2n,)` f, mapped over the batch axes along which f differs."""
    if f.ndim == 1 or (sides and f.size == len(f)):
        return function(f.ravel(), *sides)
    if sides and f.shape[-1] == 1:
        return jax.vmap(partial(_for_each_f, function, f[..., 0]), -1, -1)(*sides)
    return jax.vmap(partial(_for_each_f, function), -1, -1)(f, *sides)


def _determinant_jvp(levels: Levels, arrays: list[Array], tangents: list[Array]) -> Any:
    signs, logs, gradient = _determinant(levels, *arrays)
    curvature = _higher(levels, *arrays, *tangents)[0]
    return [signs, logs, gradient], [None, gradient * tangents[0], curvature]


def _higher_jvp(levels: Levels, arrays: list[Array], tangents: list[Any]) -> Any:
    """It is linear in each direction, and a change in f is one more direction."""
    f, *directions = jnp.broadcast_arrays(*arrays)
    terms: list[Array] = []
    for k, tangent in enumerate(tangents):
        if tangent is not None:
            others = [d for j, d in enumerate(directions, 1) if j != k]
            terms += _higher(levels, f, *others, jnp.broadcast_to(tangent, f.shape))
    return _higher(levels, *arrays), [sum(terms[1:], terms[0])]


_solve = Kernel("pivoted_solve", _contracted_solve, _walk_solve)
_determinant = Kernel("determinant", _contracted_determinant, _walk_determinant, n_results=3)
_determinant.defjvp(_determinant_jvp)
_higher = Kernel("determinant_derivative", _contracted_derivative, _walk_derivative)
# Derivatives are symmetric in their directions and their result.
_higher.deflinear(_higher, _higher_jvp)
