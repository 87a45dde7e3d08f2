"""The factorisation A⁻¹ = Uᵀ Bᵀ D⁻¹ B U, which follows the tree and does not pivot.

U is the weighted up-sweep that gives each point the mean of its leaves, B takes the
difference between siblings (Felsenstein's contrasts), and D holds the n pivots. Arrays
over the points hold each contrast and pivot twice, once for each sibling.

Every `f` here must be `settled`, so that a branch of length zero comes out as zero.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ultrajax._device.factorisation.variances import UNSEEN, variances
from ultrajax._device.guards import everywhere, nan_unless, ratio, root
from ultrajax._device.sums import sweeps
from ultrajax._device.sums.nodes import edge_lengths
from ultrajax._device.sums.sweeps import Multipliers
from ultrajax._host.levels import NONE, Levels
from ultrajax._host.pytrees import pytree
from ultrajax._plumbing.indexing import add_at, align, gather, opaque, parent_slots, scaled
from ultrajax._plumbing.settling import settled


@pytree
class Elimination(NamedTuple):
    """Everything that a solve needs beyond the levels.

    Attributes:
        variances: `(2n,)`, r. `UNSEEN` where no leaf below is observed.
        pivots: `(2n,)`, r + r(sibling). A zero makes the matrix singular.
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


def eliminate(
    levels: Levels,
    w: Array,
    observed: Array | None = None,
    flat_root: bool = False,
    near_singular: bool = False,
) -> Elimination:
    """Factorise, from the `(2n,)` lengths, on the rows of the `(n,)` mask `observed`.

    A `flat_root` has an infinite length. The result has no derivative until it is `attached`.
    `near_singular` takes more launches, and keeps a solve accurate beside a tiny pivot.
    """
    levels, w = opaque(levels), lax.stop_gradient(w)
    hidden = False if observed is None else jnp.pad(~observed, (0, len(observed)))
    is_root = parent_slots(levels) == NONE
    r = variances(levels, jnp.where(hidden, UNSEEN, w), near_singular)
    r = jnp.where(is_root, UNSEEN, r) if flat_root else r
    pivots = r + (r_sibling := sweeps.at_sibling(levels, r))
    singular = pivots == 0

    # A point's weight in its parent's mean. Where both are exact, any will do.
    alone = r_sibling == UNSEEN
    numerator = jnp.where(alone | singular, 1, r_sibling)
    shares = numerator / jnp.where(alone, 1, jnp.where(singular, 2, pivots))

    finite = jnp.isfinite(w) & ~jnp.isnan(r)
    sound = hidden | finite
    return Elimination(
        r,
        pivots,
        sweeps.multipliers(levels, shares),
        definite=everywhere(sound & (pivots > 0)),
        semidefinite=everywhere(sound & ((pivots > 0) | (singular & (r == 0)))),
        one_signed=everywhere(finite & (is_root | (w >= 0)))
        | everywhere(finite & (is_root | (w <= 0))),
    )


def attached(levels: Levels, w: Array, factors: Elimination) -> Elimination:
    """`factors`, as a differentiable function of the lengths that they came from."""
    levels, factors = opaque(levels), lax.stop_gradient(factors)
    r, pivots, edge = _of_lengths(levels, factors, w)
    return factors._replace(variances=r, pivots=pivots, shares=factors.shares._replace(edge=edge))


@jax.custom_jvp
def _of_lengths(levels: Levels, factors: Elimination, w: Array) -> tuple[Array, Array, Array]:
    return factors.variances, factors.pivots, factors.shares.edge


@_of_lengths.defjvp
def _of_lengths_jvp(primals: Any, tangents: Any) -> Any:
    """dr(u) = dw(u) + Σ share(c)² dr(c) over the children c: an up-sweep."""
    levels, factors, _ = primals
    r, pivots, shares = _of_lengths(*primals)
    squares = factors.shares._replace(edge=shares).squared()
    dr = sweeps.binary_subtree_sums(levels, tangents[2], squares)
    dr_sibling = sweeps.at_sibling(levels, dr)
    d_shares = sweeps.at_sibling(levels, shares) * dr_sibling - shares * dr
    return (r, pivots, shares), (dr, dr + dr_sibling, ratio(d_shares, without_zeros(pivots)))


def without_zeros(pivots: Array) -> Array:
    """Dividing by these drops the contrasts that have no variance."""
    return jnp.where(pivots == 0, UNSEEN, pivots)


def contrasts(levels: Levels, by: Multipliers, y: Array) -> Array:
    """`(n, ...) -> (2n, ...)`: each point's mean, less its sibling's."""
    means = sweeps.binary_subtree_sums(levels, y, by)
    return means - sweeps.at_sibling(levels, means)


def shifted_contrasts(levels: Levels, by: Multipliers, y: Array, shift: Array) -> Array:
    """`contrasts` where each edge adds its `(2n,)` shift, to their own precision.

    The contrast of two close means is smaller than their rounding errors, so a second sweep
    carries those. Derivatives go through that one.
    """
    n, parents = len(y), parent_slots(levels)
    sources = jnp.pad(y, (0, n)) - shift
    means = settled(sweeps.binary_subtree_sums(levels, *lax.stop_gradient((sources, by))))
    excess = add_at(jnp.zeros_like(y), parents, by.edge * (means - gather(means[n:], parents)))
    own_errors = jnp.concatenate([y - means[:n], excess]) - shift
    errors = sweeps.binary_subtree_sums(levels, own_errors, by)
    return (means - sweeps.at_sibling(levels, means)) + (errors - sweeps.at_sibling(levels, errors))


def solution_sums(levels: Levels, by: Multipliers, pivots: Array, contrasts: Array) -> Array:
    """`(2n, ...)`: α = 1ᵀA⁻¹y over a point's leaves: share α(parent) + contrast / pivot."""
    return sweeps.binary_path_sums(levels, ratio(contrasts, align(pivots, contrasts)), by)


def inverse_sums(levels: Levels, by: Multipliers, pivots: Array) -> Array:
    """`(2n,)`: κ = 1ᵀA⁻¹1 over a point's leaves: share² κ(parent) + 1 / pivot."""
    return sweeps.binary_path_sums(levels, ratio(jnp.ones_like(pivots), pivots), by.squared())


def apply_inverse(levels: Levels, factors: Elimination, b: Array) -> Array:
    """`(n, ...) -> (n, ...)`."""
    differences = contrasts(levels, factors.shares, b)
    return solution_sums(levels, factors.shares, factors.pivots, differences)[: len(b)]


def slogdet(levels: Levels, factors: Elimination) -> tuple[Array, Array]:
    pivots = gather(factors.pivots, levels.first)
    return jnp.prod(jnp.sign(lax.stop_gradient(pivots))), jnp.sum(jnp.log(jnp.abs(pivots)))


def inverse_diagonal(levels: Levels, factors: Elimination) -> Array:
    return inverse_sums(levels, factors.shares, factors.pivots)[: levels.n_leaves]


def whiten(levels: Levels, f: Array, factors: Elimination, y: Array) -> Array:
    """`(n, ...) -> (n, ...)`: D^(-1/2) B U y, in pre-order."""
    levels = opaque(levels)
    factors = attached(levels, edge_lengths(levels, f), factors)
    white = ratio(contrasts(levels, factors.shares, y), align(jnp.sqrt(factors.pivots), y))
    return nan_unless(factors.definite, gather(white, levels.first))


def color(levels: Levels, f: Array, factors: Elimination, z: Array) -> Array:
    """`(n, ...) -> (n, ...)`: the inverse of `whiten`, extended to semidefinite matrices."""
    levels = opaque(levels)
    factors = attached(levels, edge_lengths(levels, f), factors)
    at_first = add_at(jnp.zeros_like(z, shape=(2 * len(z), *z.shape[1:])), levels.first, z)
    # A point takes the part of the contrast that its sibling has of the mean.
    scale = root(factors.pivots) * sweeps.at_sibling(levels, factors.shares.edge)
    steps = scaled(scale, at_first - sweeps.at_sibling(levels, at_first))
    return nan_unless(factors.semidefinite, sweeps.binary_path_sums(levels, steps)[: len(z)])
