"""Open a checkpoint that holds index arrays of an earlier layout.

Restore into `old_layout(template, layout)`, and pass the result to `upgrade`. Each tree is then
built anew from its `parents`.
"""

from collections import namedtuple
from dataclasses import make_dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from ultrajax._arguments.arrays import is_traced
from ultrajax._classifier import seals
from ultrajax._classifier.classes import Classes
from ultrajax._classifier.labels import Labels
from ultrajax._core.factor import Factor, _restore_factor
from ultrajax._core.support.pickles import stored
from ultrajax._core.tree import Tree, from_stored

__all__ = ["old_layout", "upgrade"]


def old_layout(template: Any, layout: int = 1) -> Any:
    """Returns the pytree `template`, with each tree and factor in the shape that was saved.

    `layout` is 1, 2 or 3, and docs/storage.md shows how to tell which from the error of a plain
    restore. Layout 3 differs from today's in `Classes` alone. A program that was exported with
    layout 2 or 3 takes the result as its argument.

    >>> from ultrajax.checkpoints import old_layout
    >>> template = {"A": uj.from_dense([[3, 1], [1, 3]])}
    >>> len(jax.tree.leaves(old_layout(template, 1))) < len(jax.tree.leaves(template))
    True
    """
    if layout not in (1, 2, 3):
        raise ValueError(f"layout must be 1, 2 or 3, got {layout!r}; today's is 4")
    template = jax.tree.map(_without_seal, template, is_leaf=lambda node: isinstance(node, Classes))
    if layout == 3:
        return template
    if layout == 2:
        return jax.tree.map(_without_bundles, template, is_leaf=lambda node: isinstance(node, Tree))

    def convert(node: Any) -> Any:
        if isinstance(node, Tree):
            return _old_tree(node)
        return _old_factor(node) if isinstance(node, Factor) else node

    return jax.tree.map(convert, template, is_leaf=lambda node: isinstance(node, Tree | Factor))


def upgrade(restored: Any) -> Any:
    """Returns what was restored into `old_layout`, with each tree built anew from its `parents`.

    Each array stays on its devices. A `Classes` whose parents are not those of its names raises.

    >>> from ultrajax.checkpoints import old_layout, upgrade
    >>> restored = old_layout(uj.from_dense([[3, 1], [1, 3]]), 2)  # As if from a checkpoint.
    >>> print(upgrade(restored) @ [1, 1])
    [4. 4.]
    """

    def convert(node: Any) -> Any:
        if isinstance(node, Classes):
            return _with_seal(node)
        if isinstance(node, _Factor):
            return _placed_as(node._f, _restore_factor(_rebuilt(node._tree), stored(node._f)))
        if isinstance(node, _Tree):
            return _placed_as(node._nodes.parent, _rebuilt(node))
        # Its index arrays may be anything: a lenient restore pads them to the template's shapes.
        if isinstance(node, Tree) and _holds_parents(node):
            return _placed_as(node.parents, from_stored(stored(node.parents), node.n_leaves), node)
        return node

    kinds = Classes, Tree, _Tree, _Factor
    return jax.tree.map(convert, restored, is_leaf=lambda node: isinstance(node, kinds))


def _rebuilt(old: Any) -> Tree:
    return from_stored(stored(old._nodes.parent), *np.shape(old._ordering.rank)[-1:])


def _placed_as(parents: Any, new: Any, old: Any = None) -> Any:
    """Each array of `new` on the devices of its counterpart in `old`, or else of `parents`."""
    former = dict(jax.tree.leaves_with_path(old))

    def placed(path: Any, array: Any) -> Any:
        like = former.get(path, parents)
        if not (isinstance(like, jax.Array) and like.committed and hasattr(array, "shape")):
            return array
        sharding = like.sharding
        if isinstance(sharding, NamedSharding) and like.shape != array.shape:
            # Only the axes of a stack are common to both.
            sharding = sharding.update(spec=PartitionSpec(*sharding.spec[: like.ndim - 1]))
        return jax.device_put(array, sharding)

    return jax.tree.map_with_path(placed, new)


def _without_seal(node: Any) -> Any:
    if not (isinstance(node, Classes) and seals.has_seal(node._labels.digest)):
        return node
    H = node._labels.hierarchy
    labels = Labels(seals.unsealed_digest(H, ascii(H.names)), H)
    return Classes.tree_unflatten(labels, (node._tree, node._paths))


def _with_seal(classes: Classes) -> Classes:
    """As its pickle would load, which checks it first."""
    parents = classes._tree.parents
    if is_traced(parents) or isinstance(parents, jax.ShapeDtypeStruct):
        return classes
    restore, arguments = classes.__reduce__()
    return _placed_as(parents, restore(*arguments), classes)


def _without_bundles(node: Any) -> Any:
    if not (isinstance(node, Tree) and np.ndim(node.parents)):
        return node
    minima, size = node._ordering.minima, 2 * node.n_leaves
    is_abstract = isinstance(minima, jax.ShapeDtypeStruct)
    minima = minima.update(shape=(*minima.shape[:-1], size)) if is_abstract else minima[..., :size]
    return replace(node, _ordering=replace(node._ordering, minima=minima))


def _holds_parents(tree: Tree) -> bool:
    """What a filter has left of a tree has no arrays, and so fits every layout."""
    is_array = isinstance(tree.parents, np.ndarray | jax.Array)
    return is_array and tree.parents.ndim > 0 and not is_traced(tree.parents)


# A checkpoint knows these by the names of their fields, or by their order.
def _record(name: str, fields: str) -> Any:
    return jax.tree_util.register_dataclass(make_dataclass(name, fields.split(), eq=False))


_Levels = _record("Levels", "leaf_parent fork_parent ancestor child node pairs")
_Nodes = _record("Nodes", "parent point preorder")
_Ordering = _record("Ordering", "leaves rank minima")
_Tree = _record("Tree", "_levels _nodes _ordering")
_Factor = _record("Factor", "_tree _f _elimination")
_Elimination = namedtuple("_Elimination", "first second weights one_signed drift")
_Multipliers = namedtuple("_Multipliers", "edge ancestor child")


def _old_tree(tree: Tree) -> Any:
    n, n_nodes = (tree.n_leaves, tree.n_nodes) if np.ndim(tree.parents) else (1, 1)
    shapes = [n], [_n_slots(n)], [n_nodes], [2, n], [2 * n]
    leaves, slots, nodes, pairs, minima = (_zeros(tree.parents, *shape) for shape in shapes)
    levels = _Levels(leaves, slots, slots, slots, slots, pairs)
    return _Tree(levels, _Nodes(nodes, nodes, nodes), _Ordering(leaves, leaves, minima))


def _old_factor(factor: Factor) -> Any:
    now = factor._elimination
    n = np.shape(now.pivots)[-1] // 2 if np.ndim(now.pivots) else 1
    shapes = (n,), (_n_slots(n),), (n + _n_slots(n),), ()
    leaves, slots, points, drift = (_zeros(now.pivots, *shape) for shape in shapes)
    weights = _Multipliers(points, slots, slots)
    elimination = _Elimination(leaves, leaves, weights, now.one_signed, drift)
    return _Factor(_old_tree(factor._tree), factor._f, elimination)


def _zeros(like: Any, *shape: int) -> Any:
    """`like` with its last axis replaced. What a filter left in its place stays."""
    if not np.ndim(like):
        return like
    zeros = np.zeros((*like.shape[:-1], *shape), like.dtype)
    return zeros if isinstance(like, np.ndarray) else jnp.asarray(zeros)


def _n_slots(n_leaves: int) -> int:
    """That layout padded its levels to one or two widths, which it chose like this."""
    allowance = max(n_leaves // 6, min(n_leaves, 1024))
    n_slots, left = 1, n_leaves - 1
    while left:
        for divisor in 2, 4, 8, 16:
            width, rest, removals = max(left // divisor, 1), left, []
            while rest:
                removals.append(min(width, (rest + 1) // 2))
                rest -= removals[-1]
            if len(removals) * width - left <= allowance:
                break
        else:
            removals = removals[: removals.count(width)]
        n_slots, left = n_slots + len(removals) * width, left - sum(removals)
    return n_slots
