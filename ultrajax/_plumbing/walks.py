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
from ultrajax._plumbing.indexing import gather, iota, opaque, parent_slots, set_at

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
    filled = native_loop(opaque(table))
    return set_xla_metadata(filled, xla_cpu_small_call="true", inlineable="false")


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


class Pairs(NamedTuple):
    """A table whose rows 2k and 2k + 1 are the children of the k-th fork in pre-order.

    A walk then reads rows near those that it just wrote. The last two are the root and the sink.

    Attributes:
        slot, fork_row: `(n,)`, of the k-th fork.
        row: `(2n,)`, of each point.
        sibling: `(2n,)`, of the point in each row.
    """

    slot: Array
    fork_row: Array
    row: Array
    sibling: Array

    @classmethod
    def of(cls, levels: Levels) -> "Pairs":
        forks, n = Forks.of(levels), levels.n_leaves
        sibling = jnp.stack([forks.second, forks.first], axis=1).ravel()
        row = set_at(sibling, sibling, iota(2 * n) ^ 1)
        return cls(forks.fork - n, gather(row, forks.fork), row, sibling)

    def up(self, sent: Callable[[Array, Array], Array], x: Array) -> Array:
        """Each row gets what its sibling sends: `x`, or `sent(k, what the fork's children do)`."""

        def step(k: Array, table: Array) -> tuple[Array, Array]:
            return read(self.fork_row, k) ^ 1, sent(k, read(table, 2 * k) + read(table, 2 * k + 1))

        return walk(range(len(x) - 1)[::-1], step, gather(x, self.sibling)).at[-2].set(0)

    def down(self, heard: Callable[..., Array], table: Array) -> Array:
        """Each row becomes `heard(k, whether it is the first, its fork's row, itself)`."""

        def step(row: Array, table: Array) -> tuple[Array, Array]:
            above = read(table, read(self.fork_row, k := row >> 1))
            return row, heard(k, row & 1 == 0, above, read(table, row))

        return walk(range(len(table) - 2), step, table)
