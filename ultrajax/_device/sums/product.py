"""The product A x: the paper's Algorithm 2, on leaves or on bundles, and with no differences."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ultrajax._device.sums import segments, sweeps
from ultrajax._device.sums.nodes import at_forks, at_parent
from ultrajax._host.layout import unpacked_bundles
from ultrajax._host.levels import Levels
from ultrajax._plumbing.bilinear import along_axis
from ultrajax._plumbing.depth import measured
from ultrajax._plumbing.forms import Step
from ultrajax._plumbing.indexing import SUM, align, gather, gather_or_zero, opaque, scaled
from ultrajax._plumbing.kernels import Kernel
from ultrajax._plumbing.measured import BundleLevels
from ultrajax._plumbing.schedules import Schedule
from ultrajax._plumbing.walks import Forks, read, walk


@partial(jax.jit, static_argnames=("axis", "highest"))
def multiply(
    levels: Levels,
    f: Array,
    x: Array,
    *,
    packed: Array | None = None,
    axis: int = 0,
    highest: bool = False,
) -> Array:
    """The product along `axis`, in the dtype of `x`. A wide tree has `packed` bundles."""
    n, f = levels.n_leaves, f.astype(x.dtype)
    if not highest and (bundles := unpacked_bundles(opaque(packed), n, len(f))):
        of_bundles = segments.take(f, bundles.node, bundles.by_node)
        excess = f[:n] - segments.from_bundles(of_bundles, bundles.of_leaf)
        matrix = excess, (of_bundles, at_forks(bundles.levels, f))
        indices = bundles.of_leaf, measured(bundles.levels, BundleLevels)
        return along_axis(_by_bundles, indices, matrix, x, axis, in_parts=False)
    levels = opaque(replace(levels, parts=None))
    values = f[:n], at_forks(levels, f)
    if highest:
        return along_axis(_by_siblings, levels, values, x, axis)
    return along_axis(_by_differences, measured(levels), values, x, axis)


def _by_differences(levels: Levels, f: tuple[Array, Array], x: Array, axis: int) -> Array:
    x = jnp.moveaxis(x, axis, 0)
    return jnp.moveaxis(_algorithm_2(levels, *(align(values, x) for values in f), x)[0], 0, axis)


def _by_bundles(indices: tuple[Array, Levels], matrix: Any, x: Array, axis: int) -> Array:
    """A = Eᵀ B E + diag(f(leaf) - f(its parent)), where E sums the leaves into their bundles."""
    (of_leaf, levels), (excess, f) = indices, matrix
    sums = segments.into_bundles(SUM, x, of_leaf, levels.n_leaves, axis)
    shared = segments.from_bundles(_by_differences(levels, f, sums, 0), of_leaf, axis)
    return shared + jnp.moveaxis(align(excess, x), 0, axis) * x


def _by_siblings(levels: Levels, f: tuple[Array, Array], x: Array, axis: int) -> Array:
    """y = path_sums(f(parent) * subtree_sums(x)[sibling]) at the leaves, plus the diagonal.

    Every term is a sum of entries of A times entries of x, so nothing cancels that would
    not in a dense product.
    """
    (diagonal, f_forks), x = f, jnp.moveaxis(x, axis, 0)
    beside = sweeps.at_sibling(levels, sweeps.binary_subtree_sums(levels, x))
    t = scaled(at_parent(levels, f_forks), beside)
    return jnp.moveaxis(sweeps.binary_path_sums(levels, t)[: len(x)] + scaled(diagonal, x), 0, axis)


def _walk(levels: Levels, diagonal: Array, f: Array, *operands: Array) -> Sequence[Array]:
    """Algorithm 2: s = subtree_sums(x), and y = path_sums(w s + t) at the leaves.

    `f`, `s` and `t` are over the slots. The operands are `x`, or `t` and `x`. Only
    derivatives pass a `t`, or use the `s` that is returned beside `y`.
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

    s = walk(range(n if n > 1 else 0), add_leaf, jnp.zeros_like(x))
    s = walk(forks.upward[:-1], add_fork, s)
    return _at_leaves(levels, diagonal, f, walk(forks.downward, descend, s), x), s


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
    beside, inherited = schedule.push_twice(links, w, x, source)
    s, p = schedule.pull_twice((levels.child, levels.ancestor), w, beside, inherited)
    return _at_leaves(levels, diagonal, f, p, x), s


def _at_leaves(levels: Levels, diagonal: Array, f: Array, p: Array, x: Array) -> Array:
    return gather(p, levels.leaf_parent) + (diagonal - gather(f, levels.leaf_parent)) * x


def _jvp(levels: Levels, arrays: list[Array], tangents: list[Any]) -> Any:
    """A change in f enters as in `_by_siblings`, so that no gradient takes a difference."""
    (diagonal, f, *_, x), (d_diagonal, df, *dt, dx) = arrays, tangents
    y, s = _algorithm_2(levels, *arrays)
    sources = [term for term in dt if term is not None]
    on_leaves = [] if d_diagonal is None else [d_diagonal * x]
    if df is not None:
        of_leaves, of_forks = (_sums_at(points, x, s) for points in jnp.split(levels.sibling, 2))
        on_leaves.append(gather_or_zero(df, levels.leaf_parent) * of_leaves)
        sources.append(gather_or_zero(df, levels.fork_parent) * of_forks)
    summed = [sum(sources[1:], sources[0])] if sources else []
    dy, ds = _algorithm_2(levels, diagonal, f, *summed, jnp.zeros_like(x) if dx is None else dx)
    return [y, s], [sum(on_leaves, dy), None if dx is None else ds]


def _sums_at(points: Array, x: Array, s: Array) -> Array:
    is_leaf = jnp.broadcast_to(align(points < len(x), x), x.shape)
    return jnp.where(is_leaf, gather(x, points), gather(s, points - len(x)))


def _transpose(levels: Levels, arrays: list[Any], cotangents: list[Any]) -> Any:
    """The map (x, t) -> (y, s) is symmetric."""
    (diagonal, f, *t, _), (in_y, in_s) = arrays, cotangents
    operands = [in_y] if in_s is None else [in_s, jnp.zeros_like(in_s) if in_y is None else in_y]
    in_x, in_t = _algorithm_2(levels, diagonal, f, *operands)
    return [None, None, *[in_t] * len(t), in_x]


_algorithm_2 = Kernel("algorithm_2", _contracted, _walk, step=Step.SUM, n_results=2)
_algorithm_2.defjvp(_jvp)
_algorithm_2.deftranspose(_transpose)
