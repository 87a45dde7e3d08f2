"""A NumPyro distribution whose covariance is an `Ultrametric`.

>>> from ultrajax.interop.numpyro import TreeNormal
>>> normal = TreeNormal(0.0, uj.from_dense([[3, 1], [1, 3]]))
>>> print(f"{normal.log_prob(jnp.array([1, -1])):.3f}")
-3.378
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ultrajax._core.arrays import real_array
from ultrajax._core.extras import needs_extra
from ultrajax._solvers.gaussian import normal_logpdf, sample_normal
from ultrajax._core.operator import Ultrametric, checked

with needs_extra("numpyro", "numpyro"):
    from numpyro.distributions import Distribution, constraints
    from numpyro.distributions.util import validate_sample

__all__ = ["TreeNormal"]


class TreeNormal(Distribution):
    """The multivariate normal distribution, in O(n) per draw or density.

    Args:
        loc: the mean, a scalar or `(..., n)`. Its leading axes are the batch shape.
        A: the covariance.
    """

    arg_constraints = {"loc": constraints.real_vector}
    support = constraints.real_vector
    reparametrized_params = ["loc", "A"]
    pytree_data_fields = ("loc", "A")

    def __init__(self, loc: Any, A: Ultrametric, *, validate_args: bool | None = None) -> None:
        n, loc = checked(A).shape[0], real_array(loc, "loc")
        if loc.shape[-1:] not in ((), (1,), (n,)):
            raise ValueError(f"loc must be a scalar or have shape (..., {n}), got {loc.shape}")
        self.loc, self.A = jnp.broadcast_to(loc, (*loc.shape[:-1], n)), A
        super().__init__(loc.shape[:-1], (n,), validate_args=validate_args)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        noise = sample_normal(key, self.A, (*sample_shape, *self.batch_shape))
        return jnp.broadcast_to(self.loc, noise.shape) + noise

    @validate_sample
    def log_prob(self, value: Any) -> Array:
        value = real_array(value, "value")
        if value.shape[-1:] != self.event_shape:
            raise ValueError(f"value must have shape (..., {self.A.shape[0]}), got {value.shape}")
        return normal_logpdf(jnp.subtract(*jnp.broadcast_arrays(value, self.loc)), self.A)

    @property
    def mean(self) -> Array:
        return jnp.broadcast_to(self.loc, self.shape())

    @property
    def variance(self) -> Array:
        return jnp.broadcast_to(self.A.diagonal(), self.shape())
