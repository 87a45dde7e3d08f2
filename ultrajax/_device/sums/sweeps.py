"""The up-sweep and the down-sweep on the binary tree, with an optional multiplier on each edge."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ultrajax._host.levels import NONE, Levels
from ultrajax._host.pytrees import pytree
from ultrajax._plumbing import indexing
from ultrajax._plumbing.forms import Step
from ultrajax._plumbing.indexing import PRODUCT, SUM, Fold, align, gather, gather_or_zero, scaled
from ultrajax._plumbing.kernels import Kernel
from ultrajax._plumbing.schedules import Schedule
from ultrajax._plumbing.walks import Forks, read, walk


@pytree
class Multipliers(NamedTuple):
    """Factors on the edges, and their products along the links, for the contracted form.

    Attributes:
        edge: `(2n,)`, on the edge above each point. Derivatives flow through this alone.
        ancestor: `(n,)`, the product from a fork up to its `ancestor`.
        child: `(n,)`, the product from a fork's `child` up to the fork.
    """

    edge: Array
    ancestor: Array
    child: Array

    def squared(self) -> "Multipliers":
        return Multipliers(*(factor * factor for factor in self))


def binary_subtree_sums(levels: Levels, x: Array, by: Multipliers | None = None) -> Array:
    """`(2n, ...) -> (2n, ...)`: s(u) = x(u) + Σ by(c) s(c) over the children c.

    An `(n, ...)` x is zero at the forks.
    """
    x = jnp.concatenate([x, jnp.zeros_like(x)]) if len(x) == levels.n_leaves else x
    return _sweep(levels, *(align(factor, x) for factor in by or ()), x, up=True)[0]


def binary_path_sums(levels: Levels, t: Array, by: Multipliers | None = None) -> Array:
    """`(2n, ...) -> (2n, ...)`: p(u) = t(u) + by(u) p(parent of u)."""
    return _sweep(levels, *(align(factor, t) for factor in by or ()), t, up=False)[0]


def multipliers(levels: Levels, edge: Array) -> Multipliers:
    """From the `(2n,)` factors above the points."""
    forks = jax.lax.stop_gradient(edge[levels.n_leaves :])
    return Multipliers(edge, *_link_products(levels, forks))


def at_sibling(levels: Levels, values: Array) -> Array:
    """`(2n, ...) -> (2n, ...)`."""
    return _swap(levels.sibling, values)[0]


def _walk(levels: Levels, *arrays: Array, up: bool) -> Sequence[Array]:
    (*by, values), n, forks = arrays, levels.n_leaves, Forks.of(levels)

    def across(edge: Array, value: Array) -> Array:
        return read(by[0], edge) * value if by else value

    def step_up(k: Array, s: Array) -> tuple[Array, Array]:
        slot = (u := read(forks.fork, k)) - n
        parent = read(levels.fork_parent, slot)
        return parent, read(s, parent) + across(u, read(s, slot))

    def step_down(k: Array, p: Array) -> tuple[Array, Array]:
        slot = (u := read(forks.fork, k)) - n
        return slot, read(p, slot) + across(u, read(p, read(levels.fork_parent, slot)))

    if up:
        of_leaves = by[0][:n] * values[:n] if by else values[:n]
        s = indexing.add_at(values[n:], levels.leaf_parent, of_leaves)
        return [jnp.concatenate([values[:n], walk(forks.upward[:-1], step_up, s)])]
    p = walk(forks.downward[1:], step_down, values[n:])
    above = gather_or_zero(p, indexing.parent_slots(levels))
    return [values + (by[0] * above if by else above)]


def _contracted(schedule: Schedule, levels: Levels, *arrays: Array, up: bool) -> Sequence[Array]:
    """The arrays are the multipliers, if any, and the `(2n, ...)` values."""
    (*by, values), n = arrays, levels.n_leaves
    on_leaf, leaves, forks = by[0][:n] if by else None, values[:n], values[n:]
    if up:
        forks += jax.ops.segment_sum(scaled(on_leaf, leaves), levels.leaf_parent, n)
    forks = among_forks(schedule, levels, forks, up, by=by[1:])
    if not up:
        leaves += scaled(on_leaf, gather_or_zero(forks, levels.leaf_parent))
    return [jnp.concatenate([leaves, forks])]


def among_forks(
    schedule: Schedule, levels: Levels, values: Array, up: bool, fold: Fold = SUM, by: Any = None
) -> Array:
    """Going up, a fork pushes to its ancestor and pulls from its child. Down is the transpose.

    `by` holds the factors on those two links.
    """
    links = list(zip((levels.ancestor, levels.child), by or (None, None)))
    pushed, pulled = links if up else links[::-1]
    return schedule.pull(*pulled, schedule.push(*pushed, values, fold), fold)


def _jvp(levels: Levels, arrays: list[Array], tangents: list[Any], *, up: bool) -> Any:
    """A change in an edge's factor acts as a source at the edge's receiving end."""
    (sums,) = _sweep(levels, *arrays, up=up)
    *d_by, sources = tangents
    if d_by and d_by[0] is not None:
        parent = indexing.parent_slots(levels) + levels.n_leaves
        if up:
            moved = indexing.add_at(jnp.zeros_like(sums), parent, d_by[0] * sums)
        else:
            moved = d_by[0] * gather_or_zero(sums, parent)
        sources = moved if sources is None else sources + moved
    return [sums], [None] if sources is None else _sweep(levels, *arrays[:-1], sources, up=up)


def link_products(schedule: Schedule, levels: Levels, edge: Array) -> Sequence[Array]:
    """As a fork is removed, its child inherits the path to its ancestor.

    So the product up to the ancestor is a push along `child`. The product from the child
    is what that child had inherited until then, from the earlier forks that it was child to.
    """
    n, (above, beside, below) = levels.n_leaves, levels.parts
    to_ancestor = schedule.push(levels.child, None, edge, PRODUCT)

    # The last such fork names the cluster between the two. A child that goes in the same
    # round is itself a part of the fork, and has the one in between above it.
    together = (below == n + levels.child) | (beside == n + levels.child)
    between = jnp.where(together, gather(above, levels.child), below)
    previous = jnp.where((levels.child == NONE) | (between == NONE), NONE, between - n)
    following = indexing.set_at(jnp.full_like(previous, NONE), previous, indexing.iota(n))
    inherited = schedule.push(following, None, to_ancestor, PRODUCT)
    from_previous = indexing.gather_or(1, inherited, previous)
    return to_ancestor, gather_or_zero(edge, levels.child) * from_previous


def _sweep(levels: Levels, *arrays: Array, **static: Any) -> Sequence[Array]:
    return (_weighted if len(arrays) > 1 else _plain)(levels, *arrays, **static)


_plain = Kernel("sweep", _contracted, _walk, step=Step.SUM)
_weighted = Kernel("weighted_sweep", _contracted, _walk, step=Step.WEIGHTED_SUM)
for _kernel in _plain, _weighted:
    _kernel.deflinear(lambda *arrays, up: _sweep(*arrays, up=not up), _jvp)
_link_products = Kernel("link_products", link_products, n_results=2)
_swap = Kernel("swap", lambda _, sibling, values: [gather(values, sibling)])
_swap.deflinear(_swap)
