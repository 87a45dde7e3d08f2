"""Every public call, with the axis over its leaves or nodes split over devices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import ultrajax as uj
from ultrajax import nn

# A native loop cannot hold a collective. XLA makes both before it generates or optimises any code.
pytestmark = pytest.mark.usefixtures("on_a_cpu")

# Just enough leaves for bundles.
n = 132
# Four devices divide the numbers of leaves and of nodes.
TREES = {
    "binary": np.append(ref.make_parents("mixed", n)[:-1], [2 * n - 1, -1]),
    "wide": ref.wide_parents("zipf", n, 24),
}
PATH = np.arange(n - 1)[:, None] + [0, 1]


def products(tree, f, rows, _):
    A = uj.Ultrametric(tree, f)
    in_f = jax.grad(lambda f: jnp.sum((rows @ A.with_f(f)) ** 2))(f)
    return rows @ A, A @ rows.T, A @ rows[0], A.matvec(rows.T, precision="highest"), in_f


def entries(tree, f, rows, _):
    A, index = uj.Ultrametric(tree, f), (rows[0] > 0).astype(int)
    lookups = A[index, 7], tree.common_ancestor(index, n + 1), A.to_dense(), A.diagonal()
    changed = (2 * A + A).add_diagonal(rows[0]).f, A.pad(n + 4).f, A.submatrix(index).f
    return *lookups, *changed, A.sum(), A.trace(), A.branch_lengths


def sums(tree, f, rows, t):
    return (
        tree.subtree_sums(rows, axis=1),
        tree.subtree_sums(rows[0], weights=1 / f),
        tree.path_sums(t, axis=1),
        tree.path_sums(t, weights=1 / f, axis=1),
        uj.from_branch_lengths(tree, f).f,
        nn.tree_filter(rows.T, PATH, np.full(n - 1, 0.5, "f")),
    )


def selections(tree, _, rows, t):
    at = (t[0] > 0).astype(int)
    return (
        tree.subtree_max(rows, axis=1),
        tree.subtree_min(t, at=at, axis=1),
        tree.subtree_logsumexp(rows[0]),
        tree.path_max(t, axis=1),
        tree.path_min(t[0]),
    )


def losses(tree, f, rows, t):
    def loss(rows, t):
        heads = nn.log_softmax(rows, tree), nn.conditional_log_softmax(t, tree)
        return sum(nn.cross_entropy(p, np.arange(16), tree, weights=f).sum() for p in heads), heads

    return jax.value_and_grad(loss, (0, 1), has_aux=True)(rows, t)


def solves(tree, f, rows, _):
    A = uj.Ultrametric(tree, f)
    F = A.factor(assume_a="pos")
    jacobi = uj.jacobi(A.add_diagonal(1e5), rows[0]).x
    general = A.solve(rows[0]), A.slogdet(), A.inverse_diagonal()
    return *general, F.solve(rows.T), F.whiten(rows[0]), F.color(rows[0]), jacobi


def gaussians(tree, f, rows, _):
    A, key = uj.Ultrametric(tree, f), jax.random.key(0)
    density = jax.value_and_grad(lambda f: uj.normal_logpdf(rows, A.with_f(f)).sum())(f)
    posterior = uj.condition(A, rows[0], where=rows[1] > 0, noise=rows[2] ** 2)
    draws = posterior.sample(key), uj.sample_normal(key, A)
    return density, posterior.mean, posterior.variance, draws, uj.gls(A, rows[1:3].T, rows[0])


def processes(tree, f, rows, _):
    scalar, traits = (uj.TreeProcess.brownian(tree, f, rate) for rate in (1, np.eye(2)))
    of_scalar = scalar.log_prob(rows[0]), scalar.condition(rows[0]).mean
    return *of_scalar, traits.log_prob(rows[:2].T), traits.sample(jax.random.key(0))


def spectrum(tree, f, rows, _):
    A, mass = uj.Ultrametric(tree, f), 1 + rows[0] ** 2
    in_f = jax.grad(lambda f: rows[1] @ uj.eigh(A.with_f(f), 2, mass=mass)[1][:, 0])(f)
    return in_f, uj.count_eigenvalues(A, f, center=True)


def builders(tree, f, rows, _):
    causal = uj.from_fiedler(np.cos(np.arange(n - 1))).causal_matvec(rows.T)
    return causal, uj.from_fiedler(rows[0], "special").to_dense(), uj.from_points(rows.T) @ rows[0]


CALLS = (
    products,
    entries,
    sums,
    selections,
    losses,
    solves,
    gaussians,
    processes,
    spectrum,
    builders,
)


@pytest.mark.parametrize(
    ("calls", "kind", "axes"),
    [
        pytest.param(
            calls,
            kind,
            axes,
            id=f"{calls.__name__}-{kind}-{axes.name}",
            marks=[]
            if (calls, kind, axes) == (products, "wide", AxisType.Auto)
            else [pytest.mark.exhaustive],
        )
        for calls in CALLS
        # Solves and Gaussians make no use of bundles.
        for kind in (TREES if calls in (products, sums, selections, losses) else ["binary"])
        for axes in (AxisType.Auto, AxisType.Explicit)
    ],
)
def test_the_result_is_that_on_one_device(calls, kind, axes, rng):
    parents = TREES[kind]
    tree, f = uj.Tree.from_parents(parents), ref.path_sums(parents, rng.uniform(1, 2, len(parents)))
    values = [x.astype("f") for x in (f, rng.normal(size=(16, n)), rng.normal(size=(16, len(f))))]
    mesh = jax.make_mesh((4,), ("nodes",), (axes,), devices=jax.devices("cpu"))
    specs = P("nodes"), P(None, "nodes"), P(None, "nodes")
    split = jax.device_put(values, [NamedSharding(mesh, spec) for spec in specs])
    run = jax.jit(calls)
    with jax.set_mesh(mesh):
        results = run(tree, *split)
    on_one_device = run(tree, *values)
    for actual, expected in zip(*map(jax.tree.leaves, (results, on_one_device)), strict=True):
        np.testing.assert_allclose(
            actual, expected, 1e-4, 1e-4 * np.ma.masked_invalid(np.abs(expected)).max()
        )


def test_a_head_whose_weights_are_split_by_column(rng):
    """Only the compiler knows of this split, which reaches the product from both sides."""
    A = ref.operator("random", n)
    mesh = jax.make_mesh((4,), ("c",), (AxisType.Auto,), devices=jax.devices("cpu"))
    features, W = rng.normal(size=(16, 8)).astype("f"), rng.normal(size=(8, n)).astype("f")
    by_column = NamedSharding(mesh, P(None, "c"))
    head = jax.jit(lambda W: features @ W @ A, in_shardings=by_column, out_shardings=by_column)
    ref.assert_close(head(W), features @ W @ ref.dense(A))
    ref.assert_close(jax.device_put(features @ W, by_column) @ A, features @ W @ ref.dense(A))
