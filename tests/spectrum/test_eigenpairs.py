"""`eigh`, `eigvalsh` and `count_eigenvalues`, against LAPACK in float64."""

from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
import scipy.linalg
from hard_matrices import assert_eigenpairs, assert_eigenvalues, operators, spectrum
from jax.sharding import PartitionSpec as P
from reference import N, assert_close

import ultrajax as uj


def options(mode, n, dtype):
    mass = np.random.default_rng(1).uniform(0.1, 10, n).astype(dtype)
    return {"plain": {}, "mass": {"mass": mass}, "center": {"center": True}}[mode]


def cases(*combinations):
    split = [combination.split() for combination in combinations]
    return pytest.mark.parametrize(("mode", "dtype", "form"), split, indirect=["dtype", "form"])


@pytest.mark.optimised
@pytest.mark.sampled(dtype="float32", form="walk")
@cases(
    "plain float32 walk",
    "plain float64 walk",
    "plain float32 levels",
    "center float64 levels",
    "center float32 walk",
    "mass float64 walk",
    "mass float64 levels",
)
def test_both_ends_and_the_middle(mode, dtype, form):
    n, k = 60, 8
    given, size = options(mode, n, dtype), n - (mode == "center")
    for name, A, M in operators(n):
        for which, start in ("smallest", 0), (12, 12), (30, 30), ("largest", size - k):
            pairs = uj.eigh(A, k, which=which, **given)
            assert pairs[0].dtype == pairs[1].dtype == dtype
            assert_eigenpairs(name, M, pairs, start, **given)


@pytest.mark.optimised
@pytest.mark.exhaustive
def test_vectors_beside_a_tiny_pivot_in_the_level_form(x64):
    """These need the factorisation's `near_singular`."""
    for seed, kind, start in [
        (3, "random repeated", 30),
        (4, "chain whole numbers", 30),
        (5, "single repeated", 52),
        (5, "single clustered", 52),
    ]:
        A, M = next((A, M) for name, A, M in operators(60, seed) if name == kind)
        with uj.level_form():
            assert_eigenpairs(kind, M, uj.eigh(A, 8, which=start), start)


@pytest.mark.exhaustive
@cases("plain float32 walk", "center float64 walk", "plain float64 levels")
def test_the_whole_spectrum(mode, dtype, form):
    n = 40
    given, size = options(mode, n, dtype), n - (mode == "center")
    for name, A, M in operators(n):
        assert_eigenpairs(name, M, uj.eigh(A, size, **given), 0, **given)
        assert (values := uj.eigvalsh(A, **given)).shape == (size,)
        assert_eigenvalues(name, M, values, 0, **given)


@pytest.mark.sampled(dtype="float32", form="walk")
def test_eigenvalues_that_repeat_hundreds_of_times(dtype, form):
    """They are 0.5 (540 times), 10.5 (50 times) and 130.5 (10 times)."""
    i = np.arange(600)
    A = uj.from_groups(np.c_[i // 60, i // 10], [2, 1, 0.5])
    M = ref.dense(A)
    for start in 588, 535, 200:
        assert_eigenpairs(start, M, uj.eigh(A, 12, which=start), start)
    assert_close(uj.eigh(A, 12)[0], np.repeat([10.5, 130.5], [2, 10]))


@pytest.mark.sampled(mode="plain", dtype="float32")
@pytest.mark.parametrize("mode", ["plain", "center"])
def test_counts_of_whole_numbers_at_whole_numbers(mode, dtype, form):
    shifts, given = np.arange(-6, 10).reshape(4, 4), options(mode, N, dtype)
    for seed in range(3):
        for name, A, M in operators(N, seed):
            if not (M % 1).any() and "huge" not in name:
                expected = (spectrum(M, **given)[:, None, None] < shifts[None] - 1e-9).sum(axis=0)
                counts = uj.count_eigenvalues(A, shifts, **given)
                assert counts.dtype.kind == "i"
                np.testing.assert_array_equal(counts, expected, name)


def test_a_count_leads_to_the_eigenvalues_near_a_value():
    A = ref.operator("random")
    values = spectrum(ref.dense(A))
    assert uj.count_eigenvalues(A, [-np.inf, np.inf]).tolist() == [0, N]

    @jax.jit
    def above(A, value):
        return uj.eigvalsh(A, 2, which=uj.count_eigenvalues(A, value))

    assert_close(above(A, 0.123), values[values > 0.123][:2])
    assert np.isnan(above(A, 1e9)).all() and np.isnan(above(A, np.nan)).all()


@pytest.mark.optimised
@pytest.mark.sampled(n=1, form="walk")
@pytest.mark.parametrize("n", [1, 2, 3, 4])
def test_tiny_trees(n, form):
    A = ref.operator("random", n)
    assert_eigenpairs(n, M := ref.dense(A), uj.eigh(A, n), 0)
    assert_close(uj.eigvalsh(A, center=True), spectrum(M, center=True))
    assert jax.jit(lambda f: uj.count_eigenvalues(A.with_f(f), 99))(A.f) == n


@pytest.mark.exhaustive
@pytest.mark.optimised
@cases("plain float32 walk", "plain float64 levels")
def test_large_trees_by_their_residuals(mode, dtype, form):
    n = 30_000
    for shape, which in product(["random", "chain", "star"], ["largest", n // 2]):
        A = ref.covariance(shape, n)
        norm, parents = float(uj.eigh(A, 4)[0][-1]), np.asarray(A.tree.parents)
        values, V = (np.asarray(x, float) for x in uj.eigh(A, 4, which=which))
        residuals = np.transpose([ref.product(parents, A.f, v) for v in V.T]) - values * V
        assert np.linalg.norm(residuals, axis=0).max() < max(4 * np.finfo(dtype).eps, 1e-12) * norm
        assert_close((V.T @ V).astype(dtype), np.eye(4), 64)


def test_the_normalised_laplacian(rng):
    D = uj.from_points(rng.random((N, 2)))
    W = D.with_f(jnp.exp(-((D.f / 0.2) ** 2)))
    scale = ref.dense(W).sum(axis=1) ** -0.5
    laplacian = np.eye(N) - scale[:, None] * ref.dense(W) * scale
    values, vectors = uj.eigh(W, 3, mass=W @ np.ones(N))
    assert_close(values, 1 - np.linalg.eigvalsh(laplacian)[:3][::-1])
    np.testing.assert_array_equal(vectors, uj.eigh(W, 3, mass=W @ np.ones(N))[1])


@pytest.mark.sampled(form="walk")
def test_over_values_and_over_stacks(form):
    members = [ref.operator(shape) for shape in ("random", "chain", "balanced")]
    mapped = jax.jit(jax.vmap(lambda A: uj.eigh(A, 3)))(uj.stack(members))
    for A, *pairs in zip(members, *mapped):
        assert_eigenpairs("stack", ref.dense(A), pairs, N - 3)
    fs = np.stack([A.f, np.where(np.arange(len(A.f)) == 30, np.nan, A.f), -3 * A.f])
    values, vectors = jax.vmap(lambda f: uj.eigh(A.with_f(f), 3))(fs)
    assert np.isnan(values[1]).all() and np.isnan(vectors[1]).all()
    assert_eigenpairs("values", -3 * ref.dense(A), (values[2], vectors[2]), N - 3)


@pytest.mark.optimised
@pytest.mark.exhaustive
def test_an_operator_that_changed_within_the_same_jit(dtype, form):
    i = np.arange(N)
    A = uj.from_groups(np.c_[i // 12, i // 3], [2, 1, 0])
    pairs = jax.jit(lambda A, c: uj.eigh(c * A + c, 8, which=12))(A, 0.3)
    assert_eigenpairs("scaled", ref.dense(dtype.type(0.3) * A + dtype.type(0.3)), pairs, 12)


def dense_pairs(table, k, center, f, mass):
    """The `k` largest, from `jnp.linalg.eigh`. Centring moves the constant vector to the bottom."""
    M, scale = f[table], mass[:, None] ** -0.5
    if center:
        J = np.eye(N) - 1 / N
        M = J @ M @ J - 1e3 / N
    values, vectors = jnp.linalg.eigh(scale * M * scale.T)
    return values[-k:], scale * vectors[:, -k:]


@pytest.mark.sampled(center=False, form="walk", order=1)
@pytest.mark.parametrize(
    ("center", "order", "form"),
    [(False, 1, "walk"), (True, 1, "levels"), (False, 2, "walk"), (True, 2, "walk")],
    indirect=["form"],
)
def test_derivatives(center, order, form, x64, rng):
    parents = ref.make_parents("mixed")
    tree, table = uj.Tree.from_parents(parents), ref.ancestor_table(parents)
    f, mass = rng.normal(size=len(parents)), np.ones(N) if center else rng.uniform(1, 2, N)
    W, direction = rng.normal(size=(N, 3)), rng.normal(size=len(parents))

    def ours(f, mass):
        return uj.eigh(uj.Ultrametric(tree, f), 3, mass=None if center else mass, center=center)

    def slopes(pairs):
        def loss(f, mass):
            values, vectors = pairs(f, mass)
            return jnp.sum(jnp.sin(values)) + jnp.sum(jnp.sum(W * vectors, axis=0) ** 2)

        gradient = jax.grad(loss, (0,) if center else (0, 1))
        if order == 1:
            return jax.jit(gradient)(f, mass)
        return jax.jit(lambda f: jax.jvp(lambda f: gradient(f, mass), (f,), (direction,))[1])(f)

    for actual, expected in zip(slopes(ours), slopes(lambda *x: dense_pairs(table, 3, center, *x))):
        assert_close(actual, expected, 1e3)


def test_derivatives_at_a_repeated_eigenvalue():
    """Two equal blocks of four. Each has the largest eigenvalue f(leaf) + 3 f(block)."""
    A = uj.Ultrametric(uj.Tree.from_parents([8] * 4 + [9] * 4 + [10, 10, -1]), [3] * 8 + [1, 1, 0])
    slopes = jax.grad(lambda f: uj.eigvalsh(A.with_f(f), 2).sum())(A.f)
    assert_close(slopes, np.array([0.25] * 8 + [3, 3, 0]))


@pytest.mark.exhaustive
@pytest.mark.parametrize("k", [1, 2])
def test_a_repeated_eigenvalues_vector_has_no_derivative(k):
    A = uj.Ultrametric(uj.Tree.from_parents([8] * 4 + [9] * 4 + [10, 10, -1]), [3] * 8 + [1, 1, 0])
    assert np.isnan(jax.grad(lambda f: uj.eigh(A.with_f(f), k)[1][0, -1])(A.f)).any()


@pytest.mark.exhaustive
def test_masses_in_mixed_units(x64):
    A, mass = ref.covariance("random"), 10 ** np.linspace(-4, 4, N)
    expected = scipy.linalg.eigvalsh(ref.dense(A), np.diag(mass))
    assert_close(uj.eigh(A, 3, mass=mass)[0], expected[-3:])


def test_bad_input():
    A, ones = uj.from_dense([[3, 1], [1, 3]]), np.ones(2)
    for call, message in [
        (lambda: uj.eigh(A, 0), "k must be"),
        (lambda: uj.eigh(A, 3), "only 2 eigenvalues"),
        (lambda: uj.eigvalsh(A, 2, center=True), "only 1 eigenvalues"),
        (lambda: uj.eigh(A, 1, which="LM"), "which must be"),
        (lambda: uj.eigh(A, 1, which=0.5), "which must be"),
        (lambda: uj.eigh(A, 2, which=1), r"start only at 0\.\.0"),
        (lambda: uj.eigh(A, 1, mass=[1, 0]), r"positive, but mass\[1\] is 0"),
        (lambda: uj.eigh(A, 1, mass=[1, 1, 1]), r"shape \(2,\)"),
        (lambda: uj.count_eigenvalues(A, 1, mass=ones, center=True), "exclude each other"),
        (lambda: uj.count_eigenvalues(A, np.nan), "below"),
        (lambda: uj.eigvalsh(A.with_f([3, 3, np.inf])), r"f\[2\] is inf"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(uj.eigh)(A, 1)
    with pytest.raises(TypeError, match="Ultrametric"):
        uj.eigh(np.eye(2), 1)


def test_bad_values_that_are_traced():
    A = uj.from_dense([[3, 1], [1, 3]])

    @jax.jit
    def run(f, mass):
        B = A.with_f(f)
        return uj.eigvalsh(B, mass=mass), uj.count_eigenvalues(B, 3, mass=mass)

    for f, mass in ([3, 3, np.inf], [1, 1]), ([3, 3, 1], [1, 0]), ([3, 3, 1], [-1, 1]):
        values, count = run(np.array(f, "f"), np.array(mass, "f"))
        assert np.isnan(values).all() and count == -1


@pytest.mark.exhaustive
@pytest.mark.parametrize("mode", ["auto", "explicit", "shard_map"])
def test_a_batch_that_is_split_over_devices(mode):
    A, scales = ref.operator("random"), np.arange(1, 5, dtype="f")
    largest = jax.vmap(lambda A, c: uj.eigh(c * A, 2)[0], (None, 0))
    values, _ = ref.collectives(largest, mode, (P(), P("batch")), P("batch"), A, scales)
    assert_close(values, np.outer(scales, spectrum(ref.dense(A))[-2:]))


def test_masses_far_apart_in_both_precisions(dtype):
    A, mass = uj.from_distances([1]), [1, 1e-5]
    # The bound is a rounding of 1 / 1e-5, which is 316 times the eigenvalue.
    roundings = 2 if dtype == np.float32 else 2 * 316
    for values in uj.eigvalsh(A, mass=mass), uj.eigh(A, 2, mass=mass)[0]:
        assert_close(values, np.array([-1, 1]) * 1e5**0.5, roundings)
    assert uj.count_eigenvalues(A, [-400, 0, 400], mass=mass).tolist() == [0, 1, 2]
    for call in uj.eigh, uj.eigvalsh, uj.eigenspace, uj.count_eigenvalues:
        with pytest.raises(ValueError, match="the least mass, 1e-30, is lost"):
            call(A, 2, mass=[1, 1e-30])


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_float64_answers_wherever_float32_does(rng):
    solve, n_answers = jax.jit(lambda A, mass: uj.eigh(A, 4, which=12, mass=mass)), 0
    for name, A, M in operators(N):
        mass = (10 ** rng.uniform(-rng.uniform(0, 12), 0, N)).astype("f")
        if np.isnan(narrow := solve(A, mass)[0]).any():
            continue
        with jax.enable_x64(True):
            wide = np.asarray(solve(A.with_f(np.asarray(A.f, float)), mass.astype(float))[0])
        exact, n_answers = spectrum(M, mass), n_answers + 1
        errors = [np.abs(np.asarray(x, float) - exact[12:16]).max() for x in (wide, narrow)]
        assert errors[0] <= max(errors[1], 1e-13 * np.abs(exact).max()), name
    assert n_answers > 50


def test_an_empty_spectrum_checks_its_arguments_too():
    A = uj.from_dense([[2]])
    with pytest.raises(ValueError, match="mass and center exclude each other"):
        uj.eigvalsh(A, mass=[1], center=True)
    with pytest.raises(ValueError, match="f must be finite"):
        uj.eigvalsh(A.with_f([np.nan]), center=True)
