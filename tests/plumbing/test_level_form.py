"""The level form, which accelerators run, on the CPU against dense algebra."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from reference import SHAPES, assert_close

import ultrajax as uj

# Has rounds that go in pairs, and then the dense block.
MEDIUM = 700


@pytest.fixture(autouse=True)
def level_form():
    with uj.level_form():
        yield


def products(A, X, C):
    def rows(f, X):
        return jax.vmap(A.with_f(f).matvec)(X)

    Y, pull_back = jax.vjp(rows, A.f, X)
    both = jax.vmap(lambda f: A.with_f(f) @ X[0])(jnp.stack([A.f, 2 * A.f]))
    return Y, *pull_back(C), A.matvec(X[0], precision="highest"), both


@pytest.mark.parametrize("n", [1, 2, MEDIUM])
def test_products_and_their_derivatives(n, rng):
    X, C = rng.normal(size=(2, 3, n)).astype("f")
    run = jax.jit(products)
    for shape in SHAPES:
        A = ref.operator(shape, n)
        M, table = ref.dense(A), ref.ancestor_table(A.tree.parents)
        in_f = np.bincount(table.ravel(), (C.T @ X).ravel(), len(A.f))
        expected = X @ M, in_f, C @ M, M @ X[0], [M @ X[0], 2 * M @ X[0]]
        for actual, wanted in zip(run(A, X, C), expected):
            assert_close(actual, wanted)


@pytest.mark.parametrize("shape", ["chain", "random", "star"])
@pytest.mark.sampled(shape="chain")
def test_rounds_that_are_stages_of_their_own(shape, rng):
    n = 270_000
    A, x = ref.operator(shape, n), rng.normal(size=n).astype("f")
    assert_close(A @ x, ref.product(np.asarray(A.tree.parents), A.f, x))


def test_sums_over_the_callers_nodes(rng):
    def sums(tree, t):
        return tree.path_sums(t), uj.from_branch_lengths(tree, t).f, tree.subtree_sums(t[:MEDIUM])

    t = rng.random(2 * MEDIUM - 1).astype("f")
    run = jax.jit(sums)
    for shape in SHAPES:
        parents = ref.make_parents(shape, MEDIUM)
        expected = *[ref.path_sums(parents, t)] * 2, ref.subtree_sums(parents, t[:MEDIUM])
        for actual, wanted in zip(run(uj.Tree.from_parents(parents), t), expected):
            assert_close(actual, wanted)


@pytest.mark.exhaustive
def test_solves_densities_and_posteriors(x64, rng):
    def gaussian(A, y, where):
        density, slope = jax.value_and_grad(lambda f: uj.normal_logpdf(y, A.with_f(f)))(A.f)
        posterior = uj.condition(A, y, where=where)
        moments = posterior.mean[:MEDIUM], posterior.variance[:MEDIUM]
        return A.solve(y, assume_a="pos"), density, slope, *moments

    y, where = rng.normal(size=MEDIUM), rng.random(MEDIUM) < 0.5
    run = jax.jit(gaussian)
    for shape in SHAPES:
        A = ref.covariance(shape, MEDIUM)
        M, table = ref.dense(A), ref.ancestor_table(A.tree.parents)
        x = (inverse := np.linalg.inv(M)) @ y
        density = -(y @ x + np.linalg.slogdet(2 * np.pi * M)[1]) / 2
        slope = np.bincount(table.ravel(), (np.outer(x, x) - inverse).ravel() / 2, len(A.f))
        gain = np.linalg.solve(M[where][:, where], M[where]).T
        expected = x, density, slope, gain @ y[where], np.diag(M - gain @ M[where])
        for actual, wanted in zip(run(A, y, where), expected):
            assert_close(actual, wanted, 1e7)


def test_a_general_solve(x64):
    A, b = uj.from_dense(ref.PAPER_MATRIX), np.array([1.0, 2, 4, 1])
    assert_close(jax.jit(uj.Ultrametric.solve)(A, b), [1, -1, 0, 2])


@pytest.mark.exhaustive
def test_a_tpu_gets_no_bitcast_of_64_bits(x64):
    """It would refuse to compile one, as in jax-ml/jax#30629."""

    def work(A, y, pull):
        P = uj.TreeProcess.ornstein_uhlenbeck(A.tree, A.f, pull)
        return P.log_prob(y) + A.solve(y).sum() + A.slogdet()[1]

    arguments = ref.covariance("mixed"), np.ones((ref.N, 2)), np.eye(2)
    exported = jax.export.export(jax.jit(jax.value_and_grad(work, 2)), platforms=["tpu"])
    text = exported(*arguments).mlir_module()
    assert "xf64>" in text and not re.search(r"bitcast_convert.*[fi]64>", text)


def test_the_derivatives_of_gls_multiply_at_the_highest_precision(rng):
    A, X, y = ref.covariance("mixed"), rng.normal(size=(ref.N, 3)), rng.normal(size=ref.N)

    def slope(f):
        return jax.grad(lambda f: uj.gls(A.with_f(f), X, y).coefficients[0])(f).sum()

    text = jax.jit(jax.value_and_grad(slope)).lower(A.f).as_text()
    products = re.findall(r"dot_general.*", text)
    assert products and all("[HIGHEST, HIGHEST]" in product for product in products)


def test_the_setting_selects_the_accelerators_program():
    A, x = ref.covariance("mixed", MEDIUM), jnp.ones(MEDIUM)
    density = jax.jit(uj.normal_logpdf)

    def scatters(platform):
        text = jax.export.export(density, platforms=[platform])(x, A).mlir_module()
        return text.count("stablehlo.scatter"), "native_loop" in text

    assert scatters("cpu") == scatters("cuda") and not scatters("cpu")[1]
    with uj.level_form(False):
        assert scatters("cpu")[1]


@pytest.mark.exhaustive
def test_sweeps_with_multipliers_where_rounds_pair_up(on_a_cpu, rng):
    """A CPU takes the contracted form, in slices, for a wide float32 batch."""
    B = rng.normal(size=(MEDIUM, 8)).astype("f")
    with uj.level_form(False):
        for shape in SHAPES:
            A = ref.covariance(shape, MEDIUM)
            assert_close(A.solve(B, assume_a="pos"), np.linalg.solve(ref.dense(A), B), 1e3)
