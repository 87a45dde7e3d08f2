import copy

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from reference import N_NODES, SHAPES, N, assert_close

import ultrajax as uj


@given(ref.any_parents())
def test_entries_are_f_at_the_lowest_common_ancestor(parents):
    A, rows = uj.Ultrametric(uj.Tree.from_parents(parents), np.arange(N_NODES)), np.arange(N)
    table = ref.ancestor_table(parents)
    np.testing.assert_array_equal(A.to_dense(), table)
    np.testing.assert_array_equal(A[rows[:, None], rows], table)
    np.testing.assert_array_equal(A.diagonal(), rows)
    np.testing.assert_array_equal(A.tree.common_ancestor(rows[:, None], rows), table)


@pytest.mark.parametrize("n", [1, 2, 3, 32, 33])
def test_entries_at_awkward_sizes(n):
    A, rows = ref.operator("random", n), np.arange(n)
    np.testing.assert_array_equal(A.to_dense(), ref.dense(A))
    np.testing.assert_array_equal(A[rows[:, None], rows], ref.dense(A))


def test_indices_out_of_range(dtype):
    A = ref.operator("mixed")
    M, entry = ref.dense(A), jax.jit(lambda i, j: A[i, j])
    assert A[-1, 2] == entry(-1, 2) == entry(np.uint8(N - 1), np.int16(2)) == M[-1, 2]
    for index in N, -N - 1:
        assert np.isnan(entry(index, 0)) and np.isnan(entry(0, index))
        with pytest.raises(ValueError, match=f"index {index} is out of range for {N} rows"):
            A[0, jnp.array([1, index])]
    assert np.isnan(entry(np.uint32(2**32 - 1), 0))
    with pytest.raises(IndexError):
        A[2**32, 0]
    for index in 0, (0, 1, 2), (0, slice(None)), (0.0, 1), (True, 1):
        with pytest.raises(TypeError):
            A[index]


def test_nothing_densifies_silently():
    A = uj.random_ultrametric(20_000, seed=0)
    with pytest.raises(ValueError, match="1.5 GiB.*max_size=None"):
        A.to_dense()
    for convert in np.asarray, jnp.asarray, list, np.exp, uj.from_dense, lambda A: A @ A:
        with pytest.raises(TypeError):
            convert(A)
    small = ref.operator("random")
    with pytest.raises(ValueError, match="max_size is 3"):
        small.to_dense(max_size=3)
    assert small.to_dense(max_size=None).shape == small.shape
    assert repr(A) == "Ultrametric(shape=(20000, 20000), n_nodes=39999, dtype=float32)"


def test_arithmetic(dtype, rng):
    A, d = ref.operator("mixed"), rng.normal(size=N)
    M = ref.dense(A)
    for B, expected in [
        (2 * A, 2 * M),
        (np.float32(2) * A, 2 * M),
        (jnp.array(2) * A, 2 * M),
        (A * 0.5, M / 2),
        (A / 4, M / 4),
        (-A, -M),
        (A.T, M),
        (A.add_diagonal(3), M + 3 * np.eye(N)),
        (A.add_diagonal(d), M + np.diag(d)),
        (A.with_f(jnp.exp(A.f)), np.exp(M)),
    ]:
        assert B.dtype == dtype
        assert_close(B.to_dense(), expected)


def test_python_scalars_keep_the_dtype(x64):
    A = ref.operator("random")
    A = A.with_f(A.f.astype("float32"))
    chex.assert_type([(2.0 * A).f, (A / 3).f, A.add_diagonal(0.1).f], "float32")


@pytest.mark.parametrize(
    "attempt, message",
    [
        (lambda A: A.with_f(np.ones(N)), f"shape \\({N_NODES},\\)"),
        (lambda A: A.with_f(1.0), "one value per node"),
        (lambda A: A.with_f(np.ones((2, N_NODES))), "vmap"),
        (lambda A: A.with_f(np.ones(N_NODES, complex)), "real"),
        (lambda A: A.with_f(np.full(N_NODES, 1e100)), "overflows float32"),
        (lambda A: uj.Ultrametric([2, 2, -1], [1, 1, 0]), "from_parents"),
        (lambda A: A * np.ones(N), "scalar"),
        (lambda A: 1j * A, "real"),
        (lambda A: A.add_diagonal(np.ones(1)), "scalar or have shape"),
        (lambda A: A @ np.ma.masked_less(np.arange(N), 1), "masked"),
        (lambda A: A.submatrix([]), "non-empty"),
        (lambda A: A.submatrix([N]), "out of range"),
        (lambda A: A.submatrix(np.ones(N, bool)), "flatnonzero"),
        (lambda A: jax.jit(lambda A: A.prune())(A), "prune runs on the host"),
        (lambda A: uj.normal_logpdf(np.ones(N), ref.dense(A)), "from_dense"),
    ],
)
def test_bad_arguments(attempt, message):
    with pytest.raises((ValueError, TypeError), match=message):
        attempt(ref.operator("random"))


def test_is_immutable():
    f = np.ones(3, "float32")
    A = uj.Ultrametric(uj.Tree.from_parents([2, 2, -1]), f)
    f[0] = 5
    assert A.f[0] == 1
    assert copy.copy(A) is A
    for target, name in (A, "f"), (A, "tree"), (A.tree, "parents"):
        with pytest.raises(AttributeError):
            setattr(target, name, None)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.filterwarnings("ignore:rows .* are so close")
def test_branch_lengths_round_trip_and_keep_their_zeros(shape, dtype, rng):
    parents = ref.make_parents(shape)
    lengths = rng.choice([0, 1e-9, 1], N_NODES) * rng.random(N_NODES)
    A = uj.from_branch_lengths(uj.Tree.from_parents(parents), lengths)
    assert_close(A.f, ref.path_sums(parents, lengths))
    assert_close(A.branch_lengths, lengths)
    assert (np.asarray(A.branch_lengths)[lengths == 0] == 0).all()
    assert (A.branch_lengths >= 0).all()
    signed = rng.normal(size=N_NODES)
    assert_close(uj.from_branch_lengths(A.tree, signed).f, ref.path_sums(parents, signed))


def test_branch_lengths_differentiate_at_zero():
    parents = ref.make_parents("mixed")
    tree = uj.Tree.from_parents(parents)
    gradient = jax.grad(lambda w: uj.from_branch_lengths(tree, w).diagonal().sum())
    assert_close(gradient(jnp.zeros(N_NODES)), ref.subtree_sums(parents, np.ones(N)))


@given(ref.any_parents(), st.lists(st.integers(0, 1), min_size=N_NODES, max_size=N_NODES))
def test_prune_keeps_the_matrix_and_leaves_no_tie(parents, f):
    A = uj.Ultrametric(uj.Tree.from_parents(parents), f)
    pruned = A.prune()
    np.testing.assert_array_equal(ref.dense(pruned), ref.dense(A))
    above, values = np.asarray(pruned.tree.parents), np.asarray(pruned.f)
    assert ((above < 0) | (values != values[above]))[N:].all()


@given(ref.any_parents(), st.lists(st.integers(-N, N - 1), min_size=1, max_size=40))
def test_submatrix(parents, rows):
    A = uj.Ultrametric(uj.Tree.from_parents(parents), np.arange(N_NODES))
    np.testing.assert_array_equal(ref.dense(A.submatrix(rows)), ref.dense(A)[rows][:, rows])


def test_submatrix_differentiates_under_jit():
    A, rows = ref.operator("mixed"), [5, 2, 2, 9]
    gradient = jax.jit(jax.grad(lambda f: A.with_f(f).submatrix(rows).to_dense().sum()))(A.f)
    uses = ref.ancestor_table(A.tree.parents)[rows][:, rows]
    np.testing.assert_array_equal(gradient, np.bincount(uses.ravel(), minlength=N_NODES))


def test_format_tree_is_cut_short():
    lines = uj.from_fiedler(np.arange(99_999)).format_tree().splitlines()
    assert len(lines) == 41
    assert lines[-1] == "... and 199,959 more nodes"
