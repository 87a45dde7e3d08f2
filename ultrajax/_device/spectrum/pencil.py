"""The matrices A - σM, and how exactly their eigenvalues are wanted."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ultrajax._device.factorisation.elimination import apply_inverse, eliminate
from ultrajax._device.guards import everywhere
from ultrajax._device.sums.nodes import edge_lengths
from ultrajax._device.sums.routes import multiply
from ultrajax._device.sums.sweeps import binary_subtree_sums
from ultrajax._host.levels import Levels
from ultrajax._plumbing.settling import settled

EPS = float(np.finfo(np.float64).eps)
# In units of the bound: the largest error that is not NaN, in either precision.
WORST_ERROR = float(np.finfo(np.float32).eps)

# Otherwise `jax.default_matmul_precision` would round even float64 to fewer bits.
dot = partial(jnp.matmul, precision="highest")


class Accuracy(NamedTuple):
    """In units of the pencil's `bound`.

    Attributes:
        width: of an eigenvalue's last bracket.
        offset: from an eigenvalue to its shift, so that a cluster is amplified evenly.
        rounds: the fewest solves for a vector.
        tolerance: the residual at which a vector is finished.
    """

    width: float
    offset: float
    rounds: int
    tolerance: float

    @classmethod
    def of(cls, dtype: np.dtype, n: int) -> "Accuracy":
        if dtype == np.float64:
            return cls(2 * EPS, 16 * EPS, 2, max(256, 16 * math.sqrt(n)) * EPS)
        # A count is much cheaper than a solve, and with so narrow a bracket one solve will do.
        return cls(2.0**-40, 2.0**-39, 1, WORST_ERROR)


class Pencil(NamedTuple):
    """It stands for B = S A S with S = M^(-1/2), which is symmetric and has the same eigenvalues.

    Attributes:
        f: `(n_nodes,)`.
        mass: `(n,)`, or `None` for the identity.
        center: whether B acts on the vectors that sum to zero. It is static.
    """

    levels: Levels
    f: Array
    mass: Array | None
    center: bool

    @property
    def size(self) -> int:
        """The number of eigenvalues."""
        return self.levels.n_leaves - self.center

    @property
    def weights(self) -> Array:
        """`(n,)`: the diagonal of M."""
        return jnp.ones_like(self.f[: self.levels.n_leaves]) if self.mass is None else self.mass

    def without_constant(self) -> "Pencil":
        """Centring removes any constant, which must then not count in the `bound`."""
        if not self.center:
            return self._replace(f=settled(self.f))
        mean = jnp.mean(multiply(self.levels, self.f, self.weights)) / self.levels.n_leaves
        return self._replace(f=settled(self.f - lax.stop_gradient(mean)))

    def centered(self, x: Array) -> Array:
        return x - jnp.mean(x, axis=0, keepdims=True) if self.center else x

    def scaled(self, x: Array, power: float) -> Array:
        """`(n, k)` twice: M to this power, times `x`."""
        return x if self.mass is None else self.mass[:, None] ** power * x

    def times(self, x: Array) -> Array:
        """`(n, k)` twice: B x."""
        product = multiply(self.levels, self.f, self.scaled(self.centered(x), -0.5))
        return self.centered(self.scaled(product, -0.5))

    def solve(self, shifts: Array, b: Array) -> Array:
        """`(n, k)` twice: (B - σ)⁻¹ b, with a shift for each column. It does not pivot."""
        w, n = edge_lengths(self.levels, self.f), len(b)

        def one(shift: Array, b: Array) -> Array:
            lengths = settled(w - shift * jnp.pad(self.weights, (0, n)))
            factors = eliminate(self.levels, lengths, flat_root=self.center, near_singular=True)
            return apply_inverse(self.levels, factors, b)

        return self.scaled(jax.vmap(one, (0, 1), 1)(shifts, self.scaled(b, 0.5)), 0.5)

    def bound(self) -> Array:
        """No eigenvalue is larger in magnitude than max(|B| x / x), for any positive x.

        With ones that is Gershgorin's bound, which one heavy row makes √n too large. A second x
        corrects that.
        """
        sizes = self._replace(f=jnp.abs(self.f), center=False)

        def improve(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            x, bound = state
            ratios = jnp.abs(sizes.times(x)) / x
            largest = jnp.max(ratios)
            x = jnp.sqrt(jnp.maximum(ratios / nonzero(largest), 1 / len(x)))
            return x, jnp.minimum(bound, largest)

        ones = jnp.ones_like(self.weights[:, None])
        return lax.fori_loop(0, 2, improve, (ones, jnp.full_like(ones[0, 0], jnp.inf)))[1]

    def is_sound(self, bound: Array) -> Array:
        """Whether the input is valid, and no mass is lost in the rounding of a length above it."""
        is_valid = everywhere(jnp.isfinite(self.f)) & jnp.isfinite(bound)
        if self.mass is None:
            return is_valid
        lengths = jnp.abs(edge_lengths(self.levels, self.f))
        rounding = EPS * lengths * binary_subtree_sums(self.levels, 1 / self.mass)
        is_positive = everywhere((self.mass > 0) & jnp.isfinite(self.mass))
        return is_valid & is_positive & everywhere(rounding <= WORST_ERROR * bound)


def nonzero(size: Array) -> Array:
    """A unit to divide by."""
    return jnp.where(size == 0, 1, size)
