"""Keep a whole product in the layout of its batch, and in parts where the schedule prefers that.

The product is a primitive only while one matrix meets a batch of vectors. For a derivative
in the matrix, or a batch of matrices, it falls back to the passes that it is made of.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
from jax import Array
from jax.interpreters import ad

from ultrajax._plumbing.kernels import of_chosen, primitive
from ultrajax._plumbing.mapping import defbatching
from ultrajax._plumbing.schedules import Schedule

Form = Callable[[Any, Any, Array, int], Array]


def along_axis(
    form: Form,
    indices: Any,
    matrix: Any,
    x: Array,
    axis: int,
    in_parts: bool = True,
    transposed: Form | None = None,
) -> Array:
    """`form(indices, matrix, x, axis)`, with the axis that `vmap` leaves it.

    `form` is linear in the pytree `matrix`, and linear in `x`. It is symmetric in `x` unless it has
    a `transposed` form. It may be called `in_parts`, on some of the batch at a time.
    """
    arrays, structure = jax.tree.flatten((indices, matrix))
    static = {"forms": (form, transposed or form), "in_parts": in_parts, "structure": structure}
    return _product.bind(*arrays, x, axis=axis % x.ndim, **static)[0]


def _run(
    schedule: Schedule, *arrays: Array, forms: Any, in_parts: bool, structure: Any, axis: int
) -> Any:
    (indices, matrix), x = jax.tree.unflatten(structure, arrays[:-1]), arrays[-1]

    def linear(indices: Any, x: Array, axis: int) -> Array:
        return forms[0](indices, matrix, x, axis)

    return [schedule.over_batch(linear, indices, x, axis) if in_parts else linear(indices, x, axis)]


def _in_passes(*arrays: Array, forms: Any, in_parts: bool, structure: Any, axis: int) -> Array:
    indices, matrix = jax.tree.unflatten(structure, arrays[:-1])
    return forms[0](indices, matrix, arrays[-1], axis)


def _jvp(arrays: Sequence[Array], tangents: Sequence[Any], **static: Any) -> Any:
    moving = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    if moving == [len(arrays) - 1]:
        return _product.bind(*arrays, **static), _product.bind(*arrays[:-1], tangents[-1], **static)
    function = of_chosen(partial(_in_passes, **static), arrays, moving)
    y, slope = jax.jvp(function, [arrays[k] for k in moving], [tangents[k] for k in moving])
    return [y], [slope]


def _transpose(cotangents: Sequence[Any], *arrays: Any, **static: Any) -> list[Any]:
    cotangent = ad.instantiate_zeros(cotangents[0])
    if ad.is_undefined_primal(arrays[-1]):
        swapped = static | {"forms": static["forms"][::-1]}
        return [None] * (len(arrays) - 1) + _product.bind(*arrays[:-1], cotangent, **swapped)
    unknown = [k for k, array in enumerate(arrays) if ad.is_undefined_primal(array)]
    zeros = [ad.instantiate_zeros(ad.Zero(arrays[k].aval)) for k in unknown]
    _, pull_back = jax.vjp(of_chosen(partial(_in_passes, **static), arrays, unknown), *zeros)
    pulled = dict(zip(unknown, pull_back(cotangent)))
    return [pulled.get(k) for k in range(len(arrays))]


def _batch(arrays: Sequence[Array], axes: Sequence[Any], *, axis: int, **static: Any) -> Any:
    if all(mapped is None for mapped in axes[:-1]):
        return _product.bind(*arrays, axis=axis + (axes[-1] <= axis), **static), [axes[-1]]
    return [jax.vmap(partial(_in_passes, axis=axis, **static), tuple(axes))(*arrays)], [0]


_product = primitive("product", _run)
ad.primitive_jvps[_product] = _jvp
ad.primitive_transposes[_product] = _transpose
defbatching(_product, _batch)
