"""Measure each trait in a unit of its own, so that no pivot depends on the caller's units."""

import jax.numpy as jnp
from jax import Array, lax

from ultrajax._device.process.elimination import Model
from ultrajax._device.process.matrices import diagonal, product, transposed


def typical_steps(model: Model) -> Array:
    """`(k, 1, 1)`: a power of two near each trait's typical standard deviation along an edge.

    A trait without any takes what the transitions bring it from the others.
    """
    Q, T = lax.stop_gradient((model.Q, model.T))
    steps = _geometric_mean(jnp.sqrt(diagonal(Q)))
    if T is not None:
        coupling = _geometric_mean(jnp.abs(T))
        for _ in range(len(Q) - 1):
            steps = jnp.where(steps > 0, steps, product(coupling, steps))
    return jnp.exp2(jnp.round(jnp.log2(jnp.where(steps > 0, steps, 1))))


def _geometric_mean(sizes: Array) -> Array:
    """Over the nodes, of the positive entries. It is zero where there are none."""
    count = jnp.sum((sizes > 0).astype(sizes.dtype), axis=2, keepdims=True)
    logs = jnp.sum(jnp.log(jnp.where(sizes > 0, sizes, 1)), axis=2, keepdims=True)
    return jnp.where(count > 0, jnp.exp(logs / jnp.maximum(count, 1)), 0)


def model_in(units: Array, model: Model) -> Model:
    T = None if model.T is None else model.T * (transposed(units) / units)
    return model._replace(Q=model.Q / (units * transposed(units)), T=T, s=model.s / units)
