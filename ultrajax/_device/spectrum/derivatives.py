"""The eigenpairs of a pencil, as differentiable functions. For B y = λ y with unit y:

    dλ = yᵀ dB y        dy = -(B - λ)⁺ dB y

Along the vectors that were found, that inverse is 1 / (their λ - this λ). The rest is a solve.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ultrajax._device.guards import nan_unless, one_or_nan
from ultrajax._device.spectrum.counting import bisect
from ultrajax._device.spectrum.pencil import Accuracy, Pencil, nonzero
from ultrajax._device.spectrum.vectors import inverse_iteration
from ultrajax._host.levels import Levels
from ultrajax._plumbing.absorbing import times_change

# In units of the bound: how far a derivative's solve keeps from its singular shift. Closer
# eigenvalues count as repeated.
_DISTANCE = 2.0**-38
_REFINEMENTS = 4
_CONVERGED = 2.0**-26


class Request(NamedTuple):
    """What is static in a call."""

    k: int
    center: bool
    accuracy: Accuracy


def _values(request: Request, levels: Levels, start: Array, f: Array, mass: Any) -> Any:
    """The pencil, its bound, whether the input is valid, and the eigenvalues from `start` on."""
    pencil = Pencil(levels, f, mass, request.center).without_constant()
    bound, positions = pencil.bound(), start + jnp.arange(request.k, dtype=start.dtype)
    is_valid = (start >= 0) & (start <= pencil.size - request.k)
    is_valid &= pencil.is_sound(bound, request.accuracy.tolerance)
    return pencil, bound, is_valid, bisect(pencil, bound, positions, request.accuracy.width)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def eigenvalues(request: Request, levels: Levels, start: Array, f: Array, mass: Any) -> Array:
    """`(k,)`."""
    *_, is_valid, values = _values(request, levels, start, f, mass)
    return nan_unless(is_valid, values)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def eigenpairs(
    request: Request, levels: Levels, start: Array, f: Array, mass: Any
) -> tuple[Array, Array]:
    """`(k,)` values, and `(n, k)` orthonormal vectors of B."""
    pencil, bound, is_valid, values = _values(request, levels, start, f, mass)
    vectors, _, is_accurate = inverse_iteration(pencil, bound, values, request.accuracy)
    is_valid &= is_accurate
    return nan_unless(is_valid, values), nan_unless(is_valid[None], vectors)


def _changed(request: Request, primals: Any, tangents: Any) -> tuple[Array, Array, Array]:
    """λ, y and dB y. A gradient that uses a pair of NaNs is NaN."""
    values, vectors = eigenpairs(request, *primals)

    def times(f: Array, mass: Any) -> Array:
        return Pencil(primals[0], f, mass, request.center).times(vectors)

    return values, vectors, jax.jvp(times, primals[2:], tangents[2:])[1]


@eigenvalues.defjvp
def _eigenvalues_jvp(request: Request, primals: Any, tangents: Any) -> tuple[Array, Array]:
    values, vectors, changes = _changed(request, primals, tangents)
    return values, jnp.sum(vectors * changes, axis=0)


@eigenpairs.defjvp
def _eigenpairs_jvp(request: Request, primals: Any, tangents: Any) -> Any:
    values, vectors, changes = _changed(request, primals, tangents)
    levels, _, f, mass = primals
    pencil = Pencil(levels, f, mass, request.center).without_constant()
    distance = _DISTANCE * nonzero(pencil._replace(f=lax.stop_gradient(pencil.f)).bound())
    distance, coupling = lax.stop_gradient(distance), vectors.T @ changes

    # A repeated eigenvalue's vector has no derivative.
    gaps, is_own = values[None] - values[:, None], np.eye(request.k, dtype=bool)
    is_apart = jnp.abs(gaps) > distance
    inverse_gaps = one_or_nan(is_apart | is_own, gaps.dtype) / jnp.where(is_apart, gaps, jnp.inf)
    among_found = vectors @ times_change(inverse_gaps, coupling)
    if request.k == pencil.size:
        return (values, vectors), (jnp.diagonal(coupling), among_found)
    others = _solve_beside(pencil, distance, values, vectors, changes - vectors @ coupling)
    return (values, vectors), (jnp.diagonal(coupling), among_found - others)


def _solve_beside(
    pencil: Pencil, distance: Array, values: Array, vectors: Array, b: Array
) -> Array:
    """(B - λ)⁻¹ b for each column's λ, orthogonal to all the vectors. NaN if λ is repeated there.

    It solves at a `distance` from λ, and refines.
    """

    def beside(x: Array) -> Array:
        return pencil.centered(x - vectors @ (vectors.T @ x))

    def times(x: Array) -> Array:
        """On the vectors themselves it is the identity, so that it has an inverse."""
        part = beside(x)
        return beside(pencil.times(part) - values[None] * part) + (x - part)

    def solve(_: object, b: Array) -> Array:
        def refine(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            step = beside(pencil.solve(values + distance, beside(b - times(state[0]))))
            return state[0] + step, step

        x, step = lax.fori_loop(0, _REFINEMENTS, refine, (jnp.zeros_like(b),) * 2)
        size, change = (jnp.max(jnp.abs(y), axis=0, keepdims=True) for y in (x, step))
        return nan_unless(change <= _CONVERGED * size, x + (b - beside(b)))

    return lax.custom_linear_solve(times, b, solve, symmetric=True)
