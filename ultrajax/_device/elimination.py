"""The factorisation A⁻¹ = Uᵀ Bᵀ D⁻¹ B U, and what it computes.

U is the weighted up-sweep that gives each point the mean of its leaves, B takes the
difference within each pair (Felsenstein's contrasts), and D holds the n pivots.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ultrajax._device.indexing import align, gather, opaque
from ultrajax._device.product import edge_lengths, multiply
from ultrajax._device.sweeps import Multipliers, from_leaves, send_up, sweep_down, sweep_up
from ultrajax._device.variances import spread, squared, variances, weights
from ultrajax._host.levels import NONE, Levels


class Elimination(NamedTuple):
    """Everything that a solve needs beyond the levels.

    Attributes:
        first, second: `(n,)`, the variances of the two points of each pair.
        weights: the multipliers of U.
        one_signed: whether the branches below the root share a sign, so nothing cancels.
        drift: the largest error that rounding left in a pivot, relative to that pivot.
    """

    first: Array
    second: Array
    weights: Multipliers
    one_signed: Array
    drift: Array

    @property
    def pivots(self) -> Array:
        return self.first + self.second

    @property
    def singular(self) -> Array:
        return jnp.any((self.first == 0) & (self.second == 0))

    @property
    def definite(self) -> Array:
        return jnp.all(self.pivots > 0)

    @property
    def stable(self) -> Array:
        """Whether elimination without pivoting is known to be safe."""
        return self.one_signed | self.definite


@jax.jit
def eliminate(levels: Levels, f: Array) -> Elimination:
    levels = opaque(levels)
    w = jnp.concatenate(edge_lengths(levels, f))
    r, links = variances(levels, w)
    first, second = gather(r, levels.pairs[0]), gather(r, levels.pairs[1])
    edge = weights(levels, r)

    below_root = jnp.concatenate([levels.leaf_parent, levels.fork_parent]) != NONE
    one_signed = ~(jnp.any(below_root & (w > 0)) & jnp.any(below_root & (w < 0)))
    # Contraction reaches a fork and its children by different routes. Compare the two.
    errors = jnp.abs(w + send_up(levels, edge, r) / 2 - r)
    drift = (gather(errors, levels.pairs[0]) + gather(errors, levels.pairs[1])) / (first + second)
    drift = jnp.max(jnp.abs(lax.stop_gradient(drift)))
    return Elimination(first, second, Multipliers(edge, *links), one_signed, drift)


def solve(levels: Levels, f: Array, factors: Elimination, b: Array) -> Array:
    """`(n, ...) -> (n, ...)`. Derivatives come from the product, not from `factors`."""
    levels, factors = opaque(levels), lax.stop_gradient(factors)

    def substitute(_: object, b: Array) -> Array:
        def improve(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            x, residual = state
            x = x + _apply_inverse(levels, factors, residual)
            return x, lax.cond(
                factors.one_signed, lambda: residual, lambda: b - multiply(levels, f, x)
            )

        # Where signs mix, a pivot may have cancelled: correct once, then check.
        n_passes = jnp.where(factors.one_signed, 1, 2)
        x, residual = lax.fori_loop(0, n_passes, improve, (jnp.zeros_like(b), b))
        small = jnp.abs(residual) <= _tolerance(b) * jnp.max(jnp.abs(b), axis=0, keepdims=True)
        sound = factors.stable | jnp.all(small, axis=0, keepdims=True)
        return jnp.where(sound & ~factors.singular, x, jnp.nan)

    return lax.custom_linear_solve(lambda x: multiply(levels, f, x), b, substitute, symmetric=True)


def slogdet(factors: Elimination) -> tuple[Array, Array]:
    pivots = factors.pivots
    sound = _nan_unless(factors.stable | (factors.drift <= _tolerance(pivots)), pivots)
    sign = jnp.prod(jnp.sign(lax.stop_gradient(pivots))) * sound
    logabsdet = jnp.sum(jnp.log(jnp.abs(pivots))) * sound
    return jnp.where(factors.singular, 0, sign), jnp.where(factors.singular, -jnp.inf, logabsdet)


def inverse_diagonal(levels: Levels, factors: Elimination) -> Array:
    levels = opaque(levels)
    terms = 1 / factors.pivots
    terms = jnp.stack([terms, jnp.abs(terms)], axis=1)
    sums = sweep_down(levels, spread(levels, terms, terms), squared(factors.weights))
    diagonal, magnitude = sums[: levels.n_leaves].T
    error = (factors.drift + jnp.finfo(terms.dtype).eps) * jnp.max(magnitude)
    sound = factors.stable | (error <= _tolerance(terms) * jnp.max(jnp.abs(diagonal)))
    return diagonal * _nan_unless(sound & ~factors.singular, terms)


def whiten(levels: Levels, factors: Elimination, y: Array) -> Array:
    """`(n, ...) -> (n, ...)`: D^(-1/2) B U y."""
    scale = lax.rsqrt(factors.pivots) * _nan_unless(factors.definite, y)
    return _contrasts(opaque(levels), factors, y) * align(scale, y)


def color(levels: Levels, factors: Elimination, z: Array) -> Array:
    """`(n, ...) -> (n, ...)`: the inverse of `whiten`, extended to semidefinite matrices."""
    levels = opaque(levels)
    flat = (factors.first == 0) & (factors.second == 0)
    semidefinite = jnp.all(flat | (factors.pivots > 0))
    scale = lax.rsqrt(jnp.where(flat, 1, factors.pivots)) * _nan_unless(semidefinite, z)
    scale = jnp.where(flat, 0, scale)
    steps = align(factors.first * scale, z) * z, align(-factors.second * scale, z) * z
    return sweep_down(levels, spread(levels, *steps))[: levels.n_leaves]


def normal_logpdf(levels: Levels, factors: Elimination, y: Array) -> Array:
    """`(n, ...) -> (...)`."""
    contrasts, pivots = _contrasts(opaque(levels), factors, y), factors.pivots
    squares = jnp.sum(contrasts * (contrasts / align(pivots, y)), axis=0)
    return -(squares + jnp.sum(jnp.log(2 * jnp.pi * pivots))) / 2


def _contrasts(levels: Levels, factors: Elimination, y: Array) -> Array:
    """B U y."""
    means = sweep_up(levels, from_leaves(levels, y), factors.weights)
    return gather(means, levels.pairs[0]) - gather(means, levels.pairs[1])


def _apply_inverse(levels: Levels, factors: Elimination, b: Array) -> Array:
    flows = _contrasts(levels, factors, b) / align(factors.pivots, b)
    return sweep_down(levels, spread(levels, flows, -flows), factors.weights)[: levels.n_leaves]


def _tolerance(like: Array) -> float:
    """Half the digits."""
    return float(jnp.finfo(like.dtype).eps) ** 0.5


def _nan_unless(condition: Array, like: Array) -> Array:
    """A factor, not a `where`, so that derivatives turn to NaN with the value."""
    return jnp.where(condition, 1, jnp.nan).astype(like.dtype)
