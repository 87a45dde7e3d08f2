"""Check the arguments of a classifier's methods. Only values that the host can read are checked."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ultrajax._arguments import arrays


def logits(value: Any, m: int) -> Any:
    value = arrays.real_operand(value, "logits")
    arrays.require_length(value, -1, m, "logits", "class")
    return value


def as_array(value: Any, name: str) -> Any:
    """Unlike `arrays.operand`, this keeps integers."""
    if isinstance(value, jax.Array):
        return value
    return jnp.asarray(value) if arrays.is_traced(value) else arrays.host_numbers(value, name)


def are_soft(labels: Any, shape: tuple[int, ...]) -> bool:
    """Whether the labels are shares of the classes, for logits of this shape."""
    if jnp.issubdtype(labels.dtype, jnp.floating) and (labels.size or labels.shape == shape):
        if labels.shape != shape:
            raise ValueError(
                f"float labels are shares of the classes, and must have the logits' shape {shape}, "
                f"got {labels.shape}; pass class numbers as integers"
            )
        return True
    if labels.shape != shape[:-1]:
        hint = "; pass one-hot labels as floats" if labels.shape == shape else ""
        raise ValueError(
            f"labels must have shape {shape[:-1]}, one for each example, got {labels.shape}{hint}"
        )
    return False


def labels(value: Any, name: str, n_nodes: int, ignore: Any = None) -> Any:
    if value.dtype.kind not in "iu" and value.size:
        raise TypeError(
            f"{name} must be integers, got dtype {value.dtype}; classes.index(names) gives them"
        )
    if arrays.is_readable((value, ignore)):
        given = np.asarray(value)
        is_bad = (given < 0) | (given >= n_nodes)
        if (is_bad := is_bad if ignore is None else is_bad & (given != int(ignore))).any():
            index = np.unravel_index(np.argmax(is_bad), given.shape)
            where = f"[{', '.join(map(str, index))}]" if index else ""
            hint = f"; to leave such examples out, pass ignore={given[index]}"
            raise ValueError(
                f"{name}{where} is {given[index]}, but the classes and groups are "
                f"0..{n_nodes - 1}{hint if name == 'labels' else ''}"
            )
    return value


def integer(value: Any, name: str, least: int = -(2**31)) -> Any:
    """One integer, which may be traced."""
    if arrays.is_traced(value):
        if jnp.shape(value) or jnp.result_type(value).kind not in "iu":
            raise TypeError(f"{name} must be an integer, got {jax.typeof(value).str_short()}")
        return value
    if isinstance(value, bool):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if (number := arrays.count(value, name, least)) >= 2**31:
        raise ValueError(f"{name} must be below 2**31, got {number}")
    return np.int32(number)


def weights(value: Any, m: int, n_nodes: int) -> Any:
    value = arrays.real_operand(value, "weights")
    if value.shape not in ((), (n_nodes,)):
        raise ValueError(
            f"weights are per node, and not per class or example: a scalar, or of shape "
            f"({n_nodes},) for {m} classes and {n_nodes - m} groups, as 0.5 ** classes.tree.depth "
            f"is. Got {value.shape}. To weigh examples, multiply the loss, as in "
            "class_weights[labels] * loss"
        )
    return value


def smoothing(value: Any) -> Any:
    """`None` for a concrete 0, which saves a pass."""
    value = arrays.real_operand(value, "smoothing")
    if value.shape:
        raise ValueError(f"smoothing must be a scalar, got shape {value.shape}")
    if not arrays.is_readable(value):
        return value
    if not 0 <= (number := float(value)) <= 1:
        raise ValueError(f"smoothing must lie between 0 and 1, got {number}")
    return value if number else None


def confidence(value: Any, batch: tuple[int, ...]) -> Any:
    value = arrays.real_operand(value, "confidence")
    if value.shape not in ((), batch):
        raise ValueError(f"confidence must be a scalar or have shape {batch}, got {value.shape}")
    if arrays.is_readable(value) and np.isnan(value).any():
        raise ValueError("confidence must be a probability, got NaN")
    return value
