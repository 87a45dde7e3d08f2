"""Sums, maxima and log-sums at every node: the leaves enter their parents, and `inner.py` sweeps.

With m the subtree's maximum, held constant, a log-sum is m + log s, where s is a sweep up with the
weights exp(m(child) - m(parent)). A maximum's derivative is that sweep with weights of 0 and 1.

Arrays have the nodes first. Entry i of an `x` sits at the node `at[i]`, or at leaf i for `None`.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ultrajax._device.sums import inner, segments
from ultrajax._device.sums.inner import InnerTree
from ultrajax._host.bundles import Bundles
from ultrajax._host.layout import Nodes, unpacked_bundles
from ultrajax._host.levels import NONE, Levels
from ultrajax._plumbing.bilinear import along_axis
from ultrajax._plumbing.indexing import MAXIMUM, SUM, Fold, opaque, scaled
from ultrajax._plumbing.settling import settled


class Split(NamedTuple):
    """Values at the leaves and at the inner nodes. `None` stands for a fold's neutral value."""

    leaves: Any
    inner: Any

    def joined(self) -> Array:
        return jnp.concatenate(self)


def each(function: Any, *values: Any) -> Split:
    return Split(*map(function, *values))


class Branches(NamedTuple):
    """A tree as its inner nodes, and the `(n,)` inner node above each leaf."""

    inner: InnerTree
    leaf_parent: Array
    bundles: Bundles | None

    @classmethod
    def of(cls, levels: Levels, nodes: Nodes, packed: Array | None) -> "Branches":
        n, nodes = levels.n_leaves, opaque(nodes)
        parent = jnp.where(nodes.parents < 0, NONE, nodes.parents - n)
        if bundles := unpacked_bundles(opaque(packed), n, len(parent)):
            tree = InnerTree(parent[n:], nodes.order, bundles.levels, bundles.point, None)
        else:
            tree = InnerTree(parent[n:], nodes.order, opaque(levels), nodes.point, nodes.point)
        return cls(tree, parent[:n], bundles)

    @property
    def n_inner(self) -> int:
        return len(self.inner.parent)

    @property
    def parents(self) -> Array:
        """`(n_nodes,)`, as the caller numbers them."""
        above = jnp.concatenate([self.leaf_parent, self.inner.parent])
        return jnp.where(above == NONE, -1, above + len(self.leaf_parent))

    @property
    def root(self) -> Array | int:
        return len(self.leaf_parent) + self.inner.order[0] if self.n_inner else 0

    def split(self, values: Array | None) -> Split:
        n = len(self.leaf_parent)
        return Split(None, None) if values is None else Split(*jnp.split(values, [n]))

    def placed(self, fold: Fold, x: Array, at: Array | None) -> Split:
        """What each node holds of `x` itself."""
        if at is None:
            return Split(x, None)
        return self.split(segments.reduce(fold, x, at, len(self.leaf_parent) + self.n_inner))

    def into_parents(self, fold: Fold, leaves: Array) -> Array:
        """`(n, ...) -> (n_inner, ...)`."""
        if not self.n_inner:
            return leaves[:0]
        if self.bundles is None:
            return segments.reduce(fold, leaves, self.leaf_parent, self.n_inner)
        return segments.through_bundles(fold, leaves, self.leaf_parent, self.bundles)

    def above_leaves(self, values: Array) -> Array:
        """`(n_inner, ...) -> (n, ...)`, the transpose of `into_parents`."""
        if not self.n_inner:
            return jnp.zeros_like(values, shape=(1, *values.shape[1:]))
        if self.bundles is None:
            return segments.take(values, self.leaf_parent)
        return segments.take_through_bundles(values, self.leaf_parent, self.bundles)

    def above(self, values: Array) -> Split:
        """Each node's parent's entry of the `(n_inner, ...)` values, and zero for the root."""
        return Split(self.above_leaves(values), segments.take(values, self.inner.parent))

    def over_children(self, fold: Fold, values: Split) -> Array:
        """`(n_inner, ...)`."""
        of_inner = segments.reduce(fold, values.inner, self.inner.parent, self.n_inner)
        return fold.pair(self.into_parents(fold, values.leaves), of_inner)


_UNWEIGHTED = Split(None, None)


def up(tree: Branches, own: Split, weights: Split = _UNWEIGHTED, fold: Fold = SUM) -> Split:
    """s(u) = own(u) + Σ weights(c) s(c) over the children c."""
    values = tree.into_parents(fold, scaled(weights.leaves, own.leaves))
    values = values if own.inner is None else fold.pair(values, own.inner)
    return Split(own.leaves, inner.sweep(tree.inner, values, weights.inner, up=True, fold=fold))


def down(tree: Branches, own: Split, weights: Split = _UNWEIGHTED, fold: Fold = SUM) -> Split:
    """p(u) = own(u) + weights(u) p(parent of u)."""
    if not tree.n_inner:
        return own
    p = inner.sweep(tree.inner, own.inner, weights.inner, up=False, fold=fold)
    return Split(fold.pair(own.leaves, scaled(weights.leaves, tree.above_leaves(p))), p)


def node_subtree_sums(
    tree: Branches, x: Array, *, at: Array | None = None, weights: Array | None = None
) -> Array:
    return up(tree, tree.placed(SUM, x, at), tree.split(weights)).joined()


def node_path_sums(tree: Branches, t: Array, *, weights: Array | None = None) -> Array:
    return down(tree, tree.split(t), tree.split(weights)).joined()


def node_path_sums_along(tree: Branches, t: Array, axis: int) -> Array:
    """Unweighted, along any axis. The leaves of a batch of rows are never transposed."""
    return along_axis(_down_along, tree, (), t, axis, in_parts=False, transposed=_up_along)


def depths(tree: Branches, lengths: Array) -> Array:
    """The path sums of `(n_nodes,)` lengths, with zero branches kept zero and none negative.

    A node and its parent may be summed in different orders, so rounding could turn a
    singular covariance into a regular or an indefinite one. A running maximum undoes that.
    """
    sums = node_path_sums(tree, lengths)
    rounded = lax.stop_gradient(sums)
    ordered = down(tree, tree.split(jnp.where(lengths > 0, rounded, 0)), fold=MAXIMUM).joined()
    return sums + jnp.where(jnp.all(lengths >= 0), ordered - rounded, 0)


def _down_along(tree: Branches, _: Any, t: Array, axis: int) -> Array:
    if axis == 0:
        return node_path_sums(tree, t)
    p = inner.sweep(tree.inner, tree.split(jnp.moveaxis(t, axis, 0)).inner, up=False)
    p = jnp.concatenate([p, jnp.zeros_like(p, shape=(1, *p.shape[1:]))])  # The root reads this.
    parents = jnp.concatenate([tree.leaf_parent, tree.inner.parent])
    return t + segments.from_bundles(p, settled(parents, cpu_only=True), axis)


def _up_along(tree: Branches, _: Any, x: Array, axis: int) -> Array:
    return jnp.moveaxis(up(tree, tree.split(jnp.moveaxis(x, axis, 0))).joined(), 0, axis)


def _subtree_max(tree: Branches, at: Array | None, x: Array) -> Split:
    return up(tree, tree.placed(MAXIMUM, lax.stop_gradient(x), at), fold=MAXIMUM)


@jax.custom_jvp
def subtree_max(tree: Branches, at: Array | None, x: Array) -> Array:
    return _subtree_max(tree, at, x).joined()


@subtree_max.defjvp
def _subtree_max_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (tree, at, x), dx = primals, tangents[-1]
    fixed = lax.stop_gradient(top := subtree_max(*primals))
    attains = jnp.ones_like(x, bool) if at is None else x == segments.take(fixed, at)
    sweep = partial(node_subtree_sums, tree, at=at, weights=_equals_parent(tree, fixed))
    return top, _mean_of_ties(sweep, attains, dx)


@jax.custom_jvp
def path_max(tree: Branches, t: Array) -> Array:
    return down(tree, tree.split(t), fold=MAXIMUM).joined()


@path_max.defjvp
def _path_max_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (tree, t), dt = primals, tangents[-1]
    fixed = lax.stop_gradient(top := path_max(*primals))
    sweep = partial(node_path_sums, tree, weights=_equals_parent(tree, fixed))
    return top, _mean_of_ties(sweep, t == fixed, dt)


def _equals_parent(tree: Branches, values: Array) -> Array:
    return (values == tree.above(tree.split(values).inner).joined()).astype(values.dtype)


def _mean_of_ties(sweep: Any, attains: Array, changes: Array) -> Array:
    """A maximum moves by the mean change of the entries that attain it."""
    n_ties = sweep(attains.astype(changes.dtype))
    return sweep(jnp.where(attains, changes, 0)) / jnp.maximum(n_ties, 1)


def subtree_logsumexp(tree: Branches, at: Array | None, x: Array) -> Split:
    """m + log s, where m is the subtree's maximum, held constant.

    s is an up-sweep with the weights exp(m(child) - m(parent)), so it lies between 1 and the
    number of entries.
    """
    if at is None and not tree.n_inner:
        return Split(x, x[:0])
    if at is None:
        return Split(x, jnp.add(*log_sum_parts(tree, x)))
    m = _subtree_max(tree, at, x)
    m_above = tree.above(m.inner) if tree.n_inner else m
    own = tree.placed(SUM, _exp_below(x, segments.take(m.joined(), at)), at)
    return each(lambda m, s: m + _log(s), m, up(tree, own, each(_exp_below, m, m_above)))


def log_sum_parts(tree: Branches, x: Array) -> tuple[Array, Array]:
    """That m and log s at the inner nodes, for one entry at each leaf."""
    m = _subtree_max(tree, None, x).inner
    sources, weights = each(_exp_below, Split(x, m), tree.above(m))
    return m, _log(up(tree, Split(sources, None), Split(None, weights)).inner)


def _exp_below(x: Array, top: Array) -> Array:
    """exp(x - top). Where `top` is not finite it is the answer by itself, and this is zero."""
    is_finite = jnp.isfinite(top)
    return jnp.exp(jnp.where(is_finite, x - jnp.where(is_finite, top, 0), -jnp.inf))


def _log(s: Array) -> Array:
    return jnp.log(jnp.where(s > 0, s, 1))
