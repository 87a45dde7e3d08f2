import re
import tracemalloc

import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from reference import N_NODES, SHAPES, N
from scipy import sparse
from scipy.spatial.distance import squareform

import ultrajax as uj


def ultrametric(shape="random", n=N, seed=0):
    """Integers with ties and both signs, and a free diagonal."""
    parents, rng = ref.make_parents(shape, n, seed), np.random.default_rng(seed)
    f = ref.path_sums(parents, rng.integers(0, 3, len(parents))) - 3.0
    f[:n] = rng.integers(-5, 20, n)
    return f[ref.ancestor_table(parents)]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("n", [1, 2, 3, 200])
@pytest.mark.parametrize("check", [True, False])
def test_reproduces_every_entry(shape, n, check):
    M = ultrametric(shape, n)
    A = uj.from_dense(M, check=check)
    assert A.tree.n_nodes == 2 * n - 1
    np.testing.assert_array_equal(ref.dense(A), M)
    D = 1000 - M - np.diag(1000 - np.diag(M))
    for given_D in [D, squareform(D)][: min(n, 2)]:
        np.testing.assert_array_equal(ref.dense(uj.from_distances(given_D, check=check)), D)


def test_kinds_of_array(tmp_path):
    M = ultrametric() + 5
    mapped = np.memmap(tmp_path / "matrix", "float32", "w+", shape=M.shape)
    mapped[:] = M
    for given_M in (
        M.tolist(),
        M.astype("uint8"),
        M > 7,
        jnp.asarray(M),
        np.asfortranarray(M),
        mapped,
    ):
        np.testing.assert_array_equal(ref.dense(uj.from_dense(given_M)), given_M)
    assert uj.from_dense(jnp.asarray(M, jnp.bfloat16)).dtype == jnp.bfloat16


@pytest.mark.filterwarnings("ignore:rows 0 and 1 are so close")
def test_the_tree_is_built_before_the_cast():
    M = np.ones((3, 3)) + 1e-12 * np.array([[2, 0, 1], [0, 2, 0], [1, 0, 2]])
    A = uj.from_dense(M)
    assert A.dtype == "float32" and A.tree.leaf_order.tolist() == [0, 2, 1]


@given(st.sampled_from(SHAPES), st.integers(0, 999), st.sampled_from([2.0**-20, 0.25, 2]))
def test_a_matrix_within_d_passes_with_twice_d(shape, seed, d):
    noise = np.random.default_rng(seed).choice([-d, 0, d], (N, N))
    M = ultrametric(shape, seed=seed) + noise
    assert np.abs(ref.dense(uj.from_dense(M, atol=2 * d)) - M).max() <= 2 * d + 1e-5
    assert np.abs(ref.dense(uj.from_dense(M, atol=2 * d, check=False)) - M).max() <= 2 * d + 1e-5


@given(st.integers(0, 999), st.integers(0, N - 1), st.integers(0, N - 1), st.floats(-3, 3))
def test_a_changed_entry_is_reproduced_or_named(seed, i, j, change):
    M = ultrametric("mixed", seed=seed)
    M[i, j] = M[j, i] = M[i, j] + change
    try:
        A, atol = uj.from_dense(M), 0
    except uj.NotUltrametricError as error:
        named = re.findall(r"M\[(\d+), (\d+)\] = (\S+?)\.?(?: |$)", str(error))
        low, *others = [M[int(row), int(column)] for row, column, _ in named]
        assert [low, *others] == [float(value) for *_, value in named]
        assert low < min(others) and len({k for entry in named for k in entry[:2]}) == 3
        atol = float(re.search(r"atol=(\S+)", str(error))[1])
        A = uj.from_dense(M, atol=atol)
    assert np.abs(ref.dense(A) - M).max() <= atol + 1e-5


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_the_default_tolerance_admits_rounding_only(precision, rng):
    M, eps = ultrametric("mixed"), np.finfo(precision).eps
    noisy = (M * (1 + 2 * eps * rng.uniform(-1, 1, M.shape))).astype(precision)
    np.testing.assert_allclose(ref.dense(uj.from_dense(noisy)), M, atol=1e-4)
    broken = np.array([[1e30, 1, 1], [1, 1e30, 1 - 100 * eps], [1, 1 - 100 * eps, 1]], precision)
    with pytest.raises(uj.NotUltrametricError):
        uj.from_dense(broken)


def test_each_builder_points_to_the_other():
    D = [[0, 1, 3], [1, 0, 3], [3, 3, 0]]
    with pytest.raises(uj.NotUltrametricError, match="use from_distances"):
        uj.from_dense(D)
    with pytest.raises(uj.NotUltrametricError, match="use from_dense"):
        uj.from_distances(ref.PAPER_MATRIX)
    with pytest.raises(uj.NotUltrametricError, match=r"D\[., .\] = 3 is above both") as caught:
        uj.from_distances([1, 2, 3])
    assert "from_dense" not in str(caught.value)


@pytest.mark.parametrize(
    "M, message",
    [
        ([[1, 2], [3, 1]], r"not symmetric: M\[0, 1\] = 2 but M\[1, 0\] = 3"),
        (np.asfortranarray([[1, 2], [3, 1]]), r"M\[0, 1\] = 2 but M\[1, 0\] = 3"),
        ([[1, 0], [0, np.inf]], r"finite, but M\[1, 1\] = inf"),
        ([[1, 0, 0], [0, 1, 0], [0, np.nan, 1]], r"finite, but M\[2, 1\] = nan"),
        ([[1, -np.inf], [-np.inf, 1]], "finite"),
        ([[1j]], "real"),
        (np.zeros((0, 0)), "empty"),
        (np.zeros((2, 3)), "square"),
        (np.zeros(3), "from_distances"),
        ([[1, 2], [3]], "rectangular"),
        (sparse.eye_array(3), "sparse"),
    ],
)
def test_bad_matrices(M, message):
    with pytest.raises((ValueError, TypeError), match=message):
        uj.from_dense(M)


def test_bad_options():
    with pytest.raises(ValueError, match=r"n\(n - 1\)/2, got 4"):
        uj.from_distances(np.ones(4))
    for atol in -1, np.nan:
        with pytest.raises(ValueError, match="atol"):
            uj.from_dense([[1]], atol=atol)
    with pytest.raises(ValueError, match="finite"):
        uj.from_dense([[1, 0], [np.inf, 1]], atol=np.inf)
    assert uj.from_dense(np.arange(N * N).reshape(N, N), atol=np.inf).tree.n_nodes == N_NODES


def test_checking_makes_no_second_matrix():
    M = np.minimum.outer(np.arange(2000), np.arange(2000)).astype("float32")
    condensed = squareform(-M, checks=False)
    tracemalloc.start()
    uj.from_dense(M), uj.from_dense(M, atol=0.1), uj.from_distances(condensed)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < M.nbytes / 8


def test_a_large_entry_excuses_no_error_in_a_small_one(rng):
    M = np.zeros((5, 5), "f")
    M[:2, :2], M[2:, 2:] = [[2e8, 1e8], [1e8, 2e8]], [[10, 9, 1], [9, 10, 5], [1, 5, 10]]
    with pytest.raises(uj.NotUltrametricError, match=r"M\[[24], [24]\] = 1.0 is below both"):
        uj.from_dense(M)
    assert uj.classify(M) is None and not uj.is_ultrametric(M)
    M[2, 4] = M[4, 2] = 5
    assert uj.classify(M) == uj.classify(uj.from_dense(M)) == "strictly"
    M[2, 3] = M[3, 2] = M[2, 4] = M[4, 2] = M[3, 4] = M[4, 3] = -1
    assert uj.classify(M) is None

    points = rng.random((6, 2))
    D = np.pad(np.linalg.norm(points[:, None] - points, axis=2), (0, 1), constant_values=1e7)
    np.fill_diagonal(D := D.astype("f"), 0)
    with pytest.raises(uj.NotUltrametricError):
        uj.from_distances(D)
    assert not uj.is_ultrametric(D, kind="distances")
    falling = uj.Ultrametric(uj.Tree.from_parents([4, 4, 5, 6, 5, 6, -1]), [0, 0, 0, 0, 5, 1, 1e7])
    assert not uj.is_ultrametric(falling, kind="distances")


def test_distances_from_depths_pass(dtype, rng):
    heights = ref.dense(uj.from_points(rng.random((40, 2))))
    V = (heights.max() - heights).astype(dtype)
    depth = V.diagonal() * (1 + np.finfo(dtype).eps * rng.integers(-1, 2, 40)).astype(dtype)
    D = depth[:, None] + depth - 2 * V
    assert uj.is_ultrametric(D, kind="distances") and not uj.is_ultrametric(
        D, atol=0, kind="distances"
    )
    np.testing.assert_allclose(uj.from_distances(D).to_dense(), D, rtol=1e-3)
