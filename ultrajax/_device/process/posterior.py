"""The posterior of a process, and draws from its prior."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ultrajax._device.guards import everywhere, nan_slope_unless, nan_unless
from ultrajax._device.process import elimination, matrices
from ultrajax._device.process.elimination import Factors, Model, at_root, eliminate, only_at_root
from ultrajax._device.process.maps import Congruence, Linear
from ultrajax._device.process.matrices import identity, product, sandwich, symmetric, transposed
from ultrajax._device.process.observations import Observations, Rows
from ultrajax._device.process.passes import from_above, from_below, of_parent
from ultrajax._device.process.soundness import soundness

# With two, a gradient beside very sharp rows can be off by several percent.
_TURNS = 3


def moments(model: Model, seen: Observations, flat: bool, eps: float) -> tuple[Array, Array]:
    """The mean and the variance: V = damping C + G V(parent) Gᵀ, where no term is negative."""
    model = elimination.with_a_long_root(model) if flat else model
    factors = eliminate(model, seen, flat)
    added = product(factors.damping, factors.update.variance)
    if flat:
        added += only_at_root(model, sandwich(at_root(model, factors.gain), factors.root_variance))
    step = Congruence(transposed(factors.gain), added)
    mean = refined(model, seen, factors, Root.estimated(factors)).z
    variance = symmetric(step(from_above(model.tree, step)))
    sound = soundness(model, seen, factors, eps)
    is_sound = sound.results & everywhere(jnp.isfinite(mean))
    mean, variance = (nan_unless(is_sound, moment) for moment in (mean, variance))
    return nan_slope_unless(sound.slopes, mean), nan_slope_unless(sound.slopes, variance)


def draw(model: Model, white: Array) -> Array:
    T = identity(model.Q) + jnp.zeros_like(model.Q) if model.T is None else model.T
    step = Linear(transposed(T), model.s + product(matrices.square_root(model.Q), white))
    return step(from_above(model.tree, step))


class Root(NamedTuple):
    """The value above the root: `value`, or the estimate whose `variance` is given. One is zero."""

    value: Array
    variance: Array

    @classmethod
    def estimated(cls, factors: Factors) -> "Root":
        return cls(jnp.zeros_like(factors.root_variance[:, :1]), factors.root_variance)


class Solution(NamedTuple):
    """The posterior mean at each node and above it, and the multipliers of the equations.

    An edge's noise is Q α, and a row's is its noise times its multiplier.
    """

    z: Array
    above: Array
    alpha: Array
    of_sharp: Array
    of_rest: Array | None


def solve(model: Model, seen: Observations, factors: Factors, root: Root) -> Solution:
    """A pass up for x, which is to X as y / noise is to 1 / noise, and a pass down for z."""
    (tree, Q, T, s), (H, _, y), rest = model, seen.sharp, seen.rest
    update, X, G = factors.update, factors.X, factors.gain
    innovation = y - product(H, s)
    b = s + product(update.kalman_gain, innovation)
    own = 0 * b if rest is None else seen.summed(product(transposed(rest.H), rest.y / rest.noise))
    weighted = product(update.S_inverse, innovation)
    from_sharp = product(transposed(T), product(transposed(H), weighted))
    up = Linear(G, from_sharp + product(transposed(G), own - product(X, b)))
    from_children = from_below(tree, up)
    x = own + from_children

    to_root = Linear(*(at_root(model, entry) for entry in up))(at_root(model, from_children))
    top = root.value + product(root.variance, to_root)
    added = product(factors.damping, b + product(update.variance, x))
    down = Linear(transposed(G), added + only_at_root(model, product(at_root(model, G), top)))
    above = only_at_root(model, top) + from_above(tree, down)
    z = added + product(G, above)

    surprise = y - product(H, expected := product(T, above) + s)
    updated = expected + product(update.kalman_gain, surprise)
    from_under = product(transposed(factors.damping), x - product(X, updated))
    of_sharp = product(update.S_inverse, surprise - product(H, product(Q, from_under)))
    alpha = product(transposed(H), of_sharp) + from_under
    of_rest = None if rest is None else (rest.y - product(rest.H, seen.picked(z))) / rest.noise
    return Solution(z, above, alpha, of_sharp, of_rest)


def refined(model: Model, seen: Observations, factors: Factors, root: Root) -> Solution:
    """Solve again and again, each time for the deviations from the last solution.

    A multiplier is a small residual over a small variance, so it needs more digits than z has.
    Derivatives go through every turn, and so are refined too.
    """

    def turn(first: Solution, value: Array) -> tuple[Solution, None]:
        # Every difference must be from the very same values, which the loop stores.
        z, above = first.z, of_parent(model.tree, first.z) + only_at_root(model, first.above)
        deviating = model._replace(s=(product(model.T, above) - z) + model.s)
        rest = None if seen.rest is None else _residuals(seen.rest, seen.picked(z))
        residuals = seen._replace(sharp=_residuals(seen.sharp, z), rest=rest)
        deviations = solve(deviating, residuals, factors, root._replace(value=value))
        return deviations._replace(z=z + deviations.z, above=above + deviations.above), None

    zeros = jnp.zeros_like(model.s)
    of_rest = None if seen.rest is None else jnp.zeros_like(seen.rest.y)
    values = jnp.stack([root.value, *[jnp.zeros_like(root.value)] * (_TURNS - 1)])
    return lax.scan(turn, Solution(zeros, zeros, zeros, zeros, of_rest), values)[0]


def _residuals(rows: Rows, z: Array) -> Rows:
    return rows._replace(y=rows.y - product(rows.H, z))
