"""How a batch is laid out: on the last axis, where gathers and scatters move whole rows."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ultrajax._host.levels import Levels

Kernel = Callable[[Levels, Any, Any], Any]

_PAIRED_SHAPES = ((16,), (32,), (48,))


def batch_last(kernel: Kernel) -> Kernel:
    """Give `kernel(levels, coefficients, values)` a batching rule.

    The coefficients must have the rank of the values, and broadcast against them.
    The result has no derivative, so it is only called inside `custom_linear_solve`.
    """
    wrapped = jax.custom_batching.custom_vmap(kernel)

    @wrapped.def_vmap
    def rule(size: int, mapped: Any, levels: Levels, coefficients: Any, values: Any) -> Any:
        def coefficient_last(array: Array, is_mapped: bool) -> Array:
            return jnp.moveaxis(array, 0, -1) if is_mapped else array[..., None]

        def value_last(array: Array, is_mapped: bool) -> Array:
            array = coefficient_last(array, is_mapped)
            return jnp.broadcast_to(array, (*array.shape[:-1], size))

        if any(jax.tree.leaves(mapped[0])):  # Stacked trees share no indices.
            in_axes = jax.tree.map(lambda is_mapped: 0 if is_mapped else None, tuple(mapped))
            result = jax.vmap(kernel, in_axes)(levels, coefficients, values)
        else:
            result = wrapped(
                levels,
                jax.tree.map(coefficient_last, coefficients, mapped[1]),
                jax.tree.map(value_last, values, mapped[2]),
            )
            result = jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), result)
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


def in_pairs(kernel: Kernel) -> Kernel:
    """Run `kernel(levels, coefficients, values)` with k columns viewed as k / 2 pairs.

    On a CPU, XLA unrolls a short innermost loop into scalar code. With pairs innermost it
    vectorises the loop around them, which pays if that fills whole registers.
    """

    def split(array: Array) -> Array:
        return array.reshape(*array.shape[:-1], -1, min(array.shape[-1], 2))

    def wrapped(levels: Levels, coefficients: Any, values: Any) -> Any:
        like = jax.tree.leaves(values)[0]
        pays = like.dtype == jnp.float32 and like.shape[1:] in _PAIRED_SHAPES
        # Over 16 devices a batch could be split through its pairs, which takes communication.
        if not pays or jax.device_count() >= 16:
            return kernel(levels, coefficients, values)
        result = kernel(levels, *jax.tree.map(split, (coefficients, values)))
        return jax.tree.map(lambda array: array.reshape(like.shape), result)

    return wrapped
