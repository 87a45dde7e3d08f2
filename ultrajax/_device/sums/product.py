"""The product y = A x, in the paper's two passes, with the terms of each f collected:

    up:    s(u) = s(first child) + s(second child), and x at the leaves      a `segment_sum`
    down:  p(u) = p(parent) + f(parent) s(sibling), and y = p + diagonal x     a gather

Every term is an entry of A times a sum of x, so nothing cancels that would not in a dense product.
If only the earlier sibling counts, it is the lower triangle of A, for leaves in the tree's order.

Both forms run on the binary tree of `_host/levels.py`. Its inner nodes are *forks*, and a fork's
*slot* is its row in `f`, `s` and `p`. The last slot is the *sink*, a row of zeros above the root.
"""

import enum
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ultrajax._device.sums.sweeps import among_forks
from ultrajax._host.levels import Levels
from ultrajax._plumbing.forms import Float32Safety, Step
from ultrajax._plumbing.indexing import align, gather, parent_slots, set_at
from ultrajax._plumbing.kernels import Kernel
from ultrajax._plumbing.schedules import Schedule
from ultrajax._plumbing.walks import Pairs, read


class Source(enum.IntEnum):
    """Which sibling a point takes from. The negative is the transpose."""

    EARLIER = -1
    EITHER = 0
    LATER = 1


def _walk(
    levels: Levels, diagonal: Array, f: Array, *operands: Array, source: Source
) -> Sequence[Array]:
    """Returns `y` and `s`. The operands are `x`, or `t` and `x`.

    Only derivatives use that `s`, or pass a `t`, which is one more term of `p` at each fork.
    """
    (*t, x), n, pairs = operands, levels.n_leaves, Pairs.of(levels)
    f, *t = (gather(values, pairs.slot) for values in (f, *t))

    def heard(k: Array, is_first: Array, p: Array, beside: Array) -> Array:
        p = p + read(t[0], k) if t else p
        return p + _if_it_takes(source, is_first, read(f, k) * beside)

    beside = pairs.up(lambda k, s: s, x)
    p = gather(pairs.down(heard, beside), pairs.row[:n])
    return [p + diagonal * x, gather(beside, pairs.row[n:] ^ 1)]


def _contracted(
    schedule: Schedule, levels: Levels, diagonal: Array, f: Array, *operands: Array, source: Source
) -> Sequence[Array]:
    *t, x = operands
    s = jax.ops.segment_sum(x, levels.leaf_parent, len(x))
    s = among_forks(schedule, levels, s, up=True)
    of_leaves, of_forks = _terms(levels, source, f, x, s)
    p = among_forks(schedule, levels, sum(t, of_forks), up=False)
    return [gather(p, levels.leaf_parent) + of_leaves + diagonal * x, s]


def _terms(levels: Levels, source: Source, f: Array, x: Array, s: Array) -> list[Array]:
    """f(parent) s(sibling), for the leaves and for the forks."""
    sums = jnp.concatenate([x, s])
    is_first = align(set_at(jnp.zeros_like(levels.sibling), levels.first, 1) == 1, x)
    halves = (jnp.split(array, 2) for array in (parent_slots(levels), levels.sibling, is_first))
    # With each factor masked, a backward pass keeps no mask of the size of x.
    return [
        _if_it_takes(source, is_first, gather(f, parent))
        * _if_it_takes(source, is_first, gather(sums, sibling))
        for parent, sibling, is_first in zip(*halves)
    ]


def _if_it_takes(source: Source, is_first: Array, term: Array) -> Array:
    """A selection, since a factor of zero would let a NaN through."""
    if source == Source.EITHER:
        return term
    return jnp.where(is_first if source == Source.LATER else ~is_first, term, 0)


def _jvp(forks: Float32Safety, arrays: list[Array], tangents: list[Any], **static: Any) -> Any:
    """A change in f makes terms of its own, which the pass down takes along."""
    (diagonal, f, *_, x), (d_diagonal, df, *dt, dx) = arrays, tangents
    y, s = two_passes(forks, *arrays, **static)
    t = [term for term in dt if term is not None]
    on_leaves = [] if d_diagonal is None else [d_diagonal * x]
    if df is not None:
        of_leaves, of_forks = _terms(forks.tree, static["source"], df, x, s)
        on_leaves, t = [*on_leaves, of_leaves], [sum(t, of_forks)]
    dy, ds = two_passes(forks, diagonal, f, *t, jnp.zeros_like(x) if dx is None else dx, **static)
    return [y, s], [sum(on_leaves, dy), None if dx is None else ds]


def _transpose(
    forks: Float32Safety, arrays: list[Any], cotangents: list[Any], *, source: Source, **static: Any
) -> Any:
    """The map (x, t) -> (y, s) is symmetric, but for its source."""
    (diagonal, f, *t, _), (in_y, in_s) = arrays, cotangents
    operands = [in_y] if in_s is None else [in_s, jnp.zeros_like(in_s) if in_y is None else in_y]
    in_x, in_t = two_passes(forks, diagonal, f, *operands, source=Source(-source), **static)
    return [None, None, *[in_t] * len(t), in_x]


two_passes = Kernel("two_passes", _contracted, _walk, step=Step.SUM, n_results=2)
two_passes.defjvp(_jvp)
two_passes.deftranspose(_transpose)
