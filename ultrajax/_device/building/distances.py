"""The distances between points, which have no derivative, and those along a tree, which do."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ultrajax._device.guards import ratio
from ultrajax._plumbing.settling import settled

# A CPU vectorises a sum over so many coordinates, and is several times slower on a longer one.
_BLOCK = 16


def norms(steps: Array, axis: int) -> Array:
    """It sums the squares in three units, one of which keeps them in range (Blue, 1978)."""
    steps, top = lax.stop_gradient(steps), jnp.finfo(steps.dtype).maxexp
    unit, zeros = 2.0 ** (2 * top // 3), (np.zeros((), steps.dtype),) * 3
    squares = (steps / unit) ** 2, steps**2, (steps * unit) ** 2
    far, usual, near = lax.reduce(squares, zeros, partial(jax.tree.map, jnp.add), [axis])
    of_near = jnp.where(usual < 1 / unit, jnp.sqrt(near) / unit, jnp.sqrt(usual))
    return jnp.where(usual > unit, jnp.sqrt(far) * unit, of_near)


def apart(a: Array, b: Array) -> Array:
    """a - b as floats, up to its sign. Integers subtract first, and cannot wrap around."""
    if not jnp.issubdtype(a.dtype, jnp.integer):
        return a - b
    return (jnp.maximum(a, b) - jnp.minimum(a, b)).view(f"u{a.itemsize}").astype(float)


def in_blocks(points: Array) -> Array:
    """`(n, d) -> (n_blocks, size, n)`."""
    (n, d), size = points.shape, min(points.shape[1], _BLOCK)
    return jnp.pad(points.T, [(0, -d % size), (0, 0)]).reshape(-1, size, n)


def from_one(blocks: Array, point: Array) -> Array:
    """`(n,)`. From differences, since a Gram matrix cancels."""
    lengths = norms(apart(blocks, lax.dynamic_slice_in_dim(blocks, point, 1, 2)), axis=1)
    return lengths[0] if len(blocks) == 1 else norms(settled(lengths), axis=0)


def between(blocks: Array) -> Array:
    """`(n, n)`."""

    def within(block: Array) -> Array:
        return norms(apart(block[:, :, None], block[:, None]), axis=0)

    def with_block(D: Array, block: Array) -> tuple[Array, None]:
        return norms(jnp.stack([D, within(block)]), axis=0), None

    D = lax.scan(with_block, within(blocks[0]), blocks[1:])[0]
    return jnp.minimum(D := settled(D), D.T)  # The compiler may round the two triangles apart.


def half_squares(steps: Array, lengths: Array) -> Array:
    return with_slope_of(jnp.sum(steps**2, axis=1), lengths**2) / 2


def with_slope_of(x: Array, value: Array) -> Array:
    x = settled(x)
    return value + (x - lax.stop_gradient(x))


def unit_rows(points: Array) -> Array:
    points *= _shrinking(jnp.max(jnp.abs(lax.stop_gradient(points)), axis=1))
    return settled(ratio(points, known_norms(points, norms(points, axis=1))[:, None]))


def _shrinking(sizes: Array) -> Array:
    """`(n, 1)` factors that keep a norm, and the reciprocal that XLA divides by, in range."""
    large = 2.0 ** (jnp.finfo(sizes.dtype).maxexp // 2)
    return jnp.where(sizes > large, 1 / large, jnp.ones_like(sizes))[:, None]


@jax.custom_jvp
def known_norms(steps: Array, lengths: Array) -> Array:
    """The `lengths` that chose the tree are in order, which another rounding might not be."""
    return lengths


@known_norms.defjvp
def _known_norms_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    lengths = known_norms(*primals)
    unit = _shrinking(lengths)
    directions = ratio(unit * primals[0], unit * jnp.where(lengths == 0, jnp.inf, lengths)[:, None])
    return lengths, jnp.sum(directions * tangents[0], axis=1)
