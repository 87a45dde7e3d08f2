"""The product A x: the paper's Algorithm 2, and a form of it with no differences."""

from dataclasses import replace
from functools import partial

import jax
from jax import Array

from ultrajax._device import sweeps
from ultrajax._device.bilinear import along_axis
from ultrajax._device.indexing import gather, gather_or_zero, opaque, scaled
from ultrajax._device.nodes import at_forks, at_parent
from ultrajax._host.levels import Levels


@partial(jax.jit, static_argnames=("axis", "highest"))
def multiply(levels: Levels, f: Array, x: Array, *, axis: int = 0, highest: bool = False) -> Array:
    """The product along `axis`, in the dtype of `x`."""
    levels, f = opaque(replace(levels, parts=None, first=None)), f.astype(x.dtype)
    leaves, forks = f[: levels.n_leaves], at_forks(levels, f)
    if highest:
        return along_axis(_by_siblings, levels, (leaves, at_parent(levels, forks)), x, axis)
    w = leaves - gather(forks, levels.leaf_parent), forks - gather(forks, levels.ancestor)
    return along_axis(_algorithm_2, levels, w, x, axis)


def _algorithm_2(levels: Levels, w: tuple[Array, Array], x: Array) -> Array:
    """y = path_sums(w * subtree_sums(x)) at the leaves.

    A fork's w reaches up to its `ancestor`, so that a path has O(log n) terms to round,
    however deep it is. Its sum then comes in two parts: what lies under its `child`,
    whose own w covers the same edges, and what lies beside.
    """
    w_leaves, w_forks = w
    s_beside, s_under = _subtree_sums(levels, x)
    p = _path_sums(levels, scaled(w_forks, s_beside), scaled(w_forks, s_under))
    return p + scaled(w_leaves, x)


def _subtree_sums(levels: Levels, x: Array) -> tuple[Array, Array]:
    beside = sweeps.push(levels.ancestor, jax.ops.segment_sum(x, levels.leaf_parent, len(x)))
    return beside, sweeps.pull(levels.child, gather_or_zero(beside, levels.child))


def _path_sums(levels: Levels, t_beside: Array, t_under: Array) -> Array:
    forks = sweeps.pull(levels.ancestor, sweeps.push(levels.child, t_beside) + t_under)
    return gather(forks, levels.leaf_parent)


def _by_siblings(levels: Levels, f: tuple[Array, Array], x: Array) -> Array:
    """y = path_sums(f(parent) * subtree_sums(x)[sibling]) at the leaves, plus the diagonal.

    Every term is a sum of entries of A times entries of x, so nothing cancels that would
    not in a dense product.
    """
    diagonal, f_parent = f
    t = scaled(f_parent, sweeps.at_sibling(levels, sweeps.subtree_sums(levels, x)))
    return sweeps.path_sums(levels, t)[: len(x)] + scaled(diagonal, x)
