"""The definitions, figures and experiments of Hofmann and Oertel."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from reference import PAPER_MATRIX, N, assert_close

import ultrajax as uj


def test_both_worked_figures():
    A, x = uj.from_dense(PAPER_MATRIX), np.array([1, -1, 0, 2])
    parents = A.tree.parents.tolist()
    u, a = parents[0], parents[1]
    root = parents[u]
    assert (parents[2], parents[3], parents[a], parents[root]) == (u, a, root, -1)
    assert A.tree.leaf_order.tolist() == [0, 2, 1, 3]

    s = A.tree.subtree_sums(x)
    t = A.branch_lengths * s
    p = A.tree.path_sums(t)
    figure = {
        root: [1, 2, 2, 2],
        u: [3, 1, 2, 4],
        a: [2, 1, 1, 3],
        0: [0, 1, -3, 1],
        2: [5, 0, 0, 4],
        1: [3, -1, -1, 2],
        3: [1, 2, -2, 1],
    }
    assert dict(enumerate(np.stack([A.f, s, t, p], axis=1).tolist())) == figure
    assert (A @ x).tolist() == [1, 2, 4, 1]


def by_definition(M):
    n = len(M)
    triples = itertools.permutations(range(n), 3)
    if M.min() < 0 or any(M[i, j] < min(M[i, k], M[k, j]) for i, j, k in triples):
        return None
    excess = {np.sign(M[i, i] - np.delete(M[i], i).max(initial=0)) for i in range(n)}
    if -1 in excess:
        return "essentially"
    return "ultrametric" if len(excess) == 2 else "strictly" if 1 in excess else "special"


def test_classes_follow_definition_2_1(rng):
    seen = set()
    for seed in range(400):
        parents = ref.make_parents("mixed", seed % 4 + 1, seed)
        f = ref.path_sums(parents, rng.choice([-1, 0, 1], len(parents), p=[0.15, 0.4, 0.45]))
        A = uj.Ultrametric(uj.Tree.from_parents(parents), f)
        expected = by_definition(ref.dense(A))
        assert uj.classify(A) == uj.classify(ref.dense(A)) == expected
        assert uj.is_ultrametric(A) == (expected is not None)
        seen.add(expected)
    assert len(seen) == 5


def test_class_conventions_and_tolerance():
    assert [uj.classify([[a]]) for a in (1, 0, -1)] == ["strictly", "special", None]
    assert uj.classify(PAPER_MATRIX) == "essentially"
    assert uj.classify([[2, 1], [0, 2]]) is None
    nearly = [[1.01, 1], [1, 0.99]]
    for M in nearly, uj.from_dense(nearly):
        assert (uj.classify(M), uj.classify(M, atol=0.02)) == ("essentially", "special")


@given(st.lists(st.integers(0, 5), max_size=40))
def test_fiedler_construction(gaps):
    n = len(gaps) + 1
    M = np.array(
        [[min(gaps[min(i, k) : max(i, k)], default=0) for k in range(n)] for i in range(n)]
    )
    np.testing.assert_array_equal(ref.dense(uj.from_fiedler(gaps, 0)), M)
    special = uj.from_fiedler(gaps)
    np.testing.assert_array_equal(ref.dense(special), M + np.diag(M.max(axis=1)))
    assert special.tree.leaf_order.tolist() == list(range(n))


@pytest.mark.parametrize("n", [2, 3, N])
@pytest.mark.parametrize("kind", ["special", "strictly", "essentially"])
def test_random_matrices_have_their_class(kind, n):
    for seed in range(5):
        M = ref.dense(uj.random_ultrametric(n, seed=seed, kind=kind))
        assert by_definition(M) == kind
        assert set(M[~np.eye(n, dtype=bool)]) <= set(range(1, n))
        np.testing.assert_array_equal(M, ref.dense(uj.random_ultrametric(n, seed=seed, kind=kind)))


@pytest.mark.parametrize("n", [1, 2, 3, 200])
def test_dominant_matrices(n, x64):
    M = ref.dense(uj.random_ultrametric(n, seed=1, kind="dominant"))
    d = M.sum(axis=1) - np.diag(M)
    assert (d + 1 <= np.diag(M)).all() and (np.diag(M) <= np.maximum(d**2, d + 1)).all()


def test_bad_generator_arguments():
    for attempt, message in [
        (lambda: uj.random_ultrametric(0), "at least 1"),
        (lambda: uj.random_ultrametric(5, kind="strict"), "kind must be"),
        (lambda: uj.from_fiedler([1, np.nan]), r"gaps\[1\] is nan"),
        (lambda: uj.from_fiedler([1, 2], [1, 2]), r"shape \(3,\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            attempt()


def test_jacobi_iterates_and_converges(dtype, rng):
    A, b = uj.random_ultrametric(N, seed=0, kind="dominant"), rng.normal(size=(N, 3)) * [0, 1, 1e25]
    M, x = ref.dense(A), np.zeros((N, 3))
    result = uj.jacobi(A, b)
    assert result.converged and result.iterations < 20
    for column, expected in zip(result.x.T, np.linalg.solve(M, b).T):
        assert_close(column, expected, 1e3 if dtype == "float32" else 1e6)

    for _ in range(2):
        x = (b - (M - np.diag(np.diag(M))) @ x) / np.diag(M)[:, None]
    result = uj.jacobi(A, b, tol=0.0, maxiter=2)
    assert not result.converged and result.iterations == 2
    np.testing.assert_allclose(result.x, x, rtol=1e-4)
    residuals = np.linalg.norm(b - M @ x, axis=0)[1:] / np.linalg.norm(b, axis=0)[1:]
    np.testing.assert_allclose(result.residual, residuals.max(), rtol=1e-2)
    assert uj.jacobi(A, b, x0=np.linalg.solve(M, b)).iterations == 0


def test_jacobi_reports_divergence():
    for A in uj.random_ultrametric(N, seed=0), ref.operator("random").add_diagonal(0.1) * 0:
        result = uj.jacobi(A, np.ones(N))
        assert not result.converged and result.iterations < 1000
        assert np.isnan(result.x).all()


@pytest.mark.exhaustive
def test_jacobi_differentiates(x64, rng):
    A, b = uj.random_ultrametric(N, seed=0, kind="dominant"), rng.normal(size=N)
    table = ref.ancestor_table(A.tree.parents)
    ours = jax.grad(lambda f: uj.jacobi(A.with_f(f), b).x.sum())(A.f)
    assert_close(ours, jax.grad(lambda f: jnp.linalg.solve(f[table], b).sum())(A.f), 1e6)


@pytest.mark.parametrize("kind", ["special", "strictly", "essentially"])
def test_agrees_with_the_authors_library(kind, x64, rng):
    authors = pytest.importorskip("ultrametric_matrix_tools")
    M, x = ref.dense(uj.random_ultrametric(N, seed=3, kind=kind)), rng.normal(size=N)
    ours, theirs = uj.from_dense(M), authors.UltrametricTree(M)
    assert_close(ours @ x, theirs.mult(x))
    assert ours[3, 7] == theirs.get(3, 7)
    permutation = np.asarray(theirs.get_permutation_matrix())
    assert ours.tree.leaf_order.tolist() == permutation.argmax(axis=1).tolist()
    theirs.prune_tree()
    assert_close(ours.prune() @ x, theirs.mult(x))
