"""An `Ultrametric`, and its inverse, as SciPy's `LinearOperator`."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.sparse.linalg import LinearOperator

from ultrajax._arguments.arrays import working_dtype
from ultrajax._core.operator import Ultrametric, checked

__all__ = ["as_operator", "inverse"]


def as_operator(A: Ultrametric) -> LinearOperator:
    """Returns `A` as a `LinearOperator`. Its results are writable, as SciPy's solvers expect.

    >>> from scipy.sparse.linalg import gmres
    >>> from ultrajax.interop.scipy import as_operator
    >>> print(gmres(as_operator(uj.from_dense([[3, 1], [1, 3]])), [4, 4])[0].round(3))
    [1. 1.]
    """
    return _symmetric(checked(A), A.matvec)


def inverse(A: Ultrametric, assume_a: str = "gen") -> LinearOperator:
    """Returns A⁻¹ as a `LinearOperator`, factorised once: a preconditioner, or `eigsh`'s `OPinv`.

    `assume_a` is as in `Ultrametric.solve`, and so is the NaN for a singular matrix.

    >>> from ultrajax.interop.scipy import inverse
    >>> print(inverse(uj.from_dense([[3, 1], [1, 3]])) @ [4, 4])
    [1. 1.]
    """
    return _symmetric(checked(A), A.factor(assume_a=assume_a).solve)


def _symmetric(A: Ultrametric, linear: Callable[..., Any]) -> LinearOperator:
    dtype = working_dtype(A.dtype)

    def matmat(x: Any, axis: int = -2) -> np.ndarray:
        x = np.asarray(x)
        x = x.astype(np.result_type(x, dtype), copy=False)
        return np.array(jax.device_get(linear(x, axis=axis)), x.dtype)

    def matvec(x: Any) -> np.ndarray:
        """SciPy passes `(..., n)`, or before 1.18 also a column."""
        return matmat(x, -2 if np.shape(x) == (A.shape[0], 1) else -1)

    return LinearOperator(A.shape, matvec, matvec, matmat, dtype=dtype, rmatmat=matmat)
