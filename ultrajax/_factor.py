"""`Factor`: a factorisation to reuse, with its shape checks and dtypes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
from jax import Array

from ultrajax._arrays import (
    apply_linear,
    on_host,
    operand,
    promoted,
    real_array,
    require_length,
    working_dtype,
)
from ultrajax._device import elimination
from ultrajax._device.elimination import Elimination
from ultrajax._device.sharding import on_mesh
from ultrajax._host.levels import Levels
from ultrajax._tree import Immutable, Tree, single


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Factor(Immutable):
    """What `A.factor()` returns: a pytree that solves without factorising again.

    >>> F = uj.from_dense([[3, 1], [1, 3]]).factor()
    >>> print(F.solve([4, 4]))
    [1. 1.]
    >>> print(F.color(F.whiten([1, 2])).round(3))
    [1. 2.]
    """

    _tree: Tree
    _f: Array
    _elimination: Elimination

    def solve(self, b: Any) -> Array:
        """`(n, ...) -> (n, ...)`: A⁻¹ b, as `Ultrametric.solve`."""
        return self._apply(elimination.solve, b, "b")

    def slogdet(self) -> tuple[Array, Array]:
        """`(sign, logabsdet)`, as `Ultrametric.slogdet`."""
        single(self._tree)
        return slogdet(self._tree._levels, self._f, self._elimination)

    def whiten(self, y: Any) -> Array:
        """`(n, ...) -> (n, ...)`: W y, where WᵀW = A⁻¹. NaN unless A is positive definite.

        The rows of W are the tree's independent contrasts in pre-order, then the root's mean.
        """
        return self._apply(_whiten, y, "y")

    def color(self, z: Any) -> Array:
        """`(n, ...) -> (n, ...)`: W⁻¹ z, which gives white noise the covariance A.

        A may be semidefinite. For any other matrix the result is NaN.
        """
        return self._apply(_color, z, "z")

    def _apply(self, linear: Callable[..., Array], x: Any, name: str) -> Array:
        x = operand(x, name, self._f.dtype)
        require_length(x, 0, single(self._tree).n_leaves, name)
        return apply_factored(linear, self._tree._levels, self._f, self._elimination, x)

    def __repr__(self) -> str:
        return f"Factor({self._tree!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore_factor, (self._tree, on_host(self._f, "pickle"))


def factorise(tree: Tree, f: Array) -> Factor:
    return Factor(tree, f, eliminate(tree._levels, f))


@jax.jit
def eliminate(levels: Levels, f: Array) -> Elimination:
    return on_mesh(elimination.eliminate, levels, f.astype(working_dtype(f.dtype)))


@partial(jax.jit, static_argnums=0)
def apply_factored(
    linear: Callable[..., Array], levels: Levels, f: Array, factors: Elimination | None, x: Array
) -> Array:
    """Run `linear(levels, f, factors, x)`. Missing or too narrow `factors` are computed."""

    def run(levels: Levels, f: Array, factors: Elimination | None, x: Array) -> Array:
        wide = f.astype(x.dtype)
        usable = factors is not None and factors.first.dtype == x.dtype
        return linear(levels, wide, factors if usable else eliminate(levels, wide), x)

    return apply_linear(run, (levels, f, factors), x, promoted(f, x))


@jax.jit
def slogdet(levels: Levels, f: Array, factors: Elimination | None) -> tuple[Array, Array]:
    sign, logabsdet = elimination.slogdet(eliminate(levels, f) if factors is None else factors)
    return sign.astype(f.dtype), logabsdet.astype(f.dtype)


@jax.jit
def inverse_diagonal(levels: Levels, f: Array) -> Array:
    return on_mesh(elimination.inverse_diagonal, levels, eliminate(levels, f)).astype(f.dtype)


def _whiten(levels: Levels, f: Array, factors: Elimination, y: Array) -> Array:
    return elimination.whiten(levels, factors, y)


def _color(levels: Levels, f: Array, factors: Elimination, z: Array) -> Array:
    return elimination.color(levels, factors, z)


def _restore_factor(tree: Tree, f: Any) -> Factor:
    """Pickles refer to this function by module and name, so neither may change."""
    restore = factorise
    for _ in range(f.ndim - 1):
        restore = jax.vmap(restore)
    return restore(tree, real_array(f, "f"))
