"""`TreeProcess` against dense algebra and R."""

import json
import pickle

import chex
import dense_process as dense
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import reference as ref
from reference import SHAPES, assert_close
from scipy.stats import multivariate_normal

import ultrajax as uj

pytestmark = pytest.mark.usefixtures("x64")
n, N_NODES, M = 7, 13, 20
# The number of values a node, which rows are given, and whether the root is flat.
CASES = {
    "brownian": (0, "leaves", False),
    "brownian, flat": (0, "leaves", True),
    "scalar, design": (0, "design", True),
    "traits": (3, "leaves", False),
    "traits, anywhere": (2, "at", True),
    "slopes": (2, "design", False),
}


def draw(name, shape, rng):
    """Zero-length and singular edges, a transition of 0, gaps, and some rows without noise."""
    k, rows, flat = CASES[name]
    parents, k = ref.make_parents(shape, n), max(k, 1)
    factors = rng.normal(size=(N_NODES, k, k + 2))
    factors[n:] *= rng.random((N_NODES - n, 1, k + 2)) < 0.35
    T = np.eye(k) + 0.3 * rng.normal(size=(N_NODES, k, k))
    T[3] = 0
    at = (
        np.arange(n)
        if rows == "leaves"
        else np.append(np.arange(n), rng.integers(N_NODES, size=M - n))
    )
    size = (len(at),) if rows == "design" else (len(at), k)
    where, noise = rng.random(size) < 0.8, rng.uniform(0.1, 1, size)
    where[2], where[[0, 1, 4]] = False, True
    noise[:n] *= rng.random(noise[:n].shape) < 0.5
    values = {"variance": factors @ factors.mT, "shift": rng.normal(size=(N_NODES, k))}
    values |= {"y": rng.normal(size=size), "noise": noise}
    values |= {} if "brownian" in name else {"transition": T}
    values |= {} if flat else {"root": rng.normal(size=k)}
    if rows == "design":
        values["design"] = rng.normal(size=(M, k))
        values["design"][n : n + 3] *= [[0], [1e-16], [0]]
    if name == "brownian":
        values["variance"][5], noise[5] = 0, 0.5 * (shape == "star")
    return uj.Tree.from_parents(parents), values, at, where


def built(name, tree, values, at, where):
    k, rows, _ = CASES[name]
    if not k:
        values, where = jax.tree.map(jnp.squeeze, (values, where))
    edges = {key: values.get(key) for key in ("transition", "shift", "root")}
    data = {"where": where, "noise": values["noise"], "design": values.get("design")}
    y = jnp.where(where, values["y"], jnp.nan)
    return (
        uj.TreeProcess(tree, values["variance"], **edges),
        y,
        data | {"at": None if rows == "leaves" else at},
    )


def ours(name, *arguments):
    P, y, data = built(name, *arguments)
    posterior, k = P.condition(y, **data), max(CASES[name][0], 1)
    return (
        P.log_prob(y, **data),
        posterior.mean.reshape(-1, k),
        posterior.variance.reshape(-1, k, k),
    )


@jax.jit
def in_full(tree, values, at, where):
    Q = values["variance"]
    T = values.get("transition", jnp.broadcast_to(jnp.eye(Q.shape[1]), Q.shape))
    edges, rows = (
        (Q, T, values["shift"], values.get("root")),
        (values["y"], at, where, values["noise"]),
    )
    return dense.posterior(tree.parents, *edges, *rows, values.get("design"))


def theirs(_, tree, values, at, where):
    density, mean, C = in_full(tree, values, at, where)
    return density, mean, dense.blocks(C, mean.shape[1])


def agree(actual, expected, roundings=1e7):
    jax.tree.map(lambda a, b: assert_close(a, b, roundings), actual, expected)


def with_gradient(function, name):
    def run(tree, values, at, where):
        def density(values):
            results = function(name, tree, values, at, where)
            return results[0], results

        return jax.grad(density, has_aux=True)(values)

    return jax.jit(run)


def check_with_gradient(name, rng):
    run, run_dense = with_gradient(ours, name), with_gradient(theirs, name)
    for shape in SHAPES:
        case = draw(name, shape, rng)
        agree(run(*case), run_dense(*case))


@pytest.mark.parametrize("name", CASES)
@pytest.mark.sampled(name="brownian")
def test_the_density_its_gradient_and_the_posterior(name, rng):
    check_with_gradient(name, rng)


@pytest.mark.parametrize("name", ["brownian, flat", "traits, anywhere"])
@pytest.mark.exhaustive
def test_in_the_level_form(name, rng):
    with uj.level_form():
        check_with_gradient(name, rng)


@pytest.mark.parametrize("name", ["brownian, flat", "scalar, design", "slopes"])
@pytest.mark.exhaustive
def test_second_derivatives_and_those_of_the_posterior(name, rng):
    def derivatives(function):
        def run(direction, tree, values, at, where):
            def scalar(values):
                density, mean, variance = function(name, tree, values, at, where)
                return density + jnp.sum(jnp.sin(mean)) + jnp.sum(jnp.sin(variance))

            return jax.jvp(jax.value_and_grad(scalar), (values,), (direction,))

        return jax.jit(run)

    run, run_dense = derivatives(ours), derivatives(theirs)
    for shape in "mixed", "random":
        case = draw(name, shape, rng)
        direction = jax.tree.map(lambda x: rng.normal(size=x.shape), case[1])
        agree(run(direction, *case), run_dense(direction, *case), 1e9)


@pytest.mark.exhaustive
def test_vmap_over_data_parameters_and_trees(rng):
    def density(*case):
        return ours("slopes", *case)[0]

    cases = [draw("slopes", shape, rng) for shape in ("mixed", "chain")]
    trees, values, ats, masks = jax.tree.map(lambda *x: jnp.stack(x), *cases)
    tree, first, at, where = cases[0]

    @jax.jit
    def run():
        over_y = jax.vmap(lambda y: density(tree, first | {"y": y}, at, where))(values["y"])
        return (
            jax.vmap(density)(trees, values, ats, masks),
            jax.vmap(density, (None, 0, 0, 0))(tree, values, ats, masks),
            over_y,
        )

    expected = [
        [in_full(*case)[0] for case in cases],
        [in_full(tree, *case[1:])[0] for case in cases],
        [in_full(tree, first | {"y": y}, at, where)[0] for y in values["y"]],
    ]
    assert_close(np.array(run()), expected, 1e6)


@pytest.mark.parametrize("name", ["brownian, flat", "slopes"])
@pytest.mark.sampled(name="brownian, flat")
def test_draws(name, rng):
    case, key = draw(name, "mixed", rng), jax.random.key(0)
    P, y, data = built(name, *case)
    results = [(P.condition(y, **data).sample(key, (2, 10_000)), in_full(*case))]
    if P.root is not None:
        results.append((P.sample(key, (2, 10_000)), in_full(*case[:3], np.zeros_like(case[3]))))
    for draws, (_, mean, C) in results:
        assert draws.shape == (2, 10_000, *P.shift.shape)
        draws, spread = np.reshape(draws, (20_000, -1)), np.sqrt(np.abs(np.diag(C))) + 1e-6
        assert (np.abs(draws.mean(axis=0) - np.ravel(mean)) < 0.04 * spread).all()
        assert (np.abs(np.cov(draws.T) - np.asarray(C)) < 0.05 * np.outer(spread, spread)).all()


@pytest.mark.exhaustive
def test_a_new_tree_mask_or_at_does_not_recompile(rng):
    chex.clear_trace_counter()
    density = jax.jit(chex.assert_max_traces(lambda P, y, data: P.log_prob(y, **data), n=1))
    for shape in SHAPES:
        case = draw("slopes", shape, rng)
        assert_close(density(*built("slopes", *case)), in_full(*case)[0], 1e6)


@pytest.mark.parametrize("route", ["brownian", "scalar", "traits"])
@pytest.mark.sampled(route="brownian")
def test_float32_with_branches_of_1e_8_and_a_far_root(route, rng):
    """Entry by entry, also where one short branch stands alone. The data are the same in both."""
    k = 2 if route == "traits" else 0
    rate = np.array([[1, 0.6], [0.6, 2]]) if k else np.array(1.5)
    at = None if route == "brownian" else np.arange(ref.N)

    @jax.jit
    def run(tree, lengths, rate, y, where):
        def density(lengths, rate):
            return uj.TreeProcess.brownian(tree, lengths, rate, root=None).log_prob(
                y, at=at, where=where
            )

        return jax.value_and_grad(density, (0, 1))(lengths, rate)

    for shape, offset in zip(SHAPES, [0, 0, 0, 0, 1e4, 1e4]):
        parents = ref.make_parents(shape)
        tree, lengths = uj.Tree.from_parents(parents), rng.uniform(0.1, 1, ref.N_NODES)
        lengths *= np.where(rng.random(ref.N_NODES) < 0.6 * (offset == 0), 1e-8, 1)
        steps = rng.normal(size=(ref.N_NODES, max(k, 1))) * np.sqrt(lengths[:, None])
        y = (offset + ref.path_sums(parents, steps)[: ref.N].squeeze()).astype("f")
        narrow, where = (lengths.astype("f"), rate.astype("f"), y), rng.random(y.shape) < 0.8
        wide = run(tree, *(x.astype(float) for x in narrow), where)
        for actual, expected in zip(*map(jax.tree.leaves, (run(tree, *narrow, where), wide))):
            assert actual.dtype == np.float32
            np.testing.assert_allclose(actual, expected, rtol=1e-3, atol=1e-3)


@pytest.mark.exhaustive
def test_exact_observations_are_right_or_nan():
    tree = uj.Tree.from_parents([2, 2, -1])
    P = uj.TreeProcess(tree, [0.0, 2, 1])
    assert_close(P.log_prob([1, 3]), -(1 + 2 + np.log(2) + 2 * np.log(2 * np.pi)) / 2)
    assert_close(P.log_prob([1, 3], at=[2, 1]), P.log_prob([1, 3]))
    for at in [0, 1], [1, 1]:
        assert (
            np.isnan(P.log_prob([1, 3], at=at)) and np.isnan(P.condition([1, 3], at=at).mean).all()
        )
    line = np.outer([0.1, 0.3], [0.1, 0.3])
    assert np.isnan(uj.TreeProcess.brownian(tree, [1, 1, 0], line).log_prob([[1, 3], [2, 5]]))
    # Two rows without noise settle both values of one leaf.
    P, design = uj.TreeProcess.brownian(tree, [1, 1, 0], np.eye(2)), [[1, 0], [1, 1], [1, 2]]
    posterior = P.condition([9, 3, 5], at=[0, 0, 0], design=design, noise=[1, 0, 0])
    assert_close(posterior.mean[0], [1, 2])


@pytest.mark.exhaustive
def test_what_is_no_model_gives_nan():
    tree, y = uj.Tree.from_parents([2, 2, -1]), np.ones((2, 3))
    indefinite = np.eye(3) + 0.9 * np.array([[0, 1, 1], [1, 0, -1], [1, -1, 0]])
    for rate in -np.eye(3), indefinite, np.tri(3), np.diag([1, np.inf, 1]):
        P = uj.TreeProcess.brownian(tree, [1, 1, 0], rate)
        results = P.log_prob(y, noise=9), P.condition(y, noise=9).mean, P.sample(jax.random.key(0))
        assert all(np.isnan(result).all() for result in results)
    P = uj.TreeProcess.brownian(tree, [1, 1, 0], np.eye(3))
    assert np.isnan(P.log_prob(y, noise=-0.1))
    assert np.isnan(uj.TreeProcess(tree, [1, 1, -0.1]).log_prob([1, 2]))
    for at in [0, 3], [-1, 0]:
        assert np.isnan(jax.jit(lambda at: P.log_prob(y, at=at))(np.array(at)))
    # A flat root needs data on every trait.
    flat, where = uj.TreeProcess(tree, P.variance, root=None), np.array([[True, True, False]] * 2)
    assert np.isnan(flat.log_prob(y, where=where))
    assert np.isnan(uj.TreeProcess(tree, [1, 1, 1], root=None).log_prob([1, 2], where=[False] * 2))


def test_wrong_shapes_say_what_was_expected():
    tree, Process = uj.Tree.from_parents([2, 2, -1]), uj.TreeProcess
    P, y, t = Process.brownian(tree, [1, 1, 0], np.eye(4)), np.ones((2, 4)), np.ones(3)
    for call, message in [
        (lambda: Process(tree, np.ones((3, 4))), r"\(3,\) or \(3, k, k\)"),
        (lambda: Process(tree, P.variance, transition=np.eye(4)), r"\(3, 4, 4\)"),
        (lambda: Process(tree, P.variance, shift=t), r"\(3, 4\)"),
        (lambda: Process(tree, t, root=[1, 2]), "root must be a scalar"),
        (lambda: Process.brownian(tree, [1, 1]), r"lengths must have shape \(3,\)"),
        (
            lambda: Process.brownian(tree, t, [1, 2]),
            r"rate must be a scalar or have shape \(2, 2\)",
        ),
        (
            lambda: Process.ornstein_uhlenbeck(tree, t, [1, 2], np.eye(4)),
            r"pull must be a scalar or have shape \(4,\) or \(4, 4\)",
        ),
        (
            lambda: Process.ornstein_uhlenbeck(tree, t, 1, np.eye(3), t, root=0),
            "each trait or for each node",
        ),
        (lambda: P.log_prob(y.T), r"y must have shape \(2, 4\)"),
        (lambda: P.log_prob(y, where=[True, False]), r"where must have shape \(2, 4\)"),
        (lambda: P.log_prob(y, noise=[1, 2]), r"noise must broadcast.*\(2, 4\)"),
        (lambda: P.log_prob(y, design=y), r"y must have shape \(2,\)"),
        (lambda: P.log_prob(y, at=[0, -1]), r"at\[1\] is -1"),
        (lambda: P.log_prob(y, at=["a", "b"]), "at must be"),
        (lambda: Process(tree, t, root=None).sample(jax.random.key(0)), "flat root"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()


@pytest.mark.exhaustive
def test_one_node_and_pickles():
    P = pickle.loads(pickle.dumps(uj.TreeProcess(uj.Tree.from_parents([-1]), [3.0], root=1)))
    for at in None, [0]:
        assert_close(P.log_prob([3], at=at, noise=1), -(1 + np.log(8 * np.pi)) / 2)
        posterior = pickle.loads(pickle.dumps(P.condition([3], at=at, noise=1)))
        assert_close(np.ravel([posterior.mean, posterior.variance]), [2.5, 0.75])


@pytest.mark.exhaustive
def test_the_anoles_match_rphylopars(data):
    R = json.loads((data / "expected" / "anolis_traits.json").read_text())
    table = pd.read_csv(data / "anolis_traits.csv").rename(
        columns=lambda name: name.replace(" ", ".")
    )
    H = uj.Hierarchy.read(data / "anolis.tre").keep(R["species"])
    y = table.set_index(table.columns[0]).loc[R["species"], R["columns"]].to_numpy()
    where = np.add.outer(np.arange(100), 2 * np.arange(3)) % R["modulus"] != 0
    known, flat = (
        uj.TreeProcess.brownian(H.tree, H.lengths, R["rate"], root=r) for r in (R["root"], None)
    )
    np.testing.assert_allclose(known.log_prob(y, where=where), R["logLik"], rtol=1e-8)
    posterior = flat.condition(y, where=where)
    np.testing.assert_allclose(posterior.mean[:100], R["mean"], rtol=1e-7)
    variances = np.einsum("ujj->uj", posterior.variance[:100])
    np.testing.assert_allclose(variances, R["variance"], rtol=1e-6, atol=1e-14)


def test_the_slope_in_the_scale_under_a_vague_root(data):
    H = uj.Hierarchy.read(data / "raxml_h3.nwk")
    V, y = ref.dense(H.covariance()), np.sin(np.arange(1, 65)).astype("f") / 30
    inverse = np.linalg.inv(V)
    residual = y - (inverse @ y).sum() / inverse.sum()

    def density(log_scale):
        return uj.TreeProcess.brownian(H.tree, H.lengths, jnp.exp(log_scale), root=None).log_prob(y)

    with jax.enable_x64(False):
        assert_close(jax.grad(density)(0.0), (residual @ inverse @ residual - 63) / 2, 50)


@pytest.mark.exhaustive
def test_the_level_form_where_rounds_pair_up(rng):
    """Against the walk, which the tests above hold against dense algebra."""
    size = 300
    edges, y = rng.uniform(0.1, 1, (3, 2 * size - 1)), rng.normal(size=2 * size - 1)

    @jax.jit
    def run(tree):
        P = uj.TreeProcess(tree, edges[0], transition=edges[1], shift=edges[2])
        posterior = P.condition(y, at=np.arange(len(y)), noise=5.0)
        return posterior.mean, posterior.variance

    for shape in SHAPES:
        tree = uj.Tree.from_parents(ref.make_parents(shape, size))
        with uj.level_form():
            contracted = run(tree)
        agree(contracted, run(tree), 1e4)


@pytest.mark.parametrize("parents", [[1, -1], [2, 2, -1]])
@pytest.mark.exhaustive
def test_the_level_form_with_one_inner_node(parents, rng):
    tree, rate = uj.Tree.from_parents(parents), np.array([[1.0, 0.6], [0.6, 2.0]])
    n, lengths = len(parents) - 1, np.array([0.5, 2.0, 3.0])[-len(parents) :]
    y = rng.normal(size=(3, n, 2))
    with uj.level_form():
        densities = jax.vmap(uj.TreeProcess(tree, lengths[:, None, None] * rate).log_prob)(y)
    covariance = np.kron(lengths[-1] + np.diag(lengths[:-1]), rate)
    assert_close(densities, multivariate_normal(cov=covariance).logpdf(y.reshape(3, -1)), 1e3)
