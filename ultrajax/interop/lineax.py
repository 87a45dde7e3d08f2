"""An `Ultrametric` as a Lineax operator, and the direct solver for it."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ultrajax._arguments.extras import needs_extra
from ultrajax._core.factor import Factor
from ultrajax._core.operator import MAX_DENSE_SIZE, Ultrametric, checked

with needs_extra("lineax", "lineax"):
    import equinox as eqx
    import lineax as lx

__all__ = ["TreeSolver", "as_operator"]


class _Operator(lx.AbstractLinearOperator):
    A: Ultrametric
    tags: frozenset[object] = eqx.field(static=True)

    def mv(self, vector: Array) -> Array:
        return self.A.matvec(vector)

    def as_matrix(self) -> Array:
        if (n := self.A.shape[0]) > MAX_DENSE_SIZE:
            raise ValueError(
                f"Lineax asked for the dense {n} x {n} matrix, as its default solver does. Pass "
                "solver=TreeSolver() from ultrajax.interop.lineax, or an iterative solver"
            )
        return self.A.to_dense()

    def transpose(self) -> "_Operator":
        return self

    def in_structure(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.A.shape[:1], self.A.dtype)

    out_structure = in_structure


def as_operator(A: Ultrametric, tags: Any = lx.positive_semidefinite_tag) -> _Operator:
    """Returns `A` as a symmetric `lineax.AbstractLinearOperator`.

    Args:
        A: the operator.
        tags: Lineax tags, which Lineax takes on trust. The default declares a covariance,
            as `lineax.CG` requires. Pass `()` for distances and other indefinite matrices.

    >>> from ultrajax.interop.lineax import as_operator
    >>> print(as_operator(uj.from_dense([[3, 1], [1, 3]])).mv(jnp.ones(2)))
    [4. 4.]
    """
    return _Operator(checked(A), frozenset(tags if isinstance(tags, Iterable) else [tags]))


class TreeSolver(lx.AbstractLinearSolver[Factor]):
    """The direct O(n) solver, for the result of `as_operator`.

    That may be scaled, and added to diagonal operators, multiples of the identity, and
    operators on the same tree. `assume_a` is as in `Ultrametric.solve`.

    >>> import lineax as lx
    >>> from ultrajax.interop.lineax import TreeSolver, as_operator
    >>> operator = as_operator(uj.from_dense([[3, 1], [1, 3]]))
    >>> print(lx.linear_solve(operator, jnp.full(2, 4.0), TreeSolver()).value)
    [1. 1.]
    """

    assume_a: str = eqx.field(default="gen", static=True)

    def init(self, operator: lx.AbstractLinearOperator, options: dict[str, Any]) -> Factor:
        if not isinstance(A := _unwrapped(operator), Ultrametric):
            raise TypeError("TreeSolver needs the result of as_operator(A), got a diagonal alone")
        return A.factor(assume_a=self.assume_a)

    def compute(
        self, state: Factor, vector: Array, options: dict[str, Any]
    ) -> tuple[Array, Any, dict[str, Any]]:
        # Lineax itself reports a solution that is not finite.
        return state.solve(vector), lx.RESULTS.successful, {}

    def transpose(self, state: Factor, options: dict[str, Any]) -> tuple[Factor, dict[str, Any]]:
        return state, options

    conj = transpose

    def assume_full_rank(self) -> bool:
        return True


def _unwrapped(operator: lx.AbstractLinearOperator) -> Any:
    """An `Ultrametric`, or the `(n,)` diagonal of a diagonal operator."""
    match operator:
        case _Operator():
            return operator.A
        case lx.TaggedLinearOperator():
            return _unwrapped(operator.operator)
        case lx.NegLinearOperator():
            return -_unwrapped(operator.operator)
        case lx.MulLinearOperator():
            return _unwrapped(operator.operator) * operator.scalar
        case lx.DivLinearOperator():
            return _unwrapped(operator.operator) / operator.scalar
        case lx.AddLinearOperator():
            one, other = _unwrapped(operator.operator1), _unwrapped(operator.operator2)
            if isinstance(one, Ultrametric) == isinstance(other, Ultrametric):
                return one + other
            A, diagonal = (one, other) if isinstance(one, Ultrametric) else (other, one)
            return A.add_diagonal(diagonal)
    if lx.is_diagonal(operator):
        return lx.diagonal(operator)
    raise TypeError(f"TreeSolver needs the result of as_operator(A), got {type(operator).__name__}")


def _tridiagonal(operator: _Operator) -> tuple[Array, Array, Array]:
    rows = jnp.arange(operator.A.shape[0] - 1)
    beside = operator.A[rows, rows + 1]
    return operator.A.diagonal(), beside, beside


lx.is_symmetric.register(_Operator, lambda operator: True)
lx.diagonal.register(_Operator, lambda operator: operator.A.diagonal())
lx.tridiagonal.register(_Operator, _tridiagonal)
for _function in lx.linearise, lx.materialise, lx.conj:
    _function.register(_Operator, lambda operator: operator)
for _function, _tag in (
    (lx.is_diagonal, lx.diagonal_tag),
    (lx.is_tridiagonal, lx.tridiagonal_tag),
    (lx.is_lower_triangular, lx.lower_triangular_tag),
    (lx.is_upper_triangular, lx.upper_triangular_tag),
    (lx.has_unit_diagonal, lx.unit_diagonal_tag),
    (lx.is_positive_semidefinite, lx.positive_semidefinite_tag),
    (lx.is_negative_semidefinite, lx.negative_semidefinite_tag),
):
    _function.register(_Operator, lambda operator, tag=_tag: tag in operator.tags)
