"""The paper's Jacobi iteration."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ultrajax._arguments import arrays
from ultrajax._core.operator import Ultrametric, checked
from ultrajax._device.guards import nan_slope_unless, nan_unless
from ultrajax._host.pytrees import pytree
from ultrajax._plumbing.indexing import align
from ultrajax._plumbing.sharding import REPLICATED, on_mesh, unsplit_along


@pytree
class JacobiResult(NamedTuple):
    """What `jacobi` returns.

    Attributes:
        x: the last iterate, or NaN if the iteration diverged.
        iterations: how many updates were made.
        residual: ‖b - A x‖ / ‖b‖ of the last iterate, in the worst column.
        converged: whether `residual <= tol`. Only then is `x` a solution.

    >>> result = uj.jacobi(uj.from_dense([[3, 1], [1, 3]]), [4, 4], maxiter=2)
    >>> print(result.iterations, result.converged)
    2 False
    """

    x: Array
    iterations: Array
    residual: Array
    converged: Array


def jacobi(
    A: Ultrametric, b: Any, *, x0: Any = None, tol: Any = None, maxiter: Any = 1000
) -> JacobiResult:
    """Returns the result of iterating x ← x + D⁻¹(b - A x) on A x = b, with D the diagonal of A.

    It converges if A is strictly diagonally dominant. `A.solve(b)` needs no such
    condition. Derivatives are those of the exact solution, found by iterating again,
    and NaN unless every run converges.

    Args:
        A: the operator.
        b: `(n, ...)`, real.
        x0: the first iterate, of the shape of `b`. Zero by default.
        tol: the relative residual to reach. By default 6e-6 in float32 and 2e-12 in float64.
        maxiter: the most updates to make.

    >>> result = uj.jacobi(uj.from_dense([[3, 1], [1, 3]]), [4, 4])
    >>> print(result.converged, result.x.round(3))
    True [1. 1.]
    """
    b = arrays.real_operand(b, "b", checked(A).dtype)
    arrays.require_length(b, 0, A.shape[0], "b")
    if x0 is not None and (x0 := arrays.real_operand(x0, "x0", A.dtype)).shape != b.shape:
        raise ValueError(f"x0 must have the shape of b, {b.shape}, got {x0.shape}")
    if not (tol is None or arrays.is_traced(tol) or jax.device_get(tol) >= 0):
        raise ValueError(f"tol must be at least 0, got {tol}")
    if not arrays.is_traced(maxiter):
        maxiter = arrays.count(maxiter, "maxiter", 0)
    return _jacobi(A, b, x0, tol, maxiter)


@jax.jit
def _jacobi(A: Ultrametric, b: Array, *options: Any) -> JacobiResult:
    specs = (unsplit_along(b, 0), REPLICATED, REPLICATED, REPLICATED)
    return JacobiResult(*on_mesh(_solve, A, b, *options, out=specs))


def _solve(
    A: Ultrametric, b: Array, x0: Array | None, tol: Array | None, maxiter: Array
) -> tuple[Array, Array, Array, Array]:
    dtype = arrays.promoted(A.f, b)
    working = arrays.working_dtype(dtype)
    A, b = A.with_f(A.f.astype(working)), b.astype(working)
    bound = jnp.asarray(jnp.finfo(working).eps ** 0.75 if tol is None else tol, working)
    start = jnp.zeros_like(b) if x0 is None else x0.astype(working)
    limits = lax.stop_gradient((bound, jnp.asarray(maxiter, int)))
    x, (iterations, residual) = _iterate(*lax.stop_gradient((A, *limits, b, start)))
    converged = residual <= bound
    x = nan_slope_unless(converged, _as_solution(A, limits, b, x))
    return x.astype(dtype), iterations, residual, converged


@jax.custom_jvp
def _as_solution(A: Ultrametric, limits: tuple[Array, Array], b: Array, x: Array) -> Array:
    """`x`, with the derivatives of A⁻¹ b."""
    return x


@_as_solution.defjvp
def _as_solution_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """dx = A⁻¹ (db - dA x)."""
    (A, (tol, maxiter), *_), (dA, _, db, _) = primals, tangents

    def solve(_: object, b: Array) -> Array:
        # Nobody sees this run's report, so its failure has to show in the result.
        x, (_, residual) = _iterate(A, tol, maxiter, b, jnp.zeros_like(b))
        return nan_unless(residual <= tol, x)

    x = _as_solution(*primals)
    change = db - A.with_f(dA.f).matvec(x)
    return x, lax.custom_linear_solve(A.matvec, change, solve, symmetric=True)


def _iterate(
    A: Ultrametric, tol: Array, maxiter: Array, b: Array, x: Array
) -> tuple[Array, tuple[Array, Array]]:
    diagonal = align(A.diagonal(), b)
    # Norms are taken in units of b's largest entry, so that no square overflows.
    unit = jnp.max(jnp.abs(b), axis=0, keepdims=True)
    x = jnp.where(unit == 0, 0, x)
    unit = jnp.where(unit == 0, 1, unit)
    b_squared = jnp.maximum(jnp.sum(jnp.square(b / unit), axis=0), 1)

    def measured(iterations: Array, x: Array) -> tuple[Array, Array, Array, Array]:
        residual = b - A.matvec(x)
        ratios = jnp.sum(jnp.square(residual / unit), axis=0) / b_squared
        # On a CPU, a large maximum can drop a NaN.
        worst = jnp.max(jnp.where(jnp.isnan(ratios), jnp.inf, ratios), initial=0)
        return iterations, x, residual, jnp.sqrt(worst)

    start = measured(jnp.zeros_like(maxiter), x)
    iterations, x, _, size = lax.while_loop(
        lambda state: (state[0] < maxiter) & (state[3] > tol) & jnp.isfinite(state[3]),
        lambda state: measured(state[0] + 1, state[1] + state[2] / diagonal),
        start,
    )
    return jnp.where(jnp.isfinite(size), x, jnp.nan), (iterations, size)
