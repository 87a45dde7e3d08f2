"""The gathers and scatters that every sweep is made of."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from ultrajax._host.levels import NONE, Levels

State = TypeVar("State")


def gather(values: Array, index: Array) -> Array:
    """`values[index]`, where `NONE` reads the last row: the sink."""
    return values.at[index].get(mode="clip", wrap_negative_indices=False)


def gather_or(default: Any, values: Array, index: Array) -> Array:
    """`values[index]`, where `NONE` reads `default`."""
    return values.at[index].get(mode="fill", fill_value=default, wrap_negative_indices=False)


def _scatter(method: str, values: Array, index: Array, updates: Any) -> Array:
    """`values.at[index].method(updates)`, in place. `NONE` drops an update."""
    return getattr(values.at[index], method)(updates, mode="drop", wrap_negative_indices=False)


add_at, set_at, min_at = (partial(_scatter, method) for method in ("add", "set", "min"))
gather_or_zero = partial(gather_or, 0)  # The transpose of `add_at`.
iota = partial(lax.iota, jnp.int32)
window = partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)
with_window = partial(lax.dynamic_update_slice_in_dim, allow_negative_indices=False)


def parent_slots(levels: Levels) -> Array:
    """`(2n,)`: the slot above each point."""
    return jnp.concatenate([levels.leaf_parent, levels.fork_parent])


def align(coefficients: Array, values: Array) -> Array:
    """Append axes, so that `coefficients` broadcasts over the batch axes of `values`."""
    return coefficients.reshape(coefficients.shape + (1,) * (values.ndim - coefficients.ndim))


def scaled(factor: Array | None, values: Array) -> Array:
    return values if factor is None else align(factor, values) * values


def opaque(indices: State) -> State:
    """Hide closed-over arrays, such as an operator's indices, from XLA's slow constant folding."""
    return lax.optimization_barrier(indices)


def as_keys(counts: Array) -> Array:
    """int32 counts as normal float32s in the same order, of which a sweep can take the maximum."""
    return lax.bitcast_convert_type(counts + 2**23, jnp.float32)


def from_keys(keys: Array) -> Array:
    return lax.bitcast_convert_type(keys, jnp.int32) - 2**23


def _larger(a: Array, b: Array) -> Array:
    """`jnp.maximum`, in a form that a CPU's walk vectorises."""
    return jnp.where((a > b) | jnp.isnan(a), a, b)


def _max_along(values: Array, axis: int) -> Array:
    """On a CPU, `jnp.max` drops a NaN from 4,096 elements up. A sum never does."""
    return jnp.max(values, axis) + jnp.sum(jnp.where(jnp.isnan(values), values, 0), axis)


class Fold(NamedTuple):
    """How a sweep combines values: two arrays, into a scatter's targets, and along an axis."""

    pair: Callable[[Array, Array], Array]
    at: Callable[[Array, Array, Array], Array]
    along: Callable[..., Array]
    neutral: float = 0

    def segments(self, values: Array, keys: Array, size: int) -> Array:
        """`jax.ops.segment_sum`, or the same with this fold. `NONE` drops a value."""
        start = jnp.full_like(values, self.neutral, shape=(size, *values.shape[1:]))
        return self.at(start, keys, values)


# By default a reduction widens integers.
SUM = Fold(jnp.add, add_at, partial(jnp.sum, promote_integers=False))
MAXIMUM = Fold(_larger, partial(_scatter, "max"), _max_along, neutral=-math.inf)
_product = partial(jnp.prod, promote_integers=False)
PRODUCT = Fold(jnp.multiply, partial(_scatter, "multiply"), _product, neutral=1)


class Level(NamedTuple):
    """The window of slots that one step works on. It changes only those that it `owns`."""

    start: Array | int
    width: int
    owns: Array

    def read(self, values: Array, axis: int = 0) -> Array:
        return window(values, self.start, self.width, axis)

    def links(self, link: Array) -> Array:
        """The window of the last axis, with `NONE` for the slots of other steps."""
        links = self.read(link, link.ndim - 1)
        return jnp.where(jnp.broadcast_to(self.owns, links.shape), links, NONE)

    def write(self, values: Array, rows: Array) -> Array:
        return self.overwrite(values, jnp.where(align(self.owns, rows), rows, self.read(values)))

    def overwrite(self, values: Array, rows: Array) -> Array:
        """`write` for the whole window, which is quicker."""
        return with_window(values, rows, self.start, 0)

    def among_points(self, n_leaves: int) -> "Level":
        """The same window in an array over the points."""
        return self._replace(start=self.start + n_leaves)


Turn = Callable[[Level, State], State]
