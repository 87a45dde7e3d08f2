"""Find exits in few dimensions, by descending two copies of a k-d tree together."""

from collections.abc import Callable

import numpy as np

from ultrajax._host.points.exits import Exits, distances, norms

_MOST_PAIRS = 2**13
_FAR_SMALLER = 1 / 16
_SIDES = np.array([[0, 0, 1, 1], [0, 1, 0, 1]])[..., None]


class Boxes:
    """The bounding boxes of a complete binary tree, over points that are in a k-d tree's order.

    Box b holds 2b and 2b + 1, and the second half of the boxes hold one point each.
    """

    def __init__(self, points: np.ndarray) -> None:
        starts = np.zeros(1, np.intp)
        while len(starts) < len(points):
            starts = np.stack([starts, (starts + np.r_[starts[1:], len(points)]) // 2], 1).ravel()
        self._points, self._slots = points, starts
        self._low, self._high = self._over(np.minimum, points), self._over(np.maximum, points)
        self._first = self._over(np.minimum, np.arange(len(points)))
        self._size = np.max(self._high - self._low, axis=1)

    def _over(self, fold: Callable[..., np.ndarray], values: np.ndarray) -> np.ndarray:
        """From a value for each point to one for each box."""
        levels = [values.take(self._slots, axis=0)]
        while len(levels[-1]) > 1:
            levels.append(fold(levels[-1][::2], levels[-1][1::2]))
        return np.concatenate([levels[-1], *levels[::-1]])

    def _halves(self, pairs: np.ndarray) -> np.ndarray:
        """`(2, m)` pairs of boxes, to the pairs of their halves. A far smaller box stays whole.

        Otherwise every point of a ring would meet every point of a speck at its centre.
        """
        sizes = self._size[pairs]
        splits = (sizes > _FAR_SMALLER * sizes[::-1])[:, None]
        halves = np.where(splits, 2 * pairs[:, None] + _SIDES, pairs[:, None])
        return halves[:, (splits | (_SIDES == 0)).all(axis=0)]

    def search(self, exits: Exits, is_wanted: np.ndarray, reach: np.ndarray) -> None:
        """Make the exits of the wanted points' components the shortest there are."""
        points, component = self._points, exits.component
        # After this, no component that shares a box has an exit longer than that box's diagonal.
        last = np.flatnonzero(component[:-1] != component[1:])
        for ends in (last, last + 1), (last + 1, last):
            exits.offer(*ends, distances(points, *ends))

        bounds = exits.lengths[component]
        is_unsure = is_wanted & (reach < bounds)
        bound = self._over(np.maximum, np.where(is_unsure, bounds, 0))
        owner = self._over(lambda a, b: np.where(a == b, a, -1), component)

        pending = [np.ones((2, 1), np.intp)]
        while pending:
            a, b = self._halves(pending.pop())
            may_leave = (bound[a] > 0) & ((owner[a] != owner[b]) | (owner[a] < 0))
            a, b = a[may_leave], b[may_leave]
            ends = self._first[a], self._first[b]
            exits.offer(*ends, distances(points, *ends))
            low_a, low_b = self._low.take(a, axis=0), self._low.take(b, axis=0)
            high_a, high_b = self._high.take(a, axis=0), self._high.take(b, axis=0)
            gaps = norms(np.maximum(np.maximum(low_a - high_b, low_b - high_a), 0))
            is_near = gaps < np.where(owner[a] < 0, bound[a], exits.lengths[owner[a]])
            pairs = np.stack([a, b])[:, is_near & (self._size[a] + self._size[b] > 0)]
            starts = range(0, pairs.shape[1], _MOST_PAIRS)
            pending += [pairs[:, start : start + _MOST_PAIRS] for start in starts]
