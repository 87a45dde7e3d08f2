"""Measure a tree's depth where a schedule asks for it. Elsewhere the compiler drops this."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ultrajax._host.levels import Levels
from ultrajax._plumbing.forms import Step
from ultrajax._plumbing.kernels import Kernel
from ultrajax._plumbing.measured import MeasuredLevels
from ultrajax._plumbing.walks import Forks, read, walk

# A float32 sum drifts by up to about 1.5e-8 with each addition, going up and again going down.
_SHALLOW = 80


def measured(levels: Levels, kind: type[MeasuredLevels] = MeasuredLevels) -> MeasuredLevels:
    (flags,) = _is_shallow(levels, jnp.zeros_like(levels.fork_parent))
    return kind(**vars(levels), is_shallow=flags[0] > 0)


def _walk(levels: Levels, zeros: Array) -> Sequence[Array]:
    forks = Forks.of(levels)

    def step(k: Array, depths: Array) -> tuple[Array, Array]:
        slot = read(forks.fork, k) - levels.n_leaves
        return slot, read(depths, read(levels.fork_parent, slot)) + np.int32(1)

    def is_too_deep(k: Array, depths: Array) -> Array:
        return step(k, depths)[1] > _SHALLOW

    # The last fork gets a depth only if no fork stopped the walk.
    depths = walk(forks.downward, step, zeros, until=is_too_deep)
    return [jnp.broadcast_to(read(depths, forks.fork[len(zeros) - 2] - len(zeros)), zeros.shape)]


def _unknown(_: Any, levels: Levels, zeros: Array) -> Sequence[Array]:
    return [zeros]


_is_shallow = Kernel("is_shallow", _unknown, _walk, step=Step.SELECTION)
