"""The posterior of a Brownian motion z on the tree, given y = z + noise at some leaves.

With α = (A + noise)⁻¹ y over the observed rows, the mean is path_sums(w * subtree_sums(α)).

Let R(u) be the variance of what the leaves under u say about z(u), so that r = w + R.
Given its parent, z(u) keeps the part k = R / r of the parent's value, and so

    variance(u) = k² variance(parent) + w k,

a down-sweep in which no term is negative.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ultrajax._device import elimination, nodes, sweeps
from ultrajax._device.elimination import Elimination, without_zeros
from ultrajax._device.guards import nan_unless, ratio, root
from ultrajax._device.indexing import add_at, align, gather_or_zero, scaled
from ultrajax._host.layout import Nodes
from ultrajax._host.levels import Levels

# Rows that must be equal may differ by this many roundings of the largest row.
_AGREEMENT = 32


class Model(NamedTuple):
    """The tree, its `(n_nodes,)` `f`, and the `(n,)` mask and noise of its leaves."""

    levels: Levels
    nodes: Nodes
    f: Array
    observed: Array
    noise: Array


def moments(model: Model, y: Array) -> tuple[Array, Array]:
    """`(n, ...) -> (n_nodes, ...)` twice: the mean and the variance."""
    model, factors = _eliminated(model)
    y = jnp.where(align(model.observed, y), y, 0)
    contrasts = elimination.contrasts(model.levels, factors.shares, y)

    slack = _AGREEMENT * jnp.finfo(y.dtype).eps * jnp.max(jnp.abs(y), axis=0, keepdims=True)
    possible = jnp.isfinite(contrasts) & (
        align(factors.pivots != 0, y) | (jnp.abs(contrasts) <= slack)
    )
    lengths = model.f - gather_or_zero(model.f, model.nodes.parents)
    valid = _are_variances(lengths) & _are_variances(model.noise)
    sound = nan_unless(valid & jnp.all(possible, axis=0, keepdims=True), y.dtype)
    return _mean(model, factors, y, contrasts) * sound, align(_variance(model, factors), y) * sound


def deviations(model: Model, white: Array) -> Array:
    """`(n_nodes + n, ...) -> (n_nodes, ...)`: white noise, as joint draws less their mean.

    Matheron's rule: a draw from the prior, less the mean that its own data would give.
    """
    model, factors = _eliminated(model)
    levels, tree_nodes, f, observed, noise = model
    steps = scaled(root(nodes.branch_lengths(levels, tree_nodes, f)), white[: len(f)])
    z = nodes.path_sums(levels, tree_nodes, steps)
    y = jnp.where(align(observed, z), z[: len(noise)] + scaled(root(noise), white[len(f) :]), 0)
    return z - _mean(model, factors, y, elimination.contrasts(levels, factors.shares, y))


def _eliminated(model: Model) -> tuple[Model, Elimination]:
    levels, _, f, observed, noise = model
    noise = jnp.where(observed, noise, 0)
    factors = elimination.eliminate(levels, f, observed, noise)
    return model._replace(noise=noise), elimination.attached(levels, f, factors, noise)


def _are_variances(values: Array) -> Array:
    values = lax.stop_gradient(values)
    return jnp.all((values >= 0) & (values < jnp.inf))


def _mean(model: Model, factors: Elimination, y: Array, contrasts: Array) -> Array:
    levels, n = model.levels, len(y)
    flows = ratio(contrasts, align(without_zeros(factors.pivots), y))
    sums = sweeps.path_sums(levels, flows, factors.shares)
    points = sweeps.path_sums(levels, scaled(nodes.edge_lengths(levels, model.f), sums))
    # Exact at a row that is observed without noise.
    leaves = jnp.where(align(model.observed, y), y - scaled(model.noise, sums[:n]), points[:n])
    inner = _at_inner(model, points) - scaled(_above_point(model), _at_inner(model, sums))
    return jnp.concatenate([leaves, inner])


def _variance(model: Model, factors: Elimination) -> Array:
    levels, n = model.levels, len(model.noise)
    w, shares = nodes.edge_lengths(levels, model.f), factors.shares
    unseen = factors.variances == jnp.inf
    r = jnp.where(unseen, 0, factors.variances)
    parents = jnp.concatenate([levels.leaf_parent, levels.fork_parent])
    R = jnp.concatenate([model.noise, add_at(jnp.zeros_like(w[n:]), parents, shares.edge**2 * r)])
    precision = _precision(levels, factors)

    kept, added = _step(w, R, unseen, precision)
    points = sweeps.path_sums(levels, added, sweeps.multipliers(levels, kept * kept))

    # A one-child node lies part of the way along its point's edge.
    edge = w, R, unseen.astype(w.dtype), precision, nodes.at_parent(levels, points[n:])
    w, R, unseen, precision, of_parent = (_at_inner(model, values) for values in edge)
    rest = _above_point(model)
    kept, added = _step(w - rest, R + rest, unseen > 0, precision)
    return jnp.concatenate([points[:n], kept * kept * of_parent + added])


@jax.custom_jvp
def _precision(levels: Levels, factors: Elimination) -> Array:
    """Only derivatives need its value, since `_step` multiplies it by zero."""
    return jnp.zeros_like(factors.pivots)


@_precision.defjvp
def _precision_jvp(primals: tuple[Levels, Elimination], tangents: Any) -> tuple[Array, Array]:
    def precision(levels: Levels, factors: Elimination) -> Array:
        terms = ratio(jnp.ones_like(factors.pivots), without_zeros(factors.pivots))
        return sweeps.path_sums(levels, terms, factors.shares.squared())

    return jax.jvp(precision, primals, tangents)


def _step(w: Array, R: Array, unseen: Array, precision: Array) -> tuple[Array, Array]:
    """k and w k. Where r is zero, k is 0 / 0, and R - R² precision has the right derivatives."""
    pinned = ~unseen & (w + R == 0)
    kept = jnp.where(unseen, 1, ratio(R, jnp.where(unseen | pinned, jnp.inf, w + R)))
    return kept, jnp.where(pinned, R - R * (R * precision), w * kept)


def _at_inner(model: Model, points: Array) -> Array:
    return nodes.at_nodes(model.levels, model.nodes, points)[len(model.noise) :]


def _above_point(model: Model) -> Array:
    """How far each inner node lies above its point: zero unless it has one child."""
    return _at_inner(model, nodes.at_points(model.levels, model.f)) - model.f[len(model.noise) :]
