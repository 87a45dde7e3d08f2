"""The compiled programs behind the methods of `Classes`: their dtypes, padding and guards."""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ultrajax._arguments import arrays
from ultrajax._classifier import seals
from ultrajax._classifier.labels import Labels
from ultrajax._core.tree import Tree
from ultrajax._device.classifier import losses, predictions, scores
from ultrajax._device.guards import clipped_nodes, everywhere, nan_unless
from ultrajax._host.paths import Paths
from ultrajax._plumbing.indexing import opaque
from ultrajax._plumbing.sharding import broadcast_spec, on_mesh, rows_spec


class Arrays(NamedTuple):
    """All the leaves of a `Classes`."""

    tree: Tree
    paths: Paths
    seal: Any


def _by_example(function: Callable[..., Array]) -> Callable[..., Array]:
    """Compile a function of labels, of arrays and then of logits, with a result for each row."""

    @partial(jax.jit, static_argnums=0)
    @wraps(function)
    def in_working_dtype(named: Labels, *arguments: Any) -> Array:
        *others, logits = arguments
        logits = logits.astype(arrays.working_dtype(arrays.promoted(logits)))
        return on_mesh(partial(function, named), *others, logits, out=rows_spec(logits))

    return in_working_dtype


@_by_example
def cross_entropy(
    named: Labels, own: Arrays, weights: Any, smoothing: Any, ignore: Any, labels: Any, logits: Any
) -> Array:
    tree, is_sound = own.tree._indices.branches, seals.fits_names(own.seal, named.digest)
    weights = weights.astype(logits.dtype)
    if smoothing is not None:
        weights *= 1 - (smoothing := smoothing.astype(logits.dtype))
        is_sound &= _is_probability(smoothing)

    # The logits of padding may be anything, and no NaN of theirs may reach a gradient.
    if labels.shape == logits.shape:
        is_padding = everywhere(labels == 0, -1)
        logits = jnp.where(is_padding[..., None] & ~(logits < jnp.inf), 0, logits)
        loss = losses.of_shares(tree, weights, labels.astype(logits.dtype), logits)
    else:
        is_padding = _is_ignored(labels, ignore)
        # Masking only the derivative spares a copy of the logits.
        masked = lax.stop_gradient(logits) if smoothing is None else 0
        logits = logits if ignore is None else jnp.where(is_padding[..., None], masked, logits)
        labels, in_range = clipped_nodes(labels, own.tree.n_nodes)
        # The root has no edges: padding then reaches no weight, but a bad label must.
        labels = jnp.where(is_padding, tree.root, jnp.where(in_range, labels, 0))
        loss = losses.of_labels(tree, opaque(own.paths), weights, labels, logits)
        loss, is_sound = jnp.where(is_padding, 0, loss), is_sound & (in_range | is_padding)
    if smoothing is not None:
        loss += losses.of_equal_shares(jnp.where(is_padding, 0, smoothing), logits)
    return nan_unless(is_sound, loss)


@_by_example
def predict(named: Labels, own: Arrays, confidence: Any, depth: Any, logits: Array) -> Array:
    tree, is_sound = own.tree._indices.branches, seals.fits_names(own.seal, named.digest)
    logits = lax.stop_gradient(logits)
    if confidence is None and depth is None:
        answer, is_usable = predictions.likeliest(logits), predictions.has_answer(logits)
    else:
        # Infinite logits have an order, but no probabilities.
        depths, is_usable = _depth(named, own.tree), everywhere(logits < jnp.inf, -1)
        is_usable &= ~everywhere(logits == -jnp.inf, -1)
    if depth is not None:
        is_sound &= depth >= 0
        answer = predictions.likeliest_at_depth(tree, depths, depth.astype(np.int32), logits)
    if confidence is not None:
        confidence = jnp.broadcast_to(confidence.astype(logits.dtype), logits.shape[:-1])
        is_sound &= _is_probability(confidence)
        answer = predictions.first_confident(tree, opaque(own.paths), depths, confidence, logits)
    return jnp.where(is_sound & is_usable, answer, own.tree.n_nodes)


@partial(jax.jit, static_argnums=0)
def score(named: Labels, own: Arrays, ignore: Any, predicted: Array, labels: Array) -> Any:
    def run(own: Arrays, ignore: Any, *pair: Array) -> tuple[Array, ...]:
        (tree, paths, seal), pair = own, tuple(jnp.broadcast_arrays(*pair))
        (predicted, is_label), (labels, in_range) = (clipped_nodes(x, tree.n_nodes) for x in pair)
        counts = is_label & in_range & ~_is_ignored(pair[1], ignore)
        counts &= seals.fits_names(seal, named.digest)
        if paths.steps is None:
            meeting = tree.common_ancestor(predicted, labels)
        else:
            depth = _depth(named, tree)
            meeting = scores.meeting_by_steps(tree.parents, paths, depth, predicted, labels)
        # Copies, since JAX remembers the dtype that it gave a NumPy array, with x64 on or off.
        H = named.hierarchy
        distance, height = (jnp.asarray(x.copy()) for x in (H._depths, H._heights))
        correct, *others = scores.compared(distance, height, predicted, labels, meeting)
        return correct & counts, *(nan_unless(counts, score) for score in others)

    return on_mesh(run, own, ignore, predicted, labels, out=broadcast_spec(predicted, labels))


def _depth(named: Labels, tree: Tree) -> Array:
    return tree.depth if named.known is None else jnp.asarray(named.depth)


def _is_probability(value: Array) -> Array:
    return (value >= 0) & (value <= 1)


def _is_ignored(labels: Array, ignore: Array | None) -> Array:
    if ignore is None:
        return jnp.zeros_like(labels, bool)
    return labels.astype(int) == ignore.astype(int)
