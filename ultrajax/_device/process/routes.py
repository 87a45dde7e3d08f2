"""Choose the recurrences for a process by its shapes, and check its values.

Arrays come and go here as the caller has them, with the nodes first.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ultrajax._device.factorisation.conditioning import are_variances
from ultrajax._device.guards import clipped_nodes, everywhere, nan_unless, root
from ultrajax._device.process import brownian, density, matrices, posterior
from ultrajax._device.process.elimination import Model
from ultrajax._device.process.observations import Data, Observations, by_node
from ultrajax._device.process.passes import Topology
from ultrajax._device.process.units import model_in, typical_steps
from ultrajax._plumbing.indexing import gather, opaque
from ultrajax._plumbing.mapping import mapped
from ultrajax._plumbing.widening import in_float64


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
    return nan_unless(_is_valid(edges, data), _in_general(_log_density, edges, data))


def moments(edges: Edges, data: Data) -> tuple[Array, Array]:
    """`(n_nodes, k)` and `(n_nodes, k, k)`."""
    if _is_brownian(edges, data):
        mean, variance = brownian.moments(*_as_brownian(edges), data, edges.root is None)
        return mean[:, None], variance[:, None, None]
    (mean, variance), valid = _in_general(_moments, edges, data), _is_valid(edges, data)
    return nan_unless(valid, mean), nan_unless(valid, variance)


def draws(shape: tuple[int, ...], edges: Edges, key: Array) -> Array:
    """`shape + (n_nodes, k)`, from the prior."""
    model = _model(edges)
    white = jax.random.normal(key, (*shape, *model.s.shape), model.s.dtype)
    z = mapped(lambda white: posterior.draw(model, white)[:, 0].T, len(shape))(white)
    return nan_unless(_has_variances(edges), z)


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
    return mapped(deviation, len(shape))(draws(shape, centred, keys[0]), white)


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


def _is_valid(edges: Edges, data: Data) -> Array:
    """False for values that would be an error on the host."""
    valid = _has_variances(edges) & are_variances(jnp.where(data.where, data.noise, 0))
    if data.at is not None:
        valid &= everywhere(clipped_nodes(data.at, len(edges.variance))[1][:, None] | ~data.where)
    return valid


class _Problem(NamedTuple):
    """A process and its data, with each trait in its `(k, 1, 1)` units."""

    model: Model
    seen: Observations
    units: Array
    n_observed: Array
    flat: bool
    eps: float


def _in_general(function: Callable[[_Problem], Any], edges: Edges, data: Data) -> Any:
    """In float64. A sharp row makes a precision that float32 cannot hold beside the others."""
    n_nodes, dtype = len(edges.variance), data.y.dtype

    def run(edges: Edges, data: Data) -> Any:
        units = typical_steps(model := _model(edges))
        if data.at is not None:
            data = data._replace(at=clipped_nodes(data.at, n_nodes)[0])
        seen, n_observed = by_node(data, n_nodes, units), jnp.sum(data.where.astype(units.dtype))
        flat, eps = edges.root is None, float(jnp.finfo(dtype).eps)
        return function(_Problem(model_in(units, model), seen, units, n_observed, flat, eps))

    return in_float64(run, dtype, edges, data)


def _log_density(problem: _Problem) -> Array:
    model, seen, units, n_observed, flat, eps = problem
    result = density.log_density(model, seen, n_observed, flat, eps)
    # The flat prior has the density 1 in the caller's units.
    return result + jnp.sum(jnp.log(units)) if flat else result


def _moments(problem: _Problem) -> tuple[Array, Array]:
    model, seen, units, _, flat, eps = problem
    mean, variance = posterior.moments(model, seen, flat, eps)
    variance *= units * matrices.transposed(units)
    return (mean * units)[:, 0].T, jnp.moveaxis(variance, 2, 0)
