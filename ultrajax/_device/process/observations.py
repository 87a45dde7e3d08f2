"""Sort the rows of data by the node that they observe.

A node's k sharpest independent observations are kept as variances, so that their noise may be
zero. Any further ones are added up as precisions.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ultrajax._device.process.matrices import identity, product, transposed
from ultrajax._host.levels import NONE
from ultrajax._plumbing.indexing import add_at, gather, gather_or, gather_or_zero


class Data(NamedTuple):
    """The caller's rows: `y`, `where` and `noise` are `(m, k)`, or `(m, 1)` with a `design`.

    Attributes:
        at: `(m,)`, each row's node. `None` stands for the leaves, in order.
        design: `(m, k)`, or `None` if the rows observe the values themselves.
    """

    y: Array
    where: Array
    noise: Array
    at: Array | None
    design: Array | None


class Rows(NamedTuple):
    """y = H z + N(0, diag(noise)). One that is not there is 0 = 0 z + N(0, 1).

    `H` is `(r, k, count)`, and the others are `(r, 1, count)`.
    """

    H: Array
    noise: Array
    y: Array


class Observations(NamedTuple):
    """`sharp` has k rows for each node. `rest`, if any, observes the nodes `at`."""

    sharp: Rows
    rest: Rows | None
    at: Array | None

    def summed(self, values: Array) -> Array:
        """From the rest's rows to their nodes."""
        assert self.at is not None
        zeros = jnp.zeros_like(values, shape=(self.sharp.y.shape[2], *values.shape[:2]))
        return jnp.moveaxis(add_at(zeros, self.at, jnp.moveaxis(values, 2, 0)), 0, 2)

    def picked(self, values: Array) -> Array:
        """From the nodes to the rest's rows."""
        assert self.at is not None
        return jnp.moveaxis(gather(jnp.moveaxis(values, 2, 0), self.at), 0, 2)

    def precision(self) -> Array | None:
        """What the rest says about each node."""
        if self.rest is None:
            return None
        return self.summed(product(transposed(self.rest.H), self.rest.H / self.rest.noise))


def by_node(data: Data, n_nodes: int, units: Array) -> Observations:
    """The rows observe z in the `(k, 1, 1)` units."""
    rows, k = _rows(data, data.where, units), len(units)
    if data.at is None:
        padding = [(0, k - len(rows.y)), (0, 0), (0, n_nodes - len(data.y))]
        H, noise, y = (jnp.pad(a, padding, constant_values=c) for a, c in zip(rows, (0, 1, 0)))
        return Observations(Rows(H, noise, y), None, None)

    chosen, left = _sharpest(data, data.at, n_nodes, lax.stop_gradient(rows.H))
    width = data.y.shape[1]
    # An entry of `chosen` counts through the rows, and within each through its columns.
    H, noise, y = (jnp.moveaxis(a, 2, 0).reshape(len(data.y) * width, -1) for a in rows)
    sharp = gather_or_zero(H, chosen), gather_or(1, noise, chosen), gather_or_zero(y, chosen)
    rest = _rows(data, left, units)
    return Observations(Rows(*(jnp.moveaxis(a, 0, 2) for a in sharp)), rest, data.at)


def _rows(data: Data, used: Array, units: Array) -> Rows:
    used, noise, y = (array.T[:, None] for array in (used, data.noise, data.y))
    H = transposed(units) * (identity(y) if data.design is None else data.design.T[None])
    return Rows(jnp.where(used, H, 0), jnp.where(used, noise, 1), jnp.where(used, y, 0))


def _sharpest(data: Data, at: Array, n_nodes: int, H: Array) -> tuple[Array, Array]:
    """`(n_nodes, k)` entries of `y`, or `NONE`, and the mask of the observed ones that are left."""
    noise, left = lax.stop_gradient(data.noise), data.where
    entry = jnp.arange(noise.size, dtype=np.int32).reshape(noise.shape)

    def least(values: Array, among: Array, none: float) -> Array:
        start = jnp.full_like(values, none, shape=(n_nodes, noise.shape[1]))
        return start.at[at].min(jnp.where(among, values, none), mode="drop")

    def pick(blur: Array, left: Array) -> tuple[Array, Array]:
        is_sharpest = left & (blur == gather(least(blur, left, jnp.inf), at))
        chosen = least(entry, is_sharpest, int(NONE))
        return chosen, left & (entry != gather(chosen, at))

    if data.design is None:
        return pick(noise, left)

    def next_row(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        """A row counts for its `news`: what is left of it beside those that its node has."""
        news, left = state
        size = jnp.sum(news * news, axis=1, keepdims=True)
        blur = jnp.where(noise == 0, 0, jnp.where(size > 0, noise, jnp.inf) / _or_one(size))
        chosen, left = pick(blur, left)
        unit = gather_or_zero(news / jnp.sqrt(_or_one(size)), gather(chosen[:, 0], at))
        return (news - unit * jnp.sum(news * unit, axis=1, keepdims=True), left), chosen[:, 0]

    (_, left), chosen = lax.scan(next_row, (H[0].T, left), length=H.shape[1])
    return chosen.T, left


def _or_one(size: Array) -> Array:
    return jnp.where(size > 0, size, 1)
