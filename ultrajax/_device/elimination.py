"""The factorisation A⁻¹ = Uᵀ Bᵀ D⁻¹ B U, which follows the tree and does not pivot.

U is the weighted up-sweep that gives each point the mean of its leaves, B takes the
difference between siblings (Felsenstein's contrasts), and D holds the n pivots. Arrays
over the points hold each contrast and pivot twice, once for each sibling.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ultrajax._device import sweeps
from ultrajax._device.guards import nan_unless, ratio, root
from ultrajax._device.indexing import add_at, align, gather, opaque, scaled
from ultrajax._device.nodes import edge_lengths
from ultrajax._device.sweeps import Multipliers
from ultrajax._device.variances import variances
from ultrajax._host.levels import NONE, Levels
from ultrajax._host.pytrees import pytree


@pytree
class Elimination(NamedTuple):
    """Everything that a solve needs beyond the levels.

    Attributes:
        variances: `(2n,)`, r. Infinite where no leaf below is observed.
        pivots: `(2n,)`, r + r(sibling).
        shares: the multipliers of U.
        definite, semidefinite: whether A is positive definite, or positive semidefinite.
        one_signed: whether the branches below the root share a sign, so nothing cancels.
    """

    variances: Array
    pivots: Array
    shares: Multipliers
    definite: Array
    semidefinite: Array
    one_signed: Array

    @property
    def stable(self) -> Array:
        """Whether elimination without pivoting is known to be safe."""
        return self.one_signed | self.definite


@jax.jit
def eliminate(
    levels: Levels, f: Array, observed: Array | None = None, noise: Array | None = None
) -> Elimination:
    """Factorise A + diag(noise) on the rows of the `(n,)` mask `observed`, by default all.

    The result has no derivative until it is `attached`.
    """
    levels, (f, noise) = opaque(levels), lax.stop_gradient((f, noise))
    w = _lengths(levels, f, noise)
    given = w if observed is None else jnp.where(jnp.pad(~observed, (0, len(observed))), jnp.inf, w)
    r = variances(levels, given)
    r_sibling = sweeps.at_sibling(levels, r)
    pivots = r + r_sibling
    # A point's weight in its parent's mean. At a zero pivot any finite one will do.
    alone, flat = r_sibling == jnp.inf, pivots == 0
    shares = jnp.where(alone | flat, 1, r_sibling) / jnp.where(alone, 1, jnp.where(flat, 2, pivots))

    # Rounding can turn a zero pivot positive. The variance above it then passes any entry.
    bounded = jnp.abs(r) / 2 <= jnp.max(jnp.where(jnp.isfinite(f), jnp.abs(f), 0))
    if observed is not None:
        n_pivots = jnp.count_nonzero(jnp.isfinite(pivots))
        bounded = (bounded | (r == jnp.inf)) & (n_pivots == 2 * jnp.count_nonzero(observed))
    is_root = jnp.concatenate([levels.leaf_parent, levels.fork_parent]) == NONE
    finite = jnp.isfinite(r)
    return Elimination(
        r,
        pivots,
        sweeps.multipliers(levels, shares),
        definite=jnp.all(bounded & (pivots > 0)),
        semidefinite=jnp.all(bounded & ((pivots > 0) | (flat & (r == 0)))),
        one_signed=jnp.all(finite & (is_root | (w >= 0))) | jnp.all(finite & (is_root | (w <= 0))),
    )


def attached(
    levels: Levels, f: Array, factors: Elimination, noise: Array | None = None
) -> Elimination:
    """`factors`, as a differentiable function of the `f` and `noise` that they came from."""
    levels, factors = opaque(levels), lax.stop_gradient(factors)
    r, pivots, edge = _of_lengths(levels, factors, _lengths(levels, f, noise))
    return factors._replace(variances=r, pivots=pivots, shares=factors.shares._replace(edge=edge))


def _lengths(levels: Levels, f: Array, noise: Array | None) -> Array:
    w = edge_lengths(levels, f)
    return w if noise is None else w + jnp.pad(noise, (0, len(noise)))


@jax.custom_jvp
def _of_lengths(levels: Levels, factors: Elimination, w: Array) -> tuple[Array, Array, Array]:
    return factors.variances, factors.pivots, factors.shares.edge


@_of_lengths.defjvp
def _of_lengths_jvp(primals: Any, tangents: Any) -> Any:
    """dr(u) = dw(u) + Σ share(c)² dr(c) over the children c: an up-sweep."""
    levels, factors, _ = primals
    r, pivots, shares = _of_lengths(*primals)
    dr = sweeps.sweep_up(levels, tangents[2], factors.shares._replace(edge=shares).squared())
    dr_sibling = sweeps.at_sibling(levels, dr)
    d_shares = sweeps.at_sibling(levels, shares) * dr_sibling - shares * dr
    return (r, pivots, shares), (dr, dr + dr_sibling, ratio(d_shares, without_zeros(pivots)))


def without_zeros(pivots: Array) -> Array:
    """Dividing by these drops the contrasts that have no variance."""
    return jnp.where(pivots == 0, jnp.inf, pivots)


def contrasts(levels: Levels, by: Multipliers, y: Array) -> Array:
    """`(n, ...) -> (2n, ...)`: each point's mean, less its sibling's."""
    means = sweeps.subtree_sums(levels, y, by)
    return means - sweeps.at_sibling(levels, means)


def apply_inverse(levels: Levels, factors: Elimination, b: Array) -> Array:
    """`(n, ...) -> (n, ...)`."""
    flows = contrasts(levels, factors.shares, b) / align(factors.pivots, b)
    return sweeps.path_sums(levels, flows, factors.shares)[: len(b)]


def slogdet(levels: Levels, factors: Elimination) -> tuple[Array, Array]:
    pivots = gather(factors.pivots, levels.first)
    return jnp.prod(jnp.sign(lax.stop_gradient(pivots))), jnp.sum(jnp.log(jnp.abs(pivots)))


def inverse_diagonal(levels: Levels, factors: Elimination) -> Array:
    terms = ratio(jnp.ones_like(factors.pivots), factors.pivots)
    return sweeps.path_sums(levels, terms, factors.shares.squared())[: levels.n_leaves]


def whiten(levels: Levels, f: Array, factors: Elimination, y: Array) -> Array:
    """`(n, ...) -> (n, ...)`: D^(-1/2) B U y, in pre-order."""
    levels, factors = opaque(levels), attached(levels, f, factors)
    white = gather(_standardised(levels, factors, y), levels.first)
    return white * nan_unless(factors.definite, y.dtype)


def color(levels: Levels, f: Array, factors: Elimination, z: Array) -> Array:
    """`(n, ...) -> (n, ...)`: the inverse of `whiten`, extended to semidefinite matrices."""
    levels, factors = opaque(levels), attached(levels, f, factors)
    at_first = add_at(jnp.zeros_like(z, shape=(2 * len(z), *z.shape[1:])), levels.first, z)
    # A point takes the part of the contrast that its sibling has of the mean.
    scale = root(factors.pivots) * sweeps.at_sibling(levels, factors.shares.edge)
    steps = scaled(scale, at_first - sweeps.at_sibling(levels, at_first))
    return sweeps.path_sums(levels, steps)[: len(z)] * nan_unless(factors.semidefinite, z.dtype)


def normal_logpdf(levels: Levels, f: Array, observed: Array | None, y: Array) -> Array:
    """`(n, ...) -> (...)`: the log-density of the `observed` rows."""
    levels, factors = opaque(levels), attached(levels, f, eliminate(levels, f, observed))
    y = y if observed is None else jnp.where(align(observed, y), y, 0)
    squares = jnp.sum(jnp.square(_standardised(levels, factors, y)), axis=0)
    used = factors.pivots != jnp.inf
    logs = jnp.where(used, jnp.log(factors.pivots) + jnp.log(2 * jnp.pi), 0)
    return -(squares + jnp.sum(logs)) / 4 * nan_unless(factors.definite, y.dtype)


def _standardised(levels: Levels, factors: Elimination, y: Array) -> Array:
    return ratio(contrasts(levels, factors.shares, y), align(jnp.sqrt(factors.pivots), y))
