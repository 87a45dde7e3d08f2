"""Keep a whole product in the layout of its batch, and in parts where the schedule prefers that.

The product is a primitive while one matrix meets a batch of vectors, and so is its first
derivative on many rows. Otherwise it falls back to the passes that it is made of.
"""

import math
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

# From here on, a gradient in the matrix repeats the way up rather than store it for every row.
_MANY_ROWS = 32
# On shorter rows, a loop over a few at a time costs more than it saves.
_LONG_ROW = 64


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

    run = schedule.over_batch if in_parts else schedule.in_one_part
    return [run(linear, indices, x, axis)]


def _in_passes(*arrays: Array, forms: Any, in_parts: bool, structure: Any, axis: int) -> Array:
    indices, matrix = jax.tree.unflatten(structure, arrays[:-1])
    return forms[0](indices, matrix, arrays[-1], axis)


def _jvp(arrays: Sequence[Array], tangents: Sequence[Any], **static: Any) -> Any:
    moving = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    if moving == [len(arrays) - 1]:
        return _product.bind(*arrays, **static), _product.bind(*arrays[:-1], tangents[-1], **static)
    if _has_many_rows(arrays[-1], static["axis"]):
        changes = [tangents[k] for k in moving]
        places = {"moving": tuple(moving), "like": (len(arrays) - 1,)}
        slopes = _slope.bind(*arrays, *changes, **places, **static)
        return _product.bind(*arrays, **static), slopes
    y, slope = _plain_jvp(_in_passes, arrays, tangents, **static)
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


def _has_many_rows(x: Array, axis: int) -> bool:
    rows = math.prod(x.shape[:-1])
    is_many = not jax.export.is_symbolic_dim(rows) and rows >= _MANY_ROWS
    return is_many and axis == x.ndim - 1 and x.shape[-1] >= _LONG_ROW


def _slope_in_passes(*operands: Array, moving: Any, like: Any, **static: Any) -> list[Array]:
    arrays, changes = operands[: -len(moving)], operands[-len(moving) :]
    function = of_chosen(partial(_in_passes, **static), arrays, moving)
    return [jax.jvp(function, tuple(arrays[k] for k in moving), changes)[1]]


def _transpose_slope(cotangents: Any, *operands: Any, moving: Any, like: Any, **static: Any) -> Any:
    arrays, changes = operands[: -len(moving)], operands[-len(moving) :]
    pulled = _pullback.bind(*arrays, ad.instantiate_zeros(cotangents[0]), like=moving, **static)
    wanted = [c if ad.is_undefined_primal(change) else None for c, change in zip(pulled, changes)]
    return [None] * len(arrays) + wanted


def _pullback_in_passes(*operands: Array, like: Any, **static: Any) -> list[Array]:
    *arrays, cotangent = operands
    function = of_chosen(partial(_in_passes, **static), arrays, like)
    return list(jax.vjp(function, *(arrays[k] for k in like))[1](cotangent))


def _transpose_pullback(cotangents: Any, *operands: Any, like: Any, **static: Any) -> Any:
    arrays, changes = operands[:-1], map(ad.instantiate_zeros, cotangents)
    slopes = _slope.bind(*arrays, *changes, moving=like, like=(len(arrays) - 1,), **static)
    return [None] * len(arrays) + slopes


def _run_pullback(
    schedule: Schedule, *operands: Array, like: Any, forms: Any, structure: Any, **_: Any
) -> Any:
    *arrays, x, cotangent = operands
    indices, matrix = jax.tree.unflatten(structure, arrays)

    def pull(indices: Any, x: Array, cotangent: Array) -> Any:
        return jax.vjp(lambda m, x: forms[0](indices, m, x, x.ndim - 1), matrix, x)[1](cotangent)

    pulled = jax.tree.leaves(schedule.sum_over_rows(pull, indices, x, cotangent))
    return [pulled[k - len(arrays) - 1] for k in like]


def _plain_jvp(plain: Callable[..., Any], arrays: Any, tangents: Any, **static: Any) -> Any:
    """Under `jvp` and `vmap`, a primitive gives way to the same thing in `plain` JAX."""
    moving = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    function = of_chosen(partial(plain, **static), arrays, moving)
    return jax.jvp(function, [arrays[k] for k in moving], [tangents[k] for k in moving])


def _plain_batch(plain: Callable[..., Any], arrays: Any, axes: Any, **static: Any) -> Any:
    results = jax.vmap(partial(plain, **static), tuple(axes))(*arrays)
    return results, [0] * len(results)


_product = primitive("product", _run)
ad.primitive_jvps[_product] = _jvp
ad.primitive_transposes[_product] = _transpose
defbatching(_product, _batch)
# It takes the product's arguments, and then the changes in those that are `moving`.
_slope = primitive("product_slope", lambda _, *args, **static: _slope_in_passes(*args, **static))
ad.primitive_transposes[_slope] = _transpose_slope
# It takes the product's arguments and a cotangent, and gives cotangents `like` some of the former.
_pullback = primitive("product_pullback", _run_pullback)
ad.primitive_transposes[_pullback] = _transpose_pullback
for _new, _plain in (_slope, _slope_in_passes), (_pullback, _pullback_in_passes):
    ad.primitive_jvps[_new] = partial(_plain_jvp, _plain)
    defbatching(_new, partial(_plain_batch, _plain))
