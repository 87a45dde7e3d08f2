"""Solves and determinants of any matrix: along the tree where that is safe, else pivoted."""

import enum
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ultrajax._device import elimination, pivoted
from ultrajax._device.elimination import Elimination
from ultrajax._device.guards import anywhere, nan_slope_unless, nan_unless
from ultrajax._device.indexing import opaque
from ultrajax._device.nodes import at_points
from ultrajax._device.product import multiply
from ultrajax._host.levels import Levels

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
            return x * nan_unless(_regular(path, factors), b.dtype)
        return _refined(path, levels, f, factors, b)

    return lax.custom_linear_solve(partial(multiply, levels, f), b, substitute, symmetric=True)


def _refined(path: Path, levels: Levels, f: Array, factors: Elimination, b: Array) -> Array:
    """Where signs mix, a pivot may have cancelled: correct once, then check."""
    mixed = anywhere(~factors.one_signed)

    def apply_inverse(b: Array) -> Array:
        if path is Path.PIVOTED:
            return pivoted.solve(levels, at_points(levels, f), b)
        x = elimination.apply_inverse(levels, factors, b)
        if path is Path.DEFINITE:
            return x
        return lax.cond(
            anywhere(~factors.stable),
            lambda: jnp.where(factors.stable, x, pivoted.solve(levels, at_points(levels, f), b)),
            lambda: x,
        )

    def checked(x: Array, step: Array) -> tuple[Array, Array]:
        residual = b - multiply(levels, f, x, highest=True)
        size = jnp.max(jnp.abs(at_points(levels, f))) * jnp.sum(jnp.abs(x), axis=0, keepdims=True)
        bound = _BACKWARD_ROUNDINGS * jnp.finfo(b.dtype).eps * (size + jnp.abs(b))
        small = jnp.isfinite(residual) & (jnp.abs(residual) <= bound)
        settled = jnp.abs(step) <= _LOST_SOLUTION * jnp.max(jnp.abs(x), axis=0, keepdims=True)
        return residual, jnp.all(small & (factors.stable | settled), axis=0, keepdims=True)

    def improve(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x = state[0] + (step := apply_inverse(state[1]))
        residual, sound = lax.cond(mixed, checked, lambda *_: state[1:], x, step)
        return x, residual, sound

    start = jnp.zeros_like(b), b, jnp.ones_like(b[:1], bool)
    x, _, sound = lax.fori_loop(0, jnp.where(mixed, 2, 1), improve, start)
    return x * nan_unless(sound & (~factors.stable | _regular(path, factors)), b.dtype)


def slogdet(path: Path, levels: Levels, f: Array, factors: Elimination) -> tuple[Array, Array]:
    def along_tree(f: Array) -> tuple[Array, Array]:
        f = nan_slope_unless(_regular(path, factors), f)
        return elimination.slogdet(levels, elimination.attached(levels, f, factors))

    levels = opaque(levels)
    if path is Path.ASSUMED_DEFINITE:
        sign = nan_unless(factors.definite, f.dtype)
        return sign, sign * along_tree(f)[1]
    return _either(path, along_tree, _pivoted_slogdet, levels, f, factors)


def inverse_diagonal(path: Path, levels: Levels, f: Array, factors: Elimination) -> Array:
    def along_tree(f: Array) -> Array:
        diagonal = elimination.inverse_diagonal(levels, elimination.attached(levels, f, factors))
        return diagonal * nan_unless(_regular(path, factors), f.dtype)

    def with_pivoting(levels: Levels, needed: Array | None, points: Array) -> Array:
        return _pivoted_terms(levels, needed, points)[2][: levels.n_leaves]

    levels = opaque(levels)
    return _either(path, along_tree, with_pivoting, levels, f, factors)


def _regular(path: Path, factors: Elimination) -> Array:
    return factors.definite if path is Path.ASSUMED_DEFINITE else jnp.all(factors.pivots != 0)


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
    return jax.tree.map(
        partial(jnp.where, stable),
        along_tree(jnp.where(stable, f, frozen)),
        with_pivoting(levels, anywhere(~stable), points),
    )


def _pivoted_terms(levels: Levels, needed: Array | None, f: Array) -> tuple[Array, Array, Array]:
    """`slogdet_and_gradient`, with NaN where rounding decides them. Zeros unless `needed`."""

    # Without the checkpoint, the idle branch would fill in all of this one's residuals.
    @jax.checkpoint
    def terms(f: Array) -> tuple[Array, Array, Array]:
        sign, logdet, gradient = pivoted.slogdet_and_gradient(levels, f)
        firm = jnp.all(jnp.abs(f * gradient) * jnp.finfo(f.dtype).eps <= _LOST_DETERMINANT)
        singular = (sign == 0) & jnp.all(jnp.isfinite(f))
        reported = nan_unless(firm | singular, f.dtype)
        return sign * reported, logdet * reported, gradient * nan_unless(firm & ~singular, f.dtype)

    if needed is None:
        return terms(f)
    return lax.cond(needed, terms, lambda f: (0 * f[0], 0 * f[0], 0 * f), f)


@jax.custom_jvp
def _pivoted_slogdet(levels: Levels, needed: Array | None, f: Array) -> tuple[Array, Array]:
    return _pivoted_terms(levels, needed, f)[:2]


@_pivoted_slogdet.defjvp
def _pivoted_slogdet_jvp(primals: Any, tangents: Any) -> Any:
    sign, logdet, gradient = _pivoted_terms(*primals)
    return (sign, logdet), (jnp.zeros_like(sign), jnp.sum(gradient * tangents[2]))
