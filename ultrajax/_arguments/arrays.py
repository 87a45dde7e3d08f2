"""How arguments become arrays: conversion, shape checks and the dtype rules."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from ultrajax._plumbing.sharding import on_mesh, unsplit_along

Shape = tuple[int, ...]


def is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def is_readable(value: Any) -> bool:
    """Whether the host can see all of a pytree's values."""
    leaves = jax.tree.leaves(value)
    return not is_traced(leaves) and all(getattr(x, "is_fully_addressable", True) for x in leaves)


def on_host(value: Any, name: str) -> Any:
    """The pytree `value` with NumPy leaves; an error that names `name` if it is traced."""
    if is_traced(value):
        raise TypeError(
            f"{name} runs on the host and needs concrete values: call it outside jit, vmap and grad"
        )
    return jax.tree.map(np.asarray, jax.device_get(value))


def host_numbers(value: Any, name: str) -> np.ndarray:
    """A NumPy array of numbers, without a copy where `value` already is one."""
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill them first")
    try:
        array = np.asarray(_read_back(value))
    except jax.errors.TracerArrayConversionError:
        raise TypeError(
            f"{name} is traced, but trees are built on the host. Build the operator outside "
            "jit, vmap and grad, and give it traced values with A.with_f(f)"
        ) from None
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from None
    if array.dtype == object and hasattr(value, "iloc"):  # pandas' mixed or nullable columns.
        array = np.array(value.astype(object).to_numpy(na_value=np.nan).tolist())
    if array.dtype.kind not in "biufc" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise TypeError(
            f"{name} must be an array of numbers, got {type(value).__name__} of dtype {array.dtype}"
        )
    return array


def _read_back(value: Any) -> Any:
    """A GPU's transfer guard allows `device_get`, and not `np.asarray`. A long list is spared."""
    first = value[0] if isinstance(value, list | tuple) and value else value
    return jax.device_get(value) if isinstance(first, Array) else value


def host_reals(value: Any, name: str) -> np.ndarray:
    return _require_real(host_numbers(value, name), name)


def finite_reals(value: Any, name: str, *, or_infinite: bool = False) -> np.ndarray:
    array = host_reals(value, name)
    if (bad := np.isnan(array) if or_infinite else ~np.isfinite(array)).any():
        entry, number = first_entry(bad, array, name)
        wanted = "finite or infinite" if or_infinite else "finite"
        raise ValueError(f"{name} must be {wanted}, but {entry} is {number}")
    return array


def checked_reals(value: Any, name: str, *, or_infinite: bool = False) -> Any:
    """`finite_reals`, or a JAX array whose values are not known yet."""
    if is_traced(value):
        return real_operand(value, name)
    return finite_reals(value, name, or_infinite=or_infinite)


def count(value: Any, name: str, least: int) -> int:
    try:
        number = operator.index(_read_back(value))
    except TypeError:
        raise TypeError(f"{name} must be an integer, got {value!r}") from None
    if number < least:
        raise ValueError(f"{name} must be at least {least}, got {number}")
    return number


def integer(value: Any, name: str, least: int = -(2**31)) -> Any:
    """One integer, which may be traced."""
    if is_traced(value):
        if jnp.shape(value) or jnp.result_type(value).kind not in "iu":
            raise TypeError(f"{name} must be an integer, got {jax.typeof(value).str_short()}")
        return value
    if isinstance(value, bool):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if (number := count(value, name, least)) >= 2**31:
        raise ValueError(f"{name} must be below 2**31, got {number}")
    return np.int32(number)


def sample_shape(shape: Any) -> tuple[Any, ...]:
    """A size or a sequence of sizes, as a tuple. Symbolic sizes pass."""
    is_sequence = isinstance(shape, tuple | list) or getattr(shape, "shape", ()) != ()
    sizes = shape if is_sequence else [shape]
    return tuple(n if jax.export.is_symbolic_dim(n) else count(n, "shape", 0) for n in sizes)


def boolean_mask(where: Any) -> Any:
    on_device = is_traced(where) or isinstance(where, Array)
    mask = jnp.asarray(where) if on_device else host_numbers(where, "where")
    if mask.dtype != bool:
        raise TypeError(f"where must be boolean, true at the rows that count, got {mask.dtype}")
    return mask


def row_mask(where: Any, shape: tuple[int, ...]) -> Any:
    """A boolean array that broadcasts to `shape`, and has its whole last axis."""
    mask = boolean_mask(where)
    if not broadcasts(mask.shape, shape) or mask.shape[-1:] != shape[-1:]:
        raise ValueError(f"where must have shape ({shape[-1]},) or {shape}, got {mask.shape}")
    while mask.ndim > 1 and mask.shape[0] == 1:  # One pattern needs one factorisation.
        mask = mask[0]
    return mask


def row_indices(index: Any, n: int, name: str, n_nodes: int | None = None) -> np.ndarray:
    """Concrete indices into `n` rows, with the negative ones counted from the end.

    With `n_nodes`, the inner nodes that follow the rows are in range too.
    """
    rows = host_numbers(index, name)
    if rows.dtype.kind not in "iu" and rows.size:
        hint = "; for a mask, use np.flatnonzero(mask)" if rows.dtype == bool else ""
        raise TypeError(f"{name} must be integers, got dtype {rows.dtype}{hint}")
    if (outside := (rows < -n) | (rows >= (n_nodes or n))).any():
        size = f"{n} leaves and {n_nodes} nodes" if n_nodes else f"{n} rows"
        raise RowIndexError(f"{name} {rows[outside].flat[0]} is out of range for {size}")
    rows = rows.astype(np.int32)
    return np.where(rows < 0, rows + np.int32(n), rows)


def entry_indices(index: Any, n: int, n_nodes: int | None = None) -> Any:
    """One side of `A[i, j]`. Only a concrete index can be checked against `n` here."""
    if isinstance(index, slice) or index is None or index is Ellipsis:
        raise TypeError(
            "indices are integers or integer arrays, not slices; for a row use "
            "A[i, jnp.arange(n)], and for a block A.submatrix(rows)"
        )
    if isinstance(index, np.ndarray) or is_readable(index):
        rows = row_indices(index, n, "index", n_nodes)
        is_split = isinstance(index, Array) and not index.is_fully_replicated
        return index if is_split else rows
    index = jnp.asarray(index)
    if not jnp.issubdtype(index.dtype, jnp.integer):
        raise TypeError(f"index must be integers, got dtype {index.dtype}")
    return index


def node_list(at: Any, n_nodes: int, entry: str) -> Any:
    at = node_numbers(at, n_nodes, "at")
    if at.ndim != 1 or not at.size:
        raise ValueError(f"at must have shape (m,), one node for each {entry}, got {at.shape}")
    return at


def node_numbers(
    numbers: Any,
    n_nodes: int,
    name: str,
    *,
    owner: str = "H",
    unchecked: Any = False,
    remedy: Callable[[int], str] = lambda number: "",
) -> Any:
    """Integers. Those that the host can read must be nodes, except where `unchecked` is true.

    `owner` has the `index` that gives them, and `remedy(number)` ends the error about a bad one.
    """
    if isinstance(numbers, list | tuple) and is_traced(numbers):
        numbers = jnp.asarray(numbers)
    given = host_numbers(numbers, name) if is_readable(numbers) else numbers
    if given.dtype.kind not in "iu" and given.size:
        raise TypeError(
            f"{name} must be integers, got dtype {given.dtype}; {owner}.index(names) gives them"
        )
    if not isinstance(given, np.ndarray):
        return given
    if (outside := ((given < 0) | (given >= n_nodes)) & np.logical_not(unchecked)).any():
        entry, number = first_entry(outside, given, name)
        nodes = "classes and groups" if owner == "classes" else "nodes"
        raise ValueError(
            f"{entry} is {number}, but the {nodes} are 0..{n_nodes - 1}{remedy(number)}"
        )
    is_split = isinstance(numbers, Array) and not numbers.is_fully_replicated
    return numbers if is_split else given.astype(np.int32)


def first_entry(is_bad: np.ndarray, array: np.ndarray, name: str) -> tuple[str, Any]:
    """For an error: the first entry that `is_bad`, as `name[i, j]`, and its value."""
    index = np.unravel_index(np.argmax(is_bad), is_bad.shape)
    where = f"[{', '.join(map(str, index))}]" if index else ""
    return name + where, np.broadcast_to(array, is_bad.shape)[index]


class RowIndexError(ValueError, IndexError):
    """Bad input, like every other `ValueError` here, and what indexing code expects."""


def operand(value: Any, name: str, integers_as: DTypeLike = float) -> Any:
    """An array that `jit` accepts, got without running a JAX operation."""
    if isinstance(value, Array):
        return value
    try:
        array = host_numbers(value, name)
    except TypeError:
        if isinstance(value, list | tuple) and is_traced(value):
            return jnp.asarray(value)
        raise
    # JAX would wrap large integers around to int32.
    dtype = np.dtype(integers_as) if array.dtype.kind in "biu" else array.dtype.newbyteorder("=")
    widest = {np.longdouble: np.float64, np.clongdouble: np.complex128}
    return array.astype(widest.get(dtype.type, dtype), copy=False)


def real_operand(value: Any, name: str, integers_as: DTypeLike = float) -> Any:
    return _require_real(operand(value, name, integers_as), name)


def real_array(value: Any, name: str) -> Array:
    """A floating JAX array that shares no memory with a NumPy argument."""
    array = real_operand(value, name)
    dtype = jax.dtypes.canonicalize_dtype(inexact(array.dtype))
    if isinstance(array, Array):
        return jnp.asarray(array, dtype)
    with np.errstate(over="ignore"):
        narrowed = array.astype(dtype)
    if (overflowed := np.isinf(narrowed) & np.isfinite(array)).any():
        raise ValueError(
            f"{name} holds {array[overflowed][0]}, which overflows {dtype}; "
            "rescale it or turn on jax_enable_x64"
        )
    return to_device(narrowed)


def to_device(arrays: Any) -> Any:
    """Concrete JAX arrays, even while a function is being traced."""
    with jax.ensure_compile_time_eval():
        return jax.device_put(arrays)


def broadcasts(shape: Shape, to: Shape) -> bool:
    return len(shape) <= len(to) and all(a in (1, b) for a, b in zip(shape[::-1], to[::-1]))


def require_shape(array: Any, name: str, *shapes: Shape, meaning: str = "", hint: str = "") -> Any:
    """`array`, which may be `None`. An error gives the shapes' `meaning`, and ends in `hint`."""
    if array is None or array.shape in shapes:
        return array
    others = " or ".join(str(shape) for shape in dict.fromkeys(shapes) if shape)
    wanted = ["be a scalar"] * (() in shapes) + [f"have shape {others}"] * bool(others)
    raise ValueError(f"{name} must {' or '.join(wanted)}{meaning}, got shape {array.shape}{hint}")


def require_length(array: Any, axis: int, length: int, name: str, unit: str = "leaf") -> None:
    if array.ndim == 0 or array.shape[axis] != length:
        ordinal = {0: "first", -1: "last", -2: "second-to-last"}.get(axis)
        which = f"{ordinal} axis" if ordinal else f"axis {axis}"
        raise ValueError(
            f"{name} has shape {array.shape}, but its {which} must have length {length}, "
            f"one entry per {unit}"
        )


def checked_axis(array: Any, axis: Any, length: int, name: str, unit: str = "leaf") -> int:
    """The caller's `axis`, counted from 0, along which `array` has this length."""
    try:
        axis = operator.index(axis)
    except TypeError:
        raise TypeError(f"axis must be an integer, got {axis!r}") from None
    if array.ndim and not -array.ndim <= axis < array.ndim:
        raise ValueError(f"axis {axis} is out of range for {name}, of shape {array.shape}")
    require_length(array, axis, length, name, unit)
    return axis % array.ndim


def inexact(dtype: DTypeLike) -> np.dtype:
    return np.dtype(dtype if jnp.issubdtype(dtype, jnp.inexact) else jnp.result_type(float))


def promoted(*values: Any) -> np.dtype:
    """JAX's standard promotion, also where the caller has chosen strict."""
    with jax.numpy_dtype_promotion("standard"):
        return inexact(jnp.result_type(*values))


def working_dtype(dtype: DTypeLike) -> np.dtype:
    """The real dtype to accumulate in: never narrower than float32."""
    return np.dtype(np.float64 if jnp.finfo(dtype).bits == 64 else np.float32)


def apply_linear(
    linear: Callable[..., Array], operands: tuple, x: Array, dtype: DTypeLike, axis: int = 0
) -> Array:
    """Run the real map `linear(*operands, x)` in the working dtype, for a result of `dtype`.

    The map acts along `axis`, which is not negative.
    """
    working = working_dtype(dtype)

    def run(operands: tuple[Any, ...], x: Array) -> Array:
        if jnp.issubdtype(dtype, jnp.complexfloating):
            parts = linear(*operands, jnp.stack([x.real, x.imag], axis=-1).astype(working))
            return jax.lax.complex(parts[..., 0], parts[..., 1])
        return linear(*operands, x.astype(working)).astype(dtype)

    return on_mesh(run, operands, x, out=unsplit_along(x, axis))


def _require_real(array: Any, name: str) -> Any:
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must be real, got complex dtype {array.dtype}")
    return array
