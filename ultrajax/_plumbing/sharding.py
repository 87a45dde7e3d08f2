"""Run the sweeps under any kind of mesh axis. JAX's own sharding does the rest."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

Result = TypeVar("Result")

REPLICATED = PartitionSpec()


def batch_spec(x: Array) -> PartitionSpec:
    """How `x` is split after its first axis."""
    return PartitionSpec(*tuple(jax.typeof(x).sharding.spec)[1:])


def rows_spec(x: Array) -> PartitionSpec:
    """How `x` is split before its last axis."""
    return PartitionSpec(*tuple(jax.typeof(x).sharding.spec)[: x.ndim - 1])


def unsplit_along(x: Array, axis: int) -> PartitionSpec:
    spec = jax.typeof(x).sharding.spec
    return PartitionSpec(*(None if k == axis else part for k, part in enumerate(spec)))


def broadcast_spec(*arrays: Array) -> PartitionSpec:
    """How the arrays are split once broadcast together. The first to split an axis wins."""
    parts: list[Any] = [None] * max(array.ndim for array in arrays)
    for array in arrays:
        for axis, part in enumerate(jax.typeof(array).sharding.spec, len(parts) - array.ndim):
            if parts[axis] is None and part not in parts:
                parts[axis] = part
    return PartitionSpec(*parts)


def on_mesh(function: Callable[..., Result], *args: Any, out: Any = REPLICATED) -> Result:
    """Call `function(*args)`. On an explicit mesh, `out` gives the specs of its results."""
    args = jax.tree.map(jnp.asarray, args)  # Under `disable_jit`, NumPy arrays get this far.
    types = [jax.typeof(leaf) for leaf in jax.tree.leaves(args)]
    args = varying_alike(args)

    # Scatters have no explicit sharding rule. The compiler finds that they need no communication.
    for typ in types:
        if axes := (mesh := typ.sharding.mesh).explicit_axes:
            sharding = jax.tree.map(partial(NamedSharding, mesh), out)
            return jax.sharding.auto_axes(function, axes=axes, out_sharding=sharding)(*args)
    return function(*args)


def varying_alike(arrays: Result) -> Result:
    """Inside `shard_map`, a loop or a kernel needs all that it touches to vary alike."""

    def varying(leaf: Array) -> frozenset[Any]:
        return jax.typeof(leaf).manual_axis_type.varying

    if not (axes := frozenset().union(*map(varying, jax.tree.leaves(arrays)))):
        return arrays
    return jax.tree.map(lambda x: lax.pcast(x, tuple(axes - varying(x)), to="varying"), arrays)


def fenced(x: Array, n_axes: int) -> Array:
    """`x`, but a split of its first `n_axes` axes spreads neither into the result nor out of it.

    The compiler cannot carry a split through a slice whose start it does not know. Unlike a
    sharding constraint this needs no mesh, which may be unknown while a function is traced.
    """
    widths = [(0, int(axis < n_axes), 0) for axis in range(x.ndim)]
    padded = lax.pad(x, np.zeros((), x.dtype), widths)
    start = lax.optimization_barrier(np.int32(0))
    starts = [start if axis < n_axes else np.int32(0) for axis in range(x.ndim)]
    return lax.dynamic_slice(padded, starts, x.shape, allow_negative_indices=False)
