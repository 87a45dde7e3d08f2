"""The maps that an edge applies to what crosses it. Each kind is closed under composition."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from ultrajax._device.process import matrices
from ultrajax._device.process.matrices import identity, product, sandwich, symmetric, transposed


class Riccati(NamedTuple):
    """X -> J + Aᵀ X (I + C X)⁻¹ A.

    Going up, it takes the precision about a node to that about its parent. Going down, with
    A transposed and the others swapped, it is a Kalman filter's step for the variance. These
    are the elements of Särkkä and García-Fernández's parallel filter (arXiv:1905.13002).
    """

    A: Array
    C: Array
    offset: Array

    def damping(self, X: Array) -> tuple[Array, Array]:
        """(I + C X)⁻¹, and the logarithm of the determinant that it inverts."""
        return matrices.inverse_and_logdet(identity(X) + product(self.C, X))

    def gain(self, X: Array) -> Array:
        """G, for which a change dX comes out as Gᵀ dX G."""
        return product(self.damping(X)[0], self.A)

    def __call__(self, X: Array) -> Array:
        return self.offset + symmetric(product(transposed(self.A), product(X, self.gain(X))))

    def after(self, inner: "Riccati") -> "Riccati":
        damping = self.damping(inner.offset)[0]
        gain = product(damping, self.A)
        return Riccati(
            product(inner.A, gain),
            inner.C + symmetric(sandwich(inner.A, product(damping, self.C))),
            self.offset + symmetric(product(transposed(self.A), product(inner.offset, gain))),
        )

    def adding(self, X: Array) -> "Riccati":
        """The map that adds X."""
        return Riccati(identity(X) + jnp.zeros_like(X), jnp.zeros_like(X), X)


class Linear(NamedTuple):
    """x -> offset + Gᵀ x, for vectors."""

    G: Array
    offset: Array

    def gain(self, x: Array) -> Array:
        return self.G

    def __call__(self, x: Array) -> Array:
        return self.offset + product(transposed(self.G), x)

    def after(self, inner: Self) -> Self:
        return type(self)(product(inner.G, self.G), self(inner.offset))

    def adding(self, x: Array) -> Self:
        return type(self)(identity(self.G) + jnp.zeros_like(self.G), x)


class Congruence(Linear):
    """X -> offset + Gᵀ X G, for matrices."""

    def __call__(self, X: Array) -> Array:
        return self.offset + sandwich(transposed(self.G), X)


EdgeMap = Riccati | Linear
