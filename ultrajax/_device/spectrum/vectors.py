"""Eigenvectors by inverse iteration: a solve near an eigenvalue amplifies its vector."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ultrajax._device.guards import everywhere
from ultrajax._device.spectrum.pencil import Accuracy, Pencil, nonzero
from ultrajax._plumbing.sharding import varying_alike

_MOST_ROUNDS = 12
_FAR = 2.0**-29


class Estimate(NamedTuple):
    """`(n, k)` orthonormal vectors of B, their residuals outside their span, and which are good."""

    vectors: Array
    residuals: Array
    is_accurate: Array


def inverse_iteration(pencil: Pencil, bound: Array, values: Array, accuracy: Accuracy) -> Estimate:
    """The vectors of these `(k,)` values. Random starts give a repeated one its several vectors."""
    unit = nonzero(bound)

    def improve(state: tuple[Array, Estimate]) -> tuple[Array, Estimate]:
        rounds, (vectors, residuals, _) = state
        # A subtree with the same eigenvalue makes a pivot tiny, and spoils a solve at a near shift.
        # So later rounds only correct, from shifts at several distances in turn.
        corrects = rounds > accuracy.rounds
        offset = jnp.where(corrects, _FAR * 2 ** (-7 * (rounds % 4)), accuracy.offset)
        # A shift can make a pivot exactly zero. That column waits for the next round's shift.
        shifts = values + unit * offset * (1 + 0.37 * rounds)
        solved = unit * pencil.solve(shifts, jnp.where(corrects, residuals, vectors))
        solved = jnp.where(corrects, vectors - solved, solved)
        solved = jnp.where(everywhere(jnp.isfinite(solved), axis=0)[None], solved, vectors)
        basis = jnp.linalg.qr(solved)[0]
        return rounds + 1, _rayleigh_ritz(pencil, unit, values, basis, accuracy.tolerance)

    def goes_on(state: tuple[Array, Estimate]) -> Array:
        rounds, estimate = state
        return (rounds < accuracy.rounds) | (rounds < _MOST_ROUNDS) & ~estimate.is_accurate.all()

    key, shape = jax.random.key(0, impl="threefry2x32"), (pencil.levels.n_leaves, len(values))
    start = jax.random.uniform(key, shape, np.float32, -1, 1).astype(values.dtype)
    state = jnp.zeros_like(unit), Estimate(start, start, jnp.zeros(len(values), bool))
    return lax.while_loop(goes_on, improve, varying_alike(state))[1]


def _rayleigh_ritz(
    pencil: Pencil, unit: Array, values: Array, basis: Array, tolerance: float
) -> Estimate:
    """The best vectors within the span of `basis`."""
    products = pencil.times(basis) / unit
    quotients, rotation = jnp.linalg.eigh(basis.T @ products)
    vectors, products = basis @ rotation, products @ rotation
    errors = products - (values / unit)[None] * vectors + (vectors - pencil.centered(vectors))
    is_accurate = jnp.linalg.norm(errors, axis=0) <= tolerance
    return Estimate(vectors, products - quotients[None] * vectors, is_accurate)
