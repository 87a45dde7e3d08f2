"""A product for derivative rules, in which a change of zero absorbs an infinity or a NaN.

An example that `jnp.where` leaves out of a batch gets a cotangent of zero. Times that example's
NaN slope, it would make the gradient of every shared parameter NaN.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir

from ultrajax._plumbing.mapping import defbatching
from ultrajax._plumbing.sharding import varying_alike


def times_change(slope: Array, change: Array) -> Array:
    """`slope * change`, and zero where `change` is. Its transpose does that to the cotangent."""
    return _times_change.bind(*jnp.broadcast_arrays(*varying_alike((slope, change))))


def _product(slope: Array, change: Array) -> Array:
    return jnp.where(change == 0, 0, slope) * change


def _batch(arrays: Any, axes: Any) -> tuple[Array, int]:
    in_front = [x[None] if k is None else jnp.moveaxis(x, k, 0) for x, k in zip(arrays, axes)]
    return times_change(*in_front), 0


def _transpose(cotangent: Any, slope: Array, _: Any) -> list[Any]:
    return [None, None if isinstance(cotangent, ad.Zero) else times_change(slope, cotangent)]


_times_change = Primitive("ultrajax_times_change")
_times_change.def_impl(_product)
_times_change.def_abstract_eval(lambda slope, change: change.update(weak_type=False))
mlir.register_lowering(_times_change, mlir.lower_fun(_product, multiple_results=False))
ad.defjvp(
    _times_change,
    lambda d_slope, slope, change: d_slope * change,
    lambda d_change, slope, change: times_change(slope, d_change),
)
ad.primitive_transposes[_times_change] = _transpose
defbatching(_times_change, _batch)
