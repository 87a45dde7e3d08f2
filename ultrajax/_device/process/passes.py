"""Send values up or down the caller's own tree, through one map E for each node.

    from_below:  Y(u) = Σ E(c)(Y(c)) over the children c of u
    from_above:  U(u) = E(p)(U(p)) for the parent p of u, and zero for the root

Inside a kernel the nodes are the first axis, so that a step reads one row.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ultrajax._device.process import contracted
from ultrajax._device.process.maps import Congruence, EdgeMap, Linear, Riccati
from ultrajax._device.sums import nodes
from ultrajax._host.layout import Nodes
from ultrajax._host.levels import NONE, Levels
from ultrajax._plumbing.indexing import add_at, gather_or_zero
from ultrajax._plumbing.kernels import Kernel
from ultrajax._plumbing.walks import read, walk

Topology = tuple[Levels, Nodes]


def from_below(tree: Topology, maps: EdgeMap) -> Array:
    return _run(tree, maps, up=True)


def from_above(tree: Topology, maps: EdgeMap) -> Array:
    return _run(tree, maps, up=False)


def _run(tree: Topology, maps: EdgeMap, up: bool) -> Array:
    if not len(tree[1].order):
        return jnp.zeros_like(maps.offset)
    (values,) = _pass(tree, *(jnp.moveaxis(M, 2, 0) for M in maps), kind=type(maps), up=up)
    return jnp.moveaxis(values, 0, 2)


def _walk(tree: Topology, *rows: Array, kind: Any, up: bool) -> Sequence[Array]:
    """The table has a row for each inner node. A leaf's value does not depend on it."""
    parents, order, offset = tree[1].parents, tree[1].order, rows[-1]
    n = len(parents) - len(order)
    parent = jnp.where(parents < 0, NONE, parents - n)

    def through(inner: Array, value: Array) -> Array:
        return kind(*(read(entry, n + inner) for entry in rows))(value)

    def step_up(k: Array, Y: Array) -> tuple[Array, Array]:
        above = read(parent, n + (u := read(order, k)))
        return above, read(Y, above) + through(u, read(Y, u))

    def step_down(k: Array, sent: Array) -> tuple[Array, Array]:
        u = read(order, k)
        return u, through(u, read(sent, read(parent, n + u)))

    below_the_root = range(1, len(order))
    if up:
        of_leaves = add_at(jnp.zeros_like(offset[n:]), parent[:n], offset[:n])
        Y = walk(below_the_root[::-1], step_up, of_leaves)
        return [jnp.concatenate([jnp.zeros_like(offset[:n]), Y])]
    return [gather_or_zero(walk(below_the_root, step_down, offset[n:]), parent)]


def _jvp(tree: Topology, rows: list[Array], tangents: list[Any], *, kind: Any, up: bool) -> Any:
    """A change in a map acts as an offset, and travels on through each later map's gain."""
    (values,) = _pass(tree, *rows, kind=kind, up=up)
    given, *entries = (jnp.moveaxis(array, 0, 2) for array in (values, *rows))
    moving = {k: jnp.moveaxis(slope, 0, 2) for k, slope in enumerate(tangents) if slope is not None}

    def sent(changed: dict[int, Array]) -> Array:
        return kind(*(changed.get(k, entry) for k, entry in enumerate(entries)))(given)

    _, offset = jax.jvp(sent, [{k: entries[k] for k in moving}], [moving])
    linear = Congruence if kind is Riccati else kind
    slope = _run(tree, linear(kind(*entries).gain(given), offset), up)
    return [values], [jnp.moveaxis(slope, 2, 0)]


def _transposed(tree: Topology, G: Array, cotangent: Array, *, kind: Any, up: bool) -> Any:
    assert issubclass(kind, Linear)
    return _pass(tree, jnp.swapaxes(G, 1, 2), cotangent, kind=kind, up=not up)


_pass = Kernel("pass", contracted.through_maps, _walk, rank=3)
_pass.deflinear(_transposed, _jvp)


def of_parent(tree: Topology, values: Array) -> Array:
    return jnp.moveaxis(nodes.of_parent(*tree, jnp.moveaxis(values, 2, 0)), 0, 2)


def from_siblings(tree: Topology, sent: Array, totals: Array) -> Array:
    """For each node, the sum of what its siblings `sent`. `totals` is that of `from_below`.

    The total less its own would cancel where a node outweighs all its siblings together.
    """
    sent, totals = jnp.moveaxis(sent, 2, 0), jnp.moveaxis(totals, 2, 0)
    at_parent, over_children = partial(nodes.of_parent, *tree), partial(nodes.child_sums, *tree)
    size = jnp.abs(jax.lax.stop_gradient(sent))
    outweighs = size > 0.75 * at_parent(over_children(size))
    others = at_parent(over_children(jnp.where(outweighs, 0, sent)))
    return jnp.moveaxis(jnp.where(outweighs, others, at_parent(totals) - sent), 0, 2)
