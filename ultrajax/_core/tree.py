"""`Tree`: a validated topology and its level arrays."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import DictKey

from ultrajax._arguments import arrays
from ultrajax._core.support import sweeping
from ultrajax._core.support.pickles import PICKLE_FORMAT, Immutable, require_format, stored
from ultrajax._device.sums import entries
from ultrajax._host.gaps import Ordering
from ultrajax._host.layout import Layout, Nodes, build_layout, layout_shapes
from ultrajax._host.levels import Levels
from ultrajax._host.pytrees import exportable
from ultrajax._host.topology import checked_parents, edges_from_root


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
        """Returns the tree with these parents, and their numbering. It is built on the host.

        Args:
            parents: `(n_nodes,)` integers. The leaves come first, and the inner nodes follow in any
                order, with any number of children. The root's parent is -1 or itself.

        >>> uj.Tree.from_parents([3, 3, 3, -1])
        Tree(n_leaves=3, n_nodes=4)
        """
        parents = arrays.host_numbers(parents, "parents")
        return arrays.to_device(cls(*build_layout(*checked_parents(parents))))

    @property
    def parents(self) -> Array:
        """`(n_nodes,)`: each node's parent, and -1 for the root."""
        return self._nodes.parents

    @property
    def leaf_order(self) -> Array:
        """`(n,)`: the paper's permutation. Every subtree's leaves are contiguous in it."""
        rank = self._ordering.rank
        if arrays.is_traced(rank) or not isinstance(rank, Array) or not rank.is_fully_addressable:
            return jnp.argsort(rank, axis=-1).astype(np.int32)
        return arrays.to_device(np.argsort(jax.device_get(rank), axis=-1).astype(np.int32))

    @property
    def depth(self) -> Array:
        """`(n_nodes,)` integers: the number of edges from the root to each node.

        >>> print(uj.Tree.from_parents([3, 4, 3, 4, -1]).depth)
        [2 1 2 1 0]
        """
        if not arrays.is_readable(single(self).parents):
            return sweeping.depth(self._indices)
        return arrays.to_device(edges_from_root(jax.device_get(self.parents)))

    @property
    def n_leaves(self) -> int:
        return self._levels.n_leaves

    @property
    def n_nodes(self) -> int:
        return self.parents.shape[-1]

    def subtree_sums(self, x: Any, *, at: Any = None, weights: Any = None, axis: int = 0) -> Array:
        """Sum up the tree: `s(u) = (x at u) + Σ weights(c) s(c)` over the children c.

        Args:
            x: `(n, ...)`, one entry per leaf, or `(m, ...)` with `at`.
            at: `(m,)`, the node at which each entry sits. Inner nodes and repeats are fine.
            weights: `(n_nodes,)` or of the result's shape, and 1 by default. The root's is ignored.
            axis: the axis of `x` over its entries. The result has the nodes there.

        Returns:
            `(n_nodes, ...)`, the paper's s. With no weights, it is the sum at or below each node.
            A NaN reaches only the nodes above it, even through a weight of 0.

        >>> tree = uj.Tree.from_parents([3, 4, 3, 4, -1])
        >>> print(tree.subtree_sums([1, 2, 4]), tree.subtree_sums([1, 2], at=[3, 3]))
        [1. 2. 4. 5. 7.] [0. 0. 0. 3. 3.]
        """
        options = {"at": at, "weights": weights}
        return sweeping.run(sweeping.sum_up, self._indices, x, "x", axis, is_linear=True, **options)

    def path_sums(self, t: Any, *, weights: Any = None, axis: int = 0) -> Array:
        """Returns the paper's p, the sums down the tree: `p(u) = t(u) + weights(u) p(parent of u)`.

        `t` and `p` are `(n_nodes, ...)`. `weights` and `axis` are as in `subtree_sums`. With no
        weights, `p` is the sum from the root to each node.

        >>> print(uj.Tree.from_parents([3, 4, 3, 4, -1]).path_sums([1, 2, 3, 10, 100]))
        [111. 102. 113. 110. 100.]
        """
        options = {"per_node": True, "is_linear": True, "weights": weights}
        return sweeping.run(sweeping.sum_down, self._indices, t, "t", axis, **options)

    def subtree_max(self, x: Any, *, at: Any = None, axis: int = 0) -> Array:
        """Returns the largest entry at or below each node, or -inf, as `(n_nodes, ...)`.

        The arguments are those of `subtree_sums`.
        Entries that tie share the derivative equally. The result is floating, so an integer extreme
        that would round is an error, or NaN if it is traced.

        >>> print(uj.Tree.from_parents([3, 4, 3, 4, -1]).subtree_max([1, 4, 2]))
        [1. 4. 2. 2. 4.]
        """
        return sweeping.extreme(sweeping.max_up, self._indices, x, "x", axis, at=at)

    def subtree_min(self, x: Any, *, at: Any = None, axis: int = 0) -> Array:
        """Returns the smallest entry at or below each node, or +inf, as `subtree_max` does.

        >>> print(uj.Tree.from_parents([3, 4, 3, 4, -1]).subtree_min([1, 4, 2]))
        [1. 4. 2. 1. 1.]
        """
        return sweeping.extreme(sweeping.min_up, self._indices, x, "x", axis, at=at)

    def subtree_logsumexp(self, x: Any, *, at: Any = None, axis: int = 0) -> Array:
        """Returns `log(subtree_sums(exp(x)))`, without overflow or underflow at any node.

        >>> print(uj.Tree.from_parents([3, 4, 3, 4, -1]).subtree_logsumexp([-900, 900, -np.inf]))
        [-900.  900.  -inf -900.  900.]
        """
        return sweeping.run(sweeping.logsumexp_up, self._indices, x, "x", axis, at=at)

    def path_max(self, t: Any, *, axis: int = 0) -> Array:
        """Returns the largest of the `(n_nodes, ...)` values from the root down to each node.

        >>> print(uj.Tree.from_parents([3, 4, 3, 4, -1]).path_max([1, 2, 9, 5, 3]))
        [5. 3. 9. 5. 3.]
        """
        return sweeping.extreme(sweeping.max_down, self._indices, t, "t", axis, per_node=True)

    def path_min(self, t: Any, *, axis: int = 0) -> Array:
        """Returns the smallest of the `(n_nodes, ...)` values from the root down to each node.

        >>> print(uj.Tree.from_parents([3, 4, 3, 4, -1]).path_min([1, 2, 9, 5, 3]))
        [1. 2. 3. 3. 3.]
        """
        return sweeping.extreme(sweeping.min_down, self._indices, t, "t", axis, per_node=True)

    @property
    def _packed_bundles(self) -> Array | None:
        """For `unpacked_bundles`, inside `jit`."""
        minima = self._ordering.minima
        return minima if minima.shape[-1] > 2 * self.n_leaves else None

    @property
    def _indices(self) -> sweeping.Indices:
        return sweeping.Indices(single(self)._levels, self._nodes, self._packed_bundles)

    def common_ancestor(self, i: Any, j: Any) -> Array:
        """Returns the lowest node at or above both nodes `i` and `j`, which broadcast together.

        A negative index counts from the last leaf, as in `A[i, j]`. A traced index out of range
        gives `n_nodes`, which is no node.

        >>> print(uj.Tree.from_parents([3, 4, 3, 4, -1]).common_ancestor(0, jnp.arange(5)))
        [0 4 3 3 4]
        """
        i, j = (arrays.entry_indices(k, single(self).n_leaves, self.n_nodes) for k in (i, j))
        return entries.common_ancestor(self._levels, self._nodes, self._ordering, i, j)

    def __repr__(self) -> str:
        if not hasattr(self.parents, "shape"):  # JAX builds trees of placeholders.
            return "Tree(...)"
        return f"Tree(n_leaves={self.n_leaves}, n_nodes={self.n_nodes})"

    def __reduce__(self) -> tuple[Any, ...]:
        parents = stored(self.parents)
        if is_blank(parents):
            return from_stored, (parents, self.n_leaves)
        return _restore_tree, (PICKLE_FORMAT, parents)

    def tree_flatten(self) -> tuple[Layout, tuple[()]]:
        return (self._levels, self._nodes, self._ordering), ()

    def tree_flatten_with_keys(self) -> tuple[Any, tuple[()]]:
        # No path is one of the first layout's, so not even a partial restore can mix the two.
        keys = map(DictKey, ("levels", "nodes", "ordering"))
        return [*zip(keys, self.tree_flatten()[0])], ()

    @classmethod
    def tree_unflatten(cls, _: Any, children: Layout) -> "Tree":
        return cls(*children)


def single(tree: Tree) -> Tree:
    """Return `tree`, after checking that it is one `Tree` and not a stack of them."""
    if not isinstance(tree, Tree):
        kind = type(tree).__name__
        owner = {"Hierarchy": "H", "Ultrametric": "A", "Classes": "classes"}.get(kind)
        remedy = f"pass {owner}.tree" if owner else "build one with Tree.from_parents"
        raise TypeError(f"tree must be a Tree, got {kind}; {remedy}")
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
    if is_blank(parents):
        *stack, n_nodes = parents.shape
        like = Tree(*layout_shapes(n_leaves or (n_nodes + 1) // 2, n_nodes))
        return jax.tree.map(lambda array: np.zeros((*stack, *array.shape), parents.dtype), like)
    if parents.ndim == 1:
        return Tree.from_parents(parents)
    return arrays.to_device(jax.tree.map(lambda *each: np.stack(each), *map(from_stored, parents)))


def is_blank(parents: Any) -> bool:
    """Gradients and optimiser states hold zeros in place of a tree."""
    if not isinstance(parents, np.ndarray) or not parents.ndim:
        return False
    return parents.dtype == jax.dtypes.float0 or not parents.any()
