"""A process is right or NaN, with sharp rows, null directions, mixed units and a weak root."""

import dense_process as dense
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref

import ultrajax as uj

n, N_NODES, M, K = 7, 13, 14, 3
HARDSHIPS = "sharp", "short", "null", "collinear", "mixing", "correlated"
# The error allowed in a result and in a derivative, over its largest entry plus 1.
IN_RESULTS, IN_DERIVATIVES = 1e-4, 1e-2


def draw(rng, hardships, has_design):
    """A model in units of 1, and its rows."""

    def sometimes(hardship, shape, share=0.4):
        return (rng.random(shape) < share) & (hardship in hardships)

    factors = rng.normal(size=(N_NODES, K, K + 3)) / 2
    if "correlated" in hardships:
        factors[:, 1] = factors[:, 0] + 10 ** -rng.uniform(0, 1.5) * factors[:, 1]
    factors[sometimes("null", N_NODES), :, rng.integers(1, K) :] = 0
    factors[sometimes("short", N_NODES)] *= rng.choice([0, 1e-7, 1e-4, 1e-2])
    T = np.eye(K) + rng.normal(size=(N_NODES, K, K)) * (0.6 if "mixing" in hardships else 0.1)
    T[sometimes("mixing", N_NODES)] *= 10 ** -rng.uniform(0, 2)
    at, size = rng.integers(N_NODES, size=M), (M,) if has_design else (M, K)
    noise = rng.uniform(0.1, 1, size)
    noise[sometimes("sharp", size, 0.3)] = rng.choice([0, 1e-14, 1e-12, 1e-10, 1e-8, 1e-6, 1e-4])
    values = {"Q": factors @ factors.mT, "T": T, "s": rng.normal(size=(N_NODES, K))}
    values["noise"] = noise
    if has_design:
        values["design"] = design = rng.normal(size=(M, K))
        if "null" in hardships:
            design[0] = np.linalg.eigh(values["Q"][at[0]])[1][:, 0]
            noise[0] = noise.min() * rng.integers(2)
        if "collinear" in hardships:
            design[:, 2] = design[:, :2] @ rng.normal(size=2) + rng.choice([0, 1e-2]) * design[:, 2]
            T[:] = np.eye(K)
    parents = ref.make_parents(rng.choice(ref.SHAPES), n, int(rng.integers(99)))
    # Data from the model, as near as the sharp rows need.
    z = np.zeros((N_NODES + 1, K))
    for u in reversed(range(N_NODES)):
        z[u] = T[u] @ z[parents[u]] + values["s"][u] + factors[u] @ rng.normal(size=K + 3)
    signal = np.sum(design * z[at], axis=1) if has_design else z[at]
    values["y"] = signal + np.sqrt(noise) * rng.normal(size=size)
    return parents, values, at, rng.random(size) < (0.9 if has_design else 0.6)


def scales(units, has_design):
    """What each of the values is multiplied by, when the traits are."""
    of_rows = 1 if has_design else units
    factors = {"Q": np.outer(units, units), "T": np.outer(units, 1 / units), "s": units}
    return factors | {"y": of_rows, "noise": of_rows**2, "design": 1 / units}


def ours(flat, tree, values, at, where):
    edges = {"transition": values["T"], "shift": values["s"], "root": None if flat else 0}
    P = uj.TreeProcess(tree, values["Q"], **edges)
    rows = {"at": at, "where": where, "noise": values["noise"], "design": values.get("design")}
    posterior = P.condition(values["y"], **rows)
    return P.log_prob(values["y"], **rows), (posterior.mean, posterior.variance)


def theirs(flat, parents, values, at, where):
    edges = values["Q"], values["T"], values["s"], None if flat else jnp.zeros(K)
    rows = values["y"], at, where, values["noise"], values.get("design")
    density, mean, C = dense.posterior(parents, *edges, *rows)
    return density, (mean, dense.blocks(C, K))


def with_derivatives(function, flat, second):
    """The density, the posterior, the gradient, and the curvature in the scale of all of Q."""

    def run(tree, values, at, where):
        def density(values):
            return function(flat, tree, values, at, where)

        def in_scale(scale):
            return density(values | {"Q": scale * values["Q"]})[0]

        (value, moments), gradient = jax.value_and_grad(density, has_aux=True)(values)
        curvature = [jax.hessian(in_scale)(jnp.ones_like(value))] if second else []
        return {"value": value, "moments": moments, "gradient": gradient, "curvature": curvature}

    return jax.jit(run)


def condition_number(flat, parents, values, at, where):
    """Of the data's correlations, times that of what they say about a flat root."""
    _, C, R = map(np.asarray, jax.jit(dense.prior)(parents, values["Q"], values["T"], values["s"]))
    H = np.eye(N_NODES * K).reshape(N_NODES, K, -1)[at]
    H = (np.einsum("mk,mkn->mn", values["design"], H) if "design" in values else H)[where]
    covariance = H @ C @ H.T + np.diag(values["noise"][where])
    sizes = np.sqrt(np.diag(np.abs(H) @ np.abs(C) @ np.abs(H).T) + values["noise"][where])
    if not sizes.all():
        return np.inf
    spread = np.linalg.svd(covariance / np.outer(sizes, sizes), compute_uv=False)
    number = spread[0] / max(spread[-1], 1e-99)
    if flat and number < 1e15:
        return number * np.linalg.cond(R.T @ H.T @ np.linalg.solve(covariance, H @ R))
    return number


def error(actual, expected):
    if any(np.isnan(leaf).any() for leaf in jax.tree.leaves(actual)):
        return np.nan
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(expected)):
        return np.inf
    pairs = zip(*map(jax.tree.leaves, (actual, expected)))
    return max((np.abs(a - e).max() / (1 + np.abs(e).max()) for a, e in pairs), default=0)


def sweep(dtype, flat, has_design, second, n_draws):
    """For each draw: its hardships, its condition number, and each result's error or NaN."""
    rng = np.random.default_rng(0)
    run, run_dense = (with_derivatives(function, flat, second) for function in (ours, theirs))
    for _ in range(n_draws):
        hardships = [name for name in HARDSHIPS if rng.random() < 0.35]
        parents, values, at, where = draw(rng, hardships, has_design)
        units = 10 ** rng.uniform(-6, 6, K) if rng.random() < 0.7 else np.ones(K)
        by = scales(units, has_design)
        given = {name: (value * by[name]).astype(dtype) for name, value in values.items()}
        values = {name: value.astype(float) / by[name] for name, value in given.items()}
        with jax.enable_x64(True):
            number = condition_number(flat, parents, values, at, where)
            expected = jax.device_get(run_dense(parents, values, at, where))
        found = jax.device_get(run(uj.Tree.from_parents(parents), given, at, where))
        found["value"] = found["value"] + np.log(units).sum() * -flat
        found["value"] += 0 if has_design else np.sum(where * np.log(units))
        found["moments"] = found["moments"][0] / by["s"], found["moments"][1] / by["Q"]
        found |= {name: slope * by[name] for name, slope in found.pop("gradient").items()}
        expected |= expected.pop("gradient")
        errors = {name: error(found[name], expected[name]) for name in found}
        yield hardships, number, errors


def check(dtype, flat, has_design, second=False):
    easy = []
    for hardships, number, errors in sweep(dtype, flat, has_design, second, 300):
        if number > 1e15 and not {"sharp", "short", "null"} & set(hardships):
            assert np.isnan(errors["value"]) and np.isnan(errors["moments"]), hardships
        for name, found in errors.items():
            allowed = IN_RESULTS if name in ("value", "moments") else IN_DERIVATIVES
            # Beyond this the dense algebra is the less accurate of the two.
            assert not found > allowed or number > 1e9, (hardships, name, number)
        if number < 1e5:
            is_nan = np.isnan([*errors.values()])
            easy.append((bool({"sharp", "null"} & set(hardships)), is_nan.any()))
    may_be_sharp, has_nan = np.array(easy).T
    assert np.count_nonzero(~may_be_sharp) > 60 and not has_nan[~may_be_sharp].any()
    assert has_nan.mean() < 0.15


@pytest.mark.exhaustive
def test_a_flat_root_and_a_design_in_float32():
    check(np.dtype("float32"), flat=True, has_design=True)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("dtype", "form", "flat", "has_design", "second"),
    [
        ("float64", "walk", True, True, True),
        ("float32", "walk", False, False, True),
        ("float64", "levels", False, True, False),
        ("float32", "levels", True, False, False),
    ],
    indirect=["dtype", "form"],
)
def test_the_sweep(dtype, form, flat, has_design, second):
    check(dtype, flat, has_design, second)
