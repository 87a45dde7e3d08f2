"""The sweeps on the caller's own nodes, which may have one child or many.

A run of one-child nodes shares the point of the node below it. Runs are contiguous
in pre-order, so a segmented scan folds each into that point.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ultrajax._device.indexing import align, gather, opaque, set_at
from ultrajax._device.sweeps import from_leaves, sweep_down, sweep_down_maxima, sweep_up
from ultrajax._host.levels import NONE, Levels

_BLOCK = 16

Combine = Callable[[Array, Array], Array]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Nodes:
    """`(n_nodes,)` arrays: each node's parent and point, and the nodes in pre-order."""

    parent: Any
    point: Any
    preorder: Any


def subtree_sums(levels: Levels, nodes: Nodes, x: Array) -> Array:
    """`(n, ...) -> (n_nodes, ...)`."""
    levels, nodes = opaque((levels, nodes))
    return gather(sweep_up(levels, from_leaves(levels, x)), nodes.point)


def path_sums(levels: Levels, nodes: Nodes, t: Array) -> Array:
    """`(n_nodes, ...) -> (n_nodes, ...)`."""
    return _fold_paths(jnp.add, sweep_down, levels, nodes, t)


def depths(levels: Levels, nodes: Nodes, lengths: Array) -> Array:
    """`path_sums` of `(n_nodes,)` lengths that keeps zero branches zero, and none negative.

    A node and its parent are summed in different orders, so rounding could turn a
    singular covariance into a regular or an indefinite one. A running maximum undoes that.
    """
    sums = path_sums(levels, nodes, lengths)
    rounded = lax.stop_gradient(sums)
    moved = jnp.where(lengths > 0, rounded, 0)
    ordered = _fold_paths(jnp.maximum, sweep_down_maxima, levels, nodes, moved)
    return sums + jnp.where(jnp.all(lengths >= 0), ordered - rounded, 0)


def _fold_paths(
    combine: Combine,
    sweep: Callable[[Levels, Array], Array],
    levels: Levels,
    nodes: Nodes,
    t: Array,
) -> Array:
    levels, nodes = opaque((levels, nodes))
    only_child = (nodes.parent >= 0) & (gather(nodes.point, nodes.parent) == nodes.point)

    def fold_runs(t: Array) -> tuple[Array, Array]:
        order = nodes.preorder
        folded = _segmented_scan(combine, gather(t, order), gather(only_child, order))
        point = set_at(nodes.point, jnp.where(only_child, nodes.parent, NONE), jnp.asarray(NONE))
        return set_at(t, order, folded), point

    t, own_point = lax.cond(jnp.any(only_child), fold_runs, lambda t: (t, nodes.point), t)
    at_points = jnp.zeros_like(t, shape=(levels.n_leaves + levels.n_slots, *t.shape[1:]))
    at_forks = sweep(levels, set_at(at_points, own_point, t))[levels.n_leaves :]
    above = gather(jnp.concatenate([levels.leaf_parent, levels.fork_parent]), nodes.point)
    return combine(t, gather(at_forks, above))


def _segmented_scan(combine: Combine, values: Array, continues: Array) -> Array:
    """Running totals that restart wherever `continues` is false, in O(log n) steps."""
    size = len(values)
    if size == 1:
        return values

    def columns(array: Array) -> Array:
        padded = jnp.pad(array, [(0, -size % _BLOCK)] + [(0, 0)] * (array.ndim - 1))
        return padded.reshape(-1, _BLOCK, *array.shape[1:]).swapaxes(0, 1)

    def extend(total: Array, value: Array, joined: Array) -> Array:
        return combine(value, jnp.where(align(joined, value), total, 0))

    def step(state: tuple[Array, Array], column: tuple[Array, Array]) -> tuple[Any, Any]:
        state = extend(state[0], *column), state[1] & column[1]
        return state, state

    values, continues = columns(values), columns(continues)
    start = jnp.zeros_like(values[0]), jnp.ones_like(continues[0])
    per_block, (totals, unbroken) = lax.scan(step, start, (values, continues))
    carried = jnp.concatenate([start[0][:1], _segmented_scan(combine, *per_block)[:-1]])
    totals = extend(carried[None], totals, unbroken)
    return totals.swapaxes(0, 1).reshape(-1, *totals.shape[2:])[:size]
