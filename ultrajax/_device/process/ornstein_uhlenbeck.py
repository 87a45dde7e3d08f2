"""What dz = pull (optimum - z) dt + noise does over a time t, for any pull from zero up.

Both functions take `(n_nodes,)` times, and return T, I - T and Q. I - T multiplies the optimum.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from ultrajax._device.guards import nan_unless
from ultrajax._device.process.matrices import identity, product, sandwich, transposed

# Series are summed where their argument is under this, with enough terms for float64.
_SMALL, _TERMS = 0.5, 16
_DOUBLINGS = 24


def with_separate_pulls(t: Array, pull: Array, rate: Array) -> tuple[Array, Array, Array]:
    """For a `(k,)` pull and a `(k, k)` rate."""
    t, pull = t[None, None], pull[:, None, None]
    Q = rate[:, :, None] * t * _mean_decay((pull + transposed(pull)) * t)
    return identity(Q) * jnp.exp(-pull * t), identity(Q) * (pull * t * _mean_decay(pull * t)), Q


def _mean_decay(x: Array) -> Array:
    """(1 - exp(-x)) / x. Near zero the derivatives of that quotient would cancel."""
    is_small = jnp.abs(x) < _SMALL
    small, large = jnp.where(is_small, x, 0), jnp.where(is_small, 1, x)
    series = jnp.zeros_like(x)
    for power in reversed(range(_TERMS)):
        series = 1 / math.factorial(power + 1) - small * series
    return jnp.where(is_small, series, (1 - jnp.exp(-large)) / large)


def with_a_pull_matrix(t: Array, pull: Array, rate: Array) -> tuple[Array, Array, Array]:
    """For a `(k, k)` pull, which may be defective: series over a short time, then doubling."""
    size = lax.stop_gradient(jnp.sum(jnp.abs(pull)) * jnp.abs(t))
    halvings = jnp.maximum(jnp.frexp(2 * size / _SMALL)[1], 0) * (size > 0).astype(jnp.int32)
    step = t * jnp.ldexp(jnp.ones_like(t), -halvings) * nan_unless(halvings <= _DOUBLINGS, t.dtype)
    drift, noise = pull[:, :, None] * step[None, None], rate[:, :, None] * step[None, None]

    @jax.checkpoint
    def horner(state: tuple[Array, Array], power: Array) -> tuple[tuple[Array, Array], None]:
        decay, Q = state
        spread = product(drift, Q) + product(Q, transposed(drift))
        return (product(drift, identity(Q) - decay) / power, noise - spread / (power + 1)), None

    @jax.checkpoint
    def double(state: tuple[Array, Array], turn: Array) -> tuple[tuple[Array, Array], None]:
        (decay, Q), needed = state, (turn < halvings)[None, None]
        T = identity(Q) - decay
        doubled = decay + product(T, decay), Q + sandwich(T, Q)
        return (jnp.where(needed, doubled[0], decay), jnp.where(needed, doubled[1], Q)), None

    powers = jnp.arange(_TERMS, 0, -1, dtype=t.dtype)
    state = lax.scan(horner, (jnp.zeros_like(drift), noise + 0 * drift), powers)[0]
    decay, Q = lax.scan(double, state, jnp.arange(_DOUBLINGS, dtype=halvings.dtype))[0]
    return identity(Q) - decay, decay, Q
