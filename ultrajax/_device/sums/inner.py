"""The two sweeps over the caller's inner nodes, with any fold or with a weight on each edge.

up:    s(u) = v(u) + Σ w(c) s(c) over the inner children c
down:  p(u) = v(u) + w(u) p(parent of u)
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ultrajax._device.sums import segments, sweeps
from ultrajax._host.levels import NONE, Levels
from ultrajax._plumbing import indexing
from ultrajax._plumbing.drift import nodes_with_safety
from ultrajax._plumbing.forms import Float32Safety, Step
from ultrajax._plumbing.indexing import PRODUCT, SUM, Fold, align, gather, gather_or, scaled, set_at
from ultrajax._plumbing.kernels import Kernel
from ultrajax._plumbing.runs import running_totals, weighted_totals
from ultrajax._plumbing.schedules import Schedule
from ultrajax._plumbing.walks import read, walk


class InnerTree(NamedTuple):
    """The inner nodes, counted from 0.

    Attributes:
        parent: `(n_inner,)`, with `NONE` at the root.
        order: `(n_inner,)`, each node after its parent. With runs, it must be a pre-order.
        levels, point: a binary tree, and each node's point in it.
        run: `point` again if one-child nodes may share a point, and otherwise `None`.
    """

    parent: Array
    order: Array
    levels: Levels
    point: Array
    run: Array | None


def sweep(
    tree: InnerTree, values: Array, weights: Array | None = None, *, up: bool, fold: Fold = SUM
) -> Array:
    """`(n_inner, ...)` twice. Only a sum takes weights or has derivatives."""
    if len(values) < 2:
        return values
    by = [] if weights is None else [align(weights, values)]
    if fold is not SUM:
        return _selections(tree, values, up=up, fold=fold)[0]
    return _sums(nodes_with_safety(tree), *by, values, up=up, fold=fold)[0]


def _walk(tree: InnerTree, *arrays: Array, up: bool, fold: Fold) -> Sequence[Array]:
    *weights, values = arrays

    def across(u: Array, value: Array) -> Array:
        return read(weights[0], u) * value if weights else value

    def step_up(k: Array, s: Array) -> tuple[Array, Array]:
        parent = read(tree.parent, u := read(tree.order, k))
        return parent, fold.pair(read(s, parent), across(u, read(s, u)))

    def step_down(k: Array, p: Array) -> tuple[Array, Array]:
        parent = read(tree.parent, u := read(tree.order, k))
        return u, fold.pair(read(p, u), across(u, read(p, parent)))

    downward = range(1, len(values))  # Every node but the root.
    return [walk(downward[::-1], step_up, values) if up else walk(downward, step_down, values)]


def _contracted(
    schedule: Schedule, tree: InnerTree, *arrays: Array, up: bool, fold: Fold
) -> Sequence[Array]:
    """Each run of one-child nodes acts as one edge of the binary tree.

    So sweep the runs by themselves, then the forks, and then the runs with what enters them.
    """
    (*given, values), levels, n = arrays, tree.levels, tree.levels.n_leaves
    w = jnp.where(align(tree.parent == NONE, given[0]), 1, given[0]) if given else None
    runs = _Runs.of(tree)
    below_run = jnp.where(tree.point >= n, tree.point - n, NONE)
    above_run = gather(indexing.parent_slots(levels), tree.point)
    own_slot = jnp.where(runs.is_lowest, below_run, NONE)
    slot_above = jnp.where(runs.is_highest, above_run, NONE)

    on_ancestor = on_child = None
    if w is not None:
        of_runs = PRODUCT.segments(runs.swept(w, None, False, PRODUCT), own_slot, n)
        on_ancestor, on_child = sweeps.link_products(schedule, levels, of_runs)

    alone = runs.swept(values, w, up, fold)
    sent, slots = (scaled(w, alone), slot_above) if up else (alone, own_slot)
    sources = fold.segments(sent, slots, n)
    forks = sweeps.among_forks(schedule, levels, sources, up, fold, (on_ancestor, on_child))
    if w is None:  # What enters a run reaches all of it unchanged.
        return [fold.pair(alone, gather_or(fold.neutral, forks, below_run if up else above_run))]
    if up:
        entering = gather_or(0, forks, own_slot)
    else:
        entering = scaled(w, gather(forks, slot_above))
        entering = jnp.where(align(slot_above == NONE, entering), 0, entering)
    return [runs.swept(values + entering, w, up, fold)]


class _Runs(NamedTuple):
    tree: InnerTree
    is_highest: Array
    is_lowest: Array

    @classmethod
    def of(cls, tree: InnerTree) -> "_Runs":
        everywhere = jnp.ones_like(tree.parent, bool)
        if tree.run is None:
            return cls(tree, everywhere, everywhere)
        is_highest = gather_or(-1, tree.run, tree.parent) != tree.run
        continued = jnp.where(is_highest, NONE, tree.parent)
        return cls(tree, is_highest, set_at(everywhere, continued, jnp.asarray(False)))

    def swept(self, values: Array, w: Array | None, up: bool, fold: Fold) -> Array:
        """The sweep within each run, which is contiguous in pre-order."""
        if self.tree.run is None:
            return values
        order = self.tree.order[::-1] if up else self.tree.order
        keys, in_order = gather(self.tree.run, order), gather(values, order)
        if w is None:
            return set_at(values, order, running_totals(fold, keys, in_order))
        # Going up, a step crosses the edge above the node before it.
        crossed = gather(w, jnp.roll(order, 1) if up else order)
        return set_at(values, order, weighted_totals(keys, crossed, in_order))


def _jvp(
    indices: Float32Safety, arrays: list[Array], tangents: list[Any], *, up: bool, fold: Fold
) -> Any:
    """A change in a weight acts as a source at its edge's receiving end."""
    (sums,), (*dw, sources) = _sums(indices, *arrays, up=up, fold=fold), tangents
    if dw and dw[0] is not None:
        if up:
            moved = segments.reduce(SUM, dw[0] * sums, indices.tree.parent, len(sums))
        else:
            moved = dw[0] * segments.take(sums, indices.tree.parent)
        sources = moved if sources is None else sources + moved
    return [sums], _sums(indices, *arrays[:-1], sources, up=up, fold=fold)


_sums = Kernel("inner_sums", _contracted, _walk, step=Step.WALKED_SUM)
_sums.deflinear(lambda *arrays, up, fold: _sums(*arrays, up=not up, fold=fold), _jvp)
_selections = Kernel("inner_selections", _contracted, _walk, step=Step.SELECTION)
