"""The minimax distances of points."""

from typing import Any, Literal, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from ultrajax._arguments import arrays
from ultrajax._arguments.advice import warn
from ultrajax._builders.precision import warn_of_wide_span
from ultrajax._core.operator import Ultrametric
from ultrajax._core.support.callbacks import tree_from_host
from ultrajax._core.tree import Tree
from ultrajax._device.guards import nan_unless
from ultrajax._host.layout import indices
from ultrajax._host.points.boruvka import spanning_tree
from ultrajax._host.spanning import merge_tree
from ultrajax._plumbing.sharding import on_mesh


@overload
def from_points(points: Any, *, return_edges: Literal[False] = ...) -> Ultrametric: ...
@overload
def from_points(points: Any, *, return_edges: Literal[True]) -> tuple[Ultrametric, np.ndarray]: ...
def from_points(points: Any, *, return_edges: bool = False) -> Any:
    """The exact minimax distances of points: the least possible longest step between two of them.

    They are the heights of single linkage under the Euclidean metric. The tree always has 2n - 1
    nodes, and memory is linear in n.

    Args:
        points: `(n, d)`, which may be traced. The gradient is 0 along an edge of length 0.
        return_edges: also return the `(n - 1, 2)` spanning tree, whose edge `k` has the length
            `f[n + k]`.

    Returns:
        The `(n, n)` operator, with a zero diagonal, or `(operator, edges)` with `return_edges`.

    >>> print(uj.from_points([[0, 0], [3, 4], [3, 5]]).to_dense())
    [[0. 5. 5.]
     [5. 0. 1.]
     [5. 1. 0.]]
    """
    points = _checked(points)
    if arrays.is_traced(points):
        tree, f, edges = _traced(points)
        A = Ultrametric(tree, f)
    else:
        parents, edges, lengths = _merges(points)
        dtype = float if points.dtype.kind in "biu" else points.dtype
        A = Ultrametric(Tree.from_parents(parents), _heights(lengths, dtype))
        warn_of_wide_span(lengths, A.dtype)
    return (A, edges) if return_edges else A


def _checked(points: Any) -> Any:
    if sparse.issparse(points):
        raise TypeError(
            "points must be dense, as from points.toarray(); for a graph, use from_graph"
        )
    is_traced = arrays.is_traced(points)
    points = (arrays.real_operand if is_traced else arrays.host_reals)(points, "points")
    if points.ndim != 2 or not points.size:
        hint = "; for numbers on a line, pass points[:, None]" if points.ndim == 1 else ""
        raise ValueError(
            f"points must have shape (n, d), one row for each of at least one point, got "
            f"{points.shape}{hint}"
        )
    if not is_traced and _look_like_distances(points):
        warn(
            "points is square and symmetric with a zero diagonal, like distances, but each row is "
            "read as coordinates. For distances D, use "
            'from_linkage(linkage(squareform(D), "single")), with both functions from SciPy'
        )
    return points


def _look_like_distances(M: np.ndarray) -> bool:
    if not 2 < len(M) == M.shape[1] or not (M >= 0).all() or not 0 < M.max() < np.inf:
        return False
    slack = 1e-3 * float(M.max())
    return M.diagonal().max() <= slack and np.allclose(M, M.T, rtol=0, atol=slack)


def _merges(points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The parents, and each merge's edge and length."""
    edges, lengths = spanning_tree(arrays.finite_reals(points, "points").astype(float))
    return merge_tree(edges, len(points)), edges, lengths


def _heights(lengths: np.ndarray, dtype: Any) -> np.ndarray:
    largest = float(jnp.finfo(jax.dtypes.canonicalize_dtype(dtype)).max)
    if not lengths.max(initial=0) <= largest:
        raise ValueError(
            f"a distance is {lengths.max():.3g}, over the {largest:.3g} that its dtype holds; "
            "scale the points down"
        )
    return np.append(np.zeros(len(lengths) + 1), lengths).astype(dtype)


@jax.jit
def _traced(points: Array) -> tuple[Tree, Array, Array]:
    n, dtype = len(points), arrays.inexact(points.dtype)
    working = arrays.working_dtype(dtype)

    def on_host(points: np.ndarray) -> Any:
        parents, edges, lengths = _merges(points)
        # As words, since a callback's thread may have x64 off.
        words = _heights(lengths, dtype).astype(working)[n:].view(np.int32)
        return parents, (edges, words)

    def build(points: Array) -> tuple[Tree, Array, Array]:
        types = indices(n - 1, 2), indices(n - 1, *[2] * (working.itemsize == 8))
        tree, (edges, words), is_valid = tree_from_host(on_host, n, types, (points,))
        # For bad points, a path takes the NaN to every point's gradient.
        edges = jnp.where(
            is_valid,
            edges,
            np.arange(n - 1, dtype=np.int32)[:, None] + np.arange(2, dtype=np.int32),
        )
        ends = jnp.take(points.astype(working), edges, axis=0, mode="clip")
        lengths = nan_unless(is_valid, lax.bitcast_convert_type(words, working))
        f = jnp.pad(_known_norms(ends[:, 0] - ends[:, 1], lengths), (n, 0))
        return tree, nan_unless(is_valid, f).astype(dtype), edges

    return on_mesh(build, points)


@jax.custom_jvp
def _known_norms(steps: Array, lengths: Array) -> Array:
    """The host's `lengths` are in order, which the device's roundings might not be."""
    return lengths


@_known_norms.defjvp
def _known_norms_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    lengths = _known_norms(*primals)
    directions = primals[0] / jnp.where(lengths == 0, jnp.inf, lengths)[:, None]
    return lengths, jnp.sum(directions * tangents[0], axis=1)
