"""What dz = pull (optimum - z) dt + noise does over a time t, for any pull from zero up.

An edge is T, I - T and Q, of which I - T multiplies the optimum. Times are `(n_nodes,)`.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ultrajax._device.guards import everywhere, nan_unless
from ultrajax._device.process.matrices import diagonal, identity, product, sandwich, transposed
from ultrajax._plumbing.indexing import gather

# Series are summed where their argument is under this, with enough terms for float64.
_SMALL, _TERMS = 0.5, 16
_DOUBLINGS = 24
# The process has forgotten its start once T is this small.
_FORGOTTEN = 1e-8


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
    size = lax.stop_gradient(_speed(pull) * jnp.abs(t))
    # A table, since `frexp` and `ldexp` cast bits, which a TPU cannot do in float64.
    powers = jnp.asarray(2.0 ** np.arange(_DOUBLINGS + 1), t.dtype)
    halvings = jnp.sum((2 * size / _SMALL)[None] >= powers[:, None], axis=0, dtype=jnp.int32)
    step = nan_unless(halvings <= _DOUBLINGS, t / gather(powers, halvings))
    return _doubled(step, halvings, _DOUBLINGS, pull, rate)


def stationary_variance(pull: Array, rate: Array, digits: int) -> Array:
    """`(k, k, 1)`: Q after an endless time, or NaN if the pull has no stationary distribution.

    A direction counts as not pulled if its pull is lost in the `digits` bits of the strongest.
    """
    if pull.ndim == 1:
        return nan_unless(everywhere(pull > 0), rate / (pull[:, None] + pull[None]))[..., None]
    step = lax.stop_gradient(_SMALL / 2 / _speed(pull))[None]
    T, _, Q = _doubled(step, jnp.full(1, digits, jnp.int32), digits, pull, rate)
    return nan_unless(_speed(T[:, :, 0]) < _FORGOTTEN, Q)


def _speed(M: Array) -> Array:
    """A bound on the eigenvalues of |M|, in any units of the traits.

    That is k times the largest geometric mean of its entries around a cycle, or else their sum.
    """
    logs = jnp.log(sizes := jnp.abs(lax.stop_gradient(M)))

    def longer(paths: Array, _: None) -> tuple[Array, Array]:
        return jnp.max(paths[:, :, None] + logs[None], axis=1), jnp.max(jnp.diagonal(paths))

    cycles = lax.scan(longer, logs, length=len(M))[1] / jnp.arange(1, len(M) + 1, dtype=M.dtype)
    return jnp.minimum(len(M) * jnp.exp(jnp.max(cycles)), jnp.sum(sizes))


def _doubled(
    step: Array, times: Array, most: int, pull: Array, rate: Array
) -> tuple[Array, Array, Array]:
    """The edge of a short `step`, doubled so many `times`."""
    drift, noise = pull[:, :, None] * step[None, None], rate[:, :, None] * step[None, None]
    one = identity(drift)

    @jax.checkpoint
    def horner(state: tuple[Array, Array], power: Array) -> tuple[tuple[Array, Array], None]:
        decay, Q = state
        spread = product(drift, Q) + product(Q, transposed(drift))
        return (product(drift, one - decay) / power, noise - spread / (power + 1)), None

    @jax.checkpoint
    def double(edge: tuple[Array, ...], turn: Array) -> tuple[tuple[Array, ...], None]:
        """Of T and I - T on the diagonal, the smaller has the digits and gives the other."""
        T, decay, Q = edge
        T, decay, Q = product(T, T), decay + product(T, decay), Q + sandwich(T, Q)
        near_one = (one > 0) & (jnp.abs(diagonal(decay)) < 0.5)
        doubled = jnp.where(near_one, one - decay, T), jnp.where(near_one, decay, one - T), Q
        goes_on = (turn < times)[None, None]
        return tuple(jnp.where(goes_on, *pair) for pair in zip(doubled, edge)), None

    powers = jnp.arange(_TERMS, 0, -1, dtype=step.dtype)
    decay, Q = lax.scan(horner, (jnp.zeros_like(drift), noise + 0 * drift), powers)[0]
    T, decay, Q = lax.scan(double, (one - decay, decay, Q), jnp.arange(most, dtype=times.dtype))[0]
    return T, decay, Q
