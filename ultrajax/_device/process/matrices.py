"""Algebra on many small matrices, which lie along the first two axes.

There is no library call, so it can run inside a walk, and no product is rounded to TF32.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ultrajax._device.guards import root
from ultrajax._plumbing.indexing import align, iota
from ultrajax._plumbing.schedules import short_loop
from ultrajax._plumbing.settling import settled

# A pivot within this many roundings, times k, of its diagonal entry counts as zero.
_ROUNDINGS = 8
# A larger relative difference from its transpose is no rounding error.
_ASYMMETRY = 1e-3


def product(*factors: Array | None) -> Array:
    """`None` stands for the identity, and costs nothing."""
    first, *others = (M for M in factors if M is not None)
    for other in others:
        terms = [first[:, j, None] * other[None, j] for j in range(len(other))]
        first = _stored(sum(terms[1:], terms[0]))
    return first


def transposed(M: Any) -> Any:
    return None if M is None else jnp.swapaxes(M, 0, 1)


def symmetric(M: Array) -> Array:
    return (M + transposed(M)) / 2


def sandwich(outer: Array | None, inner: Array) -> Array:
    """outer inner outerᵀ."""
    return product(outer, inner, transposed(outer))


def identity(like: Array) -> Array:
    """It broadcasts against `like`."""
    return align(jnp.eye(len(like), dtype=like.dtype), like)


def diagonal(M: Array) -> Array:
    """As a vector, `(k, 1, ...)`."""
    return jnp.stack([M[j, j] for j in range(len(M))])[:, None]


def tolerance(M: Array) -> float:
    return _ROUNDINGS * len(M) * float(jnp.finfo(M.dtype).eps)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def inverse_and_logdet(M: Array, definite: bool = False) -> tuple[Array, Array]:
    """M⁻¹ and log|det M|, by Gauss-Jordan elimination. A `definite` matrix needs no pivoting."""
    if (k := len(M)) == 1:
        return 1 / M, jnp.log(jnp.abs(M[0, 0]))
    row = align(iota(k), M)
    column = transposed(row)

    def eliminate(j: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """In place: column j of the matrix makes way for a column of the inverse."""
        M, pivots, order = state
        chosen = _at(M, j, 0)
        if not definite:
            best = _stored(_largest_from(j, _at(M, j, 1)))
            own, chosen = chosen, _picked(M, best)
            M = jnp.where(row == best, own, M)
            displaced = jnp.where(row == best, _at(order, j, 0), order)
            order = jnp.where(row == j, _picked(order, best), displaced)
        pivot = _at(chosen, j, 1)
        scaled = _stored(jnp.where(column == j, 1, chosen) / pivot)
        eliminated = jnp.where(column == j, 0, M) - _stored(_at(M, j, 1)) * scaled
        M = jnp.where(row == j, scaled, eliminated)
        return M, jnp.where(row == j, pivot, pivots), order

    ones = jnp.ones_like(M[:, :1])
    start = M, ones, row * ones.astype(np.int32)
    M, pivots, order = short_loop(k, eliminate, start)
    logs = jnp.log(jnp.abs(pivots[:, 0]))
    if not definite:  # That inverted the matrix whose rows are in this order.
        M = product(M, (order == column).astype(M.dtype))
    return M, sum(logs[1:], logs[0])


def _largest_from(j: Array, column: Array) -> Array:
    """The row, from j on, with the largest entry."""
    largest = jnp.abs(_at(column, j, 0))
    best = j + jnp.zeros_like(largest, np.int32)
    for i in range(1, len(column)):
        better = (jnp.abs(column[i, None]) > largest) & (i > j)
        best = jnp.where(better, i, best)
        largest = jnp.where(better, jnp.abs(column[i, None]), largest)
    return best


def _picked(M: Array, row: Array) -> Array:
    chosen = M[:1]
    for i in range(1, len(M)):
        chosen = jnp.where(row == i, M[i, None], chosen)
    return chosen


@inverse_and_logdet.defjvp
def _inverse_jvp(definite: bool, primals: tuple[Array], tangents: tuple[Array]) -> Any:
    (inverse, logdet), (dM,) = inverse_and_logdet(*primals, definite), tangents
    slopes = -product(inverse, dM, inverse), jnp.sum(transposed(inverse) * dM, axis=(0, 1))
    return (inverse, logdet), slopes


def square_root(Q: Array) -> Array:
    """The lower triangular L with L Lᵀ = Q, for a semidefinite Q."""
    floor = tolerance(Q) * diagonal(lax.stop_gradient(Q))

    def peel(rest: Array, j: Array) -> tuple[Array, Array]:
        column = _at(rest, j, 1)
        pivot = _at(column, j, 0)
        size = root(jnp.where(pivot > _at(floor, j, 0), pivot, 0))
        column = jnp.where(size == 0, 0, column / jnp.where(size == 0, 1, size))
        return rest - column * transposed(column), column[:, 0]

    return transposed(lax.scan(peel, Q, jnp.arange(len(Q), dtype=np.int32))[1])


def is_variance(Q: Array) -> Array:
    """Entry by entry, whether Q is finite, symmetric and semidefinite, all to rounding."""
    Q = lax.stop_gradient(Q)
    deviations = jnp.sqrt(diagonal(Q))
    bound = deviations * transposed(deviations)
    plausible = (bound < jnp.inf) & (jnp.abs(Q) <= (1 + tolerance(Q)) * bound)
    plausible &= jnp.abs(Q - transposed(Q)) <= _ASYMMETRY * bound
    if len(Q) < 3:
        return plausible

    def pivot_away(j: Array, rest: Array) -> Array:
        column, later = _at(rest, j, 1), align(iota(len(Q)), Q) > j
        return rest - jnp.where(later, column, 0) * (_at(rest, j, 0) / _at(column, j, 0))

    # A semidefinite matrix is definite once its diagonal has grown a little.
    correlations = symmetric(Q) / jnp.where(bound == 0, 1, bound) + tolerance(Q) * identity(Q)
    eliminated = lax.fori_loop(np.int32(0), np.int32(len(Q) - 1), pivot_away, correlations)
    return plausible & (diagonal(eliminated) > 0)


def _stored(M: Array) -> Array:
    """Each entry is about to be read k times, and a CPU would compute it anew for each."""
    return settled(M, cpu_only=True) if M.ndim > 2 else M


def _at(M: Array, j: Array, axis: int) -> Array:
    return lax.dynamic_slice_in_dim(M, j, 1, axis, allow_negative_indices=False)
