"""What a user would write in plain JAX: one `segment_sum` or gather for each level of the tree.

Most functions take one row, and `levels`. Nodes are numbered by falling depth, with the leaves
first, so that a level is a slice. The leaves' parents may lie in any level.
"""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.inputs import depths


def levels_of(parents, n):
    """The leaves' parents among all inner nodes, then each level's parents within the next."""
    starts = n + np.flatnonzero(np.diff(depths(parents)[n:], prepend=-1))
    inner = [parents[start:stop] - stop for start, stop in zip(starts, starts[1:])]
    return jax.device_put([parents[:n] - n, *inner])


def _sizes(levels):
    return [len(above) for above in levels[1:]] + [1]


def _by_level(levels, inner):
    return jnp.split(inner, np.cumsum(_sizes(levels))[:-1])


def _up(levels, x):
    own = _by_level(levels, jax.ops.segment_sum(x, levels[0], sum(_sizes(levels))))
    sums = own[:1]
    for above, values in zip(levels[1:], own[1:]):
        sums.append(values + jax.ops.segment_sum(sums[-1], above, len(values)))
    return jnp.concatenate(sums)


def _down(levels, inner):
    own = _by_level(levels, inner)
    sums = own[-1:]
    for above, values in zip(levels[:0:-1], own[-2::-1]):
        sums.insert(0, values + sums[0][above])
    return jnp.concatenate(sums)


def subtree_sums(levels, x):
    return jnp.concatenate([x, _up(levels, x)])


def path_sums(levels, t):
    leaves, inner = jnp.split(t, [len(levels[0])])
    inner = _down(levels, inner)
    return jnp.concatenate([leaves + inner[levels[0]], inner])


def product(levels, w, x):
    return w[: len(x)] * x + _down(levels, w[len(x) :] * _up(levels, x))[levels[0]]


row_products = jax.vmap(product, (None, None, 0))


def prim(points):
    """The lengths of a minimum spanning tree's edges, and no tree to multiply with."""
    by_coordinate, number = points.T, jnp.arange(len(points))

    def step(state, _):
        best, is_in, last = state
        squares = jnp.sum((by_coordinate - points[last][:, None]) ** 2, axis=0)
        is_in |= number == last
        best = jnp.where(is_in, jnp.inf, jnp.minimum(best, squares))
        return (best, is_in, best.argmin()), best.min()

    start = jnp.full(len(points), jnp.inf), number < 0, 0
    return jnp.sqrt(jax.lax.scan(step, start, length=len(points) - 1)[1])
