"""The product y = A x, by the paper's Algorithm 2. With w(u) = f(u) - f(parent of u):

    up:    s(u) = Σ s(c) over the children c, and x at the leaves     a `segment_sum`
    down:  p(u) = p(parent of u) + w(u) s(u), and y = p at the leaves   a gather

`_walk` takes one node at a time. `_contracted` takes a whole level, and leaves the loop over the
levels to `sweep_up` and `sweep_down` in `_plumbing/schedules/`.

Both run on the binary tree of `_host/levels.py`. Its inner nodes are *forks*, and a fork's *slot*
is its row in `f`, `s` and `p`. The last slot is the *sink*, a row of zeros above the root.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from ultrajax._host.levels import Levels
from ultrajax._plumbing.forms import Float32Safety, Step
from ultrajax._plumbing.indexing import align, gather, gather_or_zero
from ultrajax._plumbing.kernels import Kernel
from ultrajax._plumbing.schedules import Schedule
from ultrajax._plumbing.walks import Forks, read, walk


def _walk(levels: Levels, diagonal: Array, f: Array, *operands: Array) -> Sequence[Array]:
    """Returns `y` and `s`. The operands are `x`, or `t` and `x`.

    Only derivatives use that `s`, or pass a `t`, which is one more term of `p` at each fork.
    """
    (*t, x), n, forks = operands, levels.n_leaves, Forks.of(levels)

    def add_leaf(leaf: Array, s: Array) -> tuple[Array, Array]:
        parent = read(levels.leaf_parent, leaf)
        return parent, read(s, parent) + read(x, leaf)

    def add_fork(k: Array, s: Array) -> tuple[Array, Array]:
        parent = read(levels.fork_parent, u := read(forks.fork, k) - n)
        return parent, read(s, parent) + read(s, u)

    def descend(k: Array, p: Array) -> tuple[Array, Array]:
        """The fork's row still holds its s. Above the root is the sink, which holds zero."""
        parent = read(levels.fork_parent, u := read(forks.fork, k) - n)
        own = read(p, parent) + (read(f, u) - read(f, parent)) * read(p, u)
        return u, own + read(t[0], u) if t else own

    # Up, and then down in the same table.
    s = walk(range(n if n > 1 else 0), add_leaf, jnp.zeros_like(x))
    s = walk(forks.upward[:-1], add_fork, s)
    return [_at_leaves(levels, diagonal, f, walk(forks.downward, descend, s), x), s]


def _contracted(
    schedule: Schedule, levels: Levels, diagonal: Array, f: Array, *operands: Array
) -> Sequence[Array]:
    """A fork's w reaches up to its `ancestor`, so that a path has O(log n) terms to round.

    Going up, each fork sums what lies beside the path to its `child`. Its w times that sum
    also belongs to the paths through the child, whose own w covers the same edges.
    """
    *t, x = operands
    w = f - gather(f, levels.ancestor)
    links = levels.leaf_parent, levels.ancestor, levels.child
    source = jnp.broadcast_to(t[0], x.shape) if t else None
    beside, inherited = schedule.sweep_up(links, w, x, source)
    s, p = schedule.sweep_down((levels.child, levels.ancestor), w, beside, inherited)
    return [_at_leaves(levels, diagonal, f, p, x), s]


def _at_leaves(levels: Levels, diagonal: Array, f: Array, p: Array, x: Array) -> Array:
    return gather(p, levels.leaf_parent) + (diagonal - gather(f, levels.leaf_parent)) * x


def _jvp(forks: Float32Safety, arrays: list[Array], tangents: list[Any], **static: Any) -> Any:
    """A change in f enters as in `routes._by_siblings`, so that no gradient takes a difference."""
    (diagonal, f, *_, x), (d_diagonal, df, *dt, dx) = arrays, tangents
    levels, product = forks.tree, partial(algorithm_2, forks, diagonal, f, **static)
    y, s = product(*arrays[2:])
    sources = [term for term in dt if term is not None]
    on_leaves = [] if d_diagonal is None else [d_diagonal * x]
    if df is not None:
        of_leaves, of_forks = (_sums_at(points, x, s) for points in jnp.split(levels.sibling, 2))
        on_leaves.append(gather_or_zero(df, levels.leaf_parent) * of_leaves)
        sources.append(gather_or_zero(df, levels.fork_parent) * of_forks)
    summed = [sum(sources[1:], sources[0])] if sources else []
    dy, ds = product(*summed, jnp.zeros_like(x) if dx is None else dx)
    return [y, s], [sum(on_leaves, dy), None if dx is None else ds]


def _sums_at(points: Array, x: Array, s: Array) -> Array:
    is_leaf = jnp.broadcast_to(align(points < len(x), x), x.shape)
    return jnp.where(is_leaf, gather(x, points), gather(s, points - len(x)))


def _transpose(
    forks: Float32Safety, arrays: list[Any], cotangents: list[Any], **static: Any
) -> Any:
    """The map (x, t) -> (y, s) is symmetric."""
    (diagonal, f, *t, _), (in_y, in_s) = arrays, cotangents
    operands = [in_y] if in_s is None else [in_s, jnp.zeros_like(in_s) if in_y is None else in_y]
    in_x, in_t = algorithm_2(forks, diagonal, f, *operands, **static)
    return [None, None, *[in_t] * len(t), in_x]


algorithm_2 = Kernel("algorithm_2", _contracted, _walk, step=Step.SUM, n_results=2)
algorithm_2.defjvp(_jvp)
algorithm_2.deftranspose(_transpose)
