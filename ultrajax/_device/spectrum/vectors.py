"""Eigenvectors by inverse iteration: a solve near an eigenvalue amplifies its vector."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ultrajax._device.guards import everywhere
from ultrajax._device.spectrum.pencil import Accuracy, Pencil, nonzero
from ultrajax._plumbing.sharding import varying_alike

_MOST_ROUNDS = 8


class Estimate(NamedTuple):
    """`(n, k)` orthonormal vectors of B, and whether each has a small residual."""

    vectors: Array
    is_accurate: Array


def inverse_iteration(pencil: Pencil, bound: Array, values: Array, accuracy: Accuracy) -> Estimate:
    """The vectors of these `(k,)` values. Random starts give a repeated one its several vectors."""
    unit = nonzero(bound)

    def improve(state: tuple[Array, Array, Estimate]) -> tuple[Array, Array, Estimate]:
        rounds, basis, _ = state
        # A shift can make a pivot exactly zero. That column waits for the next round's shift.
        shifts = values + unit * accuracy.offset * (1 + 0.37 * rounds)
        solved = unit * pencil.solve(shifts, basis)
        solved = jnp.where(everywhere(jnp.isfinite(solved), axis=0)[None], solved, basis)
        basis = jnp.linalg.qr(solved)[0]
        return rounds + 1, basis, _rayleigh_ritz(pencil, unit, values, basis, accuracy.tolerance)

    def goes_on(state: tuple[Array, Array, Estimate]) -> Array:
        rounds, _, estimate = state
        return (rounds < accuracy.rounds) | (rounds < _MOST_ROUNDS) & ~estimate.is_accurate.all()

    key, shape = jax.random.key(0, impl="threefry2x32"), (pencil.levels.n_leaves, len(values))
    start = jax.random.uniform(key, shape, np.float32, -1, 1).astype(values.dtype)
    state = jnp.zeros_like(unit), start, Estimate(start, jnp.zeros(len(values), bool))
    return lax.while_loop(goes_on, improve, varying_alike(state))[2]


def _rayleigh_ritz(
    pencil: Pencil, unit: Array, values: Array, basis: Array, tolerance: float
) -> Estimate:
    """The best vectors within the span of `basis`."""
    products = pencil.times(basis) / unit
    _, rotation = jnp.linalg.eigh(basis.T @ products)
    vectors = basis @ rotation
    off_center = vectors - pencil.centered(vectors)
    residuals = products @ rotation - (values / unit)[None] * vectors + off_center
    return Estimate(vectors, jnp.linalg.norm(residuals, axis=0) <= tolerance)
