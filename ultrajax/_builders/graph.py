"""Minimax and widest-path matrices of a weighted graph."""

from typing import Any, Literal, overload

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree

from ultrajax._core.arrays import count, finite_reals, host_reals
from ultrajax._core.operator import Ultrametric
from ultrajax._core.tree import Tree


@overload
def from_graph(
    graph: Any,
    *,
    kind: str = ...,
    fill: float | None = ...,
    return_edges: Literal[False] = ...,
    n: int | None = ...,
) -> Ultrametric: ...
@overload
def from_graph(
    graph: Any,
    *,
    kind: str = ...,
    fill: float | None = ...,
    return_edges: Literal[True],
    n: int | None = ...,
) -> tuple[Ultrametric, np.ndarray]: ...
def from_graph(
    graph: Any,
    *,
    kind: str = "minimax",
    fill: float | None = None,
    return_edges: bool = False,
    n: int | None = None,
) -> Ultrametric | tuple[Ultrametric, np.ndarray]:
    """The bottleneck weight between every two vertices, with a zero diagonal.

    Edges are undirected. Zero and negative weights count, repeats are parallel edges,
    and self-loops are ignored. The tree always has 2n - 1 nodes.

    Args:
        graph: a SciPy sparse matrix, each stored entry of which is an edge; or
            `(edges, weights)` of shapes `(m, 2)` and `(m,)`.
        kind: `"minimax"`, the least possible largest edge on a path, or `"widest"`,
            the greatest possible smallest edge.
        fill: the finite value between components. Without it the graph must be connected.
        return_edges: also return `(n - 1,)` indices with `A.f[n:] == weights[indices]`.
            A sparse matrix's weights are `graph.tocoo().data`. A node that holds `fill`
            has -1, so append `fill` to the weights before indexing.
        n: the number of vertices, if the last ones have no edge.

    >>> print(uj.from_graph(([[0, 1], [1, 2], [0, 2]], [1, 2, 9])).to_dense())
    [[0. 1. 2.]
     [1. 0. 2.]
     [2. 2. 0.]]
    """
    if kind not in ("minimax", "widest"):
        raise ValueError(f"kind must be 'minimax' or 'widest', got {kind!r}")
    if fill is not None and finite_reals(fill, "fill").ndim:
        raise ValueError(f"fill must be a scalar, got shape {np.shape(fill)}")
    heads, tails, weights, n = _edge_list(graph, n)
    used = _spanning_forest(heads, tails, _best_first(weights, kind), n)
    n_components = n - len(used)
    if n_components > 1 and fill is None:
        raise ValueError(
            f"the graph has {n_components} connected components; add edges, or give the "
            "value between components as fill="
        )
    dtype = float if weights.dtype.kind in "biu" else weights.dtype
    f = np.full(2 * n - 1, 0 if fill is None else fill, dtype)
    f[:n], f[n : n + len(used)] = 0, weights[used]
    A = Ultrametric(Tree.from_parents(_merge(heads[used], tails[used], n)), f)
    return (A, np.append(used, np.full(n_components - 1, -1))) if return_edges else A


def _edge_list(graph: Any, n: int | None) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    if sparse.issparse(graph):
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
        return entries.row, entries.col, finite_reals(entries.data, "weights"), graph.shape[0]

    if not isinstance(graph, tuple | list) or len(graph) != 2:
        raise TypeError(
            f"graph must be a SciPy sparse matrix or (edges, weights), got {type(graph).__name__}. "
            "For a dense matrix D, pass (np.argwhere(np.ones_like(D)), D.ravel())"
        )
    edges, weights = host_reals(graph[0], "edges"), finite_reals(graph[1], "weights")
    if edges.size == 0:
        edges = np.empty((0, 2), int)
    if edges.ndim != 2 or edges.shape[1] != 2 or weights.shape != edges.shape[:1]:
        raise ValueError(
            f"edges and weights must have shapes (m, 2) and (m,), got {edges.shape} and "
            f"{weights.shape}"
        )
    if edges.dtype.kind not in "iu":
        if (fractions := np.flatnonzero(finite_reals(edges, "edges") % 1)).size:
            row = fractions[0] // 2
            raise ValueError(f"vertices are integers, but edges[{row}] is {edges[row].tolist()}")
        edges = edges.astype(int)
    if n is None and edges.size == 0:
        raise ValueError("the graph has no edges; give the number of vertices as n=")
    n = max(int(edges.max()) + 1, 1) if n is None else count(n, "n", 1)
    if (outside := np.flatnonzero((edges < 0) | (edges >= n))).size:
        row = outside[0] // 2
        raise ValueError(f"edges[{row}] = {edges[row].tolist()} is out of range for {n} vertices")
    return edges[:, 0], edges[:, 1], weights, n


def _best_first(weights: np.ndarray, kind: str) -> np.ndarray:
    order = np.argsort(weights, kind="stable")
    return order if kind == "minimax" else order[::-1]


def _spanning_forest(heads: np.ndarray, tails: np.ndarray, order: np.ndarray, n: int) -> np.ndarray:
    """The edges that Kruskal's algorithm takes from `order`, in that order.

    SciPy drops zeros and adds up repeats, so it gets ranks from 1, and no repeats.
    """
    pairs, ranks = np.unique((heads.astype(int) * n + tails.astype(int))[order], return_index=True)
    ranked = sparse.csr_array((ranks + 1.0, np.divmod(pairs, n)), shape=(n, n))
    ranked.indices, ranked.indptr = ranked.indices.astype(np.int32), ranked.indptr.astype(np.int32)
    return order[np.sort(minimum_spanning_tree(ranked, overwrite=True).data).astype(int) - 1]


def _merge(heads: np.ndarray, tails: np.ndarray, n: int) -> np.ndarray:
    """Parents from union-find over a forest's edges. Each merge depends on the one before."""
    parents = [-1] * (n + len(heads))
    shortcut = list(range(len(parents)))
    for node, ends in enumerate(zip(heads.tolist(), tails.tolist()), n):
        for top in ends:
            while (above := shortcut[top]) != top:
                shortcut[top] = top = shortcut[above]
            parents[top] = shortcut[top] = node

    # Join the components in a chain, with the nodes that are left.
    tree = np.full(2 * n - 1, -1)
    tree[: len(parents)] = parents
    tops, joins = np.flatnonzero(tree[: len(parents)] < 0), np.arange(len(parents), len(tree))
    tree[tops[1:]] = tree[np.append(tops[0], joins)[:-1]] = joins
    return tree
