"""Count the additions that one term meets on a walk, to tell whether float32 is safe for it.

Only a CPU with a wide float32 batch reads the answer. Elsewhere the compiler drops the count.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ultrajax._host.levels import NONE, Levels
from ultrajax._plumbing.forms import Float32Safety, Step, keeps_digits
from ultrajax._plumbing.kernels import Kernel
from ultrajax._plumbing.walks import Forks, read, walk


def forks_with_safety(levels: Levels) -> Float32Safety:
    return _with_safety(levels, _over_forks, levels, levels.fork_parent)


def nodes_with_safety(tree: Any) -> Float32Safety:
    """For a tree of any arity, with a `parent` and a downward `order`."""
    return _with_safety(tree, _over_nodes, tree.order, tree.parent)


def _with_safety(tree: Any, count: Kernel, indices: Any, parent: Array) -> Float32Safety:
    (additions,) = count(indices, parent, rows=(len(parent), 1))
    return Float32Safety(tree, keeps_digits(additions[0]))


def _walk_forks(levels: Levels, parent: Array, *, rows: Any) -> Sequence[Array]:
    """A fork adds once, so this is the depth. The walk stops as soon as that is too large."""
    forks, n = Forks.of(levels), levels.n_leaves

    def step(k: Array, depths: Array) -> tuple[Array, Array]:
        slot = read(forks.fork, k) - n
        return slot, read(depths, read(levels.fork_parent, slot)) + np.int32(1)

    def is_too_deep(k: Array, depths: Array) -> Array:
        return ~keeps_digits(step(k, depths)[1])

    # The last fork gets a depth only if no fork stopped the walk.
    depths = walk(forks.downward, step, jnp.zeros_like(parent), until=is_too_deep)
    last = read(depths, forks.fork[n - 2] - n)
    return [jnp.where(last > 0, last, NONE)[None]]


def _walk_nodes(order: Array, parent: Array, *, rows: Any) -> Sequence[Array]:
    """A node adds once for each child."""

    def step(k: Array, counts: Array) -> tuple[Array, Array]:
        above = read(parent, u := read(order, k))
        return above, jnp.maximum(read(counts, above), read(counts, u)) + np.int32(1)

    counts = walk(range(len(order) - 1, 0, -1), step, jnp.zeros_like(parent))
    return [read(counts, order[0])[None]]


def _unknown(schedule: Any, indices: Any, parent: Array, *, rows: Any) -> Sequence[Array]:
    return [jnp.full_like(parent[:1], NONE)]


_over_forks = Kernel("fork_additions", _unknown, _walk_forks, step=Step.SELECTION)
_over_nodes = Kernel("node_additions", _unknown, _walk_nodes, step=Step.SELECTION)
