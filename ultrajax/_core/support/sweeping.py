"""The arguments of a tree's sweeps: their axes, shapes and dtypes."""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ultrajax._arguments import arrays
from ultrajax._device.guards import clipped_nodes, everywhere, nan_unless
from ultrajax._device.sums import folds, nodes, sweeps
from ultrajax._device.sums.folds import Branches
from ultrajax._host.layout import Nodes
from ultrajax._host.levels import Levels
from ultrajax._plumbing.indexing import opaque
from ultrajax._plumbing.settling import settled
from ultrajax._plumbing.sharding import on_mesh

# `sweep(tree, values, axis, **options)`. The options are `at`, and `weights` with the nodes first.
Sweep = Callable[..., Array]


class Indices(NamedTuple):
    """What a `Tree` hands to the device. Only a wide tree has bundles."""

    levels: Levels
    nodes: Nodes
    packed_bundles: Array | None

    @property
    def branches(self) -> Branches:
        return Branches.of(*self)


def entries_first(sweep: Callable[..., Array]) -> Sweep:
    """Give an `axis` to a `sweep(tree, values, **options)` that runs along the first one."""

    @wraps(sweep)
    def along(tree: Indices, values: Array, axis: int, **options: Any) -> Array:
        return jnp.moveaxis(sweep(tree, jnp.moveaxis(values, axis, 0), **options), 0, axis)

    return along


@entries_first
def sum_up(tree: Indices, x: Array, *, at: Any = None, weights: Any = None) -> Array:
    if tree.packed_bundles is None and at is None and weights is None:
        levels, of_caller = opaque((tree.levels, tree.nodes))
        return nodes.at_nodes(levels, of_caller, sweeps.binary_subtree_sums(levels, x))
    return folds.node_subtree_sums(tree.branches, x, at=at, weights=weights)


def sum_down(tree: Indices, t: Array, axis: int, *, weights: Any = None) -> Array:
    if weights is None:
        return folds.node_path_sums_along(tree.branches, t, axis)
    sums = folds.node_path_sums(tree.branches, jnp.moveaxis(t, axis, 0), weights=weights)
    return jnp.moveaxis(sums, 0, axis)


@entries_first
def max_up(tree: Indices, x: Array, *, at: Any = None) -> Array:
    return folds.subtree_max(tree.branches, at, settled(x))


def min_up(tree: Indices, x: Array, axis: int, *, at: Any = None) -> Array:
    return -max_up(tree, -x, axis, at=at)


@entries_first
def max_down(tree: Indices, t: Array) -> Array:
    return folds.path_max(tree.branches, settled(t))


def min_down(tree: Indices, t: Array, axis: int) -> Array:
    return -max_down(tree, -t, axis)


@entries_first
def logsumexp_up(tree: Indices, x: Array, *, at: Any = None) -> Array:
    return folds.subtree_logsumexp(tree.branches, at, settled(x)).joined()


@jax.jit
def depth(tree: Indices) -> Array:
    """In integers, since float32 cannot count the edges of the deepest trees."""

    def count_edges(tree: Indices) -> Array:
        return folds.node_path_sums(tree.branches, (tree.nodes.parents >= 0).astype(jnp.int32))

    return on_mesh(count_edges, tree)


def run(
    sweep: Sweep,
    tree: Indices,
    values: Any,
    name: str,
    axis: Any,
    *,
    per_node: bool = False,
    is_linear: bool = False,
    at: Any = None,
    weights: Any = None,
) -> Array:
    """Check the arguments, and sweep along `axis`. The values are per leaf by default.

    Only a sweep that `is_linear` takes complex values.
    """
    n_nodes = len(tree.nodes.parents)
    values = (arrays.operand if is_linear else arrays.real_operand)(values, name)
    size, unit = (n_nodes, "node") if per_node else (tree.levels.n_leaves, "leaf")
    if at is not None:
        at = arrays.node_list(at, n_nodes, f"entry of {name}")
        size, unit = len(at), "entry of at"
    axis = arrays.checked_axis(values, axis, size, name, unit)
    if weights is not None:
        weights = arrays.real_operand(weights, "weights", jnp.finfo(arrays.promoted(values)).dtype)
        shape = (*values.shape[:axis], n_nodes, *values.shape[axis + 1 :])
        meaning = ", one for the edge above each node"
        arrays.require_shape(weights, "weights", (n_nodes,), shape, meaning=meaning)
    return _run(sweep, axis, tree, at, weights, values)


def extreme(
    sweep: Sweep, tree: Indices, values: Any, name: str, axis: Any, **options: Any
) -> Array:
    """`run`. An extreme must be one of the entries, and dates or identifiers are easily too long.

    It is a float exactly if rounding all the entries down, and all of them up, give the same one.
    """
    is_on_device = isinstance(values, Array) or arrays.is_traced(values)
    given = jnp.asarray(values) if is_on_device else arrays.host_numbers(values, name)
    dtype = jnp.result_type(float)
    if given.dtype.kind not in "iu" or 8 * given.itemsize <= jnp.finfo(dtype).nmant:
        return run(sweep, tree, given, name, axis, **options)
    xp: Any = jnp if is_on_device else np
    floats, infinity = given.astype(dtype), dtype.type(np.inf)
    with np.errstate(invalid="ignore"):
        back = floats.astype(given.dtype)
    is_above = (back > given) | (floats >= float(np.iinfo(given.dtype).max))
    is_below = (back < given) & ~is_above
    if xp is np and not (is_above | is_below).any():
        return run(sweep, tree, floats, name, axis, **options)
    low, high = (
        run(sweep, tree, xp.where(moves, xp.nextafter(floats, end), floats), name, axis, **options)
        for moves, end in ((is_above, -infinity), (is_below, infinity))
    )
    if arrays.is_readable(low) and np.any(np.less(*(ends := jax.device_get((low, high))))):
        raise ValueError(
            f"an extreme of {name} is an integer just above {ends[0][np.less(*ends)][0]:.0f}, "
            f"which {dtype} would round. Sweep the ranks from np.unique(..., return_inverse=True) "
            "and look up the result, or subtract the smallest, or compute in float64"
        )
    return nan_unless(low == high, low)


@partial(jax.jit, static_argnums=(0, 1))
def _run(sweep: Sweep, axis: int, tree: Indices, at: Any, weights: Any, values: Array) -> Array:
    def along_axis(tree: Indices, at: Any, weights: Any, x: Array) -> Array:
        options = {}
        if weights is not None:
            weights = jnp.moveaxis(weights, axis if weights.ndim > 1 else 0, 0)
            options["weights"] = weights.astype(x.dtype)
        if at is None:
            return sweep(tree, x, axis, **options)
        at, in_range = clipped_nodes(at, len(tree.nodes.parents))
        return nan_unless(everywhere(in_range), sweep(tree, x, axis, at=at, **options))

    dtype = arrays.promoted(*jax.tree.leaves((values, weights)))
    return arrays.apply_linear(along_axis, (tree, at, weights), values, dtype, axis)
