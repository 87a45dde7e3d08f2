"""`Tree`: a validated topology and its level arrays."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import DictKey

from ultrajax._arguments.arrays import (
    apply_linear,
    entry_indices,
    host_numbers,
    is_traced,
    operand,
    promoted,
    require_length,
    to_device,
)
from ultrajax._core.support.pickles import PICKLE_FORMAT, Immutable, require_format, stored
from ultrajax._device.sums import entries, nodes
from ultrajax._host.gaps import Ordering
from ultrajax._host.layout import Layout, Nodes, build_layout, layout_shapes
from ultrajax._host.levels import Levels
from ultrajax._host.pytrees import exportable
from ultrajax._host.topology import checked_parents


@exportable
@jax.tree_util.register_pytree_with_keys_class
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
    _nodes: Nodes
    _ordering: Ordering

    @classmethod
    def from_parents(cls, parents: Any) -> "Tree":
        """Build a tree on the host from each node's parent, keeping the numbering.

        Args:
            parents: `(n_nodes,)` integers. The leaves come first, and the inner nodes
                follow in any order, with any number of children. The root's parent is
                -1 or itself.
        """
        return to_device(cls(*build_layout(*checked_parents(host_numbers(parents, "parents")))))

    @property
    def parents(self) -> Array:
        """`(n_nodes,)`: each node's parent, and -1 for the root."""
        return self._nodes.parents

    @property
    def leaf_order(self) -> Array:
        """`(n,)`: the paper's permutation. Every subtree's leaves are contiguous in it."""
        rank = self._ordering.rank
        if is_traced(rank) or not isinstance(rank, Array) or not rank.is_fully_addressable:
            return jnp.argsort(rank, axis=-1).astype(np.int32)
        return to_device(np.argsort(np.asarray(rank), axis=-1).astype(np.int32))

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

    def common_ancestor(self, i: Any, j: Any) -> Array:
        """The node at which rows `i` and `j` meet, with the index rules of `A[i, j]`.

        A traced index out of range gives `n_nodes`, which is no node.

        >>> print(uj.Tree.from_parents([3, 4, 3, 4, -1]).common_ancestor(0, jnp.arange(3)))
        [0 4 3]
        """
        i, j = (entry_indices(index, single(self).n_leaves) for index in (i, j))
        return entries.common_ancestor(self._levels, self._ordering, self.n_nodes, i, j)

    def __repr__(self) -> str:
        if not hasattr(self.parents, "shape"):  # JAX builds trees of placeholders.
            return "Tree(...)"
        return f"Tree(n_leaves={self.n_leaves}, n_nodes={self.n_nodes})"

    def __reduce__(self) -> tuple[Any, ...]:
        parents = stored(self.parents)
        if _is_blank(parents):
            return from_stored, (parents, self.n_leaves)
        return _restore_tree, (PICKLE_FORMAT, parents)

    def tree_flatten(self) -> tuple[Layout, tuple[()]]:
        return (self._levels, self._nodes, self._ordering), ()

    def tree_flatten_with_keys(self) -> tuple[Any, tuple[()]]:
        # No path is one of the first layout's, so not even a partial restore can mix the two.
        return [*zip(map(DictKey, ("levels", "nodes", "ordering")), self.tree_flatten()[0])], ()

    @classmethod
    def tree_unflatten(cls, _: Any, children: Layout) -> "Tree":
        return cls(*children)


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


def _restore_tree(version: int, parents: Any) -> Tree:
    """Pickles refer to this function by name."""
    require_format(version)
    return from_stored(parents)


def from_stored(parents: Any, n_leaves: int | None = None) -> Tree:
    """A tree, a stack, or what a transform has left of one. Pickles refer to this by name."""
    if not getattr(parents, "ndim", 0):  # A filter or a mask has replaced every array.
        return jax.tree.map(lambda _: parents, Tree(*layout_shapes(1, 1)))
    if _is_blank(parents):
        *stack, n_nodes = parents.shape
        like = Tree(*layout_shapes(n_leaves or (n_nodes + 1) // 2, n_nodes))
        return jax.tree.map(lambda array: np.zeros((*stack, *array.shape), parents.dtype), like)
    if parents.ndim == 1:
        return Tree.from_parents(parents)
    return to_device(jax.tree.map(lambda *arrays: np.stack(arrays), *map(from_stored, parents)))


def _is_blank(parents: Any) -> bool:
    """Gradients and optimiser states hold zeros in place of a tree."""
    if not isinstance(parents, np.ndarray) or not parents.ndim:
        return False
    return parents.dtype == jax.dtypes.float0 or not parents.any()


@jax.jit
def _subtree_sums(levels: Levels, tree_nodes: Nodes, x: Array) -> Array:
    return apply_linear(nodes.subtree_sums, (levels, tree_nodes), x, promoted(x))


@jax.jit
def _path_sums(levels: Levels, tree_nodes: Nodes, t: Array) -> Array:
    return apply_linear(nodes.path_sums, (levels, tree_nodes), t, promoted(t))
