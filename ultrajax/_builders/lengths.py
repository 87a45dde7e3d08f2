"""An operator from branch lengths, on the device."""

from typing import Any

import jax
from jax import Array

from ultrajax._core.arrays import working_dtype
from ultrajax._core.operator import Ultrametric, node_values
from ultrajax._core.tree import Tree
from ultrajax._device import nodes
from ultrajax._plumbing.sharding import on_mesh


def from_branch_lengths(tree: Tree, lengths: Any) -> Ultrametric:
    """The operator whose `f` sums `lengths` from the root. It runs under `jit` and `grad`.

    Args:
        tree: a `Tree`.
        lengths: `(n_nodes,)`, the branch above each node; at the root, `f(root)`.
            If none is negative, a zero stays exactly zero in `A.branch_lengths`.

    >>> print(uj.from_branch_lengths(uj.Tree.from_parents([2, 2, -1]), [1, 2, 10]).to_dense())
    [[11. 10.]
     [10. 12.]]
    """
    return Ultrametric(tree, _depths(tree, node_values(tree, lengths, "lengths")))


@jax.jit
def _depths(tree: Tree, lengths: Array) -> Array:
    wide = lengths.astype(working_dtype(lengths.dtype))
    return on_mesh(nodes.depths, tree._levels, tree._nodes, wide).astype(lengths.dtype)
