"""Make a recurrence into a JAX primitive.

The platform being lowered for then picks the form and the schedule, only that one is traced,
and the transforms use short rules instead of looking inside.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir

from ultrajax._plumbing.forms import Float32Safety, Step, in_level_form
from ultrajax._plumbing.mapping import defbatching, mapped
from ultrajax._plumbing.schedules import Accelerator, Cpu, Schedule
from ultrajax._plumbing.schedules.cpu import Work

Rule = Callable[..., Any]


def primitive(name: str, run: Rule, n_results: int = 1) -> Primitive:
    """The primitive of `run(schedule, *arrays, **static)`, with no rule for any transform.

    `run` returns a sequence of arrays, each of the type of the last argument, unless the
    static `rows=(before, after)` changes their number of rows, or the static `like` lists the
    arguments whose types they have.
    """
    new = Primitive(f"ultrajax_{name}")
    new.multiple_results = True

    @new.def_abstract_eval
    def result_types(
        *types: Any, rows: Any = None, stacked: int = 0, like: Any = (), **_: Any
    ) -> Any:
        if like:
            return [types[k].update(weak_type=False) for k in like]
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

    # JAX would otherwise trace a kernel anew for every program that holds it.
    @partial(jax.jit, static_argnums=(0, 1), inline=True)
    def traced(schedule: Schedule, static: tuple[Any, ...], *arrays: Array) -> Any:
        return run(schedule, *arrays, **dict(static))

    def lower(is_cpu: bool, context: Any, *arrays: Any, **static: Any) -> Any:
        schedule: Schedule = Accelerator()
        if is_cpu and not in_level_form():
            schedule = Cpu(whole=_on_one_device(context.module_context.axis_context))
        return mlir.lower_fun(partial(traced, schedule, tuple(static.items())))(context, *arrays)

    mlir.register_lowering(new, partial(lower, False))
    mlir.register_lowering(new, partial(lower, True), platform="cpu")
    return new


def _on_one_device(axes: Any) -> bool:
    """Whether the code being lowered sees whole arrays, as it also does inside `shard_map`."""
    if hasattr(axes, "manual_axes"):
        return set(axes.manual_axes) == set(axes.mesh.axis_names)
    return getattr(axes, "num_devices", None) == 1


class Kernel:
    """One recurrence in its two forms, called as `kernel(indices, *arrays, **static)`.

    `indices` is a pytree of integer arrays. The floating `arrays` have `rank` axes of their own
    and then the batch axes, in which they broadcast to the last array. `vmap` adds a batch axis,
    so that each step moves whole rows. Over stacked trees it adds a first axis to every array
    instead, counted by `stacked`. Both forms return a sequence of arrays like the last.

    Args:
        contracted: `contracted(schedule, indices, *arrays, **static)`, level by level.
        walk: `walk(indices, *arrays, **static)`, node by node.
        step: what the recurrence does at a node, by which a schedule chooses the form. A call
            may override it. Of indices in a `Float32Safety`, the two forms get the `tree`.
    """

    def __init__(
        self,
        name: str,
        contracted: Rule,
        walk: Rule | None = None,
        *,
        step: Step = Step.OTHER,
        rank: int = 1,
        n_results: int = 1,
    ) -> None:
        def run(
            schedule: Schedule, *flat: Array, structure: Any, stacked: int, **static: Any
        ) -> Any:
            shape = flat[-1].shape[stacked:]
            if stacked and isinstance(schedule, Cpu) and schedule.takes_turns(shape[0]):
                each = partial(run, schedule, structure=structure, stacked=stacked - 1)
                return lax.map(lambda one: each(*one, **static), flat)
            (indices, arrays), kind = _unflattened(structure, flat), static.pop("step", step)
            tree, is_safe = indices if isinstance(indices, Float32Safety) else (indices, False)
            form = mapped(partial(contracted, schedule, **static), stacked)
            if not isinstance(schedule, Cpu):
                return form(tree, *arrays)
            dtype = arrays[-1].dtype
            work = Work(kind, dtype, shape[0], shape[rank:], stacked, rank, n_results, is_safe)
            return schedule.run(form, walk and partial(walk, **static), work, tree, arrays)

        self._primitive = primitive(name, run, n_results)
        defbatching(self._primitive, self._batch)

    def __call__(self, indices: Any, *arrays: Array, **static: Any) -> Sequence[Array]:
        flat, structure = jax.tree.flatten(indices)
        return self._primitive.bind(*flat, *arrays, structure=structure, stacked=0, **static)

    def defjvp(self, rule: Rule) -> None:
        """`rule(indices, arrays, tangents, **static)` gives the results and their tangents.

        A tangent that is known to be zero is `None`.
        """

        def jvp(flat: Any, tangents: Any, *, structure: Any, stacked: int, **static: Any) -> Any:
            indices, arrays = _unflattened(structure, flat)
            tangents = [None if isinstance(t, ad.Zero) else t for t in tangents[-len(arrays) :]]
            results, slopes = mapped(partial(rule, **static), stacked)(indices, arrays, tangents)
            return results, [
                ad.Zero(jax.typeof(result).to_tangent_aval()) if slope is None else slope
                for result, slope in zip(results, slopes)
            ]

        ad.primitive_jvps[self._primitive] = jvp

    def deftranspose(self, rule: Rule) -> None:
        """`rule(indices, arrays, cotangents, **static)` gives a cotangent for each array.

        The arrays in which the kernel is being transposed are `None`, and so is a cotangent
        that is known to be zero.
        """

        def transpose(outputs: Any, *flat: Any, structure: Any, stacked: int, **static: Any) -> Any:
            indices, arrays = _unflattened(structure, flat)
            known = [None if ad.is_undefined_primal(array) else array for array in arrays]
            outputs = [None if isinstance(c, ad.Zero) else c for c in outputs]
            if all(cotangent is None for cotangent in outputs):
                return [None] * len(flat)
            pulled = mapped(partial(rule, **static), stacked)(indices, known, outputs)
            wanted = [c if array is None else None for c, array in zip(pulled, known)]
            return [None] * structure.num_leaves + wanted

        ad.primitive_transposes[self._primitive] = transpose

    def deflinear(self, transposed: Rule, jvp: Rule | None = None) -> None:
        """The one result is linear in the last array. `transposed` is called like the kernel."""

        def linear_jvp(indices: Any, arrays: Any, tangents: Any, **static: Any) -> Any:
            slopes = self(indices, *arrays[:-1], tangents[-1], **static)
            return self(indices, *arrays, **static), slopes

        def transpose(indices: Any, arrays: Any, cotangents: Any, **static: Any) -> Any:
            return *arrays[:-1], *transposed(indices, *arrays[:-1], *cotangents, **static)

        self.defjvp(jvp or linear_jvp)
        self.deftranspose(transpose)

    def _batch(self, flat: Any, axes: Any, *, stacked: int, **static: Any) -> Any:
        size = next(array.shape[axis] for array, axis in zip(flat, axes) if axis is not None)
        n_indices = static["structure"].num_leaves

        def placed(array: Array, axis: int | None, place: int, size: int) -> Array:
            if axis is not None:
                return jnp.moveaxis(array, axis, place)
            return jnp.repeat(jnp.expand_dims(array, place), size, place)

        if all(axis is None for axis in axes[:n_indices]):
            factors = [placed(*pair, -1, 1) for pair in zip(flat[n_indices:-1], axes[n_indices:])]
            moved = [*flat[:n_indices], *factors, placed(flat[-1], axes[-1], -1, size)]
            results = self._primitive.bind(*moved, stacked=stacked, **static)
            return results, [result.ndim - 1 for result in results]
        moved = [placed(array, axis, 0, size) for array, axis in zip(flat, axes)]
        results = self._primitive.bind(*moved, stacked=stacked + 1, **static)
        return results, [0] * len(results)


def of_chosen(function: Rule, arrays: Sequence[Any], chosen: Sequence[int]) -> Rule:
    """`function(*arrays)`, as a function of the arrays at the `chosen` positions."""

    def of_values(*values: Array) -> Any:
        given = dict(zip(chosen, values))
        return function(*(given.get(k, array) for k, array in enumerate(arrays)))

    return of_values


def _unflattened(structure: Any, flat: Sequence[Any]) -> tuple[Any, list[Any]]:
    n_indices = structure.num_leaves
    return jax.tree.unflatten(structure, flat[:n_indices]), list(flat[n_indices:])
