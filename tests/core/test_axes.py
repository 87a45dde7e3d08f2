"""`axis=` gives what moving that axis to the front and back would."""

import jax
import numpy as np
import pytest
import reference as ref
from reference import N, assert_close

import ultrajax as uj


@pytest.mark.sampled(axis=-1)
@pytest.mark.parametrize("axis", [0, 1, -1, -2])
def test_against_dense_algebra(axis, rng):
    A = ref.covariance("mixed").add_diagonal(1)
    M, F = ref.dense(A), A.factor(assume_a="pos")
    X = np.moveaxis(rng.normal(size=(N, 2, 3)), 0, axis).astype("f")

    def times(matrix):
        return np.apply_along_axis(matrix.dot, axis, X)

    assert_close(A.matvec(X, axis=axis), times(M))
    for solve in A.solve, F.solve:
        assert_close(solve(X, axis=axis), times(np.linalg.inv(M)))
    white = F.whiten(X, axis=axis)
    assert_close((white * white).sum(axis), (X * times(np.linalg.inv(M))).sum(axis))
    assert_close(F.color(white, axis=axis), X)


def test_solve_undoes_matmul_along_its_axis(rng):
    A, X = uj.from_dense([[3, 1, 1], [1, 3, 2], [1, 2, 4]]), rng.normal(size=(3, 3, 3))
    assert_close(A.solve(A @ X, axis=-2), X)
    assert_close(A.solve(A.matvec(X)), X)


def test_bad_axes():
    A, X = uj.from_dense([[2, 1], [1, 2]]), np.ones((3, 2))
    F = A.factor(assume_a="pos")
    for call in A.matvec, A.solve, F.solve, F.whiten, F.color:
        with pytest.raises(ValueError, match="axis 2 is out of range"):
            call(X, axis=2)
        with pytest.raises(ValueError, match=r"\(3, 2\)"):
            call(X)
        with pytest.raises(TypeError, match="axis must be an integer"):
            jax.jit(lambda axis, call=call: call(X, axis=axis))(1)
