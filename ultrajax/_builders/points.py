"""The minimax distances of points."""

import math
from functools import partial
from typing import Any, Literal, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse
from scipy.spatial.distance import squareform

from ultrajax._arguments import arrays
from ultrajax._arguments.advice import warn
from ultrajax._core.operator import Ultrametric
from ultrajax._core.support.traced import binary_tree, tree_from_host
from ultrajax._core.tree import Tree
from ultrajax._device.building import distances
from ultrajax._device.building.spanning import single_linkage
from ultrajax._device.guards import all_nan_unless, everywhere
from ultrajax._host.layout import indices
from ultrajax._host.points.boruvka import spanning_tree
from ultrajax._host.spanning import dense_spanning_tree, merge_tree
from ultrajax._plumbing.indexing import gather
from ultrajax._plumbing.sharding import on_mesh

_METRICS = "euclidean", "cosine", "precomputed"
# The device holds all n² distances. Beyond this many points the host is faster, in linear memory.
_MOST_ON_THE_DEVICE = 1024


@overload
def from_points(
    points: Any, *, metric: str = ..., return_edges: Literal[False] = ...
) -> Ultrametric: ...
@overload
def from_points(
    points: Any, *, metric: str = ..., return_edges: Literal[True]
) -> tuple[Ultrametric, np.ndarray]: ...
def from_points(points: Any, *, metric: str = "euclidean", return_edges: bool = False) -> Any:
    """The exact minimax distances of points: the least possible longest step between two of them.

    They are the heights of single linkage, on a tree of 2n - 1 nodes. Traced points stay on the
    device, unless there are over 1,024 of them. Precomputed costs always do.

    Args:
        points: `(n, d)`, which may be traced. The gradient is 0 along an edge of length 0.
        metric: `"euclidean"`; `"cosine"`, for rows that are not zero; or `"precomputed"`. Then
            `points` holds costs, as a symmetric `(n, n)` matrix or condensed as by SciPy's `pdist`.
            They may be negative, so pass similarities as `-S`. The diagonal is ignored. A cost of
            inf means no step, and a merge at that height has a gradient of 0.
        return_edges: also return the `(n - 1, 2)` spanning tree, whose edge `k` has the length
            `f[n + k]`. Among ties, a traced call may choose other edges than the host.

    Returns:
        The `(n, n)` operator, with a zero diagonal, or `(operator, edges)` with `return_edges`.

    >>> print(uj.from_points([[0, 0], [3, 4], [3, 5]]).to_dense())
    [[0. 5. 5.]
     [5. 0. 1.]
     [5. 1. 0.]]
    """
    points, n = _checked(points, metric)
    if arrays.is_traced(points):
        tree, f, edges = _traced(metric, n, points)
        A = Ultrametric(tree, f)
    else:
        edges, lengths = (
            _of_costs(points) if metric == "precomputed" else _of_points(points, metric)
        )
        f = _heights(lengths, float if points.dtype.kind in "biu" else points.dtype, metric)
        A = Ultrametric(Tree.from_parents(merge_tree(edges, n)), f)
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
        hint = (
            "; for numbers on a line, pass points[:, None], and for condensed distances "
            'metric="precomputed"'
        )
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


def _of_points(points: np.ndarray, metric: str) -> tuple[np.ndarray, np.ndarray]:
    """Each merge's edge and length. One minus a cosine is half the square of a chord."""
    points = arrays.finite_reals(points, "points").astype(float)
    if metric == "euclidean":
        return spanning_tree(points)
    if not (largest := np.abs(points).max(axis=1, keepdims=True)).all():
        raise ValueError(f"points[{largest.argmin()}] is all zeros, so it has no cosine")
    points /= largest
    edges, chords = spanning_tree(points / np.linalg.norm(points, axis=1, keepdims=True))
    return edges, chords**2 / 2


def _of_costs(given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    D = given.astype(float) if given.ndim == 2 else squareform(given.astype(float))
    np.fill_diagonal(D, 0)
    arrays.finite_reals(D, "points", or_infinite=True)
    # A distance from a Gram matrix keeps only half of its digits.
    eps = 0 if given.dtype.kind in "biu" else float(jnp.finfo(given.dtype).eps)
    slack = 16 * min(eps, 2.0**-23) * np.abs(D).max(initial=0, where=np.isfinite(D))
    if not (is_close := np.isclose(D, D.T, eps**0.5, slack)).all():
        i, j = divmod(int(is_close.argmin()), len(D))
        raise ValueError(
            f"precomputed costs must be symmetric, but points[{i}, {j}] is {D[i, j]} and "
            f"points[{j}, {i}] is {D[j, i]}; pass np.minimum(D, D.T) or (D + D.T) / 2"
        )
    return dense_spanning_tree(D / 2 + D.T / 2)


def _heights(lengths: np.ndarray, dtype: Any, metric: str) -> np.ndarray:
    largest = float(jnp.finfo(jax.dtypes.canonicalize_dtype(dtype)).max)
    longest = np.abs(lengths).max(initial=0, where=metric != "precomputed" or np.isfinite(lengths))
    if not longest <= largest:
        raise ValueError(
            f"a distance is {longest:.3g}, over the {largest:.3g} that its dtype holds; "
            "scale the points down"
        )
    return np.append(np.zeros(len(lengths) + 1), lengths).astype(dtype)


@partial(jax.jit, static_argnums=(0, 1))
def _traced(metric: str, n: int, points: Array) -> tuple[Tree, Array, Array]:
    dtype = arrays.inexact(points.dtype)

    def build(given: Array) -> tuple[Tree, Array, Array]:
        given = given.astype(arrays.working_dtype(dtype))
        if metric == "precomputed":
            is_nan = jnp.isnan(costs := distances.symmetric(given, n))
            tree, edges, lengths = _on_device(jnp.where(is_nan, 0, costs))
            heights, is_valid = distances.costs_along(given, n, edges, lengths), everywhere(~is_nan)
        else:
            is_valid = everywhere(jnp.isfinite(given))
            if metric == "cosine":
                is_valid &= everywhere(~everywhere(given == 0, axis=1))
            # NaN comes last, so that a bad member which a loss leaves out adds 0 to a gradient.
            points = jnp.where(is_valid, given, 1)
            points = distances.unit_rows(points) if metric == "cosine" else points
            if n <= _MOST_ON_THE_DEVICE:
                tree, edges, lengths = _on_device(distances.between(points))
            else:
                tree, edges, lengths, is_accepted = _by_callback(points)
                is_valid &= is_accepted
            steps = gather(points, edges[:, 0]) - gather(points, edges[:, 1])
            along = distances.half_squares if metric == "cosine" else distances.known_norms
            heights = along(steps, lengths)
            is_valid &= everywhere(jnp.isfinite(heights.astype(dtype)))
        return tree, all_nan_unless(is_valid, jnp.pad(heights, (n, 0)), given).astype(dtype), edges

    return on_mesh(build, points)


def _on_device(costs: Array) -> tuple[Tree, Array, Array]:
    parents, edges, lengths = single_linkage(costs)
    return binary_tree(parents), edges, lengths


def _by_callback(points: Array) -> tuple[Tree, Array, Array, Array]:
    n, dtype = len(points), points.dtype

    def on_host(points: np.ndarray) -> Any:
        edges, lengths = _of_points(points, "euclidean")
        with np.errstate(over="ignore"):  # As words, since a callback's thread may have x64 off.
            return merge_tree(edges, n), (edges, lengths.astype(dtype).view(np.int32))

    types = indices(n - 1, 2), indices(n - 1, *[2] * (dtype.itemsize == 8))
    tree, (edges, words), is_valid = tree_from_host(on_host, n, types, (points,))
    return tree, edges, lax.bitcast_convert_type(words, dtype), is_valid
