"""Check the shapes of a process's arguments, and of its data."""

from typing import Any

import numpy as np
from jax import Array

from ultrajax._arguments import arrays
from ultrajax._arguments.advice import warn
from ultrajax._arguments.arrays import Shape, broadcasts, require_shape
from ultrajax._core.tree import Tree
from ultrajax._device.process.observations import Data


def by_regime(parameter: Array, n_nodes: int) -> str:
    """What to add to an error about the shape of a rate or a pull."""
    if parameter.shape[:1] != (n_nodes,):
        return ""
    return ' (for one that differs by edge, see "Rates and pulls by regime" in the recipes)'


def reals(**values: Any) -> dict[str, Any]:
    """Floating JAX arrays of one dtype, which Python's numbers do not widen. `None` stays."""
    given = {name: arrays.real_array(v, name) for name, v in values.items() if v is not None}
    typed = [array for name, array in given.items() if not isinstance(values[name], int | float)]
    dtype = arrays.promoted(*(typed or given.values()))
    return {name: given[name].astype(dtype) if name in given else None for name in values}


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
        at = arrays.node_list(at, tree.n_nodes, "row of y")
        m, rows = len(at), "entry of at"
    if design is not None:
        design = arrays.real_operand(design, "design", dtype)
        require_shape(design, "design", (m, *values), meaning=f", one row for each {rows}")
    shape = (m, *values) if design is None else (m,)
    meaning = f", one row for each {rows} (jax.vmap gives more data sets)"
    require_shape(y, "y", shape, meaning=meaning)
    if where is not None:
        where = arrays.boolean_mask(where)
        require_shape(where, "where", shape, meaning=", like y")
    _check_noise(noise, shape)
    noise = noise if isinstance(noise, Array) else arrays.to_device(noise)
    return Data(y, where, noise, at, design)


def _check_noise(noise: Any, shape: Shape) -> None:
    is_square = len(shape) == 2 and noise.shape == shape[1:] * 2
    for_covariance = "for correlated errors, add their covariance to each leaf's variance"
    if not broadcasts(noise.shape, shape):
        hint = f"; {for_covariance}" if is_square else ""
        raise ValueError(
            f"noise must broadcast to the shape of y, {shape}, got {noise.shape}{hint}"
        )
    if is_square and arrays.is_readable(noise):
        given = arrays.host_numbers(noise, "noise").astype(float)
        if np.allclose(given, given.T, atol=0) and (given != given[0, 0]).any():
            warn(
                f"a noise of shape {noise.shape} is read as one variance for each entry of y, but "
                f"this one is symmetric, like a covariance of the traits; {for_covariance}"
            )
