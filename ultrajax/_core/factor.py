"""`Factor`: a factorisation to reuse, with its shape checks and dtypes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ultrajax._arguments import arrays
from ultrajax._core.support.pickles import Immutable, restored, stored
from ultrajax._core.tree import Tree, single
from ultrajax._device import linalg
from ultrajax._device.factorisation import elimination
from ultrajax._device.factorisation.elimination import Elimination
from ultrajax._device.linalg import Path
from ultrajax._device.sums.nodes import edge_lengths
from ultrajax._host.levels import Levels
from ultrajax._host.pytrees import pytree
from ultrajax._plumbing.indexing import opaque
from ultrajax._plumbing.mapping import mapped
from ultrajax._plumbing.settling import settled
from ultrajax._plumbing.sharding import on_mesh


@pytree
@dataclass(frozen=True, eq=False, repr=False)
class Factor(Immutable):
    """What `A.factor()` returns: a pytree that solves without factorising again.

    A matrix that needs pivoting is the exception: its fronts are too large to keep.

    >>> F = uj.from_dense([[3, 1], [1, 3]]).factor()
    >>> print(F.solve([4, 4]))
    [1. 1.]
    >>> print(F.color(F.whiten([1, 2])).round(3))
    [1. 2.]
    """

    _tree: Tree
    _f: Array
    _elimination: Elimination

    _assume_a = "gen"

    def solve(self, b: Any, *, axis: int = 0) -> Array:
        """Returns A⁻¹ b along an `axis` of `b`, as `Ultrametric.solve` does.

        >>> print(uj.from_dense([[3, 1], [1, 3]]).factor().solve([4, 4]))
        [1. 1.]
        """
        b, axis = self._operand(b, axis, "b")
        levels, factors = self._tree._levels, self._at_precision_of(b)
        return _solve(path_of(factors, self._assume_a), axis, levels, self._f, factors, b)

    def slogdet(self) -> tuple[Array, Array]:
        """Returns the determinant as `(sign, logabsdet)`, as `Ultrametric.slogdet` does.

        >>> sign, logabsdet = uj.from_dense([[3, 1], [1, 3]]).factor().slogdet()
        >>> print(sign, np.exp(logabsdet).round(3))
        1.0 8.0
        """
        return self._summary(linalg.slogdet)

    def whiten(self, y: Any, *, axis: int = 0) -> Array:
        """Returns W y along `axis`, where WᵀW = A⁻¹. NaN unless A is positive definite.

        The rows of W are the tree's independent contrasts in pre-order, then the root's mean.

        >>> white = uj.from_dense([[3, 1], [1, 3]]).factor().whiten([4, 4])
        >>> print(f"{white @ white:.3f}")  # yᵀA⁻¹y
        8.000
        """
        return self._along(elimination.whiten, *self._operand(y, axis, "y"))

    def color(self, z: Any, *, axis: int = 0) -> Array:
        """Returns W⁻¹ z along `axis`, which gives white noise the covariance A.

        A may be semidefinite. For any other matrix the result is NaN.

        >>> L = uj.from_dense([[3, 1], [1, 3]]).factor().color(np.eye(2))
        >>> print((L @ L.T).round())
        [[3. 1.]
         [1. 3.]]
        """
        return self._along(elimination.color, *self._operand(z, axis, "z"))

    def _along(self, linear: Callable[..., Array], x: Any, axis: int) -> Array:
        return _apply(linear, axis, self._tree._levels, self._f, self._at_precision_of(x), x)

    def _summary(self, function: Callable[..., Any]) -> Any:
        levels, factors = single(self._tree)._levels, self._at_precision_of(self._f)
        return _summarise(function, path_of(factors, self._assume_a), levels, self._f, factors)

    def _operand(self, x: Any, axis: Any, name: str) -> tuple[Any, int]:
        x = arrays.operand(x, name, self._f.dtype)
        return x, arrays.checked_axis(x, axis, single(self._tree).n_leaves, name)

    def _at_precision_of(self, x: Any) -> Elimination:
        held = self._elimination.pivots
        if held is not None and held.dtype == x.dtype:
            return self._elimination
        wanted = arrays.working_dtype(arrays.promoted(self._f, x))
        if held is not None and held.dtype == wanted:
            return self._elimination
        return eliminate(self._tree._levels, self._f.astype(wanted))

    def __repr__(self) -> str:
        return f"Factor({self._tree!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore_factor, (self._tree, stored(self._f), self._assume_a)


# A class and not a field, so that `Factor` keeps having no static data.
@pytree
@dataclass(frozen=True, eq=False, repr=False)
class DefiniteFactor(Factor):
    _assume_a = "pos"


def factorise(tree: Tree, f: Array, assume_a: str = "gen") -> Factor:
    f = settled(f)
    return _factor_class(assume_a)(tree, f, eliminate(tree._levels, f))


def _factor_class(assume_a: str) -> type[Factor]:
    if assume_a in ("gen", "general", "sym", "symmetric", "her", "hermitian"):
        return Factor
    if assume_a in ("pos", "positive definite"):
        return DefiniteFactor
    raise ValueError(f"assume_a must be 'gen' or 'pos', got {assume_a!r}")


def path_of(factors: Elimination, assume_a: str) -> Path:
    """An eager call looks at the matrix, and so compiles only what that needs."""
    if assume_a == "pos":
        return Path.ASSUMED_DEFINITE
    flags = factors.one_signed, factors.definite
    if arrays.is_traced(flags):
        return Path.UNKNOWN
    one_signed, definite = jax.device_get(flags)
    return Path.ONE_SIGNED if one_signed else Path.DEFINITE if definite else Path.PIVOTED


@jax.jit
def eliminate(levels: Levels, f: Array) -> Elimination:
    def of_values(levels: Levels, f: Array) -> Elimination:
        return elimination.eliminate(levels, edge_lengths(opaque(levels), f))

    return on_mesh(of_values, levels, f.astype(arrays.working_dtype(f.dtype)))


@partial(jax.jit, static_argnums=(0, 1))
def _apply(
    linear: Callable, axis: int, levels: Levels, f: Array, factors: Elimination, x: Array
) -> Array:
    def along_axis(levels: Levels, f: Array, factors: Elimination, x: Array) -> Array:
        return jnp.moveaxis(linear(levels, f, factors, jnp.moveaxis(x, axis, 0)), 0, axis)

    wide = f.astype(factors.pivots.dtype)
    return arrays.apply_linear(along_axis, (levels, wide, factors), x, arrays.promoted(f, x), axis)


@partial(jax.jit, static_argnums=(0, 1))
def _solve(path: Path, *arguments: Any) -> Array:
    return _apply(partial(linalg.solve, path), *arguments)


@partial(jax.jit, static_argnums=(0, 1))
def _summarise(
    function: Callable[..., Any], path: Path, levels: Levels, f: Array, factors: Elimination
) -> Any:
    result = on_mesh(partial(function, path), levels, f.astype(factors.pivots.dtype), factors)
    return jax.tree.map(lambda array: array.astype(f.dtype), result)


def _restore_factor(tree: Tree, f: Any, assume_a: str = "gen") -> Factor:
    """Pickles refer to this function by name."""
    if not (isinstance(tree.parents, Array) and hasattr(f, "ndim")):
        # A filter took the tree or f. Once both are back, each call factorises anew.
        missing: Any = None
        shares = elimination.Multipliers(missing, missing, missing)
        hollow = Elimination(missing, missing, shares, missing, missing, missing)
        return _factor_class(assume_a)(tree, restored(f), hollow)
    return mapped(partial(factorise, assume_a=assume_a), f.ndim - 1)(tree, restored(f))
