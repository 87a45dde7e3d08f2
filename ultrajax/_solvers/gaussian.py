"""The zero-mean Gaussian whose covariance is an operator."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ultrajax._core.arrays import count, promoted, real_operand, require_length, working_dtype
from ultrajax._device import elimination
from ultrajax._device.sharding import batch_spec, on_mesh
from ultrajax._core.factor import eliminate
from ultrajax._host.levels import Levels
from ultrajax._core.operator import Ultrametric, checked


def normal_logpdf(y: Any, A: Ultrametric) -> Array:
    """`(..., n) -> (...)`: the log-density -(yᵀA⁻¹y + log det A + n log 2π) / 2, in O(n).

    It is NaN unless `A` is positive definite; `A.check_positive_definite()` says why.

    >>> print(f"{uj.normal_logpdf([1, -1], uj.from_dense([[3, 1], [1, 3]])):.3f}")
    -3.378
    """
    y = real_operand(y, "y", checked(A).dtype)
    require_length(y, -1, A.shape[0], "y")
    return _logpdf(A.tree._levels, A.f, y)


def sample_normal(key: Array, A: Ultrametric, shape: int | Sequence[int] = ()) -> Array:
    """Draw an array of `shape + (n,)` with covariance `A`, in O(n) per draw.

    `A` may be semidefinite. For any other matrix the draws are NaN.

    >>> uj.sample_normal(jax.random.key(0), uj.from_dense([[3, 1], [1, 3]]), (5,)).shape
    (5, 2)
    """
    sizes = tuple(count(size, "shape", 0) for size in np.ravel(np.asarray(shape, object)))
    return _sample(sizes, key, checked(A).tree._levels, A.f)


@jax.jit
def _logpdf(levels: Levels, f: Array, y: Array) -> Array:
    dtype = promoted(f, y)
    working = working_dtype(dtype)
    columns = jnp.moveaxis(y, -1, 0).astype(working)

    def density(levels: Levels, f: Array, y: Array) -> Array:
        return elimination.normal_logpdf(levels, f, eliminate(levels, f), y).astype(dtype)

    return on_mesh(density, levels, f.astype(working), columns, out=batch_spec(columns))


@partial(jax.jit, static_argnums=0)
def _sample(shape: tuple[int, ...], key: Array, levels: Levels, f: Array) -> Array:
    wide = f.astype(working_dtype(f.dtype))
    noise = jax.random.normal(key, (levels.n_leaves, *shape), wide.dtype)
    draws = on_mesh(elimination.color, levels, wide, eliminate(levels, f), noise)
    return jnp.moveaxis(draws, 0, -1).astype(f.dtype)
