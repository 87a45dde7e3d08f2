"""Check the shapes of a process's arguments, and of its data."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ultrajax._arguments import arrays
from ultrajax._core.tree import Tree
from ultrajax._device.process.observations import Data

Shape = tuple[int, ...]


def reals(**values: Any) -> dict[str, Any]:
    """Floating JAX arrays of one dtype, which Python's numbers do not widen. `None` stays."""
    given = {name: arrays.real_array(v, name) for name, v in values.items() if v is not None}
    typed = [array for name, array in given.items() if not isinstance(values[name], int | float)]
    dtype = arrays.promoted(*(typed or given.values()))
    return {name: given[name].astype(dtype) if name in given else None for name in values}


def require_shape(array: Any, name: str, *shapes: Shape, meaning: str = "") -> None:
    if array is not None and array.shape not in shapes:
        options = [str(shape) if shape else "()" for shape in dict.fromkeys(shapes)]
        raise ValueError(
            f"{name} must have shape {' or '.join(options)}{meaning}, got {array.shape}"
        )


def value_shape(
    n_nodes: int, rate: Array, root: Any, pull: Any = None, optimum: Any = None
) -> Shape:
    """`(k,)` if any of a constructor's arguments has an axis over traits, and otherwise `()`."""
    over_traits = [array for array in (rate, pull, root) if array is not None and array.ndim]
    if optimum is not None and optimum.shape not in ((), (n_nodes,)):
        over_traits.append(optimum)
    return over_traits[0].shape[-1:] if over_traits else ()


def checked_data(
    tree: Tree, values: Shape, dtype: Any, y: Any, at: Any, where: Any, noise: Any, design: Any
) -> Data:
    """The arguments of `log_prob` as arrays, still in the caller's shapes."""
    y, noise = arrays.real_operand(y, "y", dtype), arrays.real_operand(noise, "noise", dtype)
    m, rows = tree.n_leaves, "leaf"
    if at is not None:
        at = _nodes(at, tree.n_nodes)
        m, rows = len(at), "entry of at"
    if design is not None:
        design = arrays.real_operand(design, "design", dtype)
        require_shape(design, "design", (m, *values), meaning=f", one row for each {rows}")
    shape = (m, *values) if design is None else (m,)
    require_shape(
        y, "y", shape, meaning=f", one row for each {rows} (jax.vmap gives more data sets)"
    )
    if where is not None:
        where = arrays.boolean_mask(where)
        require_shape(where, "where", shape, meaning=", like y")
    if noise.ndim > y.ndim or any(a not in (1, b) for a, b in zip(noise.shape[::-1], shape[::-1])):
        raise ValueError(f"noise must broadcast to the shape of y, {shape}, got {noise.shape}")
    return Data(
        y, where, noise if isinstance(noise, Array) else arrays.to_device(noise), at, design
    )


def _nodes(at: Any, n_nodes: int) -> Any:
    at = jnp.asarray(at) if arrays.is_traced(at) else arrays.host_numbers(at, "at")
    if at.ndim != 1 or not at.size:
        raise ValueError(f"at must have shape (m,), one node for each row of y, got {at.shape}")
    if at.dtype.kind not in "iu":
        raise TypeError(f"at must be integers, got dtype {at.dtype}; H.index(names) gives them")
    if isinstance(at, np.ndarray):
        if (outside := np.flatnonzero((at < 0) | (at >= n_nodes))).size:
            row = outside[0]
            raise ValueError(f"at[{row}] is {at[row]}, but the nodes are 0..{n_nodes - 1}")
        return at.astype(np.int32)
    return at
