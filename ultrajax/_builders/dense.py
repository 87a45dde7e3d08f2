"""Operators from dense similarity and distance matrices, checked entry by entry."""

from dataclasses import replace
from decimal import ROUND_CEILING, Context
from typing import Any

import numpy as np
from scipy import sparse

from ultrajax._arguments.advice import warn_of_lossy_cast
from ultrajax._arguments.arrays import host_reals
from ultrajax._core.operator import Ultrametric
from ultrajax._core.tree import Tree
from ultrajax._host import matrix as fitting
from ultrajax._host.gaps import parents_from_gaps
from ultrajax._host.matrix import Fit, Matrix, Tolerance


class NotUltrametricError(ValueError):
    """A matrix is not symmetric or breaks the ultrametric inequality. The message says where.

    >>> try:
    ...     uj.from_dense([[9, 1, 2], [1, 9, 3], [2, 3, 9]])
    ... except uj.NotUltrametricError:
    ...     print("no tree fits")
    no tree fits
    """


def from_dense(M: Any, *, check: bool = True, atol: float | None = None) -> Ultrametric:
    """Returns the operator of a symmetric matrix with `M[i, j] >= min(M[i, k], M[k, j])`.

    The diagonal is free, and entries may be negative. The tree has 2n - 1 nodes.

    Args:
        M: `(n, n)`. It is read row by row, never copied.
        check: compare every entry with the result, in O(n²), and raise
            `NotUltrametricError` if one is off by more than `atol`. Without the check,
            a matrix that is not ultrametric gives a wrong operator.
        atol: by default 16 roundings of the largest off-diagonal entry, but for each entry at most
            a thousandth of itself. A matrix within d of an ultrametric one passes with
            `atol=2*d`, and `atol=np.inf` fits any.

    >>> print(uj.from_dense([[5, 1, 2], [1, 4, 1], [2, 1, 3]]) @ [1, 0, -1])
    [ 3.  0. -1.]
    """
    return _build(as_matrix(M, sign=1), check, atol)


def from_distances(D: Any, *, check: bool = True, atol: float | None = None) -> Ultrametric:
    """Returns the operator of distances with `D[i, j] <= max(D[i, k], D[k, j])`.

    `D` is `(n, n)`, perhaps with one triangle all zero, or condensed as by SciPy's `pdist`. The
    rest is as in `from_dense`.

    >>> print(uj.from_distances([3, 1, 3]).to_dense())
    [[0. 3. 1.]
     [3. 0. 3.]
     [1. 3. 0.]]
    """
    return _build(as_matrix(D, sign=-1), check, atol)


def as_matrix(given: Any, sign: int) -> Matrix:
    name = _name(sign)
    if sparse.issparse(given):
        raise TypeError(f"{name} is sparse; call its toarray(), or use from_graph for a graph")
    values = host_reals(given, name)
    if values.size == 0:
        raise ValueError(f"{name} is empty, with shape {values.shape}")
    matrix = Matrix(values, sign)
    if values.ndim == 1 and sign < 0:
        if matrix.n * (matrix.n - 1) // 2 != len(values):
            raise ValueError(f"condensed distances have length n(n - 1)/2, got {len(values)}")
    elif values.ndim != 2 or values.shape[0] != values.shape[1]:
        hint = "; for condensed distances, use from_distances" if values.ndim == 1 else ""
        raise ValueError(f"{name} must be a square matrix, got shape {values.shape}{hint}")
    elif sign < 0:
        for half in values, values.T:
            if not any(row[i + 1 :].any() for i, row in enumerate(half)):
                return Matrix(half, sign, is_lower=True)
    return matrix


def checked_atol(atol: float | None) -> float | None:
    if atol is not None and not atol >= 0:
        raise ValueError(f"atol must be at least 0, got {atol}")
    return None if atol is None else float(atol)


def exact_enough(matrix: Matrix, atol: float | None) -> tuple[Fit, bool]:
    """A fit, and whether every entry is within the tolerance of it. Raises if one is not finite."""
    rows = _contiguous(matrix)
    with np.errstate(invalid="ignore", over="ignore"):
        # Given a tolerance, Algorithm 1 might pass with a needlessly poor fit.
        if not atol and _reproduces(rows, fit := fitting.fit_by_partition(rows), atol):
            return fit, True
        _require_finite(matrix)
        fit = fitting.fit_by_spanning_tree(rows)
        return fit, _reproduces(rows, fit, atol)


def _build(matrix: Matrix, check: bool, atol: float | None) -> Ultrametric:
    atol = checked_atol(atol)
    if check or atol:
        fit, close = exact_enough(matrix, atol if check else np.inf)
        if not close:
            raise NotUltrametricError(_explain(matrix, fit, atol))
    else:
        fit = fitting.fit_by_partition(_contiguous(matrix))
    rows = np.arange(matrix.n)
    f = matrix.sign * np.concatenate([matrix.at(rows, rows), fit.gaps])
    if not np.isfinite(f).all():
        _require_finite(matrix)
    dtype = float if matrix.values.dtype.kind in "biu" else matrix.values.dtype
    parents = parents_from_gaps(*fit)
    A = Ultrametric(Tree.from_parents(parents), f.astype(dtype))
    if matrix.sign > 0 and not atol:
        warn_of_lossy_cast(parents, matrix.n, f, A.dtype)
    return A


def _contiguous(matrix: Matrix) -> Matrix:
    """Columns serve as well as rows, and are quicker to read in Fortran order."""
    return matrix.T if matrix.values.flags.f_contiguous else matrix


def _reproduces(matrix: Matrix, fit: Fit, atol: float | None) -> bool:
    misfits = fitting.misfits(matrix, fit, Tolerance.of(atol, matrix.values.dtype, fit.gaps))
    return bool(np.isfinite(fit.gaps).all()) and next(misfits, None) is None


def _require_finite(matrix: Matrix) -> None:
    for i in range(matrix.n):
        if not (finite := np.isfinite(matrix.row(i))).all():
            entry = _entry(matrix, i, int(finite.argmin()))
            raise ValueError(f"{_name(matrix.sign)} must be finite, but {entry}")


def _explain(matrix: Matrix, fit: Fit, atol: float | None) -> str:
    name = _name(matrix.sign)
    tolerance = Tolerance.of(atol, matrix.values.dtype, fit.gaps)
    _, worst_row = max(fitting.misfits(_contiguous(matrix), fit, tolerance))
    error, _ = max(fitting.misfits(_contiguous(matrix), fit, Tolerance(0, True)))
    enough = Context(prec=2, rounding=ROUND_CEILING).create_decimal(error)
    remedy = f"atol={float(enough):g} would accept it, moving entries by up to that much"

    for i in range(matrix.n):
        differences = np.abs((row := matrix.row(i)) - matrix.T.row(i))
        if (is_apart := differences > tolerance.at(row)).any():
            j = int((differences * is_apart).argmax())
            return (
                f"{name} is not symmetric: {_entry(matrix, i, j)} but {_entry(matrix, j, i)}. "
                f"Pass ({name} + {name}.T) / 2; or {remedy}"
            )

    if exact_enough(replace(matrix, sign=-matrix.sign), atol)[1]:
        kind = "distances" if matrix.sign > 0 else "similarities"
        builder = "from_distances" if matrix.sign > 0 else "from_dense"
        remedy = f"It holds ultrametric {kind}, so use {builder}; otherwise {remedy}"
    i, (j, k) = worst_row, fitting.worst_triple(matrix, worst_row, tolerance)
    return (
        f"{name} is not ultrametric: {_entry(matrix, i, j)} is "
        f"{'below' if matrix.sign > 0 else 'above'} both {_entry(matrix, i, k)} and "
        f"{_entry(matrix, j, k)}. {remedy}"
    )


def _entry(matrix: Matrix, i: int, j: int) -> str:
    value = np.asarray(matrix.sign * matrix.at(i, j)).astype(matrix.values.dtype)
    return f"{_name(matrix.sign)}[{i}, {j}] = {value!s}"


def _name(sign: int) -> str:
    return "M" if sign > 0 else "D"
