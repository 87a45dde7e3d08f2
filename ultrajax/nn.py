"""Training on a hierarchy. Start with `Classes`.

The functions are the layer below it: softmaxes that give every node's probability, their
cross-entropy, and the tree filter.
As in `jax.nn` and Optax, classes are on the last axis, and a loss has one value per example.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ultrajax._arguments import arrays
from ultrajax._classifier.classes import Classes, Scores
from ultrajax._core.support import sweeping
from ultrajax._core.support.sweeping import Indices
from ultrajax._core.support.traced import call_host
from ultrajax._core.tree import Tree, single
from ultrajax._device import filtering
from ultrajax._device.classifier import losses, softmaxes
from ultrajax._device.guards import clipped_nodes, nan_unless
from ultrajax._host.rooting import Rooted, rooted, rooted_shapes
from ultrajax._plumbing.indexing import opaque
from ultrajax._plumbing.settling import settled
from ultrajax._plumbing.sharding import on_mesh, rows_spec

__all__ = [
    "Classes",
    "Scores",
    "conditional_log_softmax",
    "cross_entropy",
    "log_softmax",
    "tree_filter",
]


def log_softmax(logits: Any, tree: Tree, *, at: Any = None) -> Array:
    """Returns `(..., n_nodes)` log-probabilities: a softmax over `(..., m)` classes, summed upward.

    Args:
        logits: one for each class. A class whose logit is -inf is masked.
        at: `(m,)`, the node of each class, as from `H.index(names)`. By default the leaves.

    >>> tree = uj.Tree.from_parents([3, 3, 4, 4, -1])
    >>> print(np.exp(uj.nn.log_softmax(np.log([1, 3, 4]), tree)).round(3))
    [0.125 0.375 0.5   0.5   1.   ]
    """
    return sweeping.run(_log_softmax, single(tree)._indices, logits, "logits", -1, at=at)


def conditional_log_softmax(logits: Any, tree: Tree, *, at: Any = None) -> Array:
    """Returns `(..., n_nodes)` log-probabilities: a softmax among siblings, multiplied downward.

    That is YOLO9000's head. The root's logit is ignored, and one of -inf masks its whole subtree.
    A node whose children are all masked keeps its probability. So to allow only some classes, mask
    every node that has none of them at or below it.

    Args:
        logits: `(..., m)`, by default one for each node, in the tree's numbering.
        at: `(m,)`, the node of each logit, as from `classes.index(names, group=True)`. A node with
            no logit has 0. A repeat raises, or gives NaN if `at` is traced.

    >>> tree = uj.Tree.from_parents([3, 3, 4, 4, -1])
    >>> print(np.exp(uj.nn.conditional_log_softmax(jnp.zeros(5), tree)).round(3))
    [0.25 0.25 0.5  0.5  1.  ]
    """
    indices = single(tree)._indices
    if at is not None and arrays.is_readable(at):
        nodes = jax.device_get(arrays.node_list(at, tree.n_nodes, "logit"))
        if (counts := np.bincount(nodes)).max() > 1:
            raise ValueError(f"at repeats node {counts.argmax()}, but a node takes one logit")
    return sweeping.run(_conditional, indices, logits, "logits", -1, per_node=True, at=at)


def cross_entropy(log_probs: Any, labels: Any, tree: Tree, *, weights: Any = 1) -> Array:
    """`-Σ weights(u) log P(u given its parent)`, over the path from the root to each label.

    With weights that fall with depth, it is the hierarchical cross-entropy of Bertinetto et al.
    (arXiv:1912.09393). It is inf for a masked label, and NaN for a traced one out of range.

    Args:
        log_probs: `(..., n_nodes)`, from either softmax.
        labels: `(...)`, nodes of `tree`. On `classes.tree`, a class number is its own node.
        weights: a scalar, or `(n_nodes,)`. The root's is ignored.

    Returns:
        `(...)`, one loss for each example.

    >>> H = uj.Hierarchy.from_newick("((cat:1,dog:1):1,oak:2);")
    >>> tree = uj.nn.Classes(H, ["oak", "dog", "cat"]).tree
    >>> log_probs = uj.nn.log_softmax(jnp.zeros((2, 3)), tree)
    >>> print(np.exp(uj.nn.cross_entropy(log_probs, [0, 2], tree)).round(3))
    [3. 3.]
    """
    log_probs, n_nodes = arrays.real_operand(log_probs, "log_probs"), single(tree).n_nodes
    arrays.require_length(log_probs, -1, n_nodes, "log_probs", "node, as uj.nn.log_softmax gives")
    labels = arrays.node_numbers(labels, n_nodes, "labels")
    meaning, hint = ", one node for each example", "; for soft labels, use uj.nn.Classes"
    arrays.require_shape(labels, "labels", log_probs.shape[:-1], meaning=meaning, hint=hint)
    weights = arrays.real_operand(weights, "weights")
    arrays.require_shape(weights, "weights", (), (n_nodes,))
    return _cross_entropy(tree._indices, weights, labels, log_probs)


def tree_filter(x: Any, edges: Any, weights: Any) -> Array:
    """Returns `y[i] = Σ x[j] × the product of the weights between i and j`, on a spanning tree.

    It is a sum, and is not divided by the total weight. The host roots the tree, in a callback if
    `edges` is traced. Traced edges that are no spanning tree give NaN.

    Args:
        x: `(n, ...)`.
        edges: `(n - 1, 2)`, undirected and in any order.
        weights: `(n - 1,)`, or `(n - 1, ...)` to differ along the other axes of `x`.

    >>> print(uj.nn.tree_filter([8, 0, 0], [[0, 1], [2, 1]], [0.5, 0.25]))
    [8. 4. 1.]
    """
    x = arrays.operand(x, "x")
    if not x.ndim or not len(x):
        raise ValueError(f"x must have shape (n, ...), one entry for each vertex, got {x.shape}")
    n, is_concrete = len(x), arrays.is_readable(edges)
    edges = arrays.host_numbers(edges, "edges") if is_concrete else jnp.asarray(edges)
    meaning = f", a spanning tree of the {n} rows of x"
    arrays.require_shape(edges, "edges", (n - 1, 2), meaning=meaning)
    if edges.dtype.kind not in "iu" and edges.size:
        raise TypeError(f"edges must be integers, got dtype {edges.dtype}")
    weights = arrays.real_operand(weights, "weights", jnp.finfo(arrays.promoted(x)).dtype)
    fits = weights.ndim in (1, x.ndim) and weights.shape[0] == n - 1
    if not fits or any(size not in (1, own) for size, own in zip(weights.shape[1:], x.shape[1:])):
        raise ValueError(
            f"weights must have shape ({n - 1},), one for each edge, or {(n - 1, *x.shape[1:])}, "
            f"got {weights.shape}"
        )
    tree, valid = (rooted(edges), True) if is_concrete else _rooted_when_run(edges)
    return _filter(tree, valid, weights, x)


@sweeping.entries_first
def _log_softmax(tree: Indices, logits: Array, *, at: Any = None) -> Array:
    rows = softmaxes.log_softmax(tree.branches, at, jnp.moveaxis(logits, 0, -1))
    return jnp.moveaxis(rows, -1, 0)


@sweeping.entries_first
def _conditional(tree: Indices, logits: Array, *, at: Any = None) -> Array:
    return softmaxes.conditional_log_softmax(tree.branches, at, settled(logits))


@jax.jit
def _cross_entropy(tree: Indices, weights: Array, labels: Array, log_probs: Array) -> Array:
    working = arrays.working_dtype(dtype := arrays.promoted(log_probs))

    def run(tree: Indices, weights: Array, labels: Array, log_probs: Array) -> Array:
        labels, in_range = clipped_nodes(labels, log_probs.shape[-1])
        labels = jnp.where(in_range, labels, 0)  # At the root, a bad label would have no gradient.
        values = weights.astype(working), labels, log_probs.astype(working)
        return nan_unless(in_range, losses.of_log_probs(tree.branches, *values)).astype(dtype)

    return on_mesh(run, tree, weights, labels, log_probs, out=rows_spec(log_probs))


@jax.jit
def _rooted_when_run(edges: Array) -> tuple[Rooted, Array]:
    n = len(edges) + 1
    or_a_path = partial(call_host, rooted, lambda: rooted(np.arange(n - 1)[:, None] + [0, 1]))
    return on_mesh(partial(or_a_path, rooted_shapes(n)), (edges,))


@jax.jit
def _filter(tree: Rooted, valid: Array, weights: Array, x: Array) -> Array:
    def run(tree: Rooted, valid: Array, weights: Array, x: Array) -> Array:
        return nan_unless(valid, filtering.tree_filter(opaque(tree), weights.astype(x.dtype), x))

    return arrays.apply_linear(run, (tree, valid, weights), x, arrays.promoted(x, weights))
