"""Check the arguments of a classifier's methods. Only values that the host can read are checked."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ultrajax._arguments import arrays
from ultrajax._arguments.advice import warn

_NO_PREDICTION = (
    ". That is what predict gives where it has no prediction, as for logits that hold a NaN or "
    "are all -inf: the model may have diverged"
)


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
    hint = "; pass one-hot labels as floats" if labels.shape == shape else ""
    arrays.require_shape(labels, "labels", shape[:-1], meaning=", one for each example", hint=hint)
    return False


def labels(value: Any, n_nodes: int, ignore: Any) -> Any:
    def remedy(number: int) -> str:
        return f"; to leave such examples out, pass ignore={number}"

    options = {"owner": "classes", "unchecked": _maybe_ignored(value, ignore), "remedy": remedy}
    return arrays.node_numbers(value, n_nodes, "labels", **options)


def pair_to_score(predicted: Any, truth: Any, m: int, n_nodes: int, ignore: Any) -> tuple[Any, Any]:
    """The predictions and the labels. A prediction for an ignored label may be anything."""

    def remedy(number: int) -> str:
        return _NO_PREDICTION if number == n_nodes else ""

    predicted, truth = as_array(predicted, "predicted"), as_array(truth, "labels")
    shapes = predicted.shape, truth.shape
    fits = predicted.ndim == truth.ndim and all(a == b or 1 in (a, b) for a, b in zip(*shapes))
    is_ignored = _maybe_ignored(truth, ignore) if fits or () in shapes else False
    options: dict[str, Any] = {"owner": "classes", "unchecked": is_ignored, "remedy": remedy}
    predicted = arrays.node_numbers(predicted, n_nodes, "predicted", **options)
    truth = labels(truth, n_nodes, ignore)
    if not (fits or () in shapes):
        raise ValueError(
            f"predicted and labels must have one shape, got {shapes[0]} and {shapes[1]}"
        )
    for name, value in ("labels", truth), ("predicted", predicted):
        if _looks_one_hot(value, m):
            warn(
                f"{name} looks like one-hot rows, but score reads each 0 and 1 as a class number. "
                f"Pass {name}.argmax(-1)"
            )
            break
    return predicted, truth


def _maybe_ignored(labels: Any, ignore: Any) -> Any:
    if ignore is None:
        return False
    return not arrays.is_readable((labels, ignore)) or jax.device_get(labels) == int(ignore)


def _looks_one_hot(value: Any, m: int) -> bool:
    """Rows of padding may be all zero."""
    if not (isinstance(value, np.ndarray) and value.ndim > 1 and value.shape[-1] == m > 1):
        return False
    ones = value.sum(-1)
    return bool(value.size and value.min() == 0 and ones.max() == 1 and ones.mean() >= 1 / 2)


def warn_of_probabilities(logits: Any) -> None:
    """Their argmax is right, but a softmax of them is nearly flat, so its sums are not."""
    if not (isinstance(logits, np.ndarray) and logits.size and logits.shape[-1] > 1):
        return
    if logits.min() >= 0 and np.allclose(logits.sum(-1, dtype=float), 1, rtol=0, atol=0.01):
        warn(
            "each row of logits sums to 1, like probabilities, but predict takes their softmax. "
            "Pass np.log(probabilities)"
        )


def weights(value: Any, m: int, n_nodes: int) -> Any:
    value = arrays.real_operand(value, "weights")
    if value.shape not in ((), (n_nodes,)):
        raise ValueError(
            f"weights are per node, and not per class or example: a scalar, or of shape "
            f"({n_nodes},) for {m} classes and {n_nodes - m} groups, as 0.5 ** classes.depth "
            f"is. Got {value.shape}. To weigh examples, multiply the loss, as in "
            "class_weights[labels] * loss"
        )
    return value


def smoothing(value: Any) -> Any:
    """`None` for a concrete 0, which saves a pass."""
    value = arrays.require_shape(arrays.real_operand(value, "smoothing"), "smoothing", ())
    if not arrays.is_readable(value):
        return value
    if not 0 <= (number := float(jax.device_get(value))) <= 1:
        raise ValueError(f"smoothing must lie between 0 and 1, got {number}")
    return value if number else None


def confidence(value: Any, batch: tuple[int, ...]) -> Any:
    value = arrays.require_shape(arrays.real_operand(value, "confidence"), "confidence", (), batch)
    if arrays.is_readable(value):
        given = jax.device_get(value)
        if (is_bad := ~((given >= 0) & (given <= 1))).any():
            entry, number = arrays.first_entry(is_bad, given, "confidence")
            raise ValueError(f"{entry} must be a probability, between 0 and 1, got {number}")
    return value
