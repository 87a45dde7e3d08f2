"""A new binary tree from an old one: some of its rows, or more of them."""

from typing import Any

import jax
import numpy as np
from jax import Array

from ultrajax._arguments import arrays
from ultrajax._core.support.callbacks import build_traced, joined
from ultrajax._core.tree import Tree
from ultrajax._host import gaps
from ultrajax._host.layout import fork_nodes


def submatrix(tree: Tree, f: Array, rows: Any) -> tuple[Tree, Any]:
    if arrays.is_traced(rows):
        rows = arrays.entry_indices(rows, tree.n_leaves)
    else:
        rows = arrays.row_indices(rows, tree.n_leaves, "row")
    if rows.ndim != 1 or rows.size == 0:
        raise ValueError(f"rows must be a non-empty 1-D array, got shape {rows.shape}")
    if arrays.is_traced((tree, rows)):
        return build_traced(induced, len(rows), (), (tree, rows), f)[:2]
    parents, origins = induced(arrays.on_host(tree, "submatrix"), rows)
    return Tree.from_parents(parents), (f if arrays.is_traced(f) else jax.device_get(f))[origins]


def pad(tree: Tree, f: Array, n: int) -> tuple[Tree, Any]:
    n = arrays.count(n, "n", tree.n_leaves)
    padding = np.array([0, 1], f.dtype)
    is_traced = arrays.is_traced((tree, f))
    values = joined(f, padding) if is_traced else np.append(jax.device_get(f), padding)
    if arrays.is_traced(tree):
        return build_traced(_padded, n, (n,), (tree,), values)[:2]
    parents, origins = _padded(arrays.on_host(tree, "pad"), n)
    return Tree.from_parents(parents), values[origins]


def induced(tree: Tree, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The binary tree that joins `rows` in a NumPy `tree`: parents, and each node's origin."""
    rows = arrays.row_indices(rows, tree.n_leaves, "row")
    return gaps.induced_tree(tree._ordering, fork_nodes(tree._levels), rows)


def _padded(tree: Tree, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Each new leaf joins everything before it, at a node of value zero."""
    old, zero, one = tree.n_leaves, tree.n_nodes, tree.n_nodes + 1
    parents, origins = induced(tree, np.arange(old))
    joins = np.arange(n + old - 1, 2 * n - 1)
    above = np.append(joins, -1)
    parents = np.where(parents < 0, above[0], parents + n - old)
    ones, zeros = np.full(n - old, one), np.full(n - old, zero)
    return (
        np.concatenate([parents[:old], joins, parents[old:], above[1:]]),
        np.concatenate([origins[:old], ones, origins[old:], zeros]),
    )
