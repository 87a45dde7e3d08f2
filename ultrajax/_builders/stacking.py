"""Operators of any sizes, as one pytree to map over."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np

from ultrajax._arguments.arrays import count, is_traced, promoted, to_device
from ultrajax._core.operator import Ultrametric, checked


def stack(operators: Iterable[Ultrametric], n: int | None = None) -> Ultrametric:
    """Returns the operators as one stack for `jax.vmap`, padded to `n` rows or else to the most.

    Apply a kernel to each operator first: after padding, it would couple the padding to the real
    rows. Each tree becomes a binary one, with other inner nodes and depths.

    >>> both = uj.stack([uj.from_dense([[2]]), uj.from_dense([[3, 1], [1, 3]])])
    >>> print(jax.vmap(lambda A: A @ jnp.ones(2))(both))
    [[2. 1.]
     [4. 4.]]
    """
    if isinstance(operators, Ultrametric):
        raise TypeError("operators must be a sequence of operators, got one; pass [A]")
    if not (given := [checked(A) for A in operators]):
        raise ValueError("operators is empty; give at least one")
    largest = max(A.shape[0] for A in given)
    n = largest if n is None else count(n, "n", largest)
    padded = [A.pad(n) for A in given]
    dtype = promoted(*{A.dtype for A in given})

    def stacked(*arrays: jax.Array) -> jax.Array:
        common = dtype if jnp.issubdtype(arrays[0].dtype, jnp.floating) else arrays[0].dtype
        if is_traced(arrays):
            return jnp.stack([array.astype(common) for array in arrays])
        # JAX would compile a kernel with a thousand arguments.
        return to_device(np.stack([array.astype(common) for array in jax.device_get(arrays)]))

    return jax.tree.map(stacked, *padded)
