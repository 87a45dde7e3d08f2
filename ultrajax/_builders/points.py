"""The minimax distances of points."""

import math
from typing import Any, Literal, overload

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.spatial.distance import squareform

from ultrajax._arguments import arrays
from ultrajax._arguments.advice import warn
from ultrajax._builders import traced_points
from ultrajax._core.operator import Ultrametric
from ultrajax._core.tree import Tree
from ultrajax._host.costs import spanning_tree_of_costs
from ultrajax._host.points.boruvka import spanning_tree
from ultrajax._host.spanning import merge_tree, padded

_METRICS = "euclidean", "cosine", "precomputed"


@overload
def from_points(
    points: Any, *, metric: str = ..., where: Any = ..., return_edges: Literal[False] = ...
) -> Ultrametric: ...
@overload
def from_points(
    points: Any, *, metric: str = ..., where: Any = ..., return_edges: Literal[True]
) -> tuple[Ultrametric, np.ndarray]: ...
def from_points(
    points: Any, *, metric: str = "euclidean", where: Any = None, return_edges: bool = False
) -> Any:
    """Returns the exact minimax distances of points: the least possible longest step between two.

    They are the heights of single linkage, as an operator of 2n - 1 nodes and a zero diagonal.
    Traced points stay on the device, unless there are over 1,024. Precomputed costs always do.

    Args:
        points: `(n, d)`, which may be traced. The gradient is 0 along an edge of length 0.
        metric: `"euclidean"`; `"cosine"`, for rows that are not zero; or `"precomputed"`. Then
            `points` holds costs: an `(n, n)` matrix that is symmetric or has one triangle all zero,
            or condensed as by SciPy's `pdist`. They may be negative, so pass similarities as `-S`.
            The diagonal is ignored. A cost of inf means no step, and has a gradient of 0.
        where: `(n,)` booleans. The other rows are padding, whatever they hold. They are infinitely
            far from every row, and have a gradient of 0. Their merges come last.
        return_edges: also return the `(n - 1, 2)` spanning tree, whose edge `k` has the length
            `f[n + k]`, or is `(-1, -1)` for padding. Among ties, a traced call may choose other
            edges than the host. If traced input is bad, every edge names a bad row or entry.

    >>> print(uj.from_points([[0, 0], [3, 4], [3, 5]]).to_dense())
    [[0. 5. 5.]
     [5. 0. 1.]
     [5. 1. 0.]]
    """
    points, n = _checked(points, metric)
    where = None if where is None else arrays.row_mask(where, (n,))
    if arrays.is_traced((points, where)):
        points = arrays.real_operand(points, "points")
        tree, f, edges = traced_points.build(metric, n, points, where)
        A = Ultrametric(tree, f)
    else:
        is_real = np.ones(n, bool) if where is None else jax.device_get(where)
        if metric == "precomputed":
            edges, lengths = spanning_tree_of_costs(points, n, np.flatnonzero(is_real))
        else:
            edges, lengths = _of_points(points, metric, is_real)
        dtype = np.dtype(float) if points.dtype.kind in "biu" else points.dtype
        _require_range(lengths, dtype, metric)
        tree, (edges, lengths) = Tree.from_parents(merge_tree(edges, n)), padded(edges, lengths, n)
        A = Ultrametric(tree, np.pad(lengths, (n, 0)).astype(dtype))
    return (A, edges) if return_edges else A


def _checked(points: Any, metric: str) -> tuple[Any, int]:
    """The array, and the number of points."""
    if metric not in _METRICS:
        raise ValueError(
            f"metric must be one of {_METRICS}, got {metric!r}; for another, pass SciPy's "
            'pdist(points, metric) with metric="precomputed"'
        )
    if sparse.issparse(points):
        raise TypeError(
            "points must be dense, as from points.toarray(); for a graph, use from_graph"
        )
    is_traced = arrays.is_traced(points)
    points = (arrays.real_operand if is_traced else arrays.host_reals)(points, "points")
    if metric == "precomputed":
        n = len(points) if points.ndim == 2 else (1 + math.isqrt(1 + 8 * points.size)) // 2
        if not n or points.shape not in ((n, n), (n * (n - 1) // 2,)):
            raise ValueError(
                f"precomputed costs must have shape (n, n) or (n(n - 1)/2,), got {points.shape}"
            )
        return points, n
    if points.ndim != 2 or not points.size:
        hint = '; for numbers on a line, pass points[:, None], and for costs metric="precomputed"'
        raise ValueError(
            f"points must have shape (n, d), one row for each of at least one point, got "
            f"{points.shape}{hint * (points.ndim == 1)}"
        )
    if not is_traced:
        _warn_of_a_matrix(points)
    return points, len(points)


def _warn_of_a_matrix(M: np.ndarray) -> None:
    """Coordinates are hardly ever symmetric, unless they are as plain as an identity matrix."""
    if not 2 < len(M) == M.shape[1] or not np.isfinite(M := M.astype(float)).all():
        return
    slack = 1e-3 * np.abs(M).max()
    is_distances = np.abs(M.diagonal()).max() <= slack < M.max()
    is_plain = not is_distances and not np.ptp(squareform(M, checks=False))
    if not is_plain and np.allclose(M, M.T, rtol=0, atol=slack):
        like, given = ("distances", "it") if is_distances else ("similarities", "its negative")
        warn(
            f"points is square and symmetric, like {like}, but each row is read as coordinates. "
            f'Pass {given} with metric="precomputed"'
        )


def _of_points(points: np.ndarray, metric: str, is_real: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each merge's edge and length. One minus a cosine is half the square of a chord."""
    points = arrays.finite_reals(np.where(is_real[:, None], points.astype(float), 1), "points")
    if metric == "cosine":
        if not (largest := np.abs(points).max(axis=1, keepdims=True)).all():
            raise ValueError(f"points[{largest.argmin()}] is all zeros, so it has no cosine")
        points /= largest
        points /= np.linalg.norm(points, axis=1, keepdims=True)
    edges, lengths = spanning_tree(points if is_real.all() else points[is_real])
    return np.flatnonzero(is_real)[edges], lengths**2 / 2 if metric == "cosine" else lengths


def _require_range(lengths: np.ndarray, dtype: Any, metric: str) -> None:
    largest = float(jnp.finfo(jax.dtypes.canonicalize_dtype(dtype)).max)
    longest = np.abs(lengths).max(initial=0, where=metric != "precomputed" or np.isfinite(lengths))
    if not longest <= largest:
        raise ValueError(
            f"a distance is {longest:.3g}, over the {largest:.3g} that its dtype holds; "
            "scale the points down"
        )
