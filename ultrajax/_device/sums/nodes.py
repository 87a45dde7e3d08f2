"""Between the caller's own nodes, which may have one child or many, and the points."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from ultrajax._device.sums import segments
from ultrajax._host.layout import Nodes
from ultrajax._host.levels import NONE, Levels
from ultrajax._plumbing import indexing
from ultrajax._plumbing.indexing import SUM, add_at, gather, gather_or_zero, opaque, parent_slots
from ultrajax._plumbing.kernels import Kernel
from ultrajax._plumbing.runs import running_totals
from ultrajax._plumbing.schedules import Schedule


def at_forks(levels: Levels, f: Array) -> Array:
    """`(n_nodes,) -> (n,)`: each fork's value, and zero at the sink."""
    return segments.take(f, levels.node, levels.by_node)


def at_points(levels: Levels, f: Array) -> Array:
    """`(n_nodes,) -> (2n,)`."""
    return jnp.concatenate([f[: levels.n_leaves], at_forks(levels, f)])


def edge_lengths(levels: Levels, f: Array) -> Array:
    """`(n_nodes,) -> (2n,)`: w = f(point) - f(its parent)."""
    points = at_points(levels, f)
    return points - at_parent(levels, points[levels.n_leaves :])


def at_parent(levels: Levels, forks: Array) -> Array:
    """`(n, ...) -> (2n, ...)`: for each point the value of the fork above it, or zero."""
    return gather_or_zero(forks, parent_slots(levels))


def at_nodes(levels: Levels, nodes: Nodes, points: Array) -> Array:
    """`(2n, ...) -> (n_nodes, ...)`: for each node the value of its point."""
    return jnp.concatenate([points[: levels.n_leaves], at_inner(nodes, points)])


def at_inner(nodes: Nodes, points: Array) -> Array:
    """`(2n, ...) -> (n_inner, ...)`: `at_nodes` without the leaves."""
    return segments.take(points, nodes.point, nodes.order)


def branch_lengths(levels: Levels, nodes: Nodes, f: Array) -> Array:
    """`(n_nodes,)`."""
    return f - of_parent(*opaque((levels, nodes)), f)


def of_parent(levels: Levels, nodes: Nodes, values: Array) -> Array:
    """`(n_nodes, ...)` twice: the value of each node's parent, and zero for the root."""
    return _family((levels, nodes), values, summing=False)[0]


def child_sums(levels: Levels, nodes: Nodes, values: Array) -> Array:
    """`(n_nodes, ...)` twice: the sum over each node's children."""
    return _family((levels, nodes), values, summing=True)[0]


def along_edges(levels: Levels, nodes: Nodes, lengths: Array) -> tuple[Array, Array]:
    """From `(n_nodes,)` lengths: w, and how far each inner node lies above its point."""
    n = levels.n_leaves
    w = jnp.pad(lengths[:n], (0, n))
    if len(lengths) == n:
        return w, lengths[:0]
    of_inner = segments.reduce(SUM, lengths[n:], nodes.point, 2 * n, nodes.order)
    of_child = SUM.segments(lengths, _sole_parents(levels, nodes), len(lengths))[n:]
    return w + of_inner, _along_runs(nodes, of_child, reverse=True)[0]


def _points(levels: Levels, nodes: Nodes) -> Array:
    """`(n_nodes,)`: each node's point. A leaf is its own."""
    return jnp.append(jnp.arange(levels.n_leaves, dtype=jnp.int32), nodes.point)


def _sole_parents(levels: Levels, nodes: Nodes) -> Array:
    """`(n_nodes,)`: the parent of each only child, and `NONE` for every other node."""
    point, parent = _points(levels, nodes), nodes.parents
    return jnp.where((parent >= 0) & (gather(point, parent) == point), parent, NONE)


def _run_totals(schedule: Schedule, nodes: Nodes, t: Array, *, reverse: bool) -> Sequence[Array]:
    """Running totals down each run of one-child nodes, or up it."""
    order = nodes.order[::-1] if reverse else nodes.order
    keys = gather(nodes.point, order)

    def totals(t: Array) -> Array:
        return indexing.set_at(t, order, running_totals(SUM, keys, gather(t, order)))

    return [schedule.when(jnp.any(keys[1:] == keys[:-1]), totals, t)]


def _by_parent(tree: tuple[Levels, Nodes], values: Array, *, summing: bool) -> Sequence[Array]:
    _, nodes = tree
    if summing:
        return [SUM.segments(values, nodes.parents, len(values))]
    return [gather_or_zero(values, nodes.parents)]


def _through_forks(
    schedule: Schedule, tree: tuple[Levels, Nodes], values: Array, *, summing: bool
) -> Sequence[Array]:
    """A wide node sums over its forks, and each fork over two, so that fan-in is bounded."""
    if not summing:
        return _by_parent(tree, values, summing=False)
    (levels, _), sole_parents = tree, _sole_parents(*tree)
    slots = jnp.where(sole_parents == NONE, gather(parent_slots(levels), _points(*tree)), NONE)
    forks = SUM.segments(values, slots, levels.n_leaves)
    sums = schedule.fold_by_key(SUM, levels.node, levels.by_node, forks, len(values), steady=False)
    return [add_at(sums, sole_parents, values)]


_family = Kernel("family", _through_forks, _by_parent)
_family.deflinear(lambda *arrays, summing: _family(*arrays, summing=not summing))
_along_runs = Kernel("along_runs", _run_totals)
_along_runs.deflinear(lambda *arrays, reverse: _along_runs(*arrays, reverse=not reverse))
