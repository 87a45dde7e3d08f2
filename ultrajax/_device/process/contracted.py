"""The parallel version of `passes.py`.

Each run of one-child nodes is composed into one map by a scan. That leaves a map on each edge
of the binary tree, which is contracted as for the variance sweep.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ultrajax._device import contraction
from ultrajax._host.layout import Nodes
from ultrajax._host.levels import NONE, Levels
from ultrajax._plumbing.indexing import add_at, align, gather, parent_slots, set_at
from ultrajax._plumbing.schedules import Looped, Schedule

# For each row, the point at the foot of its run, and a map.
_Runs = tuple[Array, Array]
_Rounds = Schedule | Looped


@dataclass(frozen=True)
class _Packed:
    """Maps of one `kind` as rows, with their matrices side by side. The offset is last."""

    kind: Any
    k: int
    width: int

    def unpack(self, rows: Array) -> Any:
        cuts = [self.k * entry for entry in range(1, len(self.kind._fields))]
        return self.kind(*jnp.split(jnp.moveaxis(rows, 0, 2), cuts, axis=1))

    def pack(self, maps: Any) -> Array:
        return jnp.moveaxis(jnp.concatenate(maps, axis=1), 2, 0)

    def composed(self, *rows: Array) -> Array:
        """The first is applied last."""
        *outer, maps = map(self.unpack, rows)
        for other in reversed(outer):
            maps = other.after(maps)
        return self.pack(maps)

    def offset(self, rows: Array) -> Array:
        """The value at zero."""
        return rows[:, :, -self.width :]

    def applied(self, rows: Array, values: Array) -> Array:
        return jnp.moveaxis(self.unpack(rows)(jnp.moveaxis(values, 0, 2)), 2, 0)

    def adding(self, like: Array, values: Array) -> Array:
        return self.pack(self.unpack(like).adding(jnp.moveaxis(values, 0, 2)))

    def identities(self, like: Array) -> Array:
        return self.adding(like, jnp.zeros_like(self.offset(like)))

    def of_fork(self, own: Array, beside: Array, below: Array) -> Array:
        with_sibling = self.offset(below) + self.offset(beside)
        return self.composed(own, jnp.concatenate([below[:, :, : -self.width], with_sibling], 2))


def through_maps(
    schedule: Schedule, tree: tuple[Levels, Nodes], *entries: Array, kind: Any, up: bool
) -> Sequence[Array]:
    (levels, nodes), n, batch = tree, tree[0].n_leaves, entries[-1].shape[3:]
    algebra = _Packed(kind, *entries[-1].shape[1:3])
    # Unrolled, rounds of matrices take minutes to compile for a GPU.
    rounds = Looped() if algebra.k > 1 else schedule
    rows = jnp.concatenate([jnp.broadcast_to(M, M.shape[:3] + batch) for M in entries], axis=2)
    # The inner nodes in pre-order, in which a run is contiguous and goes downward.
    point, inner = gather(nodes.point, nodes.order), gather(rows[n:], nodes.order)
    run = _up if up else _down
    of_leaves, of_inner = run(rounds, algebra, levels, point, rows[:n], inner)
    return [jnp.concatenate([of_leaves, set_at(of_inner, nodes.order, of_inner)])]


def _up(
    rounds: _Rounds, algebra: _Packed, levels: Levels, point: Array, leaves: Array, inner: Array
) -> tuple[Array, Array]:
    n, zeros = len(leaves), jnp.zeros_like(algebra.offset(leaves))
    to_bottom = _along_runs(algebra, point[::-1], inner[::-1])[::-1]
    edges = _on_edges(algebra, leaves, _where_first(point), to_bottom)
    # A leaf has nothing below it, so its edge's map is a constant: the other entries are zero.
    at_top = algebra.applied(edges[:n], algebra.offset(leaves))
    constants = jnp.concatenate([jnp.zeros_like(leaves[:, :, : -algebra.width]), at_top], axis=2)
    forks = contraction.upward(rounds, levels, algebra, constants, edges[n:])
    sent = jnp.concatenate([at_top, algebra.offset(forks)])
    at_bottom = jnp.concatenate([algebra.offset(leaves), add_at(zeros, parent_slots(levels), sent)])

    entering = gather(at_bottom, point)
    from_next = jnp.roll(algebra.applied(to_bottom, entering), -1, axis=0)
    is_lowest = _where_first(point[::-1])[::-1] != NONE
    return zeros, jnp.where(align(is_lowest, entering), entering, from_next)


def _down(
    rounds: _Rounds, algebra: _Packed, levels: Levels, point: Array, leaves: Array, inner: Array
) -> tuple[Array, Array]:
    n, from_top = len(leaves), _along_runs(algebra, point, inner)
    edges = _on_edges(algebra, leaves, _where_first(point[::-1])[::-1], from_top)
    at_top = contraction.downward(rounds, levels, algebra, edges[n:], algebra.offset(edges))

    entering = gather(at_top, point)
    from_previous = jnp.roll(algebra.applied(from_top, entering), 1, axis=0)
    is_highest = _where_first(point) != NONE
    of_inner = jnp.where(align(is_highest, entering), entering, from_previous)
    return algebra.applied(edges[:n], at_top[:n]), of_inner


def _along_runs(algebra: _Packed, point: Array, rows: Array) -> Array:
    """Each map, applied after the earlier ones of its run.

    The scan goes through all blocks of log n rows at once, and then by doubling over the blocks.
    `lax.associative_scan` does as much work, but compiles a composition for each of its steps.
    """
    size = len(rows).bit_length()
    position, block = (jnp.arange(m, dtype=np.int32) for m in (len(rows), -(-len(rows) // size)))

    def at(runs: _Runs, index: Array) -> _Runs:
        return jnp.where(index < 0, NONE, gather(runs[0], index)), gather(runs[1], index)

    def continued(earlier: _Runs, later: _Runs) -> _Runs:
        (before, inner), (own, outer) = earlier, later
        return own, jnp.where(align(before == own, outer), algebra.composed(outer, inner), outer)

    def next_row(so_far: _Runs, offset: Array) -> tuple[_Runs, Array]:
        so_far = continued(so_far, at((point, rows), size * block + offset))
        return so_far, so_far[1]

    def doubled(step: Array, totals: _Runs) -> _Runs:
        return continued(at(totals, block - (1 << step)), totals)

    nothing = at((point, rows), -1 - block)
    totals, within = lax.scan(next_row, nothing, jnp.arange(size, dtype=np.int32))
    totals = lax.fori_loop(np.int32(0), np.int32((len(block) - 1).bit_length()), doubled, totals)
    within = jnp.swapaxes(within, 0, 1).reshape(size * len(block), *rows.shape[1:])[: len(rows)]
    return continued(at(totals, position // size - 1), (point, within))[1]


def _where_first(point: Array) -> Array:
    """The point where a run begins, and `NONE` elsewhere."""
    return jnp.where(point == jnp.append(NONE, point[:-1]), NONE, point)


def _on_edges(algebra: _Packed, leaves: Array, point: Array, runs: Array) -> Array:
    """`(2n, ...)`: the map of each point's run, and the identity where it has none."""
    return set_at(jnp.concatenate([algebra.identities(leaves)] * 2), point, runs)
