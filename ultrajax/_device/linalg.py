"""Solves and determinants of any matrix: along the tree where that is safe, else pivoted."""

import enum
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ultrajax._device.factorisation import elimination
from ultrajax._device.factorisation.elimination import Elimination
from ultrajax._device.guards import anywhere, everywhere, nan_slope_unless, nan_unless, one_or_nan
from ultrajax._device.pivoted import equations
from ultrajax._device.sums.nodes import at_points, edge_lengths
from ultrajax._device.sums.routes import multiply
from ultrajax._host.levels import Levels
from ultrajax._plumbing.absorbing import times_change
from ultrajax._plumbing.indexing import opaque

# The most that one rounding of one value of f may change a determinant, relatively.
_LOST_DETERMINANT = 1 / 32
_BACKWARD_ROUNDINGS = 100
# The most that refinement may move a pivoted solution, relatively.
_LOST_SOLUTION = 1 / 16


class Path(enum.Enum):
    """What is known about A while tracing. Only the code that it may need is compiled."""

    ASSUMED_DEFINITE = enum.auto()
    ONE_SIGNED = enum.auto()
    DEFINITE = enum.auto()
    PIVOTED = enum.auto()
    UNKNOWN = enum.auto()


def solve(path: Path, levels: Levels, f: Array, factors: Elimination, b: Array) -> Array:
    """`(n, ...) -> (n, ...)`. Derivatives come from the product, not from `factors`."""
    levels = opaque(levels)

    def substitute(_: object, b: Array) -> Array:
        if path in (Path.ASSUMED_DEFINITE, Path.ONE_SIGNED):
            x = elimination.apply_inverse(levels, factors, b)
            return nan_unless(_regular(path, factors), x)
        return _refined(path, levels, f, factors, b)

    return lax.custom_linear_solve(partial(multiply, levels, f), b, substitute, symmetric=True)


class _Estimate(NamedTuple):
    x: Array
    residual: Array
    sound: Array


def _refined(path: Path, levels: Levels, f: Array, factors: Elimination, b: Array) -> Array:
    """Where signs mix, a pivot may have cancelled: solve, correct once, and check.

    Both rounds are turns of one loop, so that the solver is compiled once.
    """
    mixed = anywhere(~factors.one_signed)

    def improve(_: Array, estimate: _Estimate) -> _Estimate:
        step = _apply_inverse(path, levels, f, factors, estimate.residual)
        unchecked = estimate._replace(x=estimate.x + step)
        check = partial(_checked, levels, f, factors.stable, b, unchecked.x, step)
        return lax.cond(mixed, check, lambda: unchecked)

    start = _Estimate(jnp.zeros_like(b), b, jnp.ones_like(b[:1], bool))
    x, _, sound = lax.fori_loop(0, jnp.where(mixed, 2, 1), improve, start)
    return nan_unless(sound & (~factors.stable | _regular(path, factors)), x)


def _apply_inverse(path: Path, levels: Levels, f: Array, factors: Elimination, b: Array) -> Array:
    def with_pivoting() -> Array:
        return equations.solve(levels, at_points(levels, f), b)

    if path is Path.PIVOTED:
        return with_pivoting()
    x = elimination.apply_inverse(levels, factors, b)
    if path is Path.DEFINITE:
        return x
    needed = anywhere(~factors.stable)
    return lax.cond(needed, lambda: jnp.where(factors.stable, x, with_pivoting()), lambda: x)


def _checked(levels: Levels, f: Array, stable: Array, b: Array, x: Array, step: Array) -> _Estimate:
    """`x` is sound if its backward error is small, and pivoting's last `step` hardly moved it."""
    residual = b - multiply(levels, f, x, highest=True)
    size = jnp.max(jnp.abs(at_points(levels, f))) * jnp.sum(jnp.abs(x), axis=0, keepdims=True)
    bound = _BACKWARD_ROUNDINGS * jnp.finfo(b.dtype).eps * (size + jnp.abs(b))
    small = jnp.isfinite(residual) & (jnp.abs(residual) <= bound)
    converged = jnp.abs(step) <= _LOST_SOLUTION * jnp.max(jnp.abs(x), axis=0, keepdims=True)
    return _Estimate(x, residual, everywhere(small & (stable | converged), axis=0)[None])


def slogdet(path: Path, levels: Levels, f: Array, factors: Elimination) -> tuple[Array, Array]:
    def along_tree(f: Array) -> tuple[Array, Array]:
        f = nan_slope_unless(_regular(path, factors), f)
        attached = elimination.attached(levels, edge_lengths(levels, f), factors)
        return elimination.slogdet(levels, attached)

    levels = opaque(levels)
    if path is Path.ASSUMED_DEFINITE:
        return one_or_nan(factors.definite, f.dtype), nan_unless(factors.definite, along_tree(f)[1])
    return _either(path, along_tree, _pivoted_slogdet, levels, f, factors)


def inverse_diagonal(path: Path, levels: Levels, f: Array, factors: Elimination) -> Array:
    def along_tree(f: Array) -> Array:
        attached = elimination.attached(levels, edge_lengths(levels, f), factors)
        diagonal = elimination.inverse_diagonal(levels, attached)
        return nan_unless(_regular(path, factors), diagonal)

    def with_pivoting(levels: Levels, needed: Array | None, points: Array) -> Array:
        return _pivoted_terms(levels, needed, points)[2][: levels.n_leaves]

    levels = opaque(levels)
    return _either(path, along_tree, with_pivoting, levels, f, factors)


def _regular(path: Path, factors: Elimination) -> Array:
    return factors.definite if path is Path.ASSUMED_DEFINITE else everywhere(factors.pivots != 0)


def _either(
    path: Path, along_tree: Any, with_pivoting: Any, levels: Levels, f: Array, factors: Elimination
) -> Any:
    if path is Path.PIVOTED:
        return with_pivoting(levels, None, at_points(levels, f))
    if path is not Path.UNKNOWN:
        return along_tree(f)
    # The unused side may hold NaN, so no derivative may pass through it, not even a zero.
    stable, frozen = factors.stable, lax.stop_gradient(f)
    points = at_points(levels, jnp.where(stable, frozen, f))
    plain = along_tree(jnp.where(stable, f, frozen))
    with_pivots = with_pivoting(levels, anywhere(~stable), points)
    return jax.tree.map(partial(jnp.where, stable), plain, with_pivots)


def _pivoted_terms(levels: Levels, needed: Array | None, f: Array) -> tuple[Array, Array, Array]:
    """`slogdet_and_gradient`, with NaN where rounding decides them. Zeros unless `needed`."""

    # Without the checkpoint, the idle branch would fill in all of this one's residuals.
    @jax.checkpoint
    def terms(f: Array) -> tuple[Array, Array, Array]:
        sign, logdet, gradient = equations.slogdet_and_gradient(levels, f)
        firm = everywhere(jnp.abs(f * gradient) * jnp.finfo(f.dtype).eps <= _LOST_DETERMINANT)
        singular = (sign == 0) & everywhere(jnp.isfinite(f))
        sign, logdet = (nan_unless(firm | singular, term) for term in (sign, logdet))
        return sign, logdet, nan_unless(firm & ~singular, gradient)

    if needed is None:
        return terms(f)
    return lax.cond(needed, terms, lambda f: (0 * f[0], 0 * f[0], 0 * f), f)


@jax.custom_jvp
def _pivoted_slogdet(levels: Levels, needed: Array | None, f: Array) -> tuple[Array, Array]:
    return _pivoted_terms(levels, needed, f)[:2]


@_pivoted_slogdet.defjvp
def _pivoted_slogdet_jvp(primals: Any, tangents: Any) -> Any:
    sign, logdet, gradient = _pivoted_terms(*primals)
    return (sign, logdet), (jnp.zeros_like(sign), jnp.sum(times_change(gradient, tangents[2])))
