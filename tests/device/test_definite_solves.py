import jax
import numpy as np
import pytest
import reference as ref
from reference import N_NODES, SHAPES, N, assert_close
from scipy.stats import multivariate_normal

import ultrajax as uj


def from_lengths(parents, lengths):
    return uj.Ultrametric(uj.Tree.from_parents(parents), ref.path_sums(parents, lengths))


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.sampled(form="walk", dtype="float32")
def test_matches_lapack(shape, dtype, form, rng):
    A, b = ref.covariance(shape), rng.normal(size=N)
    M, F = ref.dense(A), A.factor()
    A.check_positive_definite()
    for solver in A, F:
        assert_close(solver.solve(b), np.linalg.solve(M, b), 1e4)
        assert_close(solver.slogdet(), np.linalg.slogdet(M))
    assert_close(A.inverse_diagonal(), np.diag(np.linalg.inv(M)), 1e4)
    W = np.asarray(F.whiten(np.eye(N)))
    assert_close(W.T @ W, np.linalg.inv(M), 1e4)
    assert_close(F.color(W), np.eye(N), 1e4)
    Y = rng.normal(size=(2, 3, N))
    assert_close(uj.normal_logpdf(Y, A), multivariate_normal(cov=M).logpdf(Y), 1e4)


@pytest.mark.parametrize("n", [1, 2, 3000])
@pytest.mark.sampled(n=2)
def test_other_sizes(n, x64, rng):
    b = rng.normal(size=n)
    for shape in ["random"] if n < 3 else SHAPES:
        A = ref.covariance(shape, n)
        M = ref.dense(A)
        assert_close(A.solve(b), np.linalg.solve(M, b), 1e8)
        assert_close(A.slogdet(), np.linalg.slogdet(M), 1e5)


def test_complex_and_wider_right_hand_sides(x64, rng):
    A, b = ref.covariance("mixed"), rng.normal(size=(N, 2)) + 1j * rng.normal(size=(N, 2))
    A = A.with_f(A.f.astype("float32"))
    assert_close(A.factor().solve(b), np.linalg.solve(ref.dense(A), b), 1e4)


@pytest.mark.parametrize("shape", SHAPES)
def test_backward_error_with_lengths_over_twelve_orders(shape, x64, rng):
    A = from_lengths(ref.make_parents(shape), 10 ** rng.uniform(-6, 6, N_NODES))
    M, b = ref.dense(A), rng.normal(size=N)
    x = np.asarray(A.solve(b))
    norm = np.linalg.norm
    assert norm(M @ x - b) / (norm(M, 2) * norm(x) + norm(b)) < 1e-14


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_extreme_scales_in_float32(scale, form, rng):
    A, b = ref.covariance("chain") * scale, rng.normal(size=N)
    assert_close(A.solve(b), np.linalg.solve(ref.dense(A), b), 1e4)
    assert_close(A.slogdet(), np.linalg.slogdet(ref.dense(A)))


@pytest.mark.parametrize("shape", SHAPES)
def test_distances_solve(shape, dtype, rng):
    A = ref.covariance(shape)
    D, b = A.with_f((A.f.max() + 1 - A.f).at[:N].set(0)), rng.normal(size=N)
    M = ref.dense(D)
    assert_close(D.solve(b), np.linalg.solve(M, b), 1e4)
    assert_close(D.slogdet(), np.linalg.slogdet(M))
    assert_close(D.inverse_diagonal(), np.diag(np.linalg.inv(M)), 1e4)
    assert np.isnan(uj.normal_logpdf(np.ones((2, 3, N)), D)).all()


@pytest.mark.exhaustive
def test_definite_matrices_with_negative_branches_solve(x64, rng):
    b, n_tested = rng.normal(size=N), 0
    for seed in range(300):
        lengths = rng.integers(-1, 4, N_NODES) + 2 * (np.arange(N_NODES) < N)
        lengths[-1] += 3
        A = from_lengths(ref.make_parents(SHAPES[seed % 6], seed=seed), lengths * 1.0)
        if np.linalg.eigvalsh(M := ref.dense(A))[0] > 1e-3:
            assert_close(A.solve(b), np.linalg.solve(M, b), 1e7)
            assert_close(A.slogdet(), np.linalg.slogdet(M), 1e5)
            n_tested += 1
    assert n_tested > 50


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.sampled(form="walk", dtype="float32")
def test_singular_matrices(shape, dtype, form, rng):
    parents, lengths = ref.make_parents(shape), rng.uniform(0.5, 2, N_NODES)
    meeting = ref.ancestor_table(parents)[3, 17]
    for node in 3, 17:
        while node != meeting:
            lengths[node], node = 0, parents[node]
    A = from_lengths(parents, lengths)
    assert np.isnan(A.solve(rng.normal(size=N))).all() and np.isnan(A.inverse_diagonal()).all()
    assert np.array(A.slogdet()).tolist() == [0, -np.inf]
    assert not np.isfinite(uj.normal_logpdf(np.ones((2, 3, N)), A)).any()
    with pytest.raises(np.linalg.LinAlgError, match="rows 3 and 17 are identical.*add_diagonal"):
        A.check_positive_definite()
    root = np.asarray(A.factor().color(np.eye(N)))
    assert_close(root @ root.T, ref.dense(A))


@pytest.mark.parametrize(
    "f, message",
    [
        ([0, 2, 2, 0, 0], "row 0 has 0.0 on the diagonal"),
        ([1, 1, 9, 2, 0], "pivot at node 3, above rows 0, 1, is -2"),
        ([2, 2, 2, -1, -1], "linearly dependent"),
        ([1, 1, 1, -0.9, -0.9], "pivot at node 4, above rows 0, 1, 2"),
        ([1, 1, np.nan, 0, 0], "nan at node 2"),
    ],
)
def test_check_positive_definite_names_the_cause(f, message):
    with pytest.raises(np.linalg.LinAlgError, match=message):
        uj.Ultrametric(uj.Tree.from_parents([3, 3, 4, 4, -1]), f).check_positive_definite()


def test_samples_have_the_covariance():
    A, key = ref.covariance("mixed"), jax.random.key(0)
    draws = np.asarray(uj.sample_normal(key, A, (200, 500)))
    assert draws.shape == (200, 500, N)
    M = ref.dense(A)
    np.testing.assert_allclose(np.cov(draws.reshape(-1, N).T), M, atol=0.02 * M.max())
    assert np.isnan(uj.sample_normal(key, -A, (200, 500))).all()


def test_semidefinite_samples_and_their_gradients_are_finite():
    A, key = uj.from_dense([[1, 1, 0], [1, 1, 0], [0, 0, 0]]), jax.random.key(0)
    draw = uj.sample_normal(key, A)
    assert draw[0] == draw[1] != 0 == draw[2]
    slope = jax.grad(lambda c: uj.sample_normal(key, c * A)[0])(1.0)
    assert_close(slope, draw[0] / 2)
