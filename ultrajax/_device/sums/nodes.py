"""Between the caller's own nodes, which may have one child or many, and the points."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array, lax

from ultrajax._device.sums import segments, sweeps
from ultrajax._host.layout import Nodes
from ultrajax._host.levels import NONE, Levels
from ultrajax._plumbing.indexing import (
    MAXIMUM,
    SUM,
    Fold,
    add_at,
    gather,
    gather_or_zero,
    opaque,
    parent_slots,
    set_at,
)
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
    of_child = add_at(jnp.zeros_like(lengths), _sole_parents(levels, nodes), lengths)[n:]
    return w + of_inner, _along_runs(nodes, of_child, fold=SUM, reverse=True)[0]


def subtree_sums(levels: Levels, nodes: Nodes, x: Array) -> Array:
    """`(n, ...) -> (n_nodes, ...)`."""
    levels, nodes = opaque((levels, nodes))
    return at_nodes(levels, nodes, sweeps.subtree_sums(levels, x))


def path_sums(levels: Levels, nodes: Nodes, t: Array) -> Array:
    """`(n_nodes, ...) -> (n_nodes, ...)`."""
    return _fold_paths(SUM, sweeps.path_sums, levels, nodes, t)


def depths(levels: Levels, nodes: Nodes, lengths: Array) -> Array:
    """`path_sums` of `(n_nodes,)` lengths that keeps zero branches zero, and none negative.

    A node and its parent are summed in different orders, so rounding could turn a
    singular covariance into a regular or an indefinite one. A running maximum undoes that.
    """
    sums = path_sums(levels, nodes, lengths)
    rounded = lax.stop_gradient(sums)
    moved = jnp.where(lengths > 0, rounded, 0)
    ordered = _fold_paths(MAXIMUM, sweeps.path_maxima, levels, nodes, moved)
    return sums + jnp.where(jnp.all(lengths >= 0), ordered - rounded, 0)


def _sole_parents(levels: Levels, nodes: Nodes) -> Array:
    """`(n_nodes,)`: the parent of each only child, and `NONE` for every other node."""
    point = jnp.concatenate([jnp.arange(levels.n_leaves, dtype=jnp.int32), nodes.point])
    return jnp.where(
        (nodes.parents >= 0) & (gather(point, nodes.parents) == point), nodes.parents, NONE
    )


def _fold_paths(
    fold: Fold, sweep: Callable[[Levels, Array], Array], levels: Levels, nodes: Nodes, t: Array
) -> Array:
    """Fold each run of one-child nodes into its point, sweep, and unfold."""
    levels, nodes = opaque((levels, nodes))
    n = levels.n_leaves
    if len(t) == n:
        return t
    (inner,) = _along_runs(nodes, t[n:], fold=fold, reverse=False)
    upper = _sole_parents(levels, nodes)[n:] - n
    lowest = set_at(nodes.point, upper, jnp.asarray(NONE))
    leaves = jnp.concatenate([t[:n], jnp.zeros_like(t[:n])])
    totals = sweep(levels, fold.at(leaves, lowest, inner))
    above = at_inner(nodes, at_parent(levels, totals[n:]))
    return jnp.concatenate([totals[:n], fold.pair(inner, above)])


def _run_totals(
    schedule: Schedule, nodes: Nodes, t: Array, *, fold: Fold, reverse: bool
) -> Sequence[Array]:
    """Running totals down each run of one-child nodes, or up it."""
    order = nodes.order[::-1] if reverse else nodes.order
    keys = gather(nodes.point, order)

    def totals(t: Array) -> Array:
        return set_at(t, order, running_totals(fold, keys, gather(t, order)))

    return [schedule.when(jnp.any(keys[1:] == keys[:-1]), totals, t)]


def _between_generations(
    tree: tuple[Levels, Nodes], values: Array, *, summing: bool
) -> Sequence[Array]:
    parents = tree[1].parents
    return [
        add_at(jnp.zeros_like(values), parents, values)
        if summing
        else gather_or_zero(values, parents)
    ]


def _through_forks(
    schedule: Schedule, tree: tuple[Levels, Nodes], values: Array, *, summing: bool
) -> Sequence[Array]:
    """A wide node sums over its forks, and each fork over two, so that fan-in is bounded."""
    if not summing:
        return _between_generations(tree, values, summing=False)
    (levels, nodes), n = tree, tree[0].n_leaves
    sole_parents, point = (
        _sole_parents(levels, nodes),
        jnp.append(jnp.arange(n, dtype=jnp.int32), nodes.point),
    )
    slots = jnp.where(sole_parents == NONE, gather(parent_slots(levels), point), NONE)
    forks = add_at(jnp.zeros_like(values[:n]), slots, values)
    return [
        add_at(
            schedule.fold_by_key(SUM, levels.node, levels.by_node, forks, len(values), False),
            sole_parents,
            values,
        )
    ]


_family = Kernel("family", _through_forks, _between_generations)
_family.deflinear(lambda *arrays, summing: _family(*arrays, summing=not summing))
_along_runs = Kernel("along_runs", _run_totals)
_along_runs.deflinear(
    lambda *arrays, fold, reverse: _along_runs(*arrays, fold=fold, reverse=not reverse)
)
