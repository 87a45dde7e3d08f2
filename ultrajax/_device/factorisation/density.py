"""The log-density of a Brownian motion at some of the leaves, from its independent contrasts."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ultrajax._device.factorisation import elimination
from ultrajax._device.factorisation.elimination import Elimination
from ultrajax._device.factorisation.variances import UNSEEN
from ultrajax._device.guards import nan_unless, one_or_nan, ratio
from ultrajax._host.levels import Levels
from ultrajax._plumbing.absorbing import times_change
from ultrajax._plumbing.indexing import align, gather

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


def log_density(
    levels: Levels,
    w: Array,
    observed: Array | None,
    y: Array,
    shift: Array | None = None,
    flat_root: bool = False,
) -> Array:
    """`(n, ...) -> (...)`, for the `(2n,)` lengths `w` and the `(n,)` mask `observed`.

    Each edge may add a `(2n,)` shift to a `(n,)` y. A `flat_root` is integrated out.
    """
    y = y if observed is None else jnp.where(align(observed, y), y, 0)
    return _log_density(levels, elimination.eliminate(levels, w, observed, flat_root), w, y, shift)


def whitened(levels: Levels, w: Array, observed: Array, y: Array) -> tuple[Array, Array]:
    """`(n, ...)` standardised contrasts, with a zero for each hidden row, and log det A."""
    factors = elimination.attached(levels, w, elimination.eliminate(levels, w, observed))
    contrasts = elimination.contrasts(levels, factors.shares, y)
    white, deviations = _standardised(levels, factors, contrasts)
    logdet = 2 * jnp.sum(jnp.log(deviations))
    return nan_unless(factors.definite, white), nan_unless(factors.definite, logdet)


@jax.custom_jvp
def _log_density(
    levels: Levels, factors: Elimination, w: Array, y: Array, shift: Array | None
) -> Array:
    return _of_contrasts(levels, factors, _contrasts(levels, factors, y, shift))


@_log_density.defjvp
def _log_density_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The derivative is (α² - κ) / 2 in a point's length, α in its shift, and -α in a leaf's y."""
    (levels, factors, w, y, shift), (*_, dw, dy, d_shift) = primals, tangents
    factors = elimination.attached(levels, w, factors)
    contrasts = _contrasts(levels, factors, y, shift)
    alpha = elimination.solution_sums(levels, factors.shares, factors.pivots, contrasts)
    kappa = elimination.inverse_sums(levels, factors.shares, factors.pivots)
    slope = jnp.sum(times_change(alpha * alpha - align(kappa, y), align(dw, y)), axis=0) / 2
    slope -= jnp.sum(times_change(alpha[: len(y)], dy), axis=0)
    if shift is not None:
        slope += jnp.sum(times_change(alpha, d_shift))
    slope = times_change(one_or_nan(factors.definite, y.dtype), slope)
    return _of_contrasts(levels, factors, contrasts), slope


def _contrasts(levels: Levels, factors: Elimination, y: Array, shift: Array | None) -> Array:
    if shift is None:
        return elimination.contrasts(levels, factors.shares, y)
    return elimination.shifted_contrasts(levels, factors.shares, y, shift)


def _of_contrasts(levels: Levels, factors: Elimination, contrasts: Array) -> Array:
    white, deviations = _standardised(levels, factors, contrasts)
    constants = jnp.where(gather(factors.pivots, levels.first) == UNSEEN, 0, _LOG_ROOT_TWO_PI)
    total = jnp.sum(white * white / 2 + align(jnp.log(deviations) + constants, white), axis=0)
    return nan_unless(factors.definite, -total)


def _standardised(levels: Levels, factors: Elimination, contrasts: Array) -> tuple[Array, Array]:
    """Each contrast over its standard deviation, and that. They are 0 and 1 where it is unseen."""
    pivots, contrasts = gather(factors.pivots, levels.first), gather(contrasts, levels.first)
    unseen = pivots == UNSEEN
    deviations = jnp.sqrt(jnp.where(unseen, 1, pivots))
    seen = jnp.where(align(unseen, contrasts), 0, contrasts)
    return ratio(seen, align(deviations, contrasts)), deviations
