"""Predictions at every node, from data at some of the leaves."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ultrajax._arguments import arrays
from ultrajax._core.operator import Ultrametric, checked
from ultrajax._core.support.pickles import Immutable
from ultrajax._device.factorisation import conditioning
from ultrajax._gaussians.normal import for_each_mask
from ultrajax._host.pytrees import pytree
from ultrajax._plumbing.indexing import opaque
from ultrajax._plumbing.settling import settled
from ultrajax._plumbing.sharding import on_mesh, unsplit_along


@pytree
@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Immutable):
    """What `condition` returns: the Gaussian distribution of the values at all nodes.

    Attributes:
        mean, variance: `(..., n_nodes)`, with the leaves first. Neither includes the noise.
            A process with k values a node gives `(n_nodes, k)` and `(n_nodes, k, k)`.

    >>> posterior = uj.condition(uj.from_dense([[4, 2], [2, 4]]), [3, 3])
    >>> print(posterior.mean.round())  # The two leaves, and their parent.
    [3. 3. 2.]
    """

    mean: Array
    variance: Array
    _prior: Any
    _where: Array
    _noise: Array

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Array:
        """Returns joint draws of `shape + (..., n_nodes)`, in O(n) each.

        >>> posterior = uj.condition(uj.from_dense([[4, 2], [2, 4]]), [3, 3])
        >>> posterior.sample(jax.random.key(0), (5,)).shape
        (5, 3)
        """
        checked(self._prior)
        return _sample(arrays.sample_shape(shape), key, self)

    def __repr__(self) -> str:
        return f"Posterior(shape={getattr(self.mean, 'shape', '...')})"


def condition(A: Ultrametric, y: Any, *, where: Any = None, noise: Any = 0) -> Posterior:
    """Returns the exact `Posterior` of z at every node, given `y[i] = z[i] + noise`, in O(n).

    z is a Brownian motion with mean zero: `Cov(z[u], z[v])` is `f` at the lowest common
    ancestor. The result is NaN if a branch length or the noise is negative, or if rows
    that must be equal are not.

    Args:
        A: the covariance of the leaves.
        y: `(..., n)`, the data.
        where: boolean, `(n,)` or of the shape of `y`. Rows where it is false are ignored,
            NaN or not.
        noise: the variance of the observations, a scalar or `(n,)`.

    >>> A = uj.from_dense([[4, 2], [2, 4]])
    >>> posterior = uj.condition(A, [6, np.nan], where=[True, False])
    >>> print(posterior.mean, posterior.variance)
    [6. 3. 3.] [0. 3. 1.]
    """
    y, n = arrays.real_operand(y, "y", checked(A).dtype), A.shape[0]
    arrays.require_length(y, -1, n, "y")
    mask = None if where is None else arrays.row_mask(where, y.shape)
    noise = arrays.require_shape(arrays.real_operand(noise, "noise", A.dtype), "noise", (), (n,))
    noise = noise if isinstance(noise, Array) else arrays.to_device(noise)
    mean, variance, mask, noise = _moments(A, y, mask, noise)
    return Posterior(mean, variance, A, mask, noise)


@jax.jit
def _moments(A: Ultrametric, y: Array, where: Array | None, noise: Array) -> tuple[Array, ...]:
    where = jnp.ones(A.shape[0], bool) if where is None else where
    dtype = arrays.promoted(A.f, y)
    columns = jnp.moveaxis(y, -1, 0).astype(arrays.working_dtype(dtype))
    noise = noise.astype(columns.dtype)
    run, spec = partial(_apply, conditioning.moments), unsplit_along(columns, 0)
    results = on_mesh(run, A, where, noise, columns, out=(spec, spec))
    if noise.ndim:  # That of a row which is never observed may be NaN.
        noise = jnp.where(jnp.any(where.reshape(-1, len(noise)), axis=0), noise, 0)
    return *(jnp.moveaxis(result, 0, -1).astype(dtype) for result in results), where, noise


@partial(jax.jit, static_argnums=0)
def _sample(shape: tuple[int, ...], key: Array, posterior: Posterior) -> Array:
    A, mean, noise = posterior._prior, posterior.mean, posterior._noise
    rows = A.tree.n_nodes + A.shape[0]
    white = jax.random.normal(key, (rows, *shape, *mean.shape[:-1]), noise.dtype)
    run = partial(_apply, conditioning.deviations)
    deviations = jnp.moveaxis(on_mesh(run, A, posterior._where, noise, white), 0, -1)
    return jnp.expand_dims(mean, range(len(shape))) + deviations.astype(mean.dtype)


def _apply(function: Any, A: Ultrametric, where: Array, noise: Array, columns: Array) -> Any:
    tree, f = opaque(A.tree), settled(A.f.astype(noise.dtype))
    noise = jnp.broadcast_to(noise, A.shape[0])

    def with_mask(observed: Array, columns: Array) -> Any:
        model = conditioning.of_values(tree._levels, tree._nodes, f, observed, noise)
        return function(model, columns)

    return for_each_mask(with_mask, where, columns)
