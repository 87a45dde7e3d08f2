"""Build a tree from traced arguments, on the device or in a callback. Its size gives its shapes."""

import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ultrajax._arguments.arrays import promoted
from ultrajax._core.tree import Tree
from ultrajax._device.building import layout
from ultrajax._host.layout import build_layout, layout_shapes
from ultrajax._plumbing.sharding import on_mesh, varying_alike

# JAX 0.10 copies an argument of over 100 kB on another thread. With only one, it deadlocks.
_PIECE = 25_000


def binary_tree(parents: Array) -> Tree:
    """From the `(2n - 1,)` parents of a valid binary tree, on the device."""
    return Tree(*layout.build_layout(parents)) if len(parents) > 1 else Tree.from_parents([-1])


def tree_from_host(
    builder: Callable[..., Any], n: int, types: Any, arguments: Any
) -> tuple[Tree, Any, Array]:
    """`builder(*arguments)` gives a binary tree's parents, and int32 arrays of these `types`.

    Returns the tree, those arrays, and whether it accepted its arguments.
    """

    def laid_out(parents: np.ndarray, others: Any) -> Any:
        others = jax.tree.map(lambda x, like: x.astype(np.int32).reshape(like.shape), others, types)
        return build_layout(parents.astype(np.int32), n), others

    def any_tree() -> Any:
        zeros = jax.tree.map(lambda like: np.zeros(like.shape), types)
        return laid_out(np.r_[n + np.arange(2 * n - 2) // 2, -1], zeros)

    all_types = layout_shapes(n, 2 * n - 1), types
    answer = call_host(lambda *given: laid_out(*builder(*given)), any_tree, all_types, arguments)
    (arrays, others), valid = answer
    return Tree(*arrays), others, valid


def call_host(
    function: Callable[..., Any], otherwise: Callable[[], Any], types: Any, arguments: Any
) -> tuple[Any, Array]:
    """`function(*arguments)` in NumPy and true, or `otherwise()` and false if it refuses them."""
    arguments = lax.stop_gradient(arguments)
    given = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape, array.dtype), arguments)

    def on_host(pieces: Any) -> Any:
        try:
            return function(*jax.tree.map(_unpacked, given, pieces)), np.True_
        except ValueError:
            return otherwise(), np.False_

    pieces, types = jax.tree.map(_packed, arguments), (types, jax.ShapeDtypeStruct((), bool))
    results = jax.pure_callback(on_host, types, pieces, vmap_method="sequential")
    return varying_alike((results, arguments))[0]


def joined(*parts: Any) -> Array:
    """Scalars and vectors, end to end in one floating dtype."""
    dtype = promoted(*parts)
    vectors = [jnp.asarray(part, dtype).ravel() for part in parts]
    return on_mesh(jnp.concatenate, vectors)


def _packed(array: Array) -> list[Array]:
    # A callback's thread may have x64 off, and would then round its arguments.
    words = lax.bitcast_convert_type(array, np.uint32) if array.dtype.itemsize == 8 else array
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    cuts = [*range(_PIECE, words.size, _PIECE)] if cores == 1 else []
    return jnp.split(words.ravel(), cuts) if cuts else [words]


def _unpacked(given: jax.ShapeDtypeStruct, pieces: list[Array]) -> np.ndarray:
    words = np.concatenate([piece.ravel() for piece in jax.device_get(pieces)])
    return words.view(given.dtype).reshape(given.shape)
