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

from ultrajax._device.factorisation import elimination
from ultrajax._device.factorisation.elimination import Elimination, without_zeros
from ultrajax._device.factorisation.variances import UNSEEN
from ultrajax._device.guards import everywhere, nan_unless, ratio, root
from ultrajax._device.sums import nodes, sweeps
from ultrajax._device.sums.folds import Branches, node_path_sums
from ultrajax._host.layout import Nodes
from ultrajax._host.levels import Levels
from ultrajax._plumbing.indexing import add_at, align, gather, gather_or_zero, parent_slots, scaled

# Rows that must be equal may differ by this many roundings of the largest noiseless row.
_AGREEMENT = 32


class Model(NamedTuple):
    """A tree, the lengths of its edges, and the mask and the noise of its leaves.

    Attributes:
        lengths: `(n_nodes,)`, of the caller's branches.
        w: `(2n,)`, of the edges above the points.
        above_point: `(n_inner,)`, how far a node lies above its point: 0 unless it has one child.
        observed, noise: `(n,)`. The noise is zero where nothing is observed.
        valid: whether every length and every noise is a variance.
    """

    levels: Levels
    nodes: Nodes
    lengths: Array
    w: Array
    above_point: Array
    observed: Array
    noise: Array
    valid: Array


def of_values(levels: Levels, tree_nodes: Nodes, f: Array, observed: Array, noise: Array) -> Model:
    """The model of an operator, whose `f` is `settled`."""
    above_point = nodes.at_inner(tree_nodes, nodes.at_points(levels, f)) - f[levels.n_leaves :]
    lengths, w = nodes.branch_lengths(levels, tree_nodes, f), nodes.edge_lengths(levels, f)
    noise = jnp.where(observed, noise, 0)
    valid = are_variances(f - gather_or_zero(f, tree_nodes.parents)) & are_variances(noise)
    return Model(levels, tree_nodes, lengths, w, above_point, observed, noise, valid)


def moments(model: Model, y: Array) -> tuple[Array, Array]:
    """`(n, ...) -> (n_nodes, ...)` twice: the mean and the variance."""
    factors = _eliminated(model)
    y = jnp.where(align(model.observed, y), y, 0)
    contrasts = elimination.contrasts(model.levels, factors.shares, y)

    exact = jnp.where(align(model.noise == 0, y), jnp.abs(y), 0)
    slack = _AGREEMENT * jnp.finfo(y.dtype).eps * jnp.max(exact, axis=0, keepdims=True)
    agree = align(factors.pivots != 0, y) | (jnp.abs(contrasts) <= slack)
    sound = model.valid & everywhere(jnp.isfinite(contrasts) & agree, axis=0)[None]
    mean, variance = _mean(model, factors, y, contrasts), align(_variance(model, factors), y)
    return nan_unless(sound, mean), nan_unless(sound, variance)


def deviations(model: Model, white: Array) -> Array:
    """`(n_nodes + n, ...) -> (n_nodes, ...)`: white noise, as joint draws less their mean.

    Matheron's rule: a draw from the prior, less the mean that its own data would give.
    """
    factors, (of_edges, of_rows) = _eliminated(model), jnp.split(white, [len(model.lengths)])
    branches = Branches.of(model.levels, model.nodes, None)
    z = node_path_sums(branches, scaled(root(model.lengths), of_edges))
    y = z[: len(of_rows)] + scaled(root(model.noise), of_rows)
    y = jnp.where(align(model.observed, y), y, 0)
    return z - _mean(model, factors, y, elimination.contrasts(model.levels, factors.shares, y))


def root_estimate(model: Model, y: Array) -> tuple[Array, Array]:
    """What the `(n,)` data alone say about the value above the root, and the variance of that."""
    factors, top = _eliminated(model), model.levels.first[-1]
    return sweeps.binary_subtree_sums(model.levels, y, factors.shares)[top], factors.variances[top]


def are_variances(values: Array) -> Array:
    values = lax.stop_gradient(values)
    return everywhere((values >= 0) & (values < jnp.inf))


def _eliminated(model: Model) -> Elimination:
    w = model.w + jnp.pad(model.noise, (0, len(model.noise)))
    factors = elimination.eliminate(model.levels, w, model.observed)
    return elimination.attached(model.levels, w, factors)


def _mean(model: Model, factors: Elimination, y: Array, contrasts: Array) -> Array:
    levels, n = model.levels, len(y)
    pivots = without_zeros(factors.pivots)
    alpha = elimination.solution_sums(levels, factors.shares, pivots, contrasts)
    points = sweeps.binary_path_sums(levels, scaled(model.w, alpha))
    # y - noise α is exact at a noiseless row, but cancels at a noisy one.
    sharp = model.observed & (model.noise <= model.w[:n])
    leaves = jnp.where(align(sharp, y), y - scaled(model.noise, alpha[:n]), points[:n])
    to_point = scaled(model.above_point, nodes.at_inner(model.nodes, alpha))
    inner = nodes.at_inner(model.nodes, points) - to_point
    return jnp.concatenate([leaves, inner])


class _Edge(NamedTuple):
    """w, R, and κ of `elimination.inverse_sums`. R is zero where it is `unseen`."""

    w: Array
    R: Array
    unseen: Array
    kappa: Array

    def kept_and_added(self) -> tuple[Array, Array]:
        """k and w k. At r = 0, where k is 0 / 0, R - R² κ has the right derivatives."""
        w, R, unseen, kappa = self
        pinned = ~unseen & (w + R == 0)
        kept = jnp.where(unseen, 1, ratio(R, jnp.where(unseen | pinned, UNSEEN, w + R)))
        return kept, jnp.where(pinned, R - R * (R * kappa), w * kept)


@jax.custom_jvp
def _variance(model: Model, factors: Elimination) -> Array:
    """κ only ever meets R = 0, so the value is the same without its sweep."""
    return _variance_given(model, factors, jnp.zeros_like(model.w))


@_variance.defjvp
def _variance_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    def in_full(model: Model, factors: Elimination) -> Array:
        pivots = without_zeros(factors.pivots)
        kappa = elimination.inverse_sums(model.levels, factors.shares, pivots)
        return _variance_given(model, factors, kappa)

    return jax.jvp(in_full, primals, tangents)


def _variance_given(model: Model, factors: Elimination, kappa: Array) -> Array:
    levels, n = model.levels, len(model.noise)
    unseen = factors.variances == UNSEEN
    shared = factors.shares.edge * (factors.shares.edge * jnp.where(unseen, 0, factors.variances))
    of_forks = add_at(jnp.zeros_like(model.noise), parent_slots(levels), shared)
    R = jnp.concatenate([model.noise, of_forks])
    kept, added = _Edge(model.w, R, unseen, kappa).kept_and_added()
    points = sweeps.binary_path_sums(levels, added, sweeps.multipliers(levels, kept * kept))

    # A one-child node lies part of the way along its point's edge.
    w, R, kappa = (nodes.at_inner(model.nodes, values) for values in (model.w, R, kappa))
    unseen, rest = gather(unseen, model.nodes.point), model.above_point
    kept, added = _Edge(w - rest, R + rest, unseen, kappa).kept_and_added()
    of_parent = nodes.at_inner(model.nodes, nodes.at_parent(levels, points[n:]))
    return jnp.concatenate([points[:n], kept * kept * of_parent + added])
