"""Root a spanning tree that is given by its undirected edges."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

from ultrajax._host.bundles import with_own_leaves
from ultrajax._host.layout import indices, levels_shapes
from ultrajax._host.levels import NONE, Levels


class Rooted(NamedTuple):
    """The binary tree of `with_own_leaves`, whose root is vertex 0.

    `edge` is `(2n,)`: the row of the edge above each point, or `NONE` within a vertex.
    """

    edge: Any
    levels: Levels


def rooted(edges: np.ndarray) -> Rooted:
    """For `(n - 1, 2)` integers. Raises unless they join the vertices `0..n-1`."""
    n = len(edges) + 1
    if (outside := np.flatnonzero(((edges < 0) | (edges >= n)).any(axis=1))).size:
        row = outside[0]
        raise ValueError(f"edges[{row}] is {edges[row].tolist()}, but the vertices are 0..{n - 1}")
    first, second = edges.astype(np.int32).T
    graph = csr_array((np.ones(n - 1), (first, second)), (n, n))
    order, above = breadth_first_order(graph, 0, directed=False)
    if len(order) < n:
        raise ValueError(
            f"edges is no spanning tree: vertex {np.setdiff1d(np.arange(n), order)[0]} is not "
            "joined to vertex 0, so the edges are in several pieces and hold a cycle or a repeat"
        )
    edge, (levels, point) = np.full(2 * n, NONE), with_own_leaves(above, above[:0])
    edge[point[np.where(above[first] == second, first, second)]] = np.arange(n - 1)
    return Rooted(edge, levels)


def rooted_shapes(n: int) -> Rooted:
    return Rooted(indices(2 * n), levels_shapes(n))
