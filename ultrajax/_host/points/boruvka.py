"""Borůvka's method on points."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ultrajax._host.points.blocks import Blocks
from ultrajax._host.points.boxes import Boxes
from ultrajax._host.points.exits import Exits, distances
from ultrajax._host.spanning import spanning_forest

_NEIGHBOURS = 8
# A power of two changes no digit. It brings the spread to 2**_WIDEST, whose square leaves room for
# a sum over the coordinates. Below _SHORTEST, a square underflows.
_WIDEST, _SHORTEST = 490, 2.0**-511
# A search takes as long as many rounds on the lists, so it waits until so few components are sure.
_FEW_SURE = 1 / 8


def spanning_tree(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`(n - 1, 2)` edges and their ascending lengths, for finite `(n, d)` points in float64."""
    n, d = points.shape
    if n == 0:
        return np.empty((0, 2), int), np.empty(0)
    given, spreads = points, np.ptp(points / 2, axis=0)
    exponent = np.frexp(spreads.max())[1] - _WIDEST
    points = np.ldexp(np.where(spreads > 0, points, 0), -exponent)  # A constant could overflow.

    # Along a line, copies come next to each other. In one dimension that is the whole tree.
    direction = 2 + np.cos(np.arange(d))
    order = np.argsort(np.einsum("ij,j->i", points, direction) if d > 1 else points[:, 0])
    edges = np.stack([order[:-1], order[1:]], axis=1)
    if d > 1:
        is_copy = (points[order[:-1]] == points[order[1:]]).all(axis=1)
        distinct = order[np.r_[True, ~is_copy]]
        edges = np.concatenate([edges[is_copy], distinct[_candidates(points[distinct])]])
    lengths = distances(points, *edges.T)
    used = spanning_forest(edges, lengths, n, widest=False)
    edges, lengths = np.sort(edges[used]), lengths[used]
    tiny = edges[lengths < _SHORTEST]
    if len(lost := tiny[(given[tiny[:, 0]] != given[tiny[:, 1]]).any(axis=1)]):
        i, j = lost[0]
        raise ValueError(
            f"points {i} and {j} differ by under 1e-300 of the spread of all the points, so the "
            "squares of their distances do not fit in float64; drop or clip the outliers"
        )
    return edges, np.ldexp(lengths, exponent)


def _candidates(points: np.ndarray) -> np.ndarray:
    """Edges among which is a minimum spanning tree. Equal lengths can make cycles."""
    n, d = points.shape
    k, order = min(_NEIGHBOURS + 1, n), np.arange(n)
    # A point's `reach` is how near a point may be that is neither on its list nor in its component.
    searcher: Boxes | Blocks | None = None
    if n > 2 ** (d + 4):  # With fewer, a k-d tree prunes too little.
        order = KDTree(points).indices  # Near points are then near in memory.
        points = points[order]
        lengths, neighbours = KDTree(points, balanced_tree=False).query(points, k, workers=-1)
        reach = lengths[:, -1].copy()
    else:
        searcher = Blocks(points)
        lengths, neighbours, reach = searcher.neighbours(k)

    component, listing, found = np.arange(n), np.arange(n), [np.empty((0, 2), np.intp)]
    while component.any():
        exits = Exits(component)
        is_outside = component[neighbours[listing]] != component[listing, None]
        has_exit = is_outside.any(axis=1)
        listing, nearest = listing[has_exit], is_outside.argmax(axis=1)[has_exit]
        exits.offer(listing, neighbours[listing, nearest], lengths[listing, nearest])

        is_sure = np.ones(len(exits.lengths), bool)
        is_sure[component[reach < exits.lengths[component]]] = False
        if is_sure.mean() < _FEW_SURE:
            # The others will join the largest, which would take the longest to search from.
            is_sure = np.arange(len(is_sure)) != np.bincount(component).argmax()
            searcher = searcher or Boxes(points)
            searcher.search(exits, is_sure[component], reach)

        found.append(exits.edges[is_sure])
        ends, size = component[found[-1]].T, len(is_sure)
        joins = sparse.coo_array((np.ones(ends.shape[1], bool), tuple(ends)), shape=(size, size))
        component = connected_components(joins, directed=False)[1][component]
    return order[np.concatenate(found)]
