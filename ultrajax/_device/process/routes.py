"""Choose the recurrences for a process by its shapes, and check its values.

Arrays come and go here as the caller has them, with the nodes first.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ultrajax._device.factorisation.conditioning import are_variances
from ultrajax._device.guards import everywhere, nan_unless, root
from ultrajax._device.process import brownian, density, matrices, observations, posterior
from ultrajax._device.process.elimination import Model
from ultrajax._device.process.observations import Data, Observations
from ultrajax._device.process.passes import Topology
from ultrajax._plumbing.indexing import gather, opaque


class Edges(NamedTuple):
    """`(n_nodes, k, k)` twice, `(n_nodes, k)` and `(k,)`. A `root` of `None` is flat."""

    tree: Topology
    variance: Array
    transition: Array | None
    shift: Array | None
    root: Array | None


def log_density(edges: Edges, data: Data) -> Array:
    if _is_brownian(edges, data):
        return brownian.log_density(*_as_brownian(edges), data, edges.root is None)
    seen, valid = _checked(edges, data)
    n_observed = jnp.sum(data.where.astype(data.y.dtype))
    return density.log_density(_model(edges), seen, n_observed, edges.root is None) * valid


def moments(edges: Edges, data: Data) -> tuple[Array, Array]:
    """`(n_nodes, k)` and `(n_nodes, k, k)`."""
    if _is_brownian(edges, data):
        mean, variance = brownian.moments(*_as_brownian(edges), data, edges.root is None)
        return mean[:, None], variance[:, None, None]
    seen, valid = _checked(edges, data)
    mean, variance = posterior.moments(_model(edges), seen, edges.root is None)
    return mean[:, 0].T * valid, jnp.moveaxis(variance, 2, 0) * valid


def draws(shape: tuple[int, ...], edges: Edges, key: Array) -> Array:
    """`shape + (n_nodes, k)`, from the prior."""
    model, valid = _model(edges), nan_unless(_has_variances(edges), edges.variance.dtype)
    white = jax.random.normal(key, (*shape, *model.s.shape), model.s.dtype)
    return _over(shape, lambda white: posterior.draw(model, white)[:, 0].T)(white) * valid


def deviations(shape: tuple[int, ...], edges: Edges, data: Data, key: Array) -> Array:
    """Posterior draws less their mean: a draw from the prior, less the mean that it would give.

    That is Matheron's rule. With a flat root, the difference does not depend on the root's value.
    """
    keys, zeros = jax.random.split(key), jnp.zeros_like(edges.variance[0, 0])
    centred = edges._replace(shift=None, root=None if edges.root is None else zeros)

    def deviation(z: Array, white: Array) -> Array:
        y = z[: len(data.y)] if data.at is None else gather(z, data.at)
        if data.design is not None:
            y = jnp.sum(y * jnp.where(data.where, data.design, 0), axis=1, keepdims=True)
        y += root(jnp.where(data.where, data.noise, 0)) * white
        return z - moments(centred, data._replace(y=y))[0]

    white = jax.random.normal(keys[1], shape + data.y.shape, data.y.dtype)
    return _over(shape, deviation)(draws(shape, centred, keys[0]), white)


def _over(shape: tuple[int, ...], function: Callable[..., Array]) -> Callable[..., Array]:
    for _ in shape:
        function = jax.vmap(function)
    return function


def _is_brownian(edges: Edges, data: Data) -> bool:
    plain = edges.transition is None and data.at is None and data.design is None
    return plain and edges.variance.shape[1] == 1


def _as_brownian(edges: Edges) -> tuple[Topology, Array, Array]:
    """The tree, and each node's variance and shift. A known root is a shift too."""
    tree, variance = opaque(edges.tree), edges.variance[:, 0, 0]
    shift = jnp.zeros_like(variance) if edges.shift is None else edges.shift[:, 0]
    if edges.root is not None:
        shift += jnp.where(tree[1].parents < 0, edges.root, 0)
    return tree, variance, shift


def _model(edges: Edges) -> Model:
    tree, Q = opaque(edges.tree), matrices.symmetric(jnp.moveaxis(edges.variance, 0, 2))
    T = None if edges.transition is None else jnp.moveaxis(edges.transition, 0, 2)
    s = jnp.zeros_like(Q[:, :1]) if edges.shift is None else edges.shift.T[:, None]
    if edges.root is not None:
        from_root = matrices.product(T, edges.root[:, None, None])
        s += jnp.where(tree[1].parents[None, None] < 0, from_root, 0)
    return Model(tree, Q, T, s)


def _has_variances(edges: Edges) -> Array:
    return everywhere(matrices.is_variance(jnp.moveaxis(edges.variance, 0, 2)))


def _checked(edges: Edges, data: Data) -> tuple[Observations, Array]:
    """The observations by node, and 1, or NaN for values that would be an error on the host."""
    n_nodes, k, _ = edges.variance.shape
    valid = _has_variances(edges) & are_variances(jnp.where(data.where, data.noise, 0))
    if data.at is not None:
        at = data.at.astype(int)
        valid &= everywhere(((at >= 0) & (at < n_nodes))[:, None] | ~data.where)
        data = data._replace(at=jnp.clip(at, 0, n_nodes - 1).astype(np.int32))
    return observations.by_node(data, n_nodes, k), nan_unless(valid, data.y.dtype)
