"""`from_points` inside `jit`: padding, the choice of builder, and what bad input gives."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ultrajax._arguments import arrays
from ultrajax._core.support.traced import binary_tree, tree_from_host
from ultrajax._core.tree import Tree
from ultrajax._device.building import costs, distances, spanning
from ultrajax._device.guards import all_nan_unless, everywhere
from ultrajax._host.layout import indices
from ultrajax._host.points.boruvka import spanning_tree
from ultrajax._host.spanning import merge_tree, padded
from ultrajax._plumbing.indexing import gather, iota
from ultrajax._plumbing.settling import settled
from ultrajax._plumbing.sharding import on_mesh

# The device takes O(n²) time. Beyond this many points the host is faster.
_MOST_ON_THE_DEVICE = 1024


@partial(jax.jit, static_argnums=(0, 1))
def build(metric: str, n: int, points: Array, where: Array | None) -> tuple[Tree, Array, Array]:
    """The tree, `f` and the edges."""
    dtype = arrays.inexact(points.dtype)

    def run(given: Array, where: Array | None) -> tuple[Tree, Array, Array]:
        if metric == "precomputed":
            tree, edges, heights, given, is_valid, fault = _of_costs(n, given, where)
        else:
            tree, edges, heights, given, is_valid, fault = _of_points(metric, given, where)
        if where is not None:
            is_edge = iota(n - 1) < where.sum(dtype=np.int32) - 1
            heights = jnp.where(is_edge, heights, jnp.inf)
            edges = jnp.where(is_edge[:, None], edges, -1)
        f = all_nan_unless(is_valid, jnp.pad(heights, (n, 0)), given).astype(dtype)
        return tree, f, jnp.where(is_valid, edges, fault[None])

    return on_mesh(run, settled(points), where)


def _of_costs(n: int, given: Array, where: Array | None) -> tuple[Any, ...]:
    """As `_of_points`."""
    dtype = arrays.working_dtype(arrays.inexact(given.dtype))
    read = costs.symmetric(given, n, where, dtype)
    parents, edges, lengths = spanning.of_costs(read.costs, where)
    heights = costs.along(given := given.astype(dtype), n, read.shares, edges, lengths)
    return binary_tree(parents), edges, heights, given, read.is_valid, read.fault


def _of_points(metric: str, given: Array, where: Array | None) -> tuple[Any, ...]:
    """The tree, its edges and heights, their source, its validity, and an edge at fault."""
    dtype, n = arrays.inexact(given.dtype), len(given)
    given = given if where is None else jnp.where(where[:, None], given, given.dtype.type(1))
    floats = given.astype(arrays.working_dtype(dtype))
    is_good = everywhere(jnp.isfinite(floats), axis=1)
    if metric == "cosine":
        is_good &= ~everywhere(floats == 0, axis=1)
    # NaN comes last, so that a bad member which a loss leaves out adds 0 to a gradient.
    points = jnp.where(is_valid := everywhere(is_good), floats, 1)
    if metric == "cosine":
        points = distances.unit_rows(points)
    elif jnp.issubdtype(given.dtype, jnp.integer):  # Floats would round them before they subtract.
        points = given

    if n <= _MOST_ON_THE_DEVICE:
        parents, edges, lengths = spanning.of_points(lax.stop_gradient(points), where)
        tree = binary_tree(parents)
    else:
        tree, edges, lengths, is_accepted = _by_callback(points, where, floats.dtype)
        is_valid &= is_accepted
    if where is not None:
        lengths = jnp.where(iota(n - 1) < where.sum(dtype=np.int32) - 1, lengths, 0)
    steps = distances.apart(gather(points, edges[:, 0]), gather(points, edges[:, 1]))
    along = distances.half_squares if metric == "cosine" else distances.known_norms
    heights = along(steps, lengths)

    fits = jnp.isfinite(heights.astype(dtype))
    fault = jnp.full(2, lax.argmin(is_good, 0, np.int32))
    if n > 1:
        fault = jnp.where(is_valid, edges[jnp.argmin(fits)], fault)
    return tree, edges, heights, floats, is_valid & everywhere(fits), fault


def _by_callback(
    points: Array, where: Array | None, dtype: Any
) -> tuple[Tree, Array, Array, Array]:
    n = len(points)

    def on_host(points: np.ndarray, where: np.ndarray | None) -> Any:
        rows = np.arange(n) if where is None else np.flatnonzero(where)
        edges, lengths = spanning_tree(points[rows].astype(float))
        parents, (edges, lengths) = merge_tree(rows[edges], n), padded(rows[edges], lengths, n)
        with np.errstate(over="ignore"):  # As words, since a callback's thread may have x64 off.
            return parents, (edges, lengths.astype(dtype).view(np.int32))

    types = indices(n - 1, 2), indices(n - 1, *[2] * (dtype.itemsize == 8))
    tree, (edges, words), is_valid = tree_from_host(on_host, n, types, (points, where))
    return tree, edges, lax.bitcast_convert_type(words, dtype), is_valid
