"""Compute in float64 between float32 arguments and results, even where x64 is off.

`jax.enable_x64` holds only while a function is traced, and JAX derives its transforms later. So
the function becomes one primitive, whose rules turn x64 on again.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, mlir

from ultrajax._plumbing.absorbing import times_change
from ultrajax._plumbing.kernels import of_chosen
from ultrajax._plumbing.mapping import defbatching

Result = TypeVar("Result")


def in_float64(function: Callable[..., Result], dtype: Any, *args: Any) -> Result:
    """`function(*args)`, for pytrees whose floating arrays have the `dtype`, as the result's do."""

    def widened(*args: Any) -> Result:
        return _cast(function(*_cast(args, np.float64)), dtype)

    return widened(*args) if dtype == np.float64 else _traced_with_x64(widened, *args)


def _cast(arrays: Any, dtype: Any) -> Any:
    return jax.tree.map(
        lambda x: x.astype(dtype) if jnp.issubdtype(x.dtype, jnp.floating) else x, arrays
    )


def _traced_with_x64(function: Callable[..., Any], *args: Any) -> Any:
    with jax.enable_x64(True):
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    results = _with_x64.bind(*jax.tree.leaves(args), program=program)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _run(*arrays: Array, program: Any) -> Any:
    with jax.enable_x64(True):
        return jaxpr_as_fun(program)(*arrays)


def _lower(context: Any, *arrays: Any, program: Any) -> Any:
    with jax.enable_x64(True):
        return mlir.lower_fun(jaxpr_as_fun(program))(context, *arrays)


def _jvp(arrays: Sequence[Array], tangents: Sequence[Any], *, program: Any) -> Any:
    moving = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    changes = [tangents[k] for k in moving]

    def value_and_gradient(arrays: Sequence[Array]) -> Any:
        function = of_chosen(jaxpr_as_fun(program), arrays, moving)
        return jax.value_and_grad(lambda at: function(*at)[0])([arrays[k] for k in moving])

    def slopes(arrays: Sequence[Array], changes: Sequence[Array]) -> Any:
        function = of_chosen(jaxpr_as_fun(program), arrays, moving)
        return jax.jvp(function, [arrays[k] for k in moving], changes)[1]

    if [result.shape for result in program.out_avals] == [()]:  # One call then gives both.
        value, gradient = _traced_with_x64(value_and_gradient, arrays)
        return [value], [sum(jnp.sum(times_change(*pair)) for pair in zip(gradient, changes))]
    return _with_x64.bind(*arrays, program=program), _traced_with_x64(slopes, arrays, changes)


def _transpose(cotangents: Sequence[Any], *arrays: Any, program: Any) -> list[Any]:
    unknown = [k for k, array in enumerate(arrays) if ad.is_undefined_primal(array)]
    at_zero = [ad.Zero(x.aval) if k in unknown else x for k, x in enumerate(arrays)]
    used = [k for k, cotangent in enumerate(cotangents) if not isinstance(cotangent, ad.Zero)]

    def used_results(*arrays: Array) -> list[Array]:
        results = jaxpr_as_fun(program)(*arrays)
        return [results[k] for k in used]

    def pulled_back(arrays: Sequence[Array], cotangents: Sequence[Array]) -> Any:
        function = of_chosen(used_results, arrays, unknown)
        return jax.vjp(function, *(arrays[k] for k in unknown))[1](cotangents)

    given = [*map(ad.instantiate_zeros, at_zero)], [cotangents[k] for k in used]
    pulled = dict(zip(unknown, _traced_with_x64(pulled_back, *given)))
    return [pulled.get(k) for k in range(len(arrays))]


def _batch(arrays: Sequence[Array], axes: Sequence[Any], *, program: Any) -> Any:
    results = _traced_with_x64(jax.vmap(jaxpr_as_fun(program), tuple(axes)), *arrays)
    return results, [0] * len(results)


_with_x64 = Primitive("ultrajax_with_x64")
_with_x64.multiple_results = True
_with_x64.def_impl(_run)
_with_x64.def_abstract_eval(lambda *_, program: program.out_avals)
mlir.register_lowering(_with_x64, _lower)
# JAX would expand a `jax.checkpoint` in the program beforehand, with x64 off. `_lower` does that.
_with_x64.is_high = lambda *_, **__: False  # type: ignore[method-assign]
ad.primitive_jvps[_with_x64] = _jvp
ad.primitive_transposes[_with_x64] = _transpose
defbatching(_with_x64, _batch)
