"""A new binary tree from an old one: some of its rows, or more of them."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ultrajax._arguments import arrays
from ultrajax._core.support.traced import binary_tree
from ultrajax._core.tree import Tree
from ultrajax._device.building import gaps as on_device
from ultrajax._device.guards import all_nan_unless
from ultrajax._device.sums import entries
from ultrajax._host import gaps
from ultrajax._host.layout import fork_nodes
from ultrajax._plumbing.indexing import gather, opaque
from ultrajax._plumbing.sharding import on_mesh


def submatrix(tree: Tree, f: Array, rows: Any) -> tuple[Tree, Any]:
    if arrays.is_traced(rows):
        rows = arrays.entry_indices(rows, tree.n_leaves)
    else:
        rows = arrays.row_indices(rows, tree.n_leaves, "row")
    if rows.ndim != 1 or rows.size == 0:
        raise ValueError(f"rows must be a non-empty 1-D array, got shape {rows.shape}")
    return _with_rows(tree, f, rows, len(rows), "submatrix")


def pad(tree: Tree, f: Array, n: int) -> tuple[Tree, Any]:
    rows = np.arange(tree.n_leaves, dtype=np.int32)
    return _with_rows(tree, f, rows, arrays.count(n, "n", tree.n_leaves), "pad")


def induced(tree: Tree, rows: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The binary tree on `rows` of a NumPy `tree`, padded to `n`: parents, and nodes' origins."""
    found = gaps.induced_gaps(tree._ordering, fork_nodes(tree._levels), rows)
    order, keys, origins = _padded(np, tree, n, *found)
    return gaps.parents_from_gaps(order, keys), origins


def _with_rows(tree: Tree, f: Array, rows: Any, n: int, name: str) -> tuple[Tree, Any]:
    if arrays.is_traced((tree, rows)):
        return _traced(n, tree, f, rows)
    parents, origins = induced(arrays.on_host(tree, name), rows, n)
    values = (
        on_mesh(partial(_values, jnp), f) if arrays.is_traced(f) else _values(np, jax.device_get(f))
    )
    return Tree.from_parents(parents), values[origins]


@partial(jax.jit, static_argnums=0)
def _traced(n: int, tree: Tree, f: Array, rows: Array) -> tuple[Tree, Array]:
    def build(tree: Tree, f: Array, rows: Array) -> tuple[Tree, Array]:
        *found, is_valid = entries.induced_gaps(*opaque((tree._levels, tree._ordering, rows)))
        order, keys, origins = _padded(jnp, tree, n, *found)
        f = all_nan_unless(is_valid, gather(_values(jnp, f), origins), f)
        return binary_tree(on_device.parents_from_gaps(order, keys)), f

    return on_mesh(build, tree, f, rows)


def _values(xp: Any, f: Any) -> Any:
    """What an origin points to: `f`, and then the padding's zero and one."""
    return xp.append(f, np.array([0, 1], f.dtype))


def _padded(xp: Any, tree: Tree, n: int, order: Any, keys: Any, origins: Any) -> tuple:
    """Each new leaf joins everything before it, at a node of value zero. `xp` is NumPy or JAX."""
    old, new = len(order), np.arange(len(order), n, dtype=np.int32)
    zeros = np.full_like(new, tree.n_nodes)
    origins = xp.concatenate([origins[:old], zeros + 1, origins[old:], zeros])
    return xp.append(order, new), xp.append(keys, -new), origins
