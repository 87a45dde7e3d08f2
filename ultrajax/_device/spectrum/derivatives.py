"""The eigenpairs of a pencil, as differentiable functions. For B y = λ y with unit y:

    dλ = yᵀ dB y        dy = -(B - λ)⁺ dB y

The inverse acts beside y. For a whole space it acts beside all of that space's vectors.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ultrajax._device.guards import nan_curvature_unless, nan_slope_unless, nan_unless
from ultrajax._device.spectrum.counting import bisect, count_below
from ultrajax._device.spectrum.pencil import Accuracy, Pencil, nonzero
from ultrajax._device.spectrum.vectors import inverse_iteration, start_vectors
from ultrajax._host.levels import Levels

# In units of the bound: how far a derivative's solve keeps from its singular shift, and how far
# the other eigenvalues must keep. Each refinement divides the error by the ratio of the two.
_DISTANCE, _LEAST_GAP = 2.0**-39, 2.0**-30
_REFINEMENTS = 4
# The last refinement may change a solution by this much, which is half of float64's digits.
_CONVERGED = 2.0**-26


class Request(NamedTuple):
    """What is static in a call. With `as_space`, only the span of the vectors is wanted."""

    k: int
    center: bool
    accuracy: Accuracy
    as_space: bool = False


class Pairs(NamedTuple):
    """`(k,)` values, `(n, k)` orthonormal vectors of B, and which of those have a derivative."""

    values: Array
    vectors: Array
    has_gap: Array


def _values(request: Request, levels: Levels, start: Array, f: Array, mass: Any) -> Any:
    """The pencil, its bound, whether the input is valid, and the eigenvalues from `start` on."""
    pencil = Pencil(levels, f, mass, request.center).without_constant()
    bound, positions = pencil.bound(), start + jnp.arange(request.k, dtype=start.dtype)
    is_valid = (start >= 0) & (start <= pencil.size - request.k) & pencil.is_sound(bound)
    return pencil, bound, is_valid, bisect(pencil, bound, positions, request.accuracy.width)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def eigenvalues(request: Request, levels: Levels, start: Array, f: Array, mass: Any) -> Array:
    """`(k,)`."""
    *_, is_valid, values = _values(request, levels, start, f, mass)
    return nan_unless(is_valid, values)


@eigenvalues.defjvp
def _eigenvalues_jvp(request: Request, primals: Any, tangents: Any) -> tuple[Array, Array]:
    pairs, changes = _changed(request, primals, tangents)
    return pairs.values, _value_changes(pairs, changes)


def eigenpairs(request: Request, *problem: Any) -> tuple[Array, Array]:
    """`(k,)` values, and `(n, k)` orthonormal vectors of B.

    A derivative may run the solver again, which on a GPU may find other signs, or another basis of
    a repeat. So the fixed start vectors choose among those.
    """
    values, vectors, has_gap = _pairs(request, *problem)
    overlaps = lax.stop_gradient(vectors).T @ start_vectors(vectors.shape)
    if request.as_space:
        rotation, overlaps = jnp.linalg.qr(overlaps)
        vectors = vectors @ rotation
    vectors = jnp.where(jnp.diagonal(overlaps)[None] < 0, -vectors, vectors)
    return values, nan_slope_unless(has_gap[None], vectors)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _pairs(request: Request, levels: Levels, start: Array, f: Array, mass: Any) -> Pairs:
    """A vector with no gap has a finite derivative here, since NaN would spread to the others."""
    pencil, bound, is_valid, values = _values(request, levels, start, f, mass)
    vectors, is_accurate = inverse_iteration(pencil, bound, values, request.accuracy)
    is_valid &= is_accurate

    # How many eigenvalues lie near each one, or near the whole range of a space.
    ends = (values[:1], values[-1:]) if request.as_space else (values, values)
    gap = _LEAST_GAP * nonzero(bound)
    below, up_to = jnp.split(
        count_below(pencil, bound, jnp.append(ends[0] - gap, ends[1] + gap)), 2
    )
    has_gap = up_to - below == (request.k if request.as_space else 1)
    return Pairs(nan_unless(is_valid, values), nan_unless(is_valid[None], vectors), has_gap)


@_pairs.defjvp
def _pairs_jvp(request: Request, primals: Any, tangents: Any) -> tuple[Pairs, Pairs]:
    pairs, changes = _changed(request, primals, tangents)
    levels, _, f, mass = primals
    pencil = Pencil(levels, f, mass, request.center).without_constant()
    d_values = _value_changes(pairs, changes)
    d_vectors = -_solve_beside(pencil, pairs, request.as_space, changes)
    # Without a gap any change will do but zero, which would absorb the NaN of `eigenpairs`.
    d_vectors = jnp.where(pairs.has_gap[None], d_vectors, changes + d_values[None])
    no_change = np.zeros(pairs.has_gap.shape, jax.dtypes.float0)
    return pairs, Pairs(d_values, d_vectors, no_change)  # type: ignore[arg-type]


def _changed(request: Request, primals: Any, tangents: Any) -> tuple[Pairs, Array]:
    """The pairs, and dB y. A gradient that uses a pair of NaNs is NaN."""
    pairs = _pairs(request, *primals)

    def times(f: Array, mass: Any) -> Array:
        return Pencil(primals[0], f, mass, request.center).times(pairs.vectors)

    return pairs, jax.jvp(times, primals[2:], tangents[2:])[1]


def _value_changes(pairs: Pairs, changes: Array) -> Array:
    slopes = jnp.sum(pairs.vectors * changes, axis=0)
    return nan_curvature_unless(pairs.has_gap, pairs.values, slopes)


def _solve_beside(pencil: Pencil, pairs: Pairs, as_space: bool, b: Array) -> Array:
    """(B - λ)⁺ b for each column's λ, or zero without a gap. It solves near λ, and refines."""
    values, vectors, has_gap = pairs
    unit = lax.stop_gradient(nonzero(pencil.bound()))

    def beside(x: Array) -> Array:
        along = vectors @ (vectors.T @ x) if as_space else vectors * jnp.sum(vectors * x, 0)[None]
        return jnp.where(has_gap[None], pencil.centered(x - along), 0)

    # Second derivatives move a space's basis off the eigenvectors, so there λ is a matrix.
    within = vectors.T @ pencil.times(vectors) if as_space else values[None]

    def times(x: Array) -> Array:
        """In units of the bound. On the rest it is the identity, so that it has an inverse."""
        part = beside(x)
        shifted = pencil.times(part) - (part @ within if as_space else part * within)
        return beside(shifted / unit) + (x - part)

    def solve(_: object, b: Array) -> Array:
        def refine(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            residual = beside(b - times(state[0]))
            step = beside(unit * pencil.solve(values + _DISTANCE * unit, residual))
            return state[0] + step, step

        x, step = lax.fori_loop(0, _REFINEMENTS, refine, (jnp.zeros_like(b),) * 2)
        # If b lies along the vectors, x is only rounding, and so b counts in the size too.
        size, change = (jnp.max(y, axis=0, keepdims=True) for y in (abs(x) + abs(b), abs(step)))
        return nan_unless(change <= _CONVERGED * size, x + (b - beside(b)))

    return beside(lax.custom_linear_solve(times, beside(b) / unit, solve, symmetric=True))
