"""An operator from branch lengths, on the device."""

from typing import Any

import jax
import numpy as np
from jax import Array

from ultrajax._arguments.advice import warn_of_lost_branches
from ultrajax._arguments.arrays import is_readable, working_dtype
from ultrajax._core.operator import Ultrametric, node_values
from ultrajax._core.tree import Tree
from ultrajax._device.sums import folds
from ultrajax._plumbing.sharding import on_mesh


def from_branch_lengths(tree: Tree, lengths: Any) -> Ultrametric:
    """Returns the operator whose `f` sums `lengths` from the root. It runs under `jit` and `grad`.

    Args:
        tree: a `Tree`.
        lengths: `(n_nodes,)`, the branch above each node; at the root, `f(root)`.
            If none is negative, a zero stays exactly zero in `A.branch_lengths`.

    >>> print(uj.from_branch_lengths(uj.Tree.from_parents([2, 2, -1]), [1, 2, 10]).to_dense())
    [[11. 10.]
     [10. 12.]]
    """
    lengths = node_values(tree, lengths, "lengths")
    A = Ultrametric(tree, _depths(tree, lengths))
    if A.dtype != np.float64 and is_readable((tree.parents, A.f)):
        parents, exact, f = jax.device_get((tree.parents, lengths, A.f))
        warn_of_lost_branches(parents, tree.n_leaves, exact, f)
    return A


@jax.jit
def _depths(tree: Tree, lengths: Array) -> Array:
    wide = lengths.astype(working_dtype(lengths.dtype))
    sums = on_mesh(lambda tree, wide: folds.depths(tree._indices.branches, wide), tree, wide)
    return sums.astype(lengths.dtype)
