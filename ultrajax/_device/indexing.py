"""The gathers, scatters and loop over levels that every sweep is made of."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from jax import Array, lax

from ultrajax._host.levels import Levels, Tier, plan_tiers

State = TypeVar("State")


def gather(values: Array, index: Array) -> Array:
    """`values[index]`, where `NONE` reads the last row: the sink."""
    return values.at[index].get(mode="clip", wrap_negative_indices=False)


def gather_or_zero(values: Array, index: Array) -> Array:
    """`values[index]`, where `NONE` reads zero. Slower than `gather`, but quicker to transpose."""
    return values.at[index].get(mode="fill", fill_value=0, wrap_negative_indices=False)


def add_at(values: Array, index: Array, updates: Array) -> Array:
    """`values + segment_sum(updates, index)`, in place. `NONE` drops an update."""
    return values.at[index].add(updates, mode="drop", wrap_negative_indices=False)


def set_at(values: Array, index: Array, updates: Array) -> Array:
    """`values[index] = updates`. `NONE` drops an update."""
    return values.at[index].set(updates, mode="drop", wrap_negative_indices=False)


def clear_sink(values: Array) -> Array:
    return values.at[-1].set(0)


def align(coefficients: Array, values: Array) -> Array:
    """Append axes, so that `coefficients` broadcasts over the batch axes of `values`."""
    return coefficients.reshape(coefficients.shape + (1,) * (values.ndim - coefficients.ndim))


def opaque(indices: State) -> State:
    """Hide the indices of a closed-over operator from XLA's slow constant folding."""
    return lax.optimization_barrier(indices)


class Level(NamedTuple):
    """The slots that one level removes."""

    start: Array
    width: int

    def read(self, values: Array) -> Array:
        return lax.dynamic_slice_in_dim(
            values, self.start, self.width, allow_negative_indices=False
        )

    def write(self, values: Array, rows: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(
            values, rows, self.start, 0, allow_negative_indices=False
        )


def scan_levels(
    levels: Levels, step: Callable[[Level, State], State], state: State, *, reverse: bool = False
) -> State:
    """Apply `step` to each level, in the order of removal or in reverse."""

    def run(tier: Tier, state: State) -> State:
        first, stride = (
            (tier.stop - tier.width, -tier.width) if reverse else (tier.start, tier.width)
        )
        return lax.fori_loop(
            np.int32(0),
            np.int32(tier.n_levels),
            lambda k, state: step(Level(first + k * stride, tier.width), state),
            state,
        )

    tiers = plan_tiers(levels.n_leaves)
    for tier in reversed(tiers) if reverse else tiers:
        state = run(tier, state)
    return state
