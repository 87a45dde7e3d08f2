"""Whether the elimination has kept enough digits. Its results are NaN where it has not.

Entry (i, j) of a computed variance or precision is off by a rounding of sqrt(d(i) d(j)), where d
is what its diagonal would be if nothing cancelled. The *inflation* is d times the diagonal of
the inverse that the matrix goes into. It has no units, and counts the roundings in the result.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ultrajax._device.guards import everywhere
from ultrajax._device.process.elimination import Factors, Model, at_root
from ultrajax._device.process.maps import Congruence
from ultrajax._device.process.matrices import diagonal, identity, product, transposed
from ultrajax._device.process.observations import Observations
from ultrajax._device.process.passes import from_below

# For the float64 arithmetic here. Most derivatives square the inflation.
_MOST_INFLATION, _MOST_WITH_SLOPES = 1e9, 1e6
# The most that rounding the caller's own Q and T may change a variance, relatively.
_INPUT_ERROR = 1e-2


class Soundness(NamedTuple):
    """`results` are the posterior, the density, and its gradient in Q, s and y. `slopes` are all
    other derivatives."""

    results: Array
    slopes: Array


def soundness(model: Model, seen: Observations, factors: Factors, eps: float) -> Soundness:
    """`eps` is that of the caller's dtype."""
    model, seen, factors = lax.stop_gradient((model, seen, factors))
    update, X, root_variance = factors.update, factors.X, factors.root_variance

    of_rows = (_uncancelled(seen.sharp.H, model.Q) + seen.sharp.noise) * diagonal(update.S_inverse)
    of_edges = jnp.abs(diagonal(model.Q) * diagonal(factors.K))

    # The error in a precision travels up as any change in it does.
    own = identity(X) * jnp.abs(diagonal(X))
    step = Congruence(factors.gain, identity(X) * _uncancelled(transposed(model.T), factors.K))
    step = step._replace(offset=step(own))
    errors = from_below(model.tree, step)
    of_nodes = diagonal(errors + own) * diagonal(product(factors.damping, update.variance))
    # I + C X loses digits even where the variance that comes of it is small in every direction.
    of_updates = diagonal(product(*map(jnp.abs, (update.variance, X, factors.damping))))
    of_root = diagonal(at_root(model, step(errors))) * diagonal(root_variance)
    # The root's precision is a square in T, so T has half of that to lose.
    of_transitions = jnp.sqrt(diagonal(at_root(model, factors.sent)) * diagonal(root_variance))

    inflation = of_rows + of_edges + jnp.abs(of_nodes) + of_updates + of_root
    is_positive = (of_rows > 0) & (of_root >= 0)
    bears_input = (eps * of_edges < _INPUT_ERROR) & (eps * of_transitions < _INPUT_ERROR / 10)
    results = everywhere(is_positive & bears_input & (inflation < _MOST_INFLATION))
    slopes = everywhere(inflation < _MOST_WITH_SLOPES)
    return Soundness(results & jnp.isfinite(factors.logdet), slopes)


def _uncancelled(outer: Array | None, inner: Array) -> Array:
    """The most that the diagonal of outer inner outerᵀ can be, given that of `inner`."""
    deviations = jnp.sqrt(jnp.abs(diagonal(inner)))
    return jnp.square(product(None if outer is None else jnp.abs(outer), deviations))
