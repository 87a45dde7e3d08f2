"""Eigenvectors by inverse iteration: a solve near an eigenvalue amplifies its vector."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ultrajax._device.guards import everywhere
from ultrajax._device.spectrum.pencil import WORST_ERROR, Accuracy, Pencil, dot, nonzero
from ultrajax._plumbing.sharding import varying_alike

_MOST_ROUNDS = 12
# In units of the bound, how far the shifts of the correcting rounds lie from their eigenvalues.
# A far one avoids tiny pivots, and a near one parts close eigenvalues, so they take turns.
_CORRECTING_OFFSETS = 2.0**-29, 2.0**-36, 2.0**-43, 2.0**-50
# Each round moves its shifts a little further. This is not round, so that no shift comes twice.
_CREEP = 0.37


class Estimate(NamedTuple):
    """`(n, k)` orthonormal vectors of B, their residuals outside their span, and `(k,)` errors."""

    vectors: Array
    residuals: Array
    errors: Array


def start_vectors(shape: tuple[int, ...]) -> Array:
    """Random, and the same in every call."""
    key = jax.random.key(0, impl="threefry2x32")
    return jax.random.uniform(key, shape, np.float32, -1, 1).astype(np.float64)


def inverse_iteration(
    pencil: Pencil, bound: Array, values: Array, accuracy: Accuracy
) -> tuple[Array, Array]:
    """The vectors of `(k,)` values, and which are good. Random starts give a repeat several."""
    unit = nonzero(bound)

    def improve(state: tuple[Array, Estimate]) -> tuple[Array, Estimate]:
        rounds, (vectors, residuals, _) = state
        # A subtree with the same eigenvalue makes a pivot tiny, and spoils a solve at a near shift.
        # So later rounds only correct.
        corrects = rounds > accuracy.rounds
        in_turn = jnp.take(np.array(_CORRECTING_OFFSETS), rounds.astype(np.int32), mode="wrap")
        offset = jnp.where(corrects, in_turn, accuracy.offset) * (1 + _CREEP * rounds)
        right_sides = jnp.where(corrects, residuals, vectors)
        solved = unit * pencil.solve(values + unit * offset, right_sides)
        solved = jnp.where(corrects, vectors - solved, solved)
        # A shift can make a pivot exactly zero. That column waits for the next round's shift.
        solved = jnp.where(everywhere(jnp.isfinite(solved), axis=0)[None], solved, vectors)
        return rounds + 1, _rayleigh_ritz(pencil, unit, values, jnp.linalg.qr(solved)[0])

    def goes_on(state: tuple[Array, Estimate]) -> Array:
        rounds, is_finished = state[0], jnp.all(state[1].errors <= accuracy.tolerance)
        return (rounds < accuracy.rounds) | (rounds < _MOST_ROUNDS) & ~is_finished

    start = start_vectors((pencil.levels.n_leaves, len(values)))
    state = jnp.zeros_like(unit), Estimate(start, start, jnp.ones_like(values))
    vectors, _, errors = lax.while_loop(goes_on, improve, varying_alike(state))[1]
    return vectors, errors <= WORST_ERROR


def _rayleigh_ritz(pencil: Pencil, unit: Array, values: Array, basis: Array) -> Estimate:
    """The best vectors within the span of `basis`."""
    products = pencil.times(basis) / unit
    quotients, rotation = jnp.linalg.eigh(dot(basis.T, products))
    vectors, products = dot(basis, rotation), dot(products, rotation)
    errors = products - (values / unit)[None] * vectors + (vectors - pencil.centered(vectors))
    return Estimate(vectors, products - quotients[None] * vectors, jnp.linalg.norm(errors, axis=0))
