"""Sort the rows of data by the node that they observe.

A node's k sharpest observations are kept as variances, so that their noise may be zero. Any
further ones are added up as precisions.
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


def by_node(data: Data, n_nodes: int, k: int) -> Observations:
    rows = _rows(data, data.where)
    if data.at is None:
        padding = [(0, k - len(rows.y)), (0, 0), (0, n_nodes - len(data.y))]
        H, noise, y = (jnp.pad(a, padding, constant_values=c) for a, c in zip(rows, (0, 1, 0)))
        return Observations(Rows(H, noise, y), None, None)

    chosen, left = _sharpest(data, data.at, n_nodes, k)
    width = data.y.shape[1]
    # An entry of `chosen` counts through the rows, and within each through its columns.
    H, noise, y = (jnp.moveaxis(a, 2, 0).reshape(len(data.y) * width, -1) for a in rows)
    sharp = gather_or_zero(H, chosen), gather_or(1, noise, chosen), gather_or_zero(y, chosen)
    return Observations(Rows(*(jnp.moveaxis(a, 0, 2) for a in sharp)), _rows(data, left), data.at)


def _rows(data: Data, used: Array) -> Rows:
    used, noise, y = (array.T[:, None] for array in (used, data.noise, data.y))
    H = identity(y) if data.design is None else data.design.T[None]
    return Rows(jnp.where(used, H, 0), jnp.where(used, noise, 1), jnp.where(used, y, 0))


def _sharpest(data: Data, at: Array, n_nodes: int, k: int) -> tuple[Array, Array]:
    """`(n_nodes, k)` entries of `y`, or `NONE`, and the mask of the observed ones that are left."""
    blur, left = lax.stop_gradient(data.noise), data.where
    if data.design is not None:
        size = jnp.sum(jnp.square(lax.stop_gradient(data.design)), axis=1, keepdims=True)
        blur = jnp.where(size > 0, blur / jnp.where(size > 0, size, 1), jnp.inf)
    entry, width = jnp.arange(blur.size, dtype=np.int32).reshape(blur.shape), blur.shape[1]

    def least(values: Array, among: Array, none: float) -> Array:
        start = jnp.full_like(values, none, shape=(n_nodes, width))
        return start.at[at].min(jnp.where(among, values, none), mode="drop")

    chosen = []
    for _ in range(k // width):
        is_sharpest = left & (blur == gather(least(blur, left, jnp.inf), at))
        chosen.append(least(entry, is_sharpest, int(NONE)))
        left &= entry != gather(chosen[-1], at)
    return jnp.concatenate(chosen, axis=1), left
