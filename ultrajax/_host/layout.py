"""All the index arrays of one tree, and their shapes."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ultrajax._host.bundles import Bundles, build_bundles, n_bundles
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


# A tree of a size without bundles has no fourth entry.
Layout = tuple[Levels, Nodes, Ordering] | tuple[Levels, Nodes, Ordering, Bundles]


def build_layout(parents: np.ndarray, n_leaves: int) -> Layout:
    """For the result of `checked_parents`. It calls no JAX, so it may run in a callback."""
    preorder = sorted_preorder(parents, n_leaves)
    levels, points = build_levels(preorder)
    inner = ~preorder.is_leaf
    order = preorder.nodes[inner] - np.int32(n_leaves)
    point = np.empty_like(order)
    point[order] = points[inner]
    layout = levels, Nodes(parents, point, order), build_ordering(preorder)
    if not n_bundles(n_leaves, len(parents)):
        return layout
    holder = np.append(np.arange(n_leaves, dtype=np.int32), levels.node)[point]
    return *layout, build_bundles(parents, n_leaves, holder)


def layout_shapes(n: int, n_nodes: int) -> Layout:
    inner, ordering = indices(n_nodes - n), Ordering(indices(n), indices(2 * n))
    layout = levels_shapes(n), Nodes(indices(n_nodes), inner, inner), ordering
    if not (m := n_bundles(n, n_nodes)):
        return layout
    further, each = [indices(m - (n_nodes - n))] * 2, [indices(m)] * 2
    return *layout, Bundles(levels_shapes(m), indices(n), *further, inner, *each)


def levels_shapes(n: int) -> Levels:
    return Levels(indices(3, n), indices(2 * n), *[indices(n)] * 7)


def indices(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, np.int32)


def fork_nodes(levels: Levels) -> np.ndarray:
    """`(n - 1,)`: the node of each fork, in pre-order. For NumPy levels."""
    parent = np.concatenate([levels.leaf_parent, levels.fork_parent])
    return levels.node[parent[levels.first[:-1]]]
