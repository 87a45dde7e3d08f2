"""The zero-mean Gaussian whose covariance is an operator."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ultrajax._arguments import arrays
from ultrajax._core.factor import eliminate
from ultrajax._core.operator import Ultrametric, checked
from ultrajax._device.factorisation import elimination
from ultrajax._device.factorisation.density import log_density
from ultrajax._device.sums.nodes import edge_lengths
from ultrajax._host.levels import Levels
from ultrajax._plumbing.indexing import opaque
from ultrajax._plumbing.settling import settled
from ultrajax._plumbing.sharding import batch_spec, on_mesh


def normal_logpdf(y: Any, A: Ultrametric, *, where: Any = None) -> Array:
    """Returns the log-density -(yᵀA⁻¹y + log det A + n log 2π) / 2 of each `(..., n)` row of `y`.

    It is NaN unless `A` is positive definite; `A.check_positive_definite()` says why.
    `where` is boolean, `(n,)` or of the shape of `y`. Rows where it is false are ignored,
    NaN or not, and the density is that of the others.

    >>> print(f"{uj.normal_logpdf([1, -1], uj.from_dense([[3, 1], [1, 3]])):.3f}")
    -3.378
    """
    y = arrays.real_operand(y, "y", checked(A).dtype)
    arrays.require_length(y, -1, A.shape[0], "y")
    mask = None if where is None else arrays.row_mask(where, y.shape)
    return _logpdf(A.tree._levels, A.f, y, mask)


def sample_normal(key: Array, A: Ultrametric, shape: int | Sequence[int] = ()) -> Array:
    """Returns draws of `shape + (n,)` with the covariance `A`, in O(n) each.

    `A` may be semidefinite. For any other matrix the draws are NaN.

    >>> uj.sample_normal(jax.random.key(0), uj.from_dense([[3, 1], [1, 3]]), (5,)).shape
    (5, 2)
    """
    return _sample(arrays.sample_shape(shape), key, checked(A).tree._levels, A.f)


def for_each_mask(function: Callable[..., Any], where: Array | None, *columns: Array) -> Any:
    """`function(observed, *columns)`, for an `(n,)` mask and `(rows, ...)` columns.

    A `(..., n)` `where` is mapped over, together with the last axes of the columns.
    """
    if where is None or where.ndim == 1:
        return function(where, *columns)
    for _ in where.shape[:-1]:
        function = jax.vmap(function, -1, -1)
    batch = columns[0].shape[1 - where.ndim :]
    masks = jnp.moveaxis(jnp.broadcast_to(where, (*batch, where.shape[-1])), -1, 0)
    return function(masks, *columns)


@jax.jit
def _logpdf(levels: Levels, f: Array, y: Array, where: Array | None) -> Array:
    dtype = arrays.promoted(f, y)
    working = arrays.working_dtype(dtype)
    columns = jnp.moveaxis(y, -1, 0).astype(working)

    def densities(levels: Levels, f: Array, where: Array | None, y: Array) -> Array:
        levels = opaque(levels)
        density = partial(log_density, levels, edge_lengths(levels, settled(f)))
        return for_each_mask(density, where, y).astype(dtype)

    return on_mesh(densities, levels, f.astype(working), where, columns, out=batch_spec(columns))


@partial(jax.jit, static_argnums=0)
def _sample(shape: tuple[int, ...], key: Array, levels: Levels, f: Array) -> Array:
    wide = settled(f.astype(arrays.working_dtype(f.dtype)))
    noise = jax.random.normal(key, (levels.n_leaves, *shape), wide.dtype)
    draws = on_mesh(elimination.color, levels, wide, eliminate(levels, wide), noise)
    return jnp.moveaxis(draws, 0, -1).astype(f.dtype)
