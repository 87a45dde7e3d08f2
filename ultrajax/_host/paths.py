"""The index arrays by which a classifier reads one label's path, and not the whole tree."""

import math
from typing import Any, NamedTuple

import numpy as np

from ultrajax._host.preorder import range_minima
from ultrajax._host.pytrees import pytree
from ultrajax._host.topology import child_counts, fold_from_root, nearest_kept


@pytree
class Paths(NamedTuple):
    """In leaf order, the classes below any node are an interval.

    Attributes:
        start, stop: `(n_nodes,)`, each node's interval. A class's `start` is its place.
        order: `(m,)`, the class at each place, or `None` if each is at its own number.
        steps: `(D + 1, n_nodes)`, or `None` if the tree is too deep for this to pay. A column has
            the root, then those nodes down to its own that have a sibling, and then the last of
            them again. An only child has its parent's probability, and so adds nothing to a loss.
    """

    start: Any
    stop: Any
    order: Any
    steps: Any


def build_paths(
    parents: np.ndarray, nodes: np.ndarray, sizes: np.ndarray, leaf_order: np.ndarray
) -> Paths:
    """`nodes` and `sizes` are those of `any_preorder`."""
    m, n_nodes = len(leaf_order), len(parents)
    place = np.full(n_nodes, m, np.int32)
    place[leaf_order] = np.arange(m)
    classes_before = np.r_[0, np.cumsum(nodes < m)]
    start, stop = np.empty_like(place), np.empty_like(place)
    start[nodes] = range_minima(place[nodes], sizes)
    stop[nodes] = start[nodes] + classes_before[np.arange(n_nodes) + sizes] - classes_before[:-1]
    is_in_order = np.array_equal(leaf_order, np.arange(m))
    return Paths(start, stop, None if is_in_order else leaf_order, _steps(parents, m))


def _steps(parents: np.ndarray, m: int) -> np.ndarray | None:
    has_sibling = (parents >= 0) & (child_counts(parents)[parents] > 1)
    n_steps = fold_from_root(np.add, parents, has_sibling.astype(np.int32))
    if not _table_pays(deepest := int(n_steps.max()), m):
        return None
    last_step = nearest_kept(parents, has_sibling | (parents < 0))
    rows = [last_step[:-1]]
    for k in reversed(range(deepest)):
        rows.append(np.where(n_steps[rows[-1]] > k, last_step[parents[rows[-1]]], rows[-1]))
    return np.array(rows[::-1], np.int32)


def _table_pays(n_steps: int, m: int) -> bool:
    """A step reads about 3 √m values, and the sweeps cost as much as reading 4 m.

    Checkpoints hold the table, so a change to this rule is a new layout.
    """
    return n_steps <= min(max(8, 4 * math.sqrt(m) / 3), 64)
