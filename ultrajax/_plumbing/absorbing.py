"""Products for derivative rules, in which a change of zero absorbs an infinity or a NaN.

An example that `jnp.where` leaves out of a batch gets a cotangent of zero. Times that example's
NaN slope, it would make the gradient of every shared parameter NaN.
"""

from collections.abc import Callable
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


def with_curvature(zero_or_nan: Array, x: Array, change: Array) -> Array:
    """The `change` of `x` itself. Any second derivative that uses it gains `zero_or_nan`."""
    operands = jnp.broadcast_arrays(*varying_alike((zero_or_nan, x, change)))
    return _with_curvature.bind(*operands, backward=False)


def _elementwise(name: str, function: Callable[..., Array]) -> Primitive:
    """For arrays of one type."""

    def batch(arrays: Any, axes: Any, **static: Any) -> tuple[Array, int]:
        in_front = [x[None] if k is None else jnp.moveaxis(x, k, 0) for x, k in zip(arrays, axes)]
        return new.bind(*jnp.broadcast_arrays(*in_front), **static), 0

    new = Primitive(f"ultrajax_{name}")
    new.def_impl(function)
    new.def_abstract_eval(lambda *types, **_: types[-1].update(weak_type=False))
    mlir.register_lowering(new, mlir.lower_fun(function, multiple_results=False))
    defbatching(new, batch)
    return new


_times_change = _elementwise(
    "times_change", lambda slope, change: jnp.where(change == 0, 0, slope) * change
)
ad.defbilinear(
    _times_change,
    lambda cotangent, _, change: times_change(cotangent, change),
    lambda cotangent, slope, _: times_change(slope, cotangent),
)


def _curved_change(d_change: Array, mark: Array, x: Array, _: Array, *, backward: bool) -> Array:
    """Going `backward` the change is a cotangent. One that is zero but moves counts as used."""
    passed = _with_curvature.bind(mark, x, d_change, backward=backward)
    return passed + times_change(mark, d_change) if backward else passed


def _curved_transpose(cotangent: Any, mark: Array, x: Array, _: Any, *, backward: bool) -> Any:
    cotangent = ad.instantiate_zeros(cotangent)
    return None, None, _with_curvature.bind(mark, x, cotangent, backward=not backward)


_with_curvature = _elementwise("with_curvature", lambda mark, x, change, **_: change)
ad.defjvp(
    _with_curvature,
    None,
    lambda dx, mark, _, change, backward: times_change(times_change(mark, dx), change),
    _curved_change,
)
ad.primitive_transposes[_with_curvature] = _curved_transpose
