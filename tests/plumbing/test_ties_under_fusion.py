"""Ties survive the compiler's fusion, and float32 says when it loses a short branch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from reference import assert_close

import ultrajax as uj

pytestmark = [pytest.mark.optimised, pytest.mark.jax_internals]

WITH_A_ZERO = "(((a:0.2,b:0.1):0,e:0.3):0.7,(c:0.3,d:0.4):0.3);"
SINGULAR = "(((a:0,b:0):0.4,e:0.3):0.3,(c:0.3,d:0.4):0.3);"
SCALES = np.linspace(0.1, 3, 30)
Y = np.sin(np.arange(1.0, 6))


def changes(A, s):
    """Operators that are made inside `jit`, with the ties of A."""
    on_leaves = jax.tree.map(lambda x: s * x if x.dtype == s.dtype else x, A)
    return [s * A, A / s, A.with_f(s * jnp.expm1(A.f)), s * A + A * A / 3, on_leaves]


def each_change(function):
    """`function` of every changed operator, in one program."""
    return jax.jit(lambda A, s: [function(B) for B in changes(A, s)])


@pytest.mark.sampled(form="walk", dtype="float32")
def test_a_zero_branch_stays_zero(dtype, form):
    A, y = uj.from_newick(WITH_A_ZERO)[0], Y.astype(dtype)
    zero = np.asarray(A.branch_lengths) == 0
    run = each_change(lambda B: (B.f, B.branch_lengths, uj.condition(B, y, noise=0.1).mean[:5]))
    table = ref.ancestor_table(A.tree.parents)
    for s in SCALES.astype(dtype):
        for f, lengths, mean in run(A, s):
            M = np.asarray(f, float)[table]
            assert not np.asarray(lengths)[zero].any()
            assert_close(mean, M @ np.linalg.solve(M + 0.1 * np.eye(5), Y))


@pytest.mark.exhaustive
def test_a_singular_matrix_stays_singular(dtype, form):
    A, y = uj.from_newick(SINGULAR)[0], Y.astype(dtype)

    def results(B):
        draw = uj.sample_normal(jax.random.key(0), B)
        return uj.normal_logpdf(y, B), B.solve(y, assume_a="pos"), draw

    run = each_change(results)
    for s in SCALES.astype(dtype):
        for density, x, draw in run(A, s):
            assert np.isnan(density) and np.isnan(x).all()
            assert np.isfinite(draw).all() and draw[0] == draw[1]


def test_differences_of_operators_are_exact(dtype):
    @jax.jit
    def zeros(A, s):
        B = s * A + s
        cleared = B.add_diagonal(-B.diagonal()).diagonal()
        variances = s * jnp.array([1, 0, 0.3], dtype)
        groups = uj.from_groups([[0, 0], [0, 1], [1, 2]], variances).branch_lengths[-3:]
        return (B - (s * A + s)).f, (B[0, 0] - B)[0, 0], cleared, groups

    A = uj.from_newick(WITH_A_ZERO)[0]
    assert not any(np.any(part) for s in SCALES.astype(dtype) for part in zeros(A, s))


def test_derivatives_at_a_tie(x64):
    A = uj.from_newick(WITH_A_ZERO)[0]
    M = ref.dense(A)
    slope = jax.jit(jax.grad(lambda s, A: uj.condition(s * A, Y, noise=0.1).mean[0]))
    for s in SCALES:
        inverse = np.linalg.inv(s * M + 0.1 * np.eye(5))
        assert_close(slope(s, A), (0.1 * inverse @ M @ inverse @ Y)[0], 1e4)


def test_influenza_at_any_scale(x64, data):
    A = uj.read_tree(data / "flu_h3n2.nwk")[0]
    M, y = ref.dense(A), np.sin(np.arange(1.0, A.shape[0] + 1))

    @jax.jit
    def run(A, s):
        return uj.condition(s * A, y, noise=0.1).mean, uj.sample_normal(jax.random.key(0), s * A)

    for s in SCALES:
        mean, draw = run(A, s)
        assert_close(mean[: len(y)], s * M @ np.linalg.solve(s * M + 0.1 * np.eye(len(y)), y), 1e5)
        assert np.isfinite(draw).all()


def test_float32_warns_where_it_loses_short_branches(rng):
    tree, lengths = uj.Tree.from_parents([3, 3, 4, 4, -1]), 1 / np.array([300, 200, 100, 1e-4, 500])
    with pytest.warns(UserWarning, match="rows 0 and 1.*TreeProcess"):
        uj.from_branch_lengths(tree, lengths)
    A = uj.from_branch_lengths(tree, [0.003, 0.005, 1, 1, 0])
    for shift in (lambda: A + 1e5), (lambda: 1e5 + A), (lambda: A - -1e5):
        with pytest.warns(UserWarning, match="rows 0 and 1"):
            shift()

    # Warnings are errors in these tests.
    assert (A + 10)[0, 2] == 10
    assert jax.jit(uj.from_branch_lengths)(tree, lengths)[0, 1] > 1e4
    with jax.enable_x64(True):
        assert (uj.from_branch_lengths(tree, lengths) + 1e5)[0, 1] > 1e5
    for shape in ref.SHAPES:
        tree = uj.Tree.from_parents(ref.make_parents(shape))
        zero_or_more = rng.uniform(0.1, 1, tree.n_nodes) * (rng.random(tree.n_nodes) < 0.7)
        assert (uj.from_branch_lengths(tree, zero_or_more) + 1).f.min() >= 1
