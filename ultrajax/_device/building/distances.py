"""The `(n, n)` costs between points, which have no derivative, and those along a tree, which do."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ultrajax._device.guards import ratio
from ultrajax._plumbing.indexing import gather, iota
from ultrajax._plumbing.settling import moved_axis, settled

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


def between(points: Array) -> Array:
    """From differences, since a Gram matrix cancels."""
    n, d = points.shape
    size = min(d, _BLOCK)
    blocks = jnp.pad(lax.stop_gradient(points).T, [(0, -d % size), (0, 0)]).reshape(-1, size, n)

    def within(block: Array) -> Array:
        block = settled(block, cpu_only=True)
        return norms(block[:, :, None] - block[:, None], axis=0)

    def with_block(D: Array, block: Array) -> tuple[Array, None]:
        return norms(jnp.stack([D, within(block)]), axis=0), None

    D = lax.scan(with_block, within(blocks[0]), blocks[1:])[0]
    # The compiler is free to round the two triangles apart.
    return settled(jnp.minimum(D := settled(D), moved_axis(D, 0, 1)))


def symmetric(given: Array, n: int) -> Array:
    """From square or condensed costs, with a zero diagonal."""
    i, j = iota(n)[:, None], iota(n)[None]
    D = given / 2 + moved_axis(given, 0, 1) / 2 if given.ndim == 2 else _condensed(given, n, i, j)
    return settled(jnp.where(i == j, 0, lax.stop_gradient(D)))


def _condensed(given: Array, n: int, i: Array, j: Array) -> Array:
    low, high = jnp.minimum(i, j), jnp.maximum(i, j)
    # low (2n - low - 3) / 2, with the halving first, so that it stays within int32.
    before = low // 2 * (2 * n - low - 3) + low % 2 * ((2 * n - low - 3) // 2)
    return gather(given, before + high - 1) if n > 1 else jnp.zeros(low.shape, given.dtype)


def costs_along(given: Array, n: int, edges: Array, lengths: Array) -> Array:
    """The `lengths`, as a function of the `given` costs. An infinite one is constant."""
    i, j = edges.T
    costs = given[i, j] / 2 + given[j, i] / 2 if given.ndim == 2 else _condensed(given, n, i, j)
    return _with_slope_of(jnp.where(jnp.isfinite(lengths), costs, 0), lengths)


def half_squares(steps: Array, lengths: Array) -> Array:
    return _with_slope_of(jnp.sum(steps**2, axis=1), lengths**2) / 2


def _with_slope_of(x: Array, value: Array) -> Array:
    x = settled(x)
    return value + (x - lax.stop_gradient(x))


def unit_rows(points: Array) -> Array:
    return settled(ratio(points, known_norms(points, norms(points, axis=1))[:, None]))


@jax.custom_jvp
def known_norms(steps: Array, lengths: Array) -> Array:
    """The `lengths` that chose the tree are in order, which another rounding might not be."""
    return lengths


@known_norms.defjvp
def _known_norms_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    lengths = known_norms(*primals)
    directions = ratio(primals[0], jnp.where(lengths == 0, jnp.inf, lengths)[:, None])
    return lengths, jnp.sum(directions * tangents[0], axis=1)
