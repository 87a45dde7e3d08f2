"""Read a dense matrix one row at a time, recover its tree, and measure the fit.

Nothing here holds more than a few rows, so the matrix may be memory-mapped.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ultrajax._host.gaps import bounding_gaps
from ultrajax._host.preorder import inverse_permutation

# The default tolerance, in roundings of the largest off-diagonal entry.
_ROUNDINGS = 16


@dataclass(frozen=True)
class Matrix:
    """A square or condensed array, read as floats and times `sign` (-1 for distances)."""

    values: np.ndarray
    sign: int

    @property
    def n(self) -> int:
        size = len(self.values)
        return size if self.values.ndim == 2 else (1 + math.isqrt(1 + 8 * size)) // 2

    def at(self, i: np.ndarray | int, j: np.ndarray | int) -> np.ndarray:
        if self.values.ndim == 2:
            return self._signed(self.values[i, j])
        low, high = np.minimum(i, j), np.maximum(i, j)
        index = low * (2 * self.n - low - 3) // 2 + high - 1
        return self._signed(np.where(low == high, 0, self.values[index]))

    def row(self, i: int) -> np.ndarray:
        if self.values.ndim == 2:
            return self._signed(self.values[i])
        return self.at(i, np.arange(self.n))

    def _signed(self, values: np.ndarray) -> np.ndarray:
        wide = np.asarray(values, np.promote_types(values.dtype, float))
        return wide if self.sign > 0 else -wide


class Fit(NamedTuple):
    """An ultrametric matrix: off the diagonal, the least gap between two leaves of `order`."""

    order: np.ndarray
    gaps: np.ndarray


def fit_by_partition(matrix: Matrix) -> Fit:
    """The paper's Algorithm 1, on all open index sets at once. It needs exact ties.

    Each set is sorted by the row of its smallest index, and splits where that row changes.
    """
    order = np.arange(matrix.n)
    gaps = np.empty(matrix.n - 1, matrix.row(0).dtype)
    unplaced, start = order[1:].copy(), np.zeros(matrix.n - 1, int)
    while unplaced.size:
        values = matrix.at(order[start], order[unplaced])
        by_value = np.lexsort((-values, start))
        order[unplaced], values = order[unplaced[by_value]], values[by_value]
        opens_set = np.r_[True, (start[1:] != start[:-1]) | (values[1:] != values[:-1])]
        gaps[unplaced[opens_set] - 1] = values[opens_set]
        start = np.maximum.accumulate(unplaced * opens_set)[~opens_set]
        unplaced = unplaced[~opens_set]
    return Fit(order, gaps)


def fit_by_spanning_tree(matrix: Matrix) -> Fit:
    """Prim's algorithm. If some ultrametric matrix is within d, this one is within 2d."""
    order = np.zeros(matrix.n, int)
    best = matrix.row(0).copy()
    gaps = np.empty(matrix.n - 1, best.dtype)
    ceiling = np.full(matrix.n, np.inf)
    for k in range(1, matrix.n):
        ceiling[order[k - 1]] = -np.inf
        np.minimum(np.maximum(best, matrix.row(order[k - 1]), out=best), ceiling, out=best)
        order[k] = best.argmax()
        gaps[k - 1] = best[order[k]]
    return Fit(order, gaps)


def row_errors(matrix: Matrix, fit: Fit) -> Iterator[tuple[float, int]]:
    """For each row, its largest distance from `fit` off the diagonal, and its index."""
    order, gaps = fit
    rank = inverse_permutation(order)
    left, right = bounding_gaps(gaps)
    # The fit's row, in leaf order. Crossing a gap changes it only as far as the next smaller ones.
    expected = np.append(gaps.dtype.type(0), np.minimum.accumulate(gaps))
    for k, i in enumerate(order):
        if k:
            start, stop = left[k - 1] + 1, right[k - 1]
            expected[start:k] = gaps[k - 1]
            np.minimum.accumulate(gaps[k:stop], out=expected[k + 1 : stop + 1])
        row = matrix.row(i)
        expected[k] = row[i]
        # Permute the row that is in cache, and stream the one that is not.
        errors = expected.take(rank, mode="clip")
        errors -= row
        yield float(np.abs(errors, out=errors).max()), int(i)


def rounding_noise(dtype: np.dtype, off_diagonal: np.ndarray) -> float:
    """The default tolerance. The diagonal has no part in it."""
    if dtype.kind in "biu":
        return 0.0
    # Half precision is so coarse that a few roundings would hide real errors.
    eps = np.finfo(np.float64 if dtype.itemsize > 4 else np.float32).eps
    return float(_ROUNDINGS * float(eps) * np.abs(off_diagonal).max(initial=0))


def worst_triple(matrix: Matrix, i: int) -> tuple[int, int]:
    """The j and k for which M[i, j] falls furthest below min(M[i, k], M[j, k])."""
    row = matrix.row(i)

    def shortfall(j: int) -> tuple[float, int, int]:
        detours = np.minimum(row, matrix.row(j))
        detours[[i, j]] = -np.inf
        return detours.max() - row[j], j, int(detours.argmax())

    return max(shortfall(j) for j in range(matrix.n) if j != i)[1:]
