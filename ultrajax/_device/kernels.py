"""Make a function of a schedule into a JAX primitive.

The platform being lowered for then picks the schedule, only that one is traced, and the
transforms use short rules instead of looking inside the levels.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ultrajax._device.schedules import Accelerator, Cpu

Rule = Callable[..., Any]


def primitive(name: str, run: Rule, n_results: int = 1) -> Primitive:
    """The primitive of `run(schedule, *arrays, **static)`, with no rule for any transform.

    `run` returns a sequence of arrays, each of the type of the last argument, unless the
    static `rows=(before, after)` changes their number of rows.
    """
    new = Primitive(f"ultrajax_{name}")
    new.multiple_results = True

    @new.def_abstract_eval
    def result_types(*types: Any, rows: Any = None, stacked: int = 0, **_: Any) -> Any:
        shape = list(types[-1].shape)
        if rows:
            shape[stacked] = rows[1]
        return [types[-1].update(shape=tuple(shape), weak_type=False)] * n_results

    @partial(jax.jit, static_argnums=0)
    def compiled(static: tuple[Any, ...], *arrays: Array) -> Any:
        return new.bind(*arrays, **dict(static))

    @new.def_impl
    def eagerly(*arrays: Array, **static: Any) -> Any:
        with jax.disable_jit(False):
            return compiled(tuple(static.items()), *arrays)

    def for_cpu(context: Any, *arrays: Any, **static: Any) -> Any:
        whole = getattr(context.module_context.axis_context, "num_devices", None) == 1
        return mlir.lower_fun(partial(run, Cpu(whole)))(context, *arrays, **static)

    mlir.register_lowering(new, mlir.lower_fun(partial(run, Accelerator())))
    mlir.register_lowering(new, for_cpu, platform="cpu")
    return new


class Kernel:
    """`run(schedule, *indices, *coefficients, values, **static)`, under every transform.

    The floating arrays have one rank, with their batch on the last axes, and broadcast to
    `values`. `vmap` adds an axis there, so that gathers and scatters move whole rows. Over
    stacked trees it adds a first axis to every array instead, counted by `stacked`.
    """

    def __init__(self, run: Rule, n_results: int = 1) -> None:
        def run_stacked(schedule: Any, *arrays: Array, stacked: int, **static: Any) -> Any:
            return _mapped(partial(run, schedule, **static), stacked)(*arrays)

        self._primitive = primitive(run.__name__.lstrip("_"), run_stacked, n_results)
        batching.primitive_batchers[self._primitive] = self._batch

    def __call__(self, *arrays: Array, **static: Any) -> Sequence[Array]:
        return self._primitive.bind(*arrays, stacked=0, **static)

    def defjvp(self, rule: Rule) -> None:
        """`rule(arrays, tangents, **static)` gives the results and their tangents.

        A tangent that is known to be zero is `None`.
        """

        def jvp(arrays: Any, tangents: Any, *, stacked: int, **static: Any) -> Any:
            tangents = [None if isinstance(t, ad.Zero) else t for t in tangents]
            results, slopes = _mapped(partial(rule, **static), stacked)(list(arrays), tangents)
            return results, [
                ad.Zero(jax.typeof(result).to_tangent_aval()) if slope is None else slope
                for result, slope in zip(results, slopes)
            ]

        ad.primitive_jvps[self._primitive] = jvp

    def deflinear(self, transposed: Rule, jvp: Rule | None = None) -> None:
        """The one result is linear in `values`. `transposed` is called like the kernel."""

        def linear_jvp(arrays: Any, tangents: Any, **static: Any) -> Any:
            return self(*arrays, **static), self(*arrays[:-1], tangents[-1], **static)

        def transpose(cotangents: Any, *arrays: Any, stacked: int, **static: Any) -> Any:
            cotangent, fixed = ad.instantiate_zeros(cotangents[0]), arrays[:-1]
            pulled = _mapped(partial(transposed, **static), stacked)(*fixed, cotangent)
            return [None] * len(fixed) + list(pulled)

        self.defjvp(jvp or linear_jvp)
        ad.primitive_transposes[self._primitive] = transpose

    def _batch(self, arrays: Any, axes: Any, *, stacked: int, **static: Any) -> Any:
        size = next(array.shape[axis] for array, axis in zip(arrays, axes) if axis is not None)
        floating = [jnp.issubdtype(array.dtype, jnp.floating) for array in arrays]

        def placed(array: Array, axis: int | None, place: int, size: int) -> Array:
            if axis is not None:
                return jnp.moveaxis(array, axis, place)
            return jnp.repeat(jnp.expand_dims(array, place), size, place)

        if all(is_float or axis is None for is_float, axis in zip(floating, axes)):
            moved = [
                placed(array, axis, -1, 1) if is_float else array
                for array, axis, is_float in zip(arrays[:-1], axes, floating)
            ] + [placed(arrays[-1], axes[-1], -1, size)]
            results = self._primitive.bind(*moved, stacked=stacked, **static)
            return results, [result.ndim - 1 for result in results]
        moved = [placed(array, axis, 0, size) for array, axis in zip(arrays, axes)]
        results = self._primitive.bind(*moved, stacked=stacked + 1, **static)
        return results, [0] * len(results)


def _mapped(function: Rule, times: int) -> Rule:
    for _ in range(times):
        function = jax.vmap(function)
    return function
