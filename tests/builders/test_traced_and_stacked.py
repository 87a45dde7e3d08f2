"""Trees built from traced arguments, and trees of different sizes in one stack."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
import reference as ref
from reference import N_NODES, N, assert_close
from scipy.cluster.hierarchy import cophenet, linkage
from scipy.spatial.distance import pdist, squareform
from scipy.stats import multivariate_normal

import ultrajax as uj

EDGES = np.column_stack(np.triu_indices(8, 1))


@pytest.mark.exhaustive
def test_single_linkage_is_a_differentiable_layer(dtype, rng):
    def total(weights, edges):
        return uj.from_graph((edges, weights), n=8).sum()

    batch = np.array([pdist(rng.normal(size=(8, 2))) for _ in range(3)], dtype)
    if dtype == np.float64:  # Only float64 tells these weights apart.
        batch = 1 + 1e-10 * batch
    layer = jax.value_and_grad(total)
    mapped = jax.jit(jax.vmap(layer, (0, None)))(batch, EDGES)
    scanned = jax.lax.scan(lambda _, weights: (None, layer(weights, EDGES)), None, batch)[1]
    for values, gradients in mapped, scanned:
        for weights, value, gradient in zip(batch, values, gradients):
            distances = cophenet(linkage(weights, "single"))
            assert_close(value, 2 * distances.sum())
            assert gradient.tolist() == (2 * (weights[:, None] == distances).sum(axis=1)).tolist()


def test_traced_builders_agree_with_scipy_and_with_the_definitions(rng):
    Z, gaps = linkage(rng.normal(size=(8, 2)), "average"), rng.normal(size=7)
    A, rows = ref.operator("mixed"), np.array([5, -1, 5, 0])

    @jax.jit
    def build(Z, gaps, A, rows, fill):
        graph = uj.from_graph(([[0, 1]], [1.0]), n=3, fill=fill, return_edges=True, kind="widest")
        fixed_gaps = uj.from_fiedler([2, 1], fill)
        special = uj.from_fiedler(gaps, "special")
        return uj.from_linkage(Z), special, A.submatrix(rows), fixed_gaps, *graph

    merged, fiedler, part, fixed_gaps, graph, sources = build(Z, gaps, A, rows, -np.inf)
    assert_close(ref.dense(merged).astype("f"), squareform(cophenet(Z)))
    assert ref.dense(fiedler)[2, 6] == np.float32(gaps[2:6].min())
    assert ref.dense(fiedler)[3, 3] == np.float32(gaps[2:4].max())
    np.testing.assert_array_equal(ref.dense(part), ref.dense(A)[rows][:, rows])
    assert np.isnan(fixed_gaps.f).all()
    assert ref.dense(graph)[0].tolist() == [0, 1, -np.inf] and sources.tolist() == [0, -1]


@pytest.mark.parametrize(
    "build, bad",
    [
        (lambda w: uj.from_graph(([[0, 1], [1, 2], [0, 2]], w)), [1, 2, np.nan]),
        (lambda e: uj.from_graph((e, [1.0, 2]), n=3), [[0, 1], [1, 3]]),
        (lambda e: uj.from_graph((e, [1.0, 2]), n=3), [[0, 1], [1, 0]]),
        (lambda e: uj.from_graph((e, [1.0, 2]), n=3), [[0, 1], [1, 2.5]]),
        (uj.from_linkage, [[0, 1, 1.0], [1, 3, 2]]),
        (uj.from_linkage, [[0, 1, np.nan], [2, 3, 2]]),
        (lambda gaps: uj.from_fiedler(gaps, 1.0), [1, np.inf]),
        (lambda rows: uj.from_fiedler([1, 2]).submatrix(rows), [0, 3]),
    ],
)
def test_bad_traced_values_give_nan(build, bad):
    assert np.isnan(jax.jit(build)(np.array(bad)).f).all()


def test_traced_edges_need_n():
    with pytest.raises(ValueError, match="traced.*n="):
        jax.eval_shape(lambda edges: uj.from_graph((edges, np.ones(len(EDGES)))), EDGES)


def test_padding_changes_no_product_solve_determinant_or_density(x64, rng):
    operators = [ref.covariance(*case) for case in [("mixed", N), ("star", 9), ("chain", 1)]]
    stack, x = uj.stack(operators), rng.normal(size=(3, N))
    where = np.arange(N) < np.array([[N], [9], [1]])
    assert stack.f.shape == (3, N_NODES) and uj.stack(operators, 30).f.shape == (3, 59)

    def everything(A, x, where):
        factor = A.factor(assume_a="pos")
        return A @ x, factor.solve(x), factor.slogdet()[1], uj.normal_logpdf(x, A, where=where)

    results = jax.jit(jax.vmap(everything))(stack, x, where)
    for A, row, y, solved, logdet, density in zip(operators, x, *map(np.asarray, results)):
        M, (own, rest) = ref.dense(A), np.split(row, A.shape[:1])
        assert_close(y, np.append(M @ own, rest))
        assert_close(solved, np.append(np.linalg.solve(M, own), rest), 1e4)
        assert_close(logdet, np.linalg.slogdet(M)[1])
        assert_close(density, multivariate_normal(cov=M).logpdf(own), 1e4)
    for bad, message in ([], "empty"), (operators[0], "sequence"):
        with pytest.raises((TypeError, ValueError), match=message):
            uj.stack(bad)
    with pytest.raises(ValueError, match=f"at least {N}"):
        uj.stack(operators, N - 1)


def test_entrywise_arithmetic():
    A = ref.operator("mixed")
    B = uj.Ultrametric(uj.Tree.from_parents(A.tree.parents), np.arange(N_NODES))
    M, K = ref.dense(A), ref.dense(B)
    results = A + B, A - B, A * B, A + 2, 2 + A, A - 2, np.float32(2) - A
    for result, expected in zip(results, (M + K, M - K, M * K, M + 2, M + 2, M - 2, 2 - M)):
        np.testing.assert_array_equal(ref.dense(result), expected)
    assert (A.trace(), A.sum()) == (M.trace(), M.sum())

    other, add = ref.operator("random"), jax.jit(lambda A, B: A + B)
    with pytest.raises(ValueError, match="one tree"):
        A + other
    assert np.isnan(add(A, other).f).all()
    np.testing.assert_array_equal(ref.dense(add(A, B)), M + K)


ON_ONE_CORE = """
import os
os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
import jax, numpy as np, ultrajax as uj
gaps = np.random.default_rng(0).random(200_000, "f")
path = np.arange(200_000)[:, None] + [0, 1]
D = jax.jit(lambda weights: uj.from_graph((path, weights)))(gaps)
assert np.array_equal(D.f[-200_000:], np.sort(gaps))
"""


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs to pin a process")
@pytest.mark.exhaustive
def test_a_large_traced_build_finishes_on_one_core(on_a_cpu):
    subprocess.run([sys.executable, "-c", ON_ONE_CORE], check=True, timeout=300)
