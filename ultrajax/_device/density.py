"""The log-density of a Brownian motion at some of the leaves, from its independent contrasts."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ultrajax._device import elimination
from ultrajax._device.elimination import Elimination
from ultrajax._device.guards import nan_unless, ratio
from ultrajax._device.variances import UNSEEN
from ultrajax._host.levels import Levels
from ultrajax._plumbing.indexing import align, gather, scaled

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


def log_density(levels: Levels, w: Array, observed: Array | None, y: Array) -> Array:
    """`(n, ...) -> (...)`, for the `(2n,)` lengths `w` and the `(n,)` mask `observed`."""
    y = y if observed is None else jnp.where(align(observed, y), y, 0)
    return _log_density(levels, elimination.eliminate(levels, w, observed), w, y)


@jax.custom_jvp
def _log_density(levels: Levels, factors: Elimination, w: Array, y: Array) -> Array:
    return _of_contrasts(levels, factors, elimination.contrasts(levels, factors.shares, y))


@_log_density.defjvp
def _log_density_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The derivative in a point's length is (α² - κ) / 2, and in a leaf's y it is -α."""
    (levels, factors, w, y), (*_, dw, dy) = primals, tangents
    factors = elimination.attached(levels, w, factors)
    contrasts = elimination.contrasts(levels, factors.shares, y)
    alpha = elimination.solution_sums(levels, factors.shares, factors.pivots, contrasts)
    kappa = elimination.inverse_sums(levels, factors.shares, factors.pivots)
    slope = jnp.sum(scaled(dw, alpha * alpha - align(kappa, y)), axis=0) / 2
    slope -= jnp.sum(alpha[: len(y)] * dy, axis=0)
    return _of_contrasts(levels, factors, contrasts), slope * nan_unless(factors.definite, y.dtype)


def _of_contrasts(levels: Levels, factors: Elimination, contrasts: Array) -> Array:
    pivots, contrasts = gather(factors.pivots, levels.first), gather(contrasts, levels.first)
    unseen = pivots == UNSEEN
    deviations = align(jnp.sqrt(jnp.where(unseen, 1, pivots)), contrasts)
    terms = jnp.square(ratio(contrasts, deviations)) / 2 + jnp.log(deviations) + _LOG_ROOT_TWO_PI
    total = jnp.sum(jnp.where(align(unseen, terms), 0, terms), axis=0)
    return -total * nan_unless(factors.definite, total.dtype)
