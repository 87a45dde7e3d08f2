"""Find neighbours and exits in many dimensions, from blocks of a matrix product.

|a|² + |b|² - 2 a·b cancels, so it serves only as a lower bound. Lengths come from differences.
"""

import numpy as np
from scipy.spatial.distance import cdist

from ultrajax._host.points.exits import Exits, distances

_ENTRIES_IN_A_BLOCK, _FEWEST_ROWS = 2**21, 32


class Blocks:
    def __init__(self, points: np.ndarray) -> None:
        n, d = points.shape
        centred, ones = points - points.mean(axis=0), np.ones((n, 1))
        # Less than the rounding can add back.
        margin = 4 * (d + 4) * np.finfo(float).eps
        squares = np.sum(centred**2, axis=1, keepdims=True) * (1 - margin)
        self._points, self._step = points, max(_ENTRIES_IN_A_BLOCK // n, _FEWEST_ROWS)
        self._left = np.hstack([-2 * centred, squares, ones])
        self._right = np.hstack([centred, ones, squares]).T

    def neighbours(self, k: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`(n, k)` ascending lengths and their points, and how near any other point may be."""
        n = len(self._points)
        lengths, neighbours, reach = np.empty((n, k)), np.empty((n, k), np.intp), np.empty(n)
        for rows in np.array_split(np.arange(n), -(-n // self._step)):
            least = self._left[rows] @ self._right
            near = np.argpartition(least, k - 1, axis=1)[:, :k]
            reach[rows] = _root(np.take_along_axis(least, near, axis=1).max(axis=1))
            exact = distances(self._points, rows[:, None], near)
            lengths[rows] = np.sort(exact, axis=1)
            neighbours[rows] = np.take_along_axis(near, np.argsort(exact, axis=1), axis=1)
        return lengths, neighbours, reach

    def search(self, exits: Exits, is_wanted: np.ndarray, reach: np.ndarray) -> None:
        """Make the exits of the wanted points' components the shortest there are.

        It raises `reach` to what it finds, so that later searches pass over most points.
        """
        points, component = self._points, exits.component
        waiting = np.flatnonzero(is_wanted)
        waiting = waiting[np.argsort(reach[waiting])]
        while (waiting := waiting[reach[waiting] < exits.lengths[component[waiting]]]).size:
            rows, waiting = waiting[: self._step], waiting[self._step :]
            least = self._left[rows] @ self._right
            np.copyto(least, np.inf, where=component[rows, None] == component)
            near = least.argmin(axis=1)
            reach[rows] = np.maximum(reach[rows], _root(least[np.arange(len(rows)), near]))
            exits.offer(rows, near, distances(points, rows, near))

            bounds = exits.lengths[component[rows]]
            if (in_doubt := reach[rows] < bounds).any():
                rows, least, bounds = rows[in_doubt], least[in_doubt], bounds[in_doubt]
                may_be_nearer = (least < bounds[:, None] ** 2).any(axis=0)
                columns = np.union1d(near[in_doubt], np.flatnonzero(may_be_nearer))
                exact = cdist(points[rows], points[columns])
                exact[component[rows, None] == component[columns]] = np.inf
                exits.offer(rows, columns[exact.argmin(axis=1)], exact.min(axis=1))


def _root(squares: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(squares, 0))
