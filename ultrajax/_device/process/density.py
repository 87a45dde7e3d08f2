"""The log-density of a process, and its gradient in closed form."""

import math
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ultrajax._device.guards import nan_slope_unless, nan_unless, one_or_nan
from ultrajax._device.process import matrices
from ultrajax._device.process.elimination import Factors, Model, Update, eliminate, with_a_long_root
from ultrajax._device.process.maps import Riccati
from ultrajax._device.process.matrices import identity, inverse_and_logdet, product, transposed
from ultrajax._device.process.observations import Observations, Rows
from ultrajax._device.process.passes import from_above, from_siblings
from ultrajax._device.process.posterior import Root, Solution, refined
from ultrajax._device.process.soundness import soundness
from ultrajax._plumbing.absorbing import times_change


def log_density(
    model: Model, seen: Observations, n_observed: Array, flat: bool, eps: float
) -> Array:
    """With a `flat` prior, the value above the root is integrated out. `eps` is the caller's."""
    if flat:
        model, n_observed = with_a_long_root(model), n_observed - len(model.Q)
    return -(_deviance(flat, eps, model, seen) + n_observed * math.log(2 * math.pi)) / 2


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _deviance(flat: bool, eps: float, model: Model, seen: Observations) -> Array:
    """The quadratic form and the log-determinant."""
    factors = eliminate(model, seen, flat)
    total = _total(model, seen, factors, refined(model, seen, factors, Root.estimated(factors)))
    return nan_unless(soundness(model, seen, factors, eps).results, total)


def _total(model: Model, seen: Observations, factors: Factors, solution: Solution) -> Array:
    on_edges = solution.alpha * product(model.Q, solution.alpha)
    total = factors.logdet + jnp.sum(on_edges + seen.sharp.noise * jnp.square(solution.of_sharp))
    if seen.rest is not None and solution.of_rest is not None:
        total += jnp.sum(seen.rest.noise * jnp.square(solution.of_rest))
    return total


class _Gradient(NamedTuple):
    Q: Array
    T: Array | None
    s: Array
    sharp: Rows
    rest: Rows | None


@_deviance.defjvp
def _deviance_jvp(flat: bool, eps: float, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (model, seen), (d_model, d_seen) = primals, tangents
    factors = eliminate(model, seen, flat)
    solutions, sound = _solutions(model, seen, factors, flat), soundness(model, seen, factors, eps)
    each = [jax.tree.map(itemgetter(j), solutions) for j in range(len(solutions.z))]
    of_logdet = _guarded(sound.slopes, _of_logdet(model, seen, factors))
    parts = [of_logdet, _of_squares(model, seen, each[0])]
    # The root's precision depends on neither s nor y.
    parts += [_without_means(_of_squares(model, seen, solution)) for solution in each[1:]]

    def along(change: Array, *terms: Array) -> Array:
        slope = nan_slope_unless(sound.slopes, sum(terms[1:], terms[0]))
        return jnp.sum(times_change(slope, change))

    changes = _Gradient(d_model.Q, d_model.T, d_model.s, d_seen.sharp, d_seen.rest)
    slope = jnp.sum(jnp.stack(jax.tree.leaves(jax.tree.map(along, changes, *parts))))
    guard = one_or_nan(sound.results, slope.dtype)
    return _total(model, seen, factors, each[0]) * guard, times_change(guard, slope)


def _solutions(model: Model, seen: Observations, factors: Factors, flat: bool) -> Solution:
    """The solution for the data, on a new first axis. A flat root adds k more.

    rᵀ J r, for the root's precision J, is the quadratic form of zero data under the root r. So
    log det J has the derivative of those forms, summed over the columns r of a root of J⁻¹.
    """
    root = Root.estimated(factors)
    if not flat:
        return jax.tree.map(lambda array: array[None], refined(model, seen, factors, root))

    def solved(has_data: Array, value: Array) -> Solution:
        sharp, rest = (_with_y_times(has_data, rows) for rows in (seen.sharp, seen.rest))
        problem = model._replace(s=has_data * model.s), seen._replace(sharp=sharp, rest=rest)
        return refined(*problem, factors, Root(value, has_data * root.variance))

    values = jnp.concatenate([root.value, matrices.square_root(root.variance)], axis=1)
    has_data = jnp.eye(1, values.shape[1], dtype=values.dtype)[0]
    return jax.vmap(solved, (0, 1))(has_data, values[:, :, None])


def _of_squares(model: Model, seen: Observations, solution: Solution) -> _Gradient:
    """The quadratic form is a minimum over z, so only its explicit derivatives count."""
    z, above, alpha, of_sharp, of_rest = solution

    def in_rows(multiplier: Array, z: Array) -> Rows:
        return Rows(-2 * multiplier * transposed(z), -multiplier * multiplier, 2 * multiplier)

    in_T = None if model.T is None else -2 * alpha * transposed(above)
    in_rest = None if of_rest is None else in_rows(of_rest, seen.picked(z))
    return _Gradient(-alpha * transposed(alpha), in_T, -2 * alpha, in_rows(of_sharp, z), in_rest)


def _guarded(is_sound: Array, gradient: _Gradient) -> _Gradient:
    """These entries multiply a large precision by a small variance."""

    guard = one_or_nan(is_sound, gradient.Q.dtype)

    def of_rows(rows: Any) -> Any:
        return None if rows is None else rows._replace(H=rows.H * guard, noise=rows.noise * guard)

    in_T = None if gradient.T is None else gradient.T * guard
    return gradient._replace(T=in_T, sharp=of_rows(gradient.sharp), rest=of_rows(gradient.rest))


def _without_means(gradient: _Gradient) -> _Gradient:
    sharp, rest = (_with_y_times(0, rows) for rows in (gradient.sharp, gradient.rest))
    return gradient._replace(s=jnp.zeros_like(gradient.s), sharp=sharp, rest=rest)


def _with_y_times(factor: Any, rows: Any) -> Any:
    return None if rows is None else rows._replace(y=factor * rows.y)


def _of_logdet(model: Model, seen: Observations, factors: Factors) -> _Gradient:
    """Each derivative is local, given a node's variance from all that is outside its subtree.

    Taking that from the posterior variance instead would cancel on a very short branch.
    """
    outside = _outside_variances(model, factors)
    spread, one = matrices.sandwich(model.T, outside), identity(outside)
    kappa = product(factors.K, inverse_and_logdet(one + product(spread, factors.K))[0])
    in_T = None if model.T is None else 2 * product(kappa, model.T, outside)

    update = Update.of(model.Q + spread, seen.sharp)
    damping = inverse_and_logdet(one + product(update.variance, factors.X))[0]
    pull = product(transposed(update.kalman_gain), product(factors.X, damping))
    in_H = 2 * (transposed(update.kalman_gain) - product(pull, update.variance))
    in_noise = matrices.diagonal(update.S_inverse + product(pull, update.kalman_gain))
    zeros, in_rest = jnp.zeros_like(model.s), None
    if (rest := seen.rest) is not None:
        weights = product(rest.H, seen.picked(product(damping, update.variance))) / rest.noise
        leverage = jnp.sum(weights * rest.H, axis=1, keepdims=True)
        in_rest = Rows(2 * weights, (1 - leverage) / rest.noise, jnp.zeros_like(rest.y))
    return _Gradient(kappa, in_T, zeros, Rows(in_H, in_noise, zeros), in_rest)


def _outside_variances(model: Model, factors: Factors) -> Array:
    """The variance of each node's parent, given the data outside the node's subtree."""
    beside = from_siblings(model.tree, factors.sent, factors.from_children)
    A, C, J = factors.edges
    of_parent = from_above(model.tree, Riccati(transposed(A), J + beside, C))
    return product(inverse_and_logdet(identity(C) + product(of_parent, beside))[0], of_parent)
