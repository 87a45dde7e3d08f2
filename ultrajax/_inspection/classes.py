"""The classes of the paper's Definition 2.1."""

from typing import Any

import numpy as np

from ultrajax._arguments.arrays import finite_reals, on_host
from ultrajax._builders.dense import as_matrix, checked_atol, exact_enough
from ultrajax._core.operator import Ultrametric, checked
from ultrajax._host.matrix import Tolerance
from ultrajax._host.topology import child_counts, fold_from_root

_KINDS = ("similarities", "distances", "tree")
_DEPTH_ROUNDING = 1e-6


def classify(M: Any, *, atol: float | None = None) -> str | None:
    """The narrowest class of a dense matrix or an operator, found on the host.

    A matrix has a class if it is symmetric, nonnegative, and `M[i, j] >= min(M[i, k],
    M[k, j])` for distinct i, j, k. Each diagonal entry is then compared with the largest
    other entry of its row (0 if n = 1).

    Returns:
        `"strictly"` if all are greater, `"special"` if all are equal, `"ultrametric"` if
        none is less, `"essentially"` otherwise, and `None` if there is no class.
        Values within `atol` are equal; its default is that of `from_dense`.

    >>> uj.classify([[2, 1], [1, 1]])
    'ultrametric'
    """
    if (summary := _summary(M, atol, sign=1)) is None:
        return None
    diagonal, row_maxima, least, tolerance = summary
    if min(least, diagonal.min()) < -_near_zero(diagonal, tolerance):
        return None
    excess, slack = diagonal - row_maxima, tolerance.at(diagonal)
    if (excess > slack).all():
        return "strictly"
    if (np.abs(excess) <= slack).all():
        return "special"
    return "ultrametric" if (excess >= -slack).all() else "essentially"


def is_ultrametric(M: Any, *, atol: float | None = None, kind: str = "similarities") -> bool:
    """Returns whether a matrix or an operator is ultrametric, in one of the word's three senses.

    Args:
        M: the matrix. Distances may be condensed.
        atol: as in `from_dense`. By default the depths of tips may also differ by 1e-6 of
            the greatest, since tree files round their lengths.
        kind: `"similarities"` if `classify` finds a class, as it does for any tree's
            covariance. `"distances"` for a dendrogram: nonnegative, with a zero diagonal
            and `M[i, j] <= max(M[i, k], M[k, j])`. `"tree"` for a covariance whose tips
            are all at one depth, as in a dated phylogeny.

    >>> V, _ = uj.from_newick("((a:1,b:9):1,c:3);")
    >>> uj.is_ultrametric(V), uj.is_ultrametric(V, kind="tree")
    (True, False)
    """
    if kind not in _KINDS:
        raise ValueError(f"kind must be one of {_KINDS}, got {kind!r}")
    if kind == "similarities":
        return classify(M, atol=atol) is not None
    if (summary := _summary(M, atol, sign=-1 if kind == "distances" else 1)) is None:
        return False
    diagonal, row_maxima, least, tolerance = summary
    if kind == "distances":
        zero = _near_zero(row_maxima, tolerance)
        return bool(np.abs(diagonal).max() <= zero and row_maxima.max() <= zero)
    spread, slack = _DEPTH_ROUNDING * diagonal.max() if atol is None else 0, tolerance.at(diagonal)
    valid = least >= -_near_zero(diagonal, tolerance) and (diagonal - row_maxima >= -slack).all()
    return bool(valid and np.ptp(diagonal) <= max(np.min(slack), spread))


def _near_zero(entries: np.ndarray, tolerance: Tolerance) -> float:
    """Zero has no share of itself to move by, so it takes that of the smallest other entry."""
    sizes = np.abs(entries)
    return float(tolerance.at(sizes.min(initial=np.inf, where=sizes > 0)))


# The diagonal, each row's largest other entry, the least such entry, and the tolerance.
_Summary = tuple[np.ndarray, np.ndarray, float, Tolerance]


def _summary(M: Any, atol: float | None, sign: int) -> _Summary | None:
    """Of `sign * M`, or `None` if that breaks the inequality of similarities."""
    return (_of_operator if isinstance(M, Ultrametric) else _of_dense)(M, checked_atol(atol), sign)


def _of_dense(M: Any, atol: float | None, sign: int) -> _Summary | None:
    matrix = as_matrix(M, sign)
    fit, close = exact_enough(matrix, atol)
    if not close:
        return None
    rows = np.arange(matrix.n)
    row_maxima, least = np.zeros(matrix.n), 0.0
    for i in range(matrix.n if matrix.n > 1 else 0):
        others = np.delete(matrix.row(i), i)
        row_maxima[i], least = others.max(), min(least, others.min())
    tolerance = Tolerance.of(atol, matrix.values.dtype, fit.gaps)
    return matrix.at(rows, rows), row_maxima, least, tolerance


def _of_operator(A: Ultrametric, atol: float | None, sign: int) -> _Summary | None:
    parents, f = on_host((checked(A).tree.parents, A.f), "classify")
    n, f = A.shape[0], sign * finite_reals(f, "f", or_infinite=sign < 0).astype(float)
    # The value of a one-child node appears nowhere in the matrix.
    branching = child_counts(parents) > 1
    highest = fold_from_root(np.maximum, parents, np.where(branching, f, -np.inf))
    tolerance = Tolerance.of(atol, A.dtype, f[branching & np.isfinite(f)])
    if (highest[branching] > f[branching] + tolerance.at(f[branching])).any():
        return None
    return f[:n], highest[:n] if n > 1 else np.zeros(1), f[branching].min(initial=0), tolerance
