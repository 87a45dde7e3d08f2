"""All the index arrays of one tree, and their shapes."""

from dataclasses import dataclass, replace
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


Layout = tuple[Levels, Nodes, Ordering]


def build_layout(parents: np.ndarray, n_leaves: int) -> Layout:
    """For the result of `checked_parents`. It calls no JAX, so it may run in a callback."""
    preorder = sorted_preorder(parents, n_leaves)
    levels, points = build_levels(preorder)
    inner = ~preorder.is_leaf
    order = preorder.nodes[inner] - np.int32(n_leaves)
    point = np.empty_like(order)
    point[order] = points[inner]
    ordering = build_ordering(preorder)
    if n_bundles(n_leaves, len(parents)):
        holder = np.append(np.arange(n_leaves, dtype=np.int32), levels.node)[point]
        arrays = jax.tree.leaves(build_bundles(parents, n_leaves, holder))
        minima = np.concatenate([ordering.minima, *map(np.ravel, arrays)])
        ordering = replace(ordering, minima=minima)
    return levels, Nodes(parents, point, order), ordering


def unpacked_bundles(minima: Any, n: int, n_nodes: int) -> Bundles | None:
    """The bundles that follow the `2n` entries of an ordering's `minima`, if any do.

    As arrays of their own they would make a tree's pytree structure depend on its size. Then a
    stored half of a filtered model, which has no sizes, could not be joined to the other.
    """
    if minima is None or len(minima) == 2 * n:
        return None
    shapes, structure = jax.tree.flatten(_bundles_shapes(n, n_nodes))
    bounds = np.cumsum([2 * n, *(shape.size for shape in shapes)]).tolist()
    arrays = [minima[a:b].reshape(x.shape) for x, a, b in zip(shapes, bounds, bounds[1:])]
    return jax.tree.unflatten(structure, arrays)


def layout_shapes(n: int, n_nodes: int) -> Layout:
    inner = indices(n_nodes - n)
    packed = sum(x.size for x in jax.tree.leaves(_bundles_shapes(n, n_nodes)))
    ordering = Ordering(indices(n), indices(2 * n + packed))
    return levels_shapes(n), Nodes(indices(n_nodes), inner, inner), ordering


def _bundles_shapes(n: int, n_nodes: int) -> Bundles | None:
    if not (m := n_bundles(n, n_nodes)):
        return None
    inner, further, each = indices(n_nodes - n), indices(m - (n_nodes - n)), indices(m)
    return Bundles(levels_shapes(m), indices(n), further, further, inner, each, each)


def levels_shapes(n: int) -> Levels:
    return Levels(indices(3, n), indices(2 * n), *[indices(n)] * 7)


def indices(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, np.int32)


def fork_nodes(levels: Levels) -> np.ndarray:
    """`(n - 1,)`: the node of each fork, in pre-order. For NumPy levels."""
    parent = np.concatenate([levels.leaf_parent, levels.fork_parent])
    return levels.node[parent[levels.first[:-1]]]
