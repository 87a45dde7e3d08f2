"""Eliminate the nodes of a process from the leaves up.

Given its parent's value and its own sharp rows, a node is z = A z(parent) + b + N(0, C), and
those rows have the precision J about the parent. X is the precision that all else below has
about the node. No variance is inverted but that of the sharp rows, and no depth is formed.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ultrajax._device.process import matrices
from ultrajax._device.process.maps import Riccati
from ultrajax._device.process.matrices import identity, product, sandwich, transposed
from ultrajax._device.process.observations import Observations, Rows
from ultrajax._device.process.passes import Topology, from_below


class Model(NamedTuple):
    """Q, T and s at each node. A known value above the root is part of the root's s."""

    tree: Topology
    Q: Array
    T: Array | None
    s: Array


class Update(NamedTuple):
    """Kalman's update of a variance by some rows, whose own variance is S."""

    S_inverse: Array
    S_logdet: Array
    kalman_gain: Array
    kept: Array
    variance: Array

    @classmethod
    def of(cls, prior: Array, rows: Rows) -> "Update":
        cross = product(prior, transposed(rows.H))
        S = product(rows.H, cross) + identity(prior) * rows.noise
        inverse, logdet = matrices.inverse_and_logdet(S, True)
        gain = product(cross, inverse)
        kept = identity(prior) - product(gain, rows.H)
        # Joseph's form, which does not cancel at a small noise.
        variance = sandwich(kept, prior) + product(gain, rows.noise * transposed(gain))
        return cls(inverse, logdet, gain, kept, variance)


class Factors(NamedTuple):
    """All that does not depend on y or s.

    Attributes:
        edges: each node's map, from what its children send to what it has `sent`.
        K: the precision about T z(parent) + s, from all the data at and below a node.
        from_children, X: the precision about a node, without and with the rest of its rows.
        damping, gain: (I + C X)⁻¹, and G: how the posterior mean follows the parent's value.
        root_variance: `(k, k, 1)`, of the value above a flat root, and otherwise zero.
        logdet: that of the data's covariance, and for a flat root of its precision too.
    """

    update: Update
    edges: Riccati
    from_children: Array
    X: Array
    damping: Array
    gain: Array
    K: Array
    sent: Array
    root_variance: Array
    logdet: Array


def eliminate(model: Model, seen: Observations, flat: bool) -> Factors:
    update = Update.of(model.Q, seen.sharp)
    of_sharp = sandwich(transposed(seen.sharp.H), update.S_inverse)
    J = sandwich(transposed(model.T), of_sharp)
    edges = sharp = Riccati(product(update.kept, model.T), update.variance, J)
    if (own := seen.precision()) is not None:
        edges = sharp.after(sharp.adding(own))
    from_children = from_below(model.tree, edges)
    X = from_children if own is None else from_children + own

    damping, logdet = sharp.damping(X)
    follows = product(damping, update.kept)
    K = of_sharp + matrices.symmetric(product(transposed(update.kept), product(X, follows)))
    gain, sent = product(follows, model.T), sandwich(transposed(model.T), K)
    logdet = jnp.sum(logdet + update.S_logdet)
    if seen.rest is not None:
        logdet += jnp.sum(jnp.log(seen.rest.noise))
    root_variance = jnp.zeros_like(sent[:, :, :1])
    if flat:
        root_variance, of_root = matrices.inverse_and_logdet(at_root(model, sent), True)
        logdet += of_root[0]
    return Factors(update, edges, from_children, X, damping, gain, K, sent, root_variance, logdet)


def with_a_long_root(model: Model) -> Model:
    """A flat prior stays flat with more variance, which keeps a short path from pinning it."""
    largest = jnp.max(matrices.diagonal(lax.stop_gradient(model.Q)), axis=2, keepdims=True)
    added = sandwich(model.T, largest * identity(largest))
    return model._replace(Q=model.Q + only_at_root(model, added))


def at_root(model: Model, values: Array) -> Array:
    levels, nodes = model.tree
    root = levels.n_leaves + nodes.order[0] if len(nodes.order) else 0
    return lax.dynamic_slice_in_dim(values, root, 1, 2, allow_negative_indices=False)


def only_at_root(model: Model, values: Array) -> Array:
    return jnp.where(model.tree[1].parents[None, None] < 0, values, 0)
