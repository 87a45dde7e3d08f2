"""Measure a tree's depth where a schedule asks for it. Elsewhere the compiler drops this."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ultrajax._host.levels import NONE, Levels
from ultrajax._plumbing.forms import Step
from ultrajax._plumbing.kernels import Kernel
from ultrajax._plumbing.walks import FLOAT32_ADDITIONS, Forks, MeasuredLevels, read, walk


def measured(levels: Levels) -> MeasuredLevels:
    (depths,) = _depths(levels, jnp.zeros_like(levels.fork_parent))
    return MeasuredLevels(**vars(levels), is_shallow=jnp.max(depths) <= FLOAT32_ADDITIONS)


def _walk(levels: Levels, zeros: Array) -> Sequence[Array]:
    forks = Forks.of(levels)

    def step(k: Array, depths: Array) -> tuple[Array, Array]:
        slot = read(forks.fork, k) - levels.n_leaves
        return slot, read(depths, read(levels.fork_parent, slot)) + np.int32(1)

    def is_too_deep(k: Array, depths: Array) -> Array:
        return step(k, depths)[1] > FLOAT32_ADDITIONS + 1

    return [walk(forks.downward, step, zeros, until=is_too_deep)]


def _unknown(_: Any, levels: Levels, zeros: Array) -> Sequence[Array]:
    return [zeros + NONE]


_depths = Kernel("depths", _unknown, _walk, step=Step.SELECTION)
