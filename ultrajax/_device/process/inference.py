"""The density and the posterior of a process. See docs/engine.md for the derivation.

Given its parent's value and its own sharp rows, a node is z = A z(parent) + b + N(0, C), and
those rows have the precision J about the parent. X is the precision that all else below has
about the node. No variance is inverted but that of the sharp rows, and no depth is formed.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ultrajax._device.guards import everywhere, nan_unless
from ultrajax._device.process import matrices
from ultrajax._device.process.maps import Congruence, Linear, Riccati
from ultrajax._device.process.matrices import (
    diagonal,
    identity,
    inverse_and_logdet,
    product,
    sandwich,
    symmetric,
    transposed,
)
from ultrajax._device.process.observations import Observations, Rows
from ultrajax._device.process.passes import (
    Topology,
    from_above,
    from_below,
    from_siblings,
    of_parent,
)
from ultrajax._plumbing.rounding import settled


class Model(NamedTuple):
    """Q, T and s at each node. A known value above the root is part of the root's s."""

    tree: Topology
    Q: Array
    T: Array | None
    s: Array


def log_density(model: Model, seen: Observations, n_observed: Array, flat: bool) -> Array:
    """With a `flat` prior, the value above the root is integrated out."""
    model = _with_a_long_root(model) if flat else model
    factors = _eliminate(model, seen)
    deviance = _deviance(model, seen, factors, _root_variance(factors, flat))
    sound = factors.sound
    if flat:
        inverse, logdet = inverse_and_logdet(factors.at_root, True)
        sound &= everywhere(matrices.is_regular(factors.at_root, inverse))
        deviance, n_observed = deviance + logdet[0], n_observed - len(model.Q)
    return -(deviance + n_observed * math.log(2 * math.pi)) / 2 * nan_unless(sound, deviance.dtype)


def moments(model: Model, seen: Observations, flat: bool) -> tuple[Array, Array]:
    """The mean and the variance: V = damping C + G V(parent) Gᵀ, where no term is negative."""
    model = _with_a_long_root(model) if flat else model
    factors = _eliminate(model, seen)
    root_variance, sound = _root_variance(factors, flat), factors.sound
    added = product(factors.damping, factors.update.variance)
    if root_variance is not None:
        sound &= everywhere(matrices.is_regular(factors.at_root, root_variance))
        added += _only_at_root(model, sandwich(factors.gain, root_variance))
    step = Congruence(transposed(factors.gain), added)
    mean = _solve(model, seen, factors, root_variance).z
    sound = nan_unless(sound & everywhere(jnp.isfinite(mean)), mean.dtype)
    return mean * sound, symmetric(step(from_above(model.tree, step))) * sound


def draw(model: Model, white: Array) -> Array:
    T = identity(model.Q) + jnp.zeros_like(model.Q) if model.T is None else model.T
    step = Linear(transposed(T), model.s + product(matrices.square_root(model.Q), white))
    return step(from_above(model.tree, step))


class _Update(NamedTuple):
    """Kalman's update of a variance by some rows, whose own variance is S."""

    S_inverse: Array
    S_logdet: Array
    regular: Array
    kalman_gain: Array
    kept: Array
    variance: Array

    @classmethod
    def of(cls, prior: Array, rows: Rows) -> "_Update":
        cross = product(prior, transposed(rows.H))
        S = product(rows.H, cross) + identity(prior) * rows.noise
        inverse, logdet = inverse_and_logdet(S, True)
        gain = product(cross, inverse)
        kept = identity(prior) - product(gain, rows.H)
        # Joseph's form, which does not cancel at a small noise.
        variance = sandwich(kept, prior) + product(gain, rows.noise * transposed(gain))
        return cls(inverse, logdet, matrices.is_regular(S, inverse), gain, kept, variance)


class _Factors(NamedTuple):
    """All that does not depend on y or s.

    Attributes:
        edges: each node's map, from what its children send to what it has `sent`.
        K: the precision about T z(parent) + s, from all the data at and below a node.
        from_children, X: the precision about a node, without and with the rest of its rows.
        damping, gain: (I + C X)⁻¹, and G: how the posterior mean follows the parent's value.
        at_root: `(k, k, 1)`, the precision about the value above the root.
    """

    update: _Update
    edges: Riccati
    from_children: Array
    X: Array
    damping: Array
    gain: Array
    K: Array
    sent: Array
    at_root: Array
    logdet: Array
    sound: Array


def _eliminate(model: Model, seen: Observations) -> _Factors:
    update = _Update.of(model.Q, seen.sharp)
    of_sharp = sandwich(transposed(seen.sharp.H), update.S_inverse)
    J = sandwich(transposed(model.T), of_sharp)
    edges = sharp = Riccati(product(update.kept, model.T), update.variance, J)
    if (own := seen.precision()) is not None:
        edges = sharp.after(sharp.adding(own))
    from_children = from_below(model.tree, edges)
    X = from_children if own is None else from_children + own

    damping, logdet = sharp.damping(X)
    follows = product(damping, update.kept)
    K = of_sharp + symmetric(product(transposed(update.kept), product(X, follows)))
    gain, sent = product(follows, model.T), sandwich(transposed(model.T), K)
    logdet = jnp.sum(logdet + update.S_logdet)
    if seen.rest is not None:
        logdet += jnp.sum(jnp.log(seen.rest.noise))
    sound = everywhere(update.regular) & jnp.isfinite(logdet)
    at_root = _sent_by(*jax.tree.map(partial(_at_root, model), (sharp, X)))
    return _Factors(update, edges, from_children, X, damping, gain, K, sent, at_root, logdet, sound)


@jax.custom_jvp
def _sent_by(edge: Riccati, X: Array) -> Array:
    return edge(X)


@_sent_by.defjvp
def _sent_by_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The product rule would cancel at a large X, and Gᵀ dX G does not."""
    (edge, X), (d_edge, dX) = primals, tangents
    _, in_edge = jax.jvp(lambda edge: edge(X), (edge,), (d_edge,))
    return _sent_by(edge, X), in_edge + sandwich(transposed(edge.gain(X)), dX)


def _with_a_long_root(model: Model) -> Model:
    """A flat prior stays flat with more variance, which keeps a short path from pinning it."""
    largest = jnp.max(diagonal(lax.stop_gradient(model.Q)), axis=2, keepdims=True)
    added = sandwich(model.T, largest * identity(largest))
    return model._replace(Q=model.Q + _only_at_root(model, added))


def _root_variance(factors: _Factors, flat: bool) -> Array | None:
    return inverse_and_logdet(factors.at_root, True)[0] if flat else None


def _at_root(model: Model, values: Array) -> Array:
    levels, nodes = model.tree
    root = levels.n_leaves + nodes.order[0] if len(nodes.order) else 0
    return lax.dynamic_slice_in_dim(values, root, 1, 2, allow_negative_indices=False)


def _only_at_root(model: Model, values: Array) -> Array:
    return jnp.where(model.tree[1].parents[None, None] < 0, values, 0)


class _Solution(NamedTuple):
    """The posterior mean at each node and above it, and the multipliers of the equations.

    An edge's noise is Q α, and a row's is its noise times its multiplier.
    """

    z: Array
    above: Array
    alpha: Array
    of_sharp: Array
    of_rest: Array | None


def _solve(
    model: Model, seen: Observations, factors: _Factors, root_variance: Array | None
) -> _Solution:
    """A pass up for x, which is to X as y / noise is to 1 / noise, and a pass down for z."""
    (tree, Q, T, s), (H, _, y), rest = model, seen.sharp, seen.rest
    update, X, G = factors.update, factors.X, factors.gain
    innovation = y - product(H, s)
    b = s + product(update.kalman_gain, innovation)
    own = 0 * b if rest is None else seen.summed(product(transposed(rest.H), rest.y / rest.noise))
    from_sharp = product(
        transposed(T), product(transposed(H), product(update.S_inverse, innovation))
    )
    up = Linear(G, from_sharp + product(transposed(G), own - product(X, b)))
    from_children = from_below(tree, up)
    x = own + from_children

    root = jnp.zeros_like(s)
    if root_variance is not None:
        root = _only_at_root(model, product(root_variance, _at_root(model, up(from_children))))
    added = product(factors.damping, b + product(update.variance, x))
    above = root + from_above(tree, Linear(transposed(G), added + product(G, root)))
    z = added + product(G, above)

    surprise = y - product(H, expected := product(T, above) + s)
    updated = expected + product(update.kalman_gain, surprise)
    from_under = product(transposed(factors.damping), x - product(X, updated))
    of_sharp = product(update.S_inverse, surprise - product(H, product(Q, from_under)))
    alpha = product(transposed(H), of_sharp) + from_under
    of_rest = None if rest is None else (rest.y - product(rest.H, seen.picked(z))) / rest.noise
    return _Solution(z, above, alpha, of_sharp, of_rest)


def _refined(
    model: Model, seen: Observations, factors: _Factors, root_variance: Array | None
) -> _Solution:
    """In float32, solve again for the deviations from a first solution.

    A multiplier is a small residual over a small variance, so it needs more digits than z has.
    """
    if model.Q.dtype == jnp.float64:
        return _solve(model, seen, factors, root_variance)
    first = _solve(*lax.stop_gradient((model, seen, factors, root_variance)))
    # Every difference must be from the very same values.
    z = settled(first.z)
    above = of_parent(model.tree, z) + settled(_only_at_root(model, first.above))
    model = model._replace(s=(product(model.T, above) - z) + model.s)
    seen = seen._replace(sharp=_residuals(seen.sharp, z))
    if seen.rest is not None:
        seen = seen._replace(rest=_residuals(seen.rest, seen.picked(z)))
    deviations = _solve(model, seen, factors, root_variance)
    return deviations._replace(z=z + deviations.z, above=above + deviations.above)


def _residuals(rows: Rows, z: Array) -> Rows:
    return rows._replace(y=rows.y - product(rows.H, z))


@jax.custom_jvp
def _deviance(
    model: Model, seen: Observations, factors: _Factors, root_variance: Array | None
) -> Array:
    """The quadratic form and the log-determinant, with the root at its best value if it is free."""
    return _squares(model, seen, _refined(model, seen, factors, root_variance)) + factors.logdet


def _squares(model: Model, seen: Observations, solution: _Solution) -> Array:
    on_edges = solution.alpha * product(model.Q, solution.alpha)
    total = jnp.sum(on_edges + seen.sharp.noise * solution.of_sharp * solution.of_sharp)
    if seen.rest is not None and solution.of_rest is not None:
        total += jnp.sum(seen.rest.noise * solution.of_rest * solution.of_rest)
    return total


@_deviance.defjvp
def _deviance_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Each derivative is local, given a node's variance from all that is outside its subtree.

    Taking that from the posterior variance instead would cancel on a very short branch.
    """
    (model, seen, factors, _), (d_model, d_seen, *_) = primals, tangents
    _, above, alpha, *_ = solution = _refined(*primals)
    outside = _outside_variances(model, factors)
    spread = sandwich(model.T, outside)
    kappa = product(factors.K, inverse_and_logdet(identity(spread) + product(spread, factors.K))[0])
    in_T = (
        None
        if model.T is None
        else 2 * (product(kappa, model.T, outside) - alpha * transposed(above))
    )
    in_rows = _gradient_in_rows(seen, model.Q + spread, factors.X, solution)
    gradient = kappa - alpha * transposed(alpha), in_T, -2 * alpha, *in_rows
    changes = d_model.Q, d_model.T, d_model.s, d_seen.sharp, d_seen.rest
    slopes = jax.tree.leaves(jax.tree.map(lambda a, b: jnp.sum(a * b), gradient, changes))
    return _squares(model, seen, solution) + factors.logdet, jnp.sum(jnp.stack(slopes))


def _gradient_in_rows(
    seen: Observations, prior: Array, X: Array, solution: _Solution
) -> tuple[Rows, Rows | None]:
    """`prior` is each node's variance, given the data outside its subtree."""
    (z, _, _, of_sharp, of_rest), update = solution, _Update.of(prior, seen.sharp)
    damping = inverse_and_logdet(identity(prior) + product(update.variance, X))[0]
    pull = product(transposed(update.kalman_gain), product(X, damping))
    in_H = (
        transposed(update.kalman_gain) - product(pull, update.variance) - of_sharp * transposed(z)
    )
    in_noise = diagonal(update.S_inverse + product(pull, update.kalman_gain)) - of_sharp * of_sharp
    in_sharp = Rows(2 * in_H, in_noise, 2 * of_sharp)
    if (rest := seen.rest) is None or of_rest is None:
        return in_sharp, None
    spread = product(rest.H, seen.picked(product(damping, update.variance))) / rest.noise
    leverage = jnp.sum(spread * rest.H, axis=1, keepdims=True)
    in_H = spread - of_rest * transposed(seen.picked(z))
    return in_sharp, Rows(2 * in_H, (1 - leverage) / rest.noise - of_rest * of_rest, 2 * of_rest)


def _outside_variances(model: Model, factors: _Factors) -> Array:
    """The variance of each node's parent, given the data outside the node's subtree."""
    beside = from_siblings(model.tree, factors.sent, factors.from_children)
    A, C, J = factors.edges
    of_parent = from_above(model.tree, Riccati(transposed(A), J + beside, C))
    return product(inverse_and_logdet(identity(C) + product(of_parent, beside))[0], of_parent)
