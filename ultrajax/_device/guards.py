"""Arithmetic that keeps values and their derivatives honest."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from ultrajax._plumbing.absorbing import times_change, with_curvature


def everywhere(condition: Array, axis: int | None = None) -> Array:
    """`jnp.all`, as a sum of floats. That compiles to one kernel on a CPU, and `all` to four."""
    return jnp.sum(jnp.where(condition, 0, 1).astype(jnp.float32), axis) == 0


def one_or_nan(condition: Array, dtype: DTypeLike) -> Array:
    """Chosen as bits: the compiler may rewrite 0 / 0, and `debug_nans` would report a constant."""
    one, nan = np.array([1, np.nan], np.float32).view(np.int32)
    return lax.bitcast_convert_type(jnp.where(condition, one, nan), np.float32).astype(dtype)


@jax.custom_jvp
def nan_unless(condition: Array, x: Array) -> Array:
    """`x` where `condition` holds. Elsewhere it is NaN, and so is a gradient that uses it."""
    return x * one_or_nan(condition, x.dtype)


@nan_unless.defjvp
def _nan_jvp(primals: tuple[Array, Array], tangents: tuple[Any, Array]) -> Any:
    return nan_unless(*primals), times_change(one_or_nan(primals[0], primals[1].dtype), tangents[1])


@jax.custom_jvp
def nan_slope_unless(condition: Array, x: Array) -> Array:
    """`x` itself, with the derivative of `nan_unless`."""
    return x


@nan_slope_unless.defjvp
def _nan_slope_jvp(primals: tuple[Array, Array], tangents: tuple[Any, Array]) -> Any:
    return nan_slope_unless(*primals), _nan_jvp(primals, tangents)[1]


def all_nan_unless(condition: Array, x: Array, source: Array) -> Array:
    """`nan_unless`, which makes the gradient NaN in all of `source`, even where `x` skips it."""
    return nan_unless(condition, x + jnp.sum(jnp.where(condition, 0, source)).astype(x.dtype))


def nan_curvature_unless(condition: Array, x: Array, change: Array) -> Array:
    """For a rule: the `change` of `x`. Elsewhere, a second derivative that uses it is NaN."""
    return with_curvature(one_or_nan(condition, x.dtype) - 1, x, change)


@jax.custom_jvp
def ratio(a: Array, b: Array) -> Array:
    """a / b. JAX's own derivative squares b, and so overflows at half the range."""
    return a / b


@ratio.defjvp
def _ratio_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    quotient = ratio(*primals)
    return quotient, ratio(tangents[0] - quotient * tangents[1], primals[1])


def root(variance: Array) -> Array:
    """The square root, with a derivative of zero at zero."""
    flat = variance == 0
    return jnp.where(flat, 0, jnp.sqrt(jnp.where(flat, 1, variance)))


@jax.custom_batching.custom_vmap
def anywhere(flag: Array) -> Array:
    """Whether a scalar is true in any member of any `vmap`.

    A `cond` on this stays a branch, where one on the flag would run both sides.
    """
    return flag


@anywhere.def_vmap
def _anywhere_in_batch(_: int, mapped: Any, flag: Array) -> tuple[Array, bool]:
    return anywhere(jnp.any(flag)), False


def clipped_nodes(numbers: Array, n_nodes: int) -> tuple[Array, Array]:
    """Traced node numbers, made safe to index with, and which of them were in range."""
    numbers = numbers.astype(int)
    clipped = jnp.clip(numbers, 0, n_nodes - 1)
    return clipped.astype(jnp.int32), clipped == numbers


def top_or_zero(top: Array) -> Array:
    """A maximum that is safe to subtract: zero where everything under it is masked by -inf."""
    return jnp.where(top == -jnp.inf, 0, top)
