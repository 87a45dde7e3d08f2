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

# The default tolerance: so many roundings of the largest entry, but at most this share of its own.
_ROUNDINGS, _SHARE = 16, 1e-3


@dataclass(frozen=True)
class Matrix:
    """A square or condensed array, read as floats and times `sign` (-1 for distances).

    If it `is_lower`, that triangle stands for both.
    """

    values: np.ndarray
    sign: int
    is_lower: bool = False

    @property
    def T(self) -> "Matrix":
        return self if self.is_lower else Matrix(self.values.T, self.sign)

    @property
    def n(self) -> int:
        size = len(self.values)
        return size if self.values.ndim == 2 else (1 + math.isqrt(1 + 8 * size)) // 2

    def at(self, i: np.ndarray | int, j: np.ndarray | int) -> np.ndarray:
        low, high = np.minimum(i, j), np.maximum(i, j)
        if self.values.ndim == 2:
            return self._signed(self.values[high, low] if self.is_lower else self.values[i, j])
        index = low * (2 * self.n - low - 3) // 2 + high - 1
        return self._signed(np.where(low == high, 0, self.values[index]))

    def row(self, i: int) -> np.ndarray:
        if self.values.ndim == 2 and not self.is_lower:
            return self._signed(self.values[i])
        return self.at(i, np.arange(self.n))

    def _signed(self, values: np.ndarray) -> np.ndarray:
        wide = np.asarray(values, np.promote_types(values.dtype, float))
        return wide if self.sign > 0 else -wide


class Fit(NamedTuple):
    """An ultrametric matrix: off the diagonal, the least gap between two leaves of `order`."""

    order: np.ndarray
    gaps: np.ndarray


class Tolerance(NamedTuple):
    """How far an entry may move: by `most`, and by default at most a share of itself."""

    most: float
    is_chosen: bool

    @classmethod
    def of(cls, atol: float | None, dtype: np.dtype, off_diagonal: np.ndarray) -> "Tolerance":
        if atol is not None or dtype.kind in "biu":
            return cls(atol or 0, True)
        # Half precision is so coarse that a few roundings would hide real errors.
        eps = np.finfo(np.float64 if dtype.itemsize > 4 else np.float32).eps
        return cls(_ROUNDINGS * float(eps) * float(np.abs(off_diagonal).max(initial=0)), False)

    def at(self, entries: np.ndarray) -> np.ndarray | float:
        return self.most if self.is_chosen else np.minimum(self.most, _SHARE * np.abs(entries))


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


def misfits(matrix: Matrix, fit: Fit, tolerance: Tolerance) -> Iterator[tuple[float, int]]:
    """For each row that strays too far from `fit` off the diagonal: how far, and its index."""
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
        if np.abs(errors, out=errors).max() and (far := ~(errors <= tolerance.at(row))).any():
            yield float(errors[far].max()), int(i)


def worst_triple(matrix: Matrix, i: int, tolerance: Tolerance) -> tuple[int, int]:
    """The j and k for which M[i, j] falls furthest below min(M[i, k], M[j, k])."""
    row = matrix.row(i)

    def shortfall(j: int) -> tuple[bool, float, int, int]:
        detours = np.minimum(row, matrix.row(j))
        detours[[i, j]] = -np.inf
        short = detours.max() - row[j]
        return short > tolerance.at(row[j]), short, j, int(detours.argmax())

    return max(shortfall(j) for j in range(matrix.n) if j != i)[2:]
