"""`Tree`: a validated topology and its level arrays."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from ultrajax._arrays import (
    apply_linear,
    host_numbers,
    on_host,
    operand,
    promoted,
    require_length,
    to_device,
)
from ultrajax._device import nodes
from ultrajax._host.gaps import Ordering, build_ordering
from ultrajax._host.levels import Levels, build_levels
from ultrajax._host.topology import checked_parents
from ultrajax._host.walk import walk_tree

PICKLE_FORMAT = 1


class Immutable:
    """Copying returns the object itself, and does not go through its pickle."""

    def __copy__(self) -> Any:
        return self

    def __deepcopy__(self, memo: Any) -> Any:
        return self


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Tree(Immutable):
    """A rooted tree whose nodes `0..n-1` are its leaves. Build one with `from_parents`.

    It is a pytree of integer arrays whose shapes depend only on the numbers of leaves
    and nodes, so trees of one size share compiled code and can be stacked.

    >>> tree = uj.Tree.from_parents([3, 4, 3, 4, -1])
    >>> tree
    Tree(n_leaves=3, n_nodes=5)
    >>> print(tree.leaf_order)
    [0 2 1]
    """

    _levels: Levels
    _nodes: nodes.Nodes
    _ordering: Ordering

    @classmethod
    def from_parents(cls, parents: Any) -> "Tree":
        """Build a tree on the host from each node's parent, keeping the numbering.

        Args:
            parents: `(n_nodes,)` integers. The leaves come first, and the inner nodes
                follow in any order, with any number of children. The root's parent is
                -1 or itself.
        """
        checked, n_leaves = checked_parents(host_numbers(parents, "parents"))
        walk = walk_tree(checked, n_leaves)
        levels, points = build_levels(walk)
        return to_device(
            cls(levels, nodes.Nodes(checked, points, walk.nodes), build_ordering(walk))
        )

    @property
    def parents(self) -> Array:
        """`(n_nodes,)`: each node's parent, and -1 for the root."""
        return self._nodes.parent

    @property
    def leaf_order(self) -> Array:
        """`(n,)`: the paper's permutation. Every subtree's leaves are contiguous in it."""
        return self._ordering.leaves

    @property
    def n_leaves(self) -> int:
        return self._levels.n_leaves

    @property
    def n_nodes(self) -> int:
        return self.parents.shape[-1]

    def subtree_sums(self, x: Any) -> Array:
        """`(n, ...) -> (n_nodes, ...)`: the sum of `x` over each node's leaves, the paper's s.

        >>> print(uj.Tree.from_parents([3, 4, 3, 4, -1]).subtree_sums([1, 2, 4]))
        [1. 2. 4. 5. 7.]
        """
        x = operand(x, "x")
        require_length(x, 0, single(self).n_leaves, "x")
        return _subtree_sums(self._levels, self._nodes, x)

    def path_sums(self, t: Any) -> Array:
        """`(n_nodes, ...) -> (n_nodes, ...)`: the sum of `t` from the root to each node, the
        node included. The paper's p.

        >>> print(uj.Tree.from_parents([3, 4, 3, 4, -1]).path_sums([1, 2, 3, 10, 100]))
        [111. 102. 113. 110. 100.]
        """
        t = operand(t, "t")
        require_length(t, 0, single(self).n_nodes, "t", unit="node")
        return _path_sums(self._levels, self._nodes, t)

    def __repr__(self) -> str:
        if not hasattr(self.parents, "shape"):  # JAX builds trees of placeholders.
            return "Tree(...)"
        return f"Tree(n_leaves={self.n_leaves}, n_nodes={self.n_nodes})"

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore_tree, (PICKLE_FORMAT, on_host(self.parents, "pickle"))


def single(tree: Tree) -> Tree:
    """Return `tree`, after checking that it is one `Tree` and not a stack of them."""
    if not isinstance(tree, Tree):
        raise TypeError(
            f"tree must be a Tree, got {type(tree).__name__}; build one with Tree.from_parents"
        )
    if tree.parents.ndim != 1:
        raise ValueError(
            f"this is a stack of {tree.parents.shape[:-1]} trees; map over it with jax.vmap"
        )
    return tree


def _restore_tree(version: int, parents: np.ndarray) -> Tree:
    """Pickles refer to this function by module and name, so neither may change."""
    if version != PICKLE_FORMAT:
        raise ValueError(
            f"this pickle has format {version}, and this ultrajax reads format {PICKLE_FORMAT}; "
            "upgrade ultrajax"
        )
    if parents.ndim == 1:
        return Tree.from_parents(parents)
    trees = [_restore_tree(version, row) for row in parents]
    return to_device(jax.tree.map(lambda *arrays: np.stack(arrays), *trees))


@jax.jit
def _subtree_sums(levels: Levels, tree_nodes: nodes.Nodes, x: Array) -> Array:
    return apply_linear(nodes.subtree_sums, (levels, tree_nodes), x, promoted(x))


@jax.jit
def _path_sums(levels: Levels, tree_nodes: nodes.Nodes, t: Array) -> Array:
    return apply_linear(nodes.path_sums, (levels, tree_nodes), t, promoted(t))
