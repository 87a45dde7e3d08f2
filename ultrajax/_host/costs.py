"""The minimum spanning tree of precomputed costs, in little more memory than they take."""

from typing import Any

import jax.numpy as jnp
import numpy as np

_CHUNK, _BAND = 2**15, 64


def is_rounding(xp: Any, a: Any, b: Any, typical: Any, dtype: Any) -> Any:
    """Whether a cost and its mirror image are one value. `xp` is NumPy or JAX.

    A distance from a Gram matrix keeps only half of its digits, and a small one has the errors of
    the others. `typical` is the geometric mean of the pairs that differ, which no mask can raise.
    """
    if not jnp.issubdtype(dtype, jnp.floating):
        return a == b
    eps, size = float(jnp.finfo(dtype).eps), xp.maximum(abs(a), abs(b))
    slack = eps**0.5 * size + min(eps, 2.0**-23) ** 0.5 * typical
    return (a == b) | (size < xp.inf) & (abs(a - b) <= slack)


def spanning_tree_of_costs(given: np.ndarray, n: int, rows: np.ndarray) -> tuple[np.ndarray, ...]:
    """Edges among the ascending `rows`, and their ascending lengths, by Prim's algorithm."""
    if (m := len(rows)) < 2:
        return np.empty((0, 2), int), np.empty(0)
    offset, column = _offsets(n)[rows], rows
    bands = (np.s_[k : k + _BAND, k:] for k in range(0, n, _BAND))
    if by_rows := given.ndim == 2 and all((given[band] == given.T[band]).all() for band in bands):
        given, offset = given.ravel("K"), rows * n
    elif given.ndim == 2:
        given, offset, column = _condensed(given, rows), _offsets(m), np.arange(m)
    # For each vertex outside the tree, in order: itself, its two indices, and its nearest within.
    outside = np.stack([np.arange(m), offset, column, 0 * rows])[:, 1:].copy()
    best, index, edges, lengths = np.full(m, np.inf), np.empty(m, np.intp), [], []
    vertex, own_offset, own_column, k = 0, offset[0], column[0], 0
    for left in range(m - 1, 0, -1):  # Each step needs the one before.
        k = 0 if by_rows else k  # Before the diagonal, a condensed row is stored as a column.
        np.add(outside[1, :k], own_column, out=index[:k])
        np.add(outside[2, k:left], own_offset, out=index[k:left])
        costs, least = given.take(index[:left], mode="clip"), best[:left]
        outside[3, (costs < least).nonzero()[0]] = vertex
        k = np.minimum(least, costs, out=least).argmin()
        if least[k] != least[k]:
            _refuse_nan(*sorted(rows[[vertex, outside[0, k]]]))
        vertex, own_offset, own_column, nearest = outside[:, k].tolist()
        edges.append((nearest, vertex))
        lengths.append(least[k])
        outside[:, k : left - 1], least[k:-1] = outside[:, k + 1 : left], least[k + 1 :]
    order = np.argsort(lengths, kind="stable")
    return rows[np.sort(edges)[order]], np.array(lengths)[order]


def _offsets(n: int) -> np.ndarray:
    """The condensed entry of i < j is at `offsets[i] + j`."""
    return np.arange(n) * (2 * n - np.arange(n) - 3) // 2 - 1


def _condensed(D: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The mean of the two triangles, or one of them if the other is all zero."""
    m, dtype = len(rows), np.promote_types(D.dtype, np.float32)
    upper, lower = np.empty((2, m * (m - 1) // 2), dtype)
    for k, (i, offset) in enumerate(zip(rows.tolist(), _offsets(m).tolist())):
        later, place = slice(i + 1, None) if m == len(D) else rows[k + 1 :], offset + k + 1
        upper[place : offset + m], lower[place : offset + m] = D[i, later], D[later, i]
    if not (upper.any() and lower.any()):
        return np.add(upper, lower, out=upper)

    starts = range(0, len(upper), _CHUNK)
    chunks = {k: (upper[k : k + _CHUNK], lower[k : k + _CHUNK]) for k in starts}
    chunks = {k: (a, b) for k, (a, b) in chunks.items() if (a != b).any()}
    total = count = 0
    for a, b in chunks.values():
        sizes = np.maximum(abs(a), abs(b))
        logs = np.log(sizes[(a != b) & (sizes < np.inf)])
        total, count = total + logs.sum(dtype=float), count + len(logs)
    for start, (a, b) in chunks.items():
        with np.errstate(invalid="ignore", over="ignore"):
            is_close = is_rounding(np, a, b, float(np.exp(total / max(count, 1))), D.dtype)
        if not is_close.all():
            entry, offsets = start + is_close.argmin(), _offsets(m)
            k = np.searchsorted(offsets + np.arange(m), entry) - 1
            _refuse_asymmetry(D, rows[k], rows[entry - offsets[k]])
        a[:] = a / 2 + b / 2
    return upper


def _refuse_asymmetry(D: np.ndarray, i: int, j: int) -> None:
    for entry in (i, j), (j, i):
        if np.isnan(D[entry]):
            _refuse_nan(*entry)
    raise ValueError(
        f"precomputed costs must be symmetric, or fill only one triangle, but points[{i}, {j}] is "
        f"{D[i, j]} and points[{j}, {i}] is {D[j, i]}. If each way has its own cost, pass "
        "np.minimum(D, D.T) for the cheaper one, or (D + D.T) / 2"
    )


def _refuse_nan(i: int, j: int) -> None:
    raise ValueError(
        f"a precomputed cost cannot be NaN, but points[{i}, {j}] is nan. Give a missing step the "
        "cost inf, and leave padding out with where="
    )
