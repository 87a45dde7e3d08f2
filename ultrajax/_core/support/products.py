"""An operator's products, compiled: their precision, dtypes and meshes."""

from functools import partial
from typing import Any

import jax
from jax import Array

from ultrajax._arguments import arrays
from ultrajax._device.guards import everywhere, nan_unless
from ultrajax._device.sums import routes
from ultrajax._host.levels import Levels
from ultrajax._plumbing.indexing import iota, opaque

_HIGHEST_SETTINGS = ("highest", "float32", "F32_F32_F32", "F64_F64_F64")


def is_highest(precision: Any) -> bool:
    if precision is None:
        return jax.config.jax_default_matmul_precision in _HIGHEST_SETTINGS  # type: ignore[attr-defined]
    try:
        return jax.lax.Precision(precision) == jax.lax.Precision.HIGHEST
    except (ValueError, TypeError):
        raise ValueError(
            f"precision must be None, 'highest' or a jax.lax.Precision, got {precision!r}"
        ) from None


@partial(jax.jit, static_argnums=(0, 1))
def multiply(
    axis: int, highest: bool, levels: Levels, bundles: Array | None, f: Array, x: Array
) -> Array:
    def linear(levels: Levels, bundles: Array | None, f: Array, x: Array) -> Array:
        return routes.multiply(levels, f, x, packed=bundles, axis=axis, highest=highest)

    return arrays.apply_linear(linear, (levels, bundles, f), x, arrays.promoted(f, x), axis)


@partial(jax.jit, static_argnums=0)
def multiply_causally(axis: int, levels: Levels, rank: Array, f: Array, x: Array) -> Array:
    def linear(levels: Levels, rank: Array, f: Array, x: Array) -> Array:
        f = nan_unless(everywhere(opaque(rank) == iota(len(rank))), f)
        return routes.multiply(levels, f, x, axis=axis, causal=True)

    return arrays.apply_linear(linear, (levels, rank, f), x, arrays.promoted(f, x), axis)
