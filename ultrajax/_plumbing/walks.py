"""Loops that XLA compiles into one native loop on a CPU, so that JAX can go node by node.

`test_native_loops.py` looks in the compiled text for the two ways in which that can fail:

- A scatter, a sort or a library call in a step makes each of its operations a kernel of its
  own, which is about five times slower.
- A step that writes twice can make XLA copy the table, and the walk is then quadratic. So a
  step here returns the one row to write.

XLA in JAX 0.10.2 aborts if an operand of such a loop goes unused. That happens to a constant, which
it moves inside, so every array that a step reads must be `opaque`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ultrajax._host.levels import Levels
from ultrajax._plumbing.indexing import gather, opaque, parent_slots

try:
    from jax.experimental.xla_metadata import set_xla_metadata
except ImportError:  # It is experimental. Without it a walk is slower, and still right.

    def set_xla_metadata(x: Any = None, **_: Any) -> Any:
        return x


def read(table: Array, row: Array) -> Array:
    """`table[row]`, where `NONE` reads the last row."""
    return lax.dynamic_index_in_dim(table, row, keepdims=False, allow_negative_indices=False)


def walk(
    steps: range,
    step: Callable[[Array, Array], tuple[Array, Array]],
    table: Array,
    until: Callable[[Array, Array], Array] | None = None,
) -> Array:
    """`for k in steps: row, value = step(k, table); table[row] = value`.

    It stops early once `until(k, table)` is true.
    """
    if not steps:
        return table

    def body(state: tuple[Array, Array]) -> tuple[Array, Array]:
        k, table = state
        row, value = step(k, table)
        table = lax.dynamic_update_index_in_dim(table, value, row, 0, allow_negative_indices=False)
        return k + steps.step, table

    def goes_on(state: tuple[Array, Array]) -> Array:
        return (state[0] != steps.stop) & ~until(*state) if until else state[0] != steps.stop

    @jax.jit
    def native_loop(table: Array) -> Array:
        start = jnp.asarray(steps.start, np.int32)
        return lax.while_loop(goes_on, body, (start, table))[1]

    # By itself XLA does this only for a step that touches under 1 kB. The attribute is
    # undocumented, and the result is the same without it.
    return set_xla_metadata(
        native_loop(opaque(table)), xla_cpu_small_call="true", inlineable="false"
    )


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def fill(
    steps: range, formula: Callable[..., tuple[Array, Array]], table: Array, given: Any
) -> Any:
    """A walk with forward derivatives. `formula(k, table, given)` returns a row and its value.

    It may read only those rows of the table that have their final value.
    """
    return walk(steps, lambda k, table: formula(k, table, given), table)


@fill.defjvp
def _fill_jvp(steps: range, formula: Callable[..., Any], primals: Any, tangents: Any) -> Any:
    """A second walk, since one that carried both tables would copy them."""

    def slope(k: Array, d_table: Array, given: Any) -> tuple[Array, Array]:
        table, fixed, d_fixed = given
        (row, _), (_, d_value) = jax.jvp(partial(formula, k), (table, fixed), (d_table, d_fixed))
        return row, d_value

    table = fill(steps, formula, *primals)
    return table, fill(steps, slope, tangents[0], (table, primals[1], tangents[1]))


class Forks(NamedTuple):
    """`(n,)` each: the forks in pre-order, and their two children, all as points."""

    fork: Array
    first: Array
    second: Array

    @classmethod
    def of(cls, levels: Levels) -> "Forks":
        fork = levels.n_leaves + gather(parent_slots(levels), levels.first)
        return cls(fork, levels.first, gather(levels.sibling, levels.first))

    def at(self, k: Array) -> tuple[Array, Array, Array]:
        return read(self.fork, k), read(self.first, k), read(self.second, k)

    @property
    def downward(self) -> range:
        """The steps in which a fork comes before its children."""
        return range(len(self.fork) - 1)

    @property
    def upward(self) -> range:
        return self.downward[::-1]
