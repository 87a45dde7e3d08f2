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
from ultrajax._device.spectrum.pencil import Accuracy, Pencil, dot, nonzero
from ultrajax._device.spectrum.vectors import inverse_iteration, start_vectors
from ultrajax._host.levels import Levels
from ultrajax._plumbing.widening import in_float64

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
    with_vectors: bool = True
    as_space: bool = False


class Pairs(NamedTuple):
    """`(k,)` values, and `(n, k)` orthonormal vectors of B."""

    values: Array
    vectors: Array


class Found(NamedTuple):
    """What the solver gives. `turn` is the vectors' `(1, k)` signs, or a space's `(k, k)` basis."""

    pairs: Pairs
    turn: Array
    bound: Array


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def spectrum(request: Request, levels: Levels, start: Array, f: Array, mass: Any) -> Any:
    """The `(k,)` values from `start` on, and `(n, k)` vectors with Vᵀ M V = I, or `None`."""
    accuracy = Accuracy.of(f.dtype, levels.n_leaves)

    def solved(levels: Levels, start: Array, f: Array, mass: Any) -> Any:
        pencil = Pencil(levels, f, mass, request.center).without_constant()
        found = _solve(request, accuracy, pencil, start)
        return _results(request, pencil, found.pairs, found.turn)

    return in_float64(solved, f.dtype, levels, start, f, mass)


@spectrum.defjvp
def _spectrum_jvp(request: Request, primals: Any, tangents: Any) -> Any:
    """It solves once, to float64's accuracy: `_solve_beside` amplifies a vector's error.

    Without x64 no float64 array may pass from one step to the next, so those go as pairs of words.
    """
    (levels, start, f, _), is_narrow = primals, primals[2].dtype != np.float64

    def solved(levels: Levels, start: Array, f: Array, mass: Any) -> Any:
        pencil = Pencil(levels, f, mass, request.center).without_constant()
        accuracy = Accuracy.of(f.dtype, levels.n_leaves)
        found = _solve(request._replace(with_vectors=True), accuracy, pencil, start)
        return _viewed(found, np.uint32) if is_narrow else found, _has_gap(request, pencil, found)

    def attached(levels: Levels, found: Found, has_gap: Array, f: Array, mass: Any) -> Any:
        found = _viewed(found, np.float64)
        values, vectors = _as_pairs(request, levels, found, has_gap, f, mass)
        pairs = Pairs(values, nan_slope_unless(has_gap[None], vectors))
        return _results(request, Pencil(levels, f, mass, request.center), pairs, found.turn)

    known = in_float64(solved, f.dtype, levels, start, *lax.stop_gradient(primals[2:]))
    widened = partial(in_float64, attached, f.dtype, levels, *known)
    return jax.jvp(widened, primals[2:], tangents[2:])


def _viewed(found: Found, dtype: Any) -> Found:
    return jax.tree.map(lambda x: lax.bitcast_convert_type(x, dtype), found)


def _solve(request: Request, accuracy: Accuracy, pencil: Pencil, start: Array) -> Found:
    bound, positions = pencil.bound(), start + jnp.arange(request.k, dtype=start.dtype)
    is_valid = (start >= 0) & (start <= pencil.size - request.k) & pencil.is_sound(bound)
    values = bisect(pencil, bound, positions, accuracy.width)
    if not request.with_vectors:
        return Found(Pairs(nan_unless(is_valid, values), values[:0]), values[:0], bound)
    vectors, is_accurate = inverse_iteration(pencil, bound, values, accuracy)
    is_valid &= is_accurate

    # A GPU may find other signs in each run, or another basis. So the start vectors choose.
    overlaps = dot(vectors.T, start_vectors(vectors.shape))
    rotation, overlaps = jnp.linalg.qr(overlaps) if request.as_space else (1.0, overlaps)
    turn = jnp.where(jnp.diagonal(overlaps)[None] < 0, -rotation, rotation)
    pairs = Pairs(nan_unless(is_valid, values), nan_unless(is_valid[None], vectors))
    return Found(pairs, turn, bound)


def _results(request: Request, pencil: Pencil, pairs: Pairs, turn: Array) -> Any:
    if not request.with_vectors:
        return pairs.values, None
    vectors = dot(pairs.vectors, turn) if request.as_space else pairs.vectors * turn
    return pairs.values, pencil.scaled(vectors, -0.5)


def _has_gap(request: Request, pencil: Pencil, found: Found) -> Array:
    """Whether no other eigenvalue lies near each one, or near the whole range of a space."""
    values, gap = found.pairs.values, _LEAST_GAP * nonzero(found.bound)
    low, high = (values[:1], values[-1:]) if request.as_space else (values, values)
    below, up_to = jnp.split(count_below(pencil, found.bound, jnp.append(low - gap, high + gap)), 2)
    return up_to - below == (request.k if request.as_space else 1)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _as_pairs(
    request: Request, levels: Levels, found: Found, has_gap: Array, f: Array, mass: Any
) -> Pairs:
    """A vector with no gap has a finite derivative here, since NaN would spread to the others."""
    return found.pairs


@_as_pairs.defjvp
def _as_pairs_jvp(request: Request, primals: Any, tangents: Any) -> tuple[Pairs, Pairs]:
    (levels, found, has_gap, f, mass), pairs = primals, _as_pairs(request, *primals)

    def times(f: Array, mass: Any) -> Array:
        return Pencil(levels, f, mass, request.center).times(pairs.vectors)

    changes = jax.jvp(times, primals[3:], tangents[3:])[1]  # dB y
    slopes = nan_curvature_unless(has_gap, pairs.values, jnp.sum(pairs.vectors * changes, axis=0))
    pencil = Pencil(levels, f, mass, request.center).without_constant()
    moves = -_solve_beside(pencil, nonzero(found.bound), pairs, has_gap, request.as_space, changes)
    # Without a gap any change will do but zero, which would absorb the NaN of `attached`.
    return pairs, Pairs(slopes, jnp.where(has_gap[None], moves, changes + slopes[None]))


def _solve_beside(
    pencil: Pencil, unit: Array, pairs: Pairs, has_gap: Array, as_space: bool, b: Array
) -> Array:
    """(B - λ)⁺ b for each column's λ, or zero without a gap. It solves near λ, and refines."""
    values, vectors = pairs

    def beside(x: Array) -> Array:
        overlaps = dot(vectors.T, x) if as_space else jnp.sum(vectors * x, axis=0)[None]
        along = dot(vectors, overlaps) if as_space else vectors * overlaps
        return jnp.where(has_gap[None], pencil.centered(x - along), 0)

    # Second derivatives move a space's basis off the eigenvectors, so there λ is a matrix.
    within = dot(vectors.T, pencil.times(vectors)) if as_space else values[None]

    def times(x: Array) -> Array:
        """In units of the bound. On the rest it is the identity, so that it has an inverse."""
        part = beside(x)
        shifted = pencil.times(part) - (dot(part, within) if as_space else part * within)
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
