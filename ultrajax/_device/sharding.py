"""Run the sweeps under any kind of mesh axis. JAX's own sharding does the rest."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

Result = TypeVar("Result")

REPLICATED = PartitionSpec()


def batch_spec(x: Array, *leading: None) -> PartitionSpec:
    """How `x` is split after its first axis, behind any `leading` unsplit axes."""
    return PartitionSpec(*leading, *tuple(jax.typeof(x).sharding.spec)[1:])


def on_mesh(function: Callable[..., Result], *args: Any, out: Any = REPLICATED) -> Result:
    """Call `function(*args)`. On an explicit mesh, `out` gives the specs of its results."""
    types = [jax.typeof(leaf) for leaf in jax.tree.leaves(args)]

    # Inside `shard_map`, `custom_linear_solve` needs all that it touches to vary alike.
    varying = frozenset().union(*(typ.manual_axis_type.varying for typ in types))
    if varying:
        args = jax.tree.map(lambda leaf: _varying_over(varying, leaf), args)

    # Scatters have no explicit sharding rule. The compiler finds that they need no communication.
    for typ in types:
        if axes := (mesh := typ.sharding.mesh).explicit_axes:
            sharding = jax.tree.map(partial(NamedSharding, mesh), out)
            return jax.sharding.auto_axes(function, axes=axes, out_sharding=sharding)(*args)
    return function(*args)


def _varying_over(axes: frozenset[Any], leaf: Array) -> Array:
    return lax.pcast(leaf, tuple(axes - jax.typeof(leaf).manual_axis_type.varying), to="varying")
