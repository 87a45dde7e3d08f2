"""Minimax and widest-path matrices of a weighted graph."""

from functools import partial
from typing import Any, Literal, TypedDict, Unpack, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from ultrajax._arguments import arrays
from ultrajax._arguments.advice import warn
from ultrajax._core.operator import Ultrametric
from ultrajax._core.support.traced import joined, tree_from_host
from ultrajax._core.tree import Tree
from ultrajax._device.guards import all_nan_unless
from ultrajax._host.layout import indices
from ultrajax._host.spanning import merge_tree, spanning_forest
from ultrajax._plumbing.settling import settled
from ultrajax._plumbing.sharding import on_mesh


class _Options(TypedDict, total=False):
    kind: str
    fill: float | None
    n: int | None


@overload
def from_graph(
    graph: Any, *, return_edges: Literal[False] = ..., **options: Unpack[_Options]
) -> Ultrametric: ...
@overload
def from_graph(
    graph: Any, *, return_edges: Literal[True], **options: Unpack[_Options]
) -> tuple[Ultrametric, np.ndarray]: ...
def from_graph(
    graph: Any,
    *,
    kind: str = "minimax",
    fill: float | None = None,
    return_edges: bool = False,
    n: int | None = None,
) -> Ultrametric | tuple[Ultrametric, np.ndarray]:
    """Returns the operator of the bottleneck weights between vertices, with a zero diagonal.

    Edges are undirected. Zero and negative weights count, repeats are parallel edges,
    and self-loops are ignored. The tree always has 2n - 1 nodes.

    Args:
        graph: a SciPy sparse matrix, each stored entry of which is an edge; or
            `(edges, weights)` of shapes `(m, 2)` and `(m,)`, which may be traced.
        kind: `"minimax"`, the least possible largest edge on a path, or `"widest"`,
            the greatest possible smallest edge. Its diagonal is zero too.
        fill: the value between components, which may be infinite. Without it the graph
            must be connected.
        return_edges: also return `(n - 1,)` indices with `A.f[n:] == weights[indices]`.
            A sparse matrix's weights are `graph.tocoo().data`. A node that holds `fill`
            has -1, so append `fill` to the weights before indexing.
        n: the number of vertices, if the last ones have no edge or the edges are traced.

    >>> print(uj.from_graph(([[0, 1], [1, 2], [0, 2]], [1, 2, 9])).to_dense())
    [[0. 1. 2.]
     [1. 0. 2.]
     [2. 2. 0.]]
    """
    if kind not in ("minimax", "widest"):
        raise ValueError(f"kind must be 'minimax' or 'widest', got {kind!r}")
    if fill is not None:
        arrays.require_shape(arrays.checked_reals(fill, "fill", or_infinite=True), "fill", ())
    edges, weights, n = _of_sparse(graph, n) if sparse.issparse(graph) else _of_pair(graph, n)
    if arrays.is_traced((edges, weights, fill)):
        weights = settled(weights)  # The tree and f must see one rounding.
        values = joined(weights, 0, 0 if fill is None else fill)
        arguments = edges, weights, None if fill is None else values[-1]
        tree, f, sources = _traced(n, kind, arguments, values)
        A = Ultrametric(tree, f)
    else:
        parents, sources = _merges(edges, weights, fill, n, kind)
        dtype = float if weights.dtype.kind in "biu" else weights.dtype
        f = np.append(weights, np.array([0, 0 if fill is None else fill], dtype))[sources]
        A = Ultrametric(Tree.from_parents(parents), f)
    if not return_edges:
        return A
    used = sources[n:]
    return A, (jnp if arrays.is_traced(used) else np).where(used < len(weights), used, -1)


def _merges(
    edges: np.ndarray, weights: np.ndarray, fill: Any, n: int, kind: str
) -> tuple[np.ndarray, np.ndarray]:
    """The parents, and each node's place among the weights, then zero, then `fill`."""
    used = spanning_forest(edges, weights, n, widest=kind == "widest")
    if (n_components := n - len(used)) > 1 and fill is None:
        raise ValueError(
            f"the graph has {n_components} connected components; add edges, or give the "
            "value between components as fill="
        )
    zeros, fills = np.full(n, len(weights)), np.full(n_components - 1, len(weights) + 1)
    return merge_tree(edges[used], n), np.concatenate([zeros, used, fills])


@partial(jax.jit, static_argnums=(0, 1))
def _traced(n: int, kind: str, arguments: Any, values: Array) -> tuple[Tree, Array, Array]:
    """The tree, `f`, and each node's place among the `values`."""

    def on_host(edges: np.ndarray, weights: np.ndarray, fill: Any) -> Any:
        arrays.finite_reals(0 if fill is None else fill, "fill", or_infinite=True)
        weights = arrays.finite_reals(weights, "weights")
        return _merges(_vertices(edges, n)[0], weights, fill, n, kind)

    def build(arguments: Any, values: Array) -> tuple[Tree, Array, Array]:
        tree, sources, is_valid = tree_from_host(on_host, n, indices(2 * n - 1), arguments)
        return tree, all_nan_unless(is_valid, jnp.take(values, sources), values), sources

    return on_mesh(build, arguments, values)


def _of_sparse(graph: Any, n: int | None) -> tuple[Any, Any, int]:
    if graph.ndim != 2 or graph.shape[0] != graph.shape[1] or graph.shape[0] == 0:
        raise ValueError(f"a sparse graph must be square and not empty, got {graph.shape}")
    if graph.format in ("bsr", "dia"):
        raise TypeError(
            f"the {graph.format} format cannot tell a zero-weight edge from padding; "
            "pass a csr or coo matrix that stores exactly the edges"
        )
    if n not in (None, graph.shape[0]):
        raise ValueError(f"n is {n}, but the sparse graph has shape {graph.shape}")
    entries = graph.tocoo()
    weights = arrays.finite_reals(entries.data, "weights")
    if len(weights) > 1 and (weights == 1).all():
        warn(
            "every weight of the graph is 1, so its distances say only which vertices are "
            'connected. Give kneighbors_graph mode="distance". If that is what you want, pass '
            "(edges, weights)"
        )
    _warn_of_two_weights(entries.row, entries.col, weights, graph.shape[0])
    return np.stack([entries.row, entries.col]).T, weights, graph.shape[0]


def _warn_of_two_weights(heads: np.ndarray, tails: np.ndarray, weights: np.ndarray, n: int) -> None:
    pairs = np.minimum(heads, tails).astype(int) * n + np.maximum(heads, tails)
    order = np.argsort(pairs)
    pairs, stored = pairs[order], weights[order].astype(float, copy=False)
    twice = np.flatnonzero(pairs[1:] == pairs[:-1])
    one, other = stored[twice], stored[twice + 1]
    # A distance that is worked out from each end can differ by rounding.
    slack = 1e-5 * np.abs(one) + 1e-7 * np.abs(stored).max(initial=0)
    twice = twice[np.abs(one - other) > slack * (weights.dtype.kind == "f")]
    if (twice := twice[pairs[twice] % (n + 1) != 0]).size:
        (i, j), (one, other) = divmod(pairs[twice[0]], n), stored[twice[0] : twice[0] + 2]
        warn(
            f"the edge between {i} and {j} is stored with two weights, {one:g} and {other:g}, as "
            "in a directed graph. Edges are undirected, so the better weight counts. Make the "
            "graph symmetric, as with graph.maximum(graph.T), or pass (edges, weights)"
        )


def _of_pair(graph: Any, n: int | None) -> tuple[Any, Any, int]:
    if not isinstance(graph, tuple | list) or len(graph) != 2:
        raise TypeError(
            f"graph must be a SciPy sparse matrix or (edges, weights), got {type(graph).__name__}. "
            "For an adjacency matrix W, where 0 means no edge, pass scipy.sparse.csr_array(W). "
            "For distances D between all pairs, where 0 is a distance, use "
            'from_points(D, metric="precomputed")'
        )
    as_array = arrays.real_operand if arrays.is_traced(graph[0]) else arrays.host_reals
    edges = as_array(graph[0], "edges")
    weights = arrays.checked_reals(graph[1], "weights")
    if edges.size == 0:
        edges = np.empty((0, 2), int)
    if edges.ndim != 2 or edges.shape[1] != 2 or weights.shape != edges.shape[:1]:
        raise ValueError(
            f"edges and weights must have shapes (m, 2) and (m,), got {edges.shape} and "
            f"{weights.shape}"
        )
    if n is None and (edges.size == 0 or arrays.is_traced(edges)):
        cause = "the edges are traced" if edges.size else "the graph has no edges"
        raise ValueError(f"{cause}; give the number of vertices as n=")
    n = None if n is None else arrays.count(n, "n", 1)
    if n is None or not arrays.is_traced(edges):
        edges, n = _vertices(edges, n)
    return edges, weights, n


def _vertices(edges: np.ndarray, n: int | None) -> tuple[np.ndarray, int]:
    """`edges` as integers in range, and the number of vertices."""
    if edges.dtype.kind not in "iu":
        if (fractions := np.flatnonzero(arrays.finite_reals(edges, "edges") % 1)).size:
            row = fractions[0] // 2
            raise ValueError(f"vertices are integers, but edges[{row}] is {edges[row].tolist()}")
        edges = edges.astype(int)
    highest = int(edges.max(initial=0))
    n = n or highest + 1
    if highest >= n or edges.min(initial=0) < 0:
        row = np.argmax((edges < 0) | (edges >= n)) // 2
        raise ValueError(f"edges[{row}] = {edges[row].tolist()} is out of range for {n} vertices")
    return edges, n
