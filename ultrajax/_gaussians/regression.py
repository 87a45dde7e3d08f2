"""Generalised least squares, with an operator as the covariance."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from ultrajax._arguments import arrays
from ultrajax._core.operator import Ultrametric, checked
from ultrajax._device.factorisation import density
from ultrajax._device.guards import nan_unless
from ultrajax._device.sums.nodes import edge_lengths
from ultrajax._host.levels import Levels
from ultrajax._host.pytrees import pytree
from ultrajax._plumbing.indexing import opaque
from ultrajax._plumbing.settling import settled
from ultrajax._plumbing.sharding import on_mesh


@pytree
class GLSResult(NamedTuple):
    """What `gls` returns, as R's nlme reports it. n counts the observed rows.

    Attributes:
        coefficients: `(p,)`.
        covariance: `(p, p)`, that of the coefficients at `scale`. The square roots of its
            diagonal are their standard errors.
        scale: the known one, or else the residual quadratic form over n - p.
        log_likelihood: at the best coefficients, and at the known scale or else the best, whose
            divisor is n.
        restricted_log_likelihood: REML's, at `scale`.

    >>> fit = uj.gls(uj.from_dense([[3, 1], [1, 3]]), np.ones((2, 1)), [1, 3], scale=1)
    >>> print(fit.coefficients.round(3), fit.covariance.round(3))
    [2.] [[2.]]
    """

    coefficients: Array
    covariance: Array
    scale: Array
    log_likelihood: Array
    restricted_log_likelihood: Array


def gls(A: Ultrametric, X: Any, y: Any, *, where: Any = None, scale: Any = None) -> GLSResult:
    """Returns the fit of y = X β + N(0, scale * A), in O(n p²). NaN unless A is positive definite.

    Args:
        A: the covariance of the residuals, up to its scale.
        X: `(n, p)`. Include a column of ones for an intercept. Columns that depend on each
            other raise, or give NaN if they are traced.
        y: `(n,)`.
        where: boolean `(n,)`. Rows where it is false are ignored, NaN or not.
        scale: a known scale, such as 1 where `A` holds the variances of a meta-analysis. By
            default it is estimated.

    >>> A = uj.from_dense([[2, 1, 0], [1, 2, 0], [0, 0, 3]])
    >>> print(uj.gls(A, np.ones((3, 1)), [1, 3, 8]).coefficients.round(3))
    [4.]
    """
    n = checked(A).shape[0]
    X, y = arrays.real_operand(X, "X", A.dtype), arrays.real_operand(y, "y", A.dtype)
    if X.ndim != 2 or X.shape[0] != n or not X.size:
        raise ValueError(f"X must have shape ({n}, p), with a column for each term, got {X.shape}")
    arrays.require_shape(y, "y", (n,), hint="; for a batch, use jax.vmap")
    mask = None if where is None else arrays.row_mask(where, y.shape)
    if scale is not None:
        scale = _checked_scale(scale, A.dtype)
    if is_checked := arrays.is_readable((X, mask)):
        working = arrays.working_dtype(jax.dtypes.canonicalize_dtype(arrays.promoted(A.f, X, y)))
        _require_full_rank(jax.device_get(X), jax.device_get(mask), working)
    return _gls(is_checked, A, X, y, mask, scale)


def _checked_scale(scale: Any, dtype: np.dtype) -> Any:
    scale = arrays.real_operand(scale, "scale", dtype)
    arrays.require_shape(scale, "scale", (), hint="; put variances in A")
    if arrays.is_readable(scale) and not 0 < float(jax.device_get(scale)) < math.inf:
        raise ValueError(f"scale must be positive and finite, got {scale}")
    return scale


def _require_full_rank(X: np.ndarray, where: np.ndarray | None, working: np.dtype) -> None:
    rows = np.where(True if where is None else where[:, None], X, 0)
    eps = max(np.finfo(working).eps, jnp.finfo(arrays.inexact(X.dtype)).eps)
    rows = arrays.finite_reals(rows, "X").astype(float)
    dependent, direction = _weakest_direction(np, rows, float(eps))
    if dependent:
        columns = np.flatnonzero(np.abs(direction) > 1e-3).tolist()
        raise ValueError(
            f"X is rank-deficient: over the observed rows, its columns {columns} are linearly "
            f"dependent in {working}. Drop one, or centre those that are nearly constant"
        )


def _weakest_direction(xp: Any, X: Any, eps: float) -> tuple[Any, Any]:
    """Whether the columns depend on each other to rounding, and the combination that shows it."""
    n, p = X.shape
    sizes = xp.max(xp.abs(X), axis=0, keepdims=True)
    scaled = xp.pad(X / xp.where(sizes == 0, 1, sizes), [(0, max(p - n, 0)), (0, 0)])
    _, values, directions = xp.linalg.svd(xp.linalg.qr(scaled, mode="r"))
    return values[-1] <= eps * max(8, math.sqrt(n) / 4) * values[0], directions[-1]


@jax.custom_jvp
def _qr(X: Array) -> tuple[Array, Array]:
    """JAX's own derivative multiplies at the default precision, which on a GPU is TF32."""
    Q, R = jnp.linalg.qr(X)
    return Q, R


@_qr.defjvp
def _qr_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    """Qᵀ dX R⁻¹ is the sum of the skew Qᵀ dQ and the upper triangular dR R⁻¹."""
    Q, R = _qr(*primals)
    with jax.default_matmul_precision("highest"):
        moved = solve_triangular(R, tangents[0].T, trans="T").T
        within = Q.T @ moved
        upper = jnp.triu(within) + jnp.tril(within, -1).T
        return (Q, R), (moved - Q @ upper, upper @ R)


def _fit(
    is_checked: bool, levels: Levels, f: Array, data: Array, where: Array, known: Array | None
) -> GLSResult:
    levels, data = opaque(levels), jnp.where(where[:, None], data, 0)
    white, logdet = density.whitened(levels, edge_lengths(levels, settled(f)), where, data)
    n, p = jnp.sum(where.astype(f.dtype)), data.shape[1] - 1
    # NaN comes last, so that a bad fit which a batch leaves out has a finite derivative to discard.
    has_fit = jnp.asarray(True)
    if not is_checked:
        eps = float(jnp.finfo(f.dtype).eps)
        has_fit = ~_weakest_direction(jnp, lax.stop_gradient(data[:, :p]), eps)[0]
        white = _or_else(has_fit, white, jnp.eye(len(white), p + 1, dtype=f.dtype))

    with jax.default_matmul_precision("highest"):
        Q, R = _qr(jnp.pad(white[:, :p], [(0, max(p - len(data), 0)), (0, 0)]))
        Q, inverse = Q[: len(data)], solve_triangular(R, jnp.eye(p, dtype=f.dtype))
        squares = jnp.sum(jnp.square(white[:, p] - Q @ (fitted := white[:, p] @ Q)))
        coefficients, unscaled = inverse @ fitted, inverse @ inverse.T
    if known is None:
        has_scale = has_fit & (n > p)
        squares = _or_else(has_scale, squares, 1)
        scale, best_scale = squares / jnp.maximum(n - p, 1), squares / jnp.maximum(n, 1)
    else:
        has_scale = (known > 0) & (known < jnp.inf)
        scale = best_scale = jnp.where(has_scale, known, 1)

    def in_scales(count: Array, scale: Array) -> Array:
        """The quadratic form. An estimated scale makes it the count, even in a perfect fit."""
        return count if known is None else squares / scale

    def likelihood(count: Array, scale: Array) -> Array:
        return -(count * jnp.log(2 * math.pi * scale) + in_scales(count, scale) + logdet) / 2

    restricted = likelihood(n - p, scale) - jnp.sum(jnp.log(jnp.abs(jnp.diagonal(R))))
    results = coefficients, scale * unscaled, scale, likelihood(n, best_scale), restricted
    has_both = has_fit & has_scale
    return GLSResult(*map(nan_unless, (has_fit, has_both, has_scale, has_both, has_both), results))


def _or_else(condition: Array, x: Array, stand_in: Any) -> Array:
    """`jnp.where`, with the derivative of `x` everywhere."""
    return jnp.where(condition, x, stand_in + (x - lax.stop_gradient(x)))


@partial(jax.jit, static_argnums=0)
def _gls(
    is_checked: bool, A: Ultrametric, X: Array, y: Array, where: Array | None, scale: Array | None
) -> GLSResult:
    working = arrays.working_dtype(dtype := arrays.promoted(A.f, X, y))
    data = jnp.column_stack([X.astype(working), y.astype(working)])
    where = jnp.ones_like(y, bool) if where is None else where
    f, known = A.f.astype(working), None if scale is None else scale.astype(working)
    result = on_mesh(partial(_fit, is_checked), A.tree._levels, f, data, where, known)
    return jax.tree.map(lambda array: array.astype(dtype), result)
