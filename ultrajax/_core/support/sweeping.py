"""The arguments of a tree's sweeps: their axes, shapes and dtypes."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ultrajax._arguments import arrays
from ultrajax._device.guards import clipped_nodes, everywhere, nan_unless
from ultrajax._device.sums import folds, nodes
from ultrajax._device.sums.folds import Branches
from ultrajax._host.layout import Nodes
from ultrajax._host.levels import Levels
from ultrajax._plumbing.settling import settled
from ultrajax._plumbing.sharding import on_mesh

# The last is the packed bundles, if the tree has any.
Indices = tuple[Levels, Nodes, Array | None]
# From the indices, `at`, the weights and the values, which have their entries first.
Sweep = Callable[[Indices, Any, Any, Array], Array]


def subtree_sums(tree: Indices, at: Any, weights: Any, x: Array) -> Array:
    if tree[2] is None and at is None and weights is None:
        return nodes.subtree_sums(*tree[:2], x)
    return folds.subtree_sums(Branches.of(*tree), at, weights, x)


def path_sums(tree: Indices, _: None, weights: Any, t: Array) -> Array:
    if tree[2] is None and weights is None:
        return nodes.path_sums(*tree[:2], t)
    return folds.path_sums(Branches.of(*tree), weights, t)


def subtree_max(tree: Indices, at: Any, _: None, x: Array) -> Array:
    return folds.subtree_max(Branches.of(*tree), at, settled(x))


def subtree_min(tree: Indices, at: Any, _: None, x: Array) -> Array:
    return -subtree_max(tree, at, None, -x)


def path_max(tree: Indices, _: None, __: None, t: Array) -> Array:
    return folds.path_max(Branches.of(*tree), settled(t))


def path_min(tree: Indices, _: None, __: None, t: Array) -> Array:
    return -path_max(tree, None, None, -t)


def subtree_logsumexp(tree: Indices, at: Any, _: None, x: Array) -> Array:
    return folds.subtree_logsumexp(Branches.of(*tree), at, settled(x)).joined()


@jax.jit
def depth(tree: Indices) -> Array:
    """In integers, since float32 cannot count the edges of the deepest trees."""

    def count_edges(tree: Indices) -> Array:
        return folds.path_sums(Branches.of(*tree), None, (tree[1].parents >= 0).astype(jnp.int32))

    return on_mesh(count_edges, tree)


def run(
    sweep: Sweep,
    tree: Indices,
    values: Any,
    name: str,
    axis: Any,
    *,
    per_node: bool = False,
    at: Any = None,
    weights: Any = None,
) -> Array:
    """Check the arguments, and sweep along `axis`. The values are per leaf by default."""
    is_linear, n_nodes = sweep in (subtree_sums, path_sums), len(tree[1].parents)
    values = (arrays.operand if is_linear else arrays.real_operand)(values, name)
    size, unit = (n_nodes, "node") if per_node else (tree[0].n_leaves, "leaf")
    if at is not None:
        at = arrays.node_list(at, n_nodes, f"entry of {name}")
        size, unit = len(at), "entry of at"
    arrays.require_length(values, axis := _checked_axis(axis, values, name), size, name, unit)
    axis %= values.ndim
    if weights is not None:
        weights = arrays.real_operand(weights, "weights", jnp.finfo(arrays.promoted(values)).dtype)
        shape = (*values.shape[:axis], n_nodes, *values.shape[axis + 1 :])
        if weights.shape not in ((n_nodes,), shape):
            raise ValueError(
                f"weights must have shape ({n_nodes},), one for the edge above each node, or the "
                f"result's shape {shape}, got {weights.shape}"
            )
    return _run(sweep, axis, tree, at, weights, values)


def _checked_axis(axis: Any, values: Any, name: str) -> int:
    try:
        axis = operator.index(axis)
    except TypeError:
        raise TypeError(f"axis must be an integer, got {axis!r}") from None
    if values.ndim and not -values.ndim <= axis < values.ndim:
        raise ValueError(f"axis {axis} is out of range for {name}, of shape {values.shape}")
    return axis


@partial(jax.jit, static_argnums=(0, 1))
def _run(sweep: Sweep, axis: int, tree: Indices, at: Any, weights: Any, values: Array) -> Array:
    def along_axis(tree: Indices, at: Any, weights: Any, x: Array) -> Array:
        if sweep is path_sums and weights is None and tree[2] is not None:
            return folds.plain_path_sums(Branches.of(*tree), x, axis)
        if weights is not None:
            weights = jnp.moveaxis(weights, axis if weights.ndim > 1 else 0, 0).astype(x.dtype)
        if at is None:
            return jnp.moveaxis(sweep(tree, None, weights, jnp.moveaxis(x, axis, 0)), 0, axis)
        at, in_range = clipped_nodes(at, len(tree[1].parents))
        result = sweep(tree, at, weights, jnp.moveaxis(x, axis, 0))
        return nan_unless(everywhere(in_range), jnp.moveaxis(result, 0, axis))

    dtype = arrays.promoted(*jax.tree.leaves((values, weights)))
    return arrays.apply_linear(along_axis, (tree, at, weights), values, dtype, axis)
