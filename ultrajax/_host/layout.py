"""All the index arrays of one tree, and their shapes."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ultrajax._host.gaps import Ordering, build_ordering
from ultrajax._host.levels import Levels, build_levels
from ultrajax._host.preorder import sorted_preorder
from ultrajax._host.pytrees import pytree


@pytree
@dataclass(frozen=True, eq=False)
class Nodes:
    """How the caller's nodes, of any arity, sit on the engine's binary tree.

    Attributes:
        parents: `(n_nodes,)`, with -1 at the root.
        point: `(n_inner,)`, for each inner node the point with the same leaves.
        order: `(n_inner,)`, the inner nodes in pre-order, counted from 0. A run of
            one-child nodes shares the point of the node below it, and is contiguous here.
    """

    parents: Any
    point: Any
    order: Any


Layout = tuple[Levels, Nodes, Ordering]


def build_layout(parents: np.ndarray, n_leaves: int) -> Layout:
    """For the result of `checked_parents`. It calls no JAX, so it may run in a callback."""
    preorder = sorted_preorder(parents, n_leaves)
    levels, points = build_levels(preorder)
    inner = ~preorder.is_leaf
    order = preorder.nodes[inner] - np.int32(n_leaves)
    point = np.empty_like(order)
    point[order] = points[inner]
    return levels, Nodes(parents, point, order), build_ordering(preorder)


def layout_shapes(n_leaves: int, n_nodes: int) -> Layout:
    def indices(*shape: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, np.int32)

    slots, points, inner = indices(n_leaves), indices(2 * n_leaves), indices(n_nodes - n_leaves)
    levels = Levels(indices(3, n_leaves), points, *[slots] * 7)
    return levels, Nodes(indices(n_nodes), inner, inner), Ordering(slots, points)


def fork_nodes(levels: Levels) -> np.ndarray:
    """`(n - 1,)`: the node of each fork, in pre-order. For NumPy levels."""
    parent = np.concatenate([levels.leaf_parent, levels.fork_parent])
    return levels.node[parent[levels.first[:-1]]]
