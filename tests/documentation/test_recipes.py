"""What docs/recipes.md computes, against dense algebra, in both precisions."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from scipy.cluster.hierarchy import cophenet, linkage
from scipy.optimize import linprog
from scipy.spatial.distance import pdist, squareform
from scipy.stats import multivariate_normal

import ultrajax as uj

pytestmark = [pytest.mark.usefixtures("standard_promotion"), pytest.mark.sampled(computed=True)]


@pytest.fixture(scope="module", params=[True, False], ids=["float64", "float32"])
def computed(request):
    with jax.enable_x64(request.param):
        names = ref.documented("recipes.md")
    with jax.enable_x64(True):
        M = ref.dense(names["H"].covariance())
    distances = np.add.outer(np.diag(M), np.diag(M)) - 2 * M
    return names | {
        "M": M,
        "paths": distances,
        "y": np.asarray(names["y"], float),
        "x64": request.param,
    }


@pytest.fixture
def page(computed):
    with jax.enable_x64(computed["x64"]):
        yield SimpleNamespace(**computed)


def agree(actual, expected):
    if jax.config.jax_enable_x64:
        np.testing.assert_allclose(actual, expected, rtol=1e-8, atol=1e-12)
    else:
        np.testing.assert_allclose(actual, expected, rtol=1e-4, atol=1e-5)


def logpdf(y, covariance):
    return multivariate_normal(cov=covariance).logpdf(y)


def test_patristic_distances(page):
    agree(page.from_a, [0, 0.03, 3.01, 7.01, 5.51, 6.01])
    agree(page.patristic_times_y, page.paths @ page.y)


def test_distances_on_a_dated_tree_with_rounded_lengths(page):
    agree(uj.to_linkage(page.D)[:, 2], [0.2, 0.6])
    W, z = (
        np.array([[0, 5, 5 / 3], [5, 0, 5 / 3], [5 / 3, 5 / 3, 0]]),
        page.y[:3] - page.y[:3].mean(),
    )
    agree(page.morans_i, 3 / W.sum() * (z @ W @ z) / (z @ z))


def test_correlations(page):
    C = page.M / np.sqrt(np.outer(np.diag(page.M), np.diag(page.M)))
    agree(page.correlation_times_y, C @ page.y)
    agree(page.correlation_logpdf, logpdf(page.y, C))


@pytest.mark.parametrize("pull", [1e-9, 0.5, 100, 300, 1000])
def test_ornstein_uhlenbeck(page, pull):
    covariance = np.exp(-pull * page.paths) * -np.expm1(-2 * pull * page.M) / (2 * pull)
    agree(
        page.ou_logpdf(pull), logpdf(page.y + 0.5 * np.expm1(-pull * np.diag(page.M)), covariance)
    )


ROWS = [0, 0, 2, 3, 3, 3]


def test_several_rows_per_species(page):
    agree(page.repeated_logpdf, logpdf(page.measured, page.M[np.ix_(ROWS, ROWS)] + 0.1 * np.eye(6)))


def test_two_traits(page):
    C, seen = np.kron(page.M, page.R), np.arange(12) != 4
    values = np.ravel(page.traits)[seen]
    agree(page.traits_logpdf, logpdf(values, C[seen][:, seen]))
    agree(page.imputed, C[4, seen] @ np.linalg.solve(C[seen][:, seen], values))


def test_random_intercepts_and_slopes(page):
    C, Z = np.kron(page.M, page.R), (np.eye(6)[ROWS, :, None] * page.design[:, None]).reshape(6, 12)
    agree(np.ravel(page.lines), C @ Z.T @ np.linalg.solve(Z @ C @ Z.T + 0.2 * np.eye(6), page.y))


def test_random_slopes_alone_on_a_standardised_dose(page):
    dose, y = np.array([0.1, 0.2, 0.3]), [-1.1, 0.7, 1.4]
    P = uj.TreeProcess(uj.Tree.from_parents([3, 3, 3, -1]), [0, 0, 0, 1])
    x = (dose - dose.mean()) / dose.std()
    agree(P.condition(y, design=x, noise=0.2).mean, [x @ y / 3.2] * 4)
    by_division = uj.condition(uj.from_dense(np.ones((3, 3))), y / x, noise=0.2 / x**2)
    agree(by_division.mean[:3], [x @ y / 3.2] * 3)


def test_group_effects(page):
    school, group = (np.equal.outer(g, g) for g in ([0, 0, 0, 1, 1, 1], [0, 0, 1, 2, 2, 3]))
    inverse = np.linalg.inv(0.8 * school + 0.3 * group + 0.5 * np.eye(6))
    weights = inverse @ (page.y - (mean := (inverse @ page.y).sum() / inverse.sum()))
    agree(page.north, north := mean + 0.8 * school[0] @ weights)
    agree(page.its_first_class, north + 0.3 * group[0] @ weights)


def test_reconciled_forecasts(page):
    assert page.regions.names == ["Lyon", "Nice", "Bonn", "FR", "all"]
    S, sd = np.vstack([np.eye(3), [1, 1, 0], [1, 1, 1]]), np.sqrt(np.asarray(page.errors, float))
    agree(page.reconciled, S @ np.linalg.lstsq(S / sd[:, None], np.asarray(page.forecasts) / sd)[0])


def test_crossed_effects(page):
    site = np.array([0, 1, 0, 1, 2, 2])
    covariance = page.M + 0.5 * np.equal.outer(site, site) + 0.1 * np.eye(6)
    agree(page.species_effects, page.M @ np.linalg.solve(covariance, page.y))


def test_leave_one_out(page):
    for row, rest in enumerate(~np.eye(6, dtype=bool)):
        gain = np.linalg.solve(page.M[rest][:, rest], page.M[row, rest])
        agree(page.loo_residuals[row], page.y[row] - gain @ page.y[rest])
        agree(page.loo_variances[row], page.M[row, row] - gain @ page.M[row, rest])


def test_tree_wasserstein(page, rng):
    p, q = rng.dirichlet(np.ones(6), 2)
    margins = np.vstack([np.kron(np.eye(6), np.ones(6)), np.kron(np.ones(6), np.eye(6))])
    transport = linprog(page.paths.ravel(), A_eq=margins, b_eq=np.append(p, q))
    embedded = page.embedded(page.H, np.vstack([p, 7 * q] * 3))  # A square batch.
    agree(np.abs(embedded[0] - embedded[1]).sum(), transport.fun)
    shares = np.asarray(page.counts) / np.sum(np.asarray(page.counts), axis=1, keepdims=True)
    cost = linprog(page.paths.ravel(), A_eq=margins, b_eq=shares[1:].ravel()).fun
    agree(page.all_pairs, [[0, 0, cost], [0, 0, cost], [cost, cost, 0]])
    agree(page.one_pair, cost)


def test_scikit_learn(page):
    agree(ref.dense(page.cophenetic), squareform(cophenet(linkage(page.points, "average"))))
    D = squareform(pdist(page.points))
    core = np.sort(D)[:, 3]
    mutual = squareform(np.maximum(D, np.maximum.outer(core, core)), checks=False)
    agree(ref.dense(page.reachability), squareform(cophenet(linkage(mutual, "single"))))


def test_regimes(page):
    parents, steps = (
        np.asarray(page.H.tree.parents),
        np.zeros((len(page.H.names) + 1, len(page.H.names))),
    )
    assert page.regime.tolist() == [0, 0, 0, 1, 1, 1, 0, 0, 0, 1]
    pull, rate = np.array([0.5, 3])[page.regime], np.array([1, 4])[page.regime]
    for u in np.argsort(np.asarray(page.H.tree.path_sums(np.ones(len(parents))))):
        steps[u] = np.exp(-pull[u] * page.H.lengths[u]) * steps[parents[u]]
        steps[u, u] = np.sqrt(-rate[u] * np.expm1(-2 * pull[u] * page.H.lengths[u]) / (2 * pull[u]))
    agree(page.regimes_logpdf, logpdf(page.y, steps[:6] @ steps[:6].T))


def test_totals(page):
    assert (page.pets, page.plants) == (6, 5) and page.by_kingdom == {("animal",): 6, ("plant",): 5}


def test_the_classifiers_predictions(page):
    heights = np.array([[0, 1, 2, 3], [1, 0, 2, 3], [2, 2, 0, 3], [3, 3, 3, 0]])
    assert page.in_top_two.tolist() == [True, True, False]
    agree(page.mean_cost_of_two, [1.5, 1, 2])
    agree(page.expected_costs, np.exp(page.logits) @ heights)
    assert page.safest.tolist() == [0, 2, 0] and page.within_clade.tolist() == [0, 1, 3]


def test_path_summed_weights(page):
    names = [name or () for name in page.classes.names]
    above = np.array([[name[: len(other)] == other for name in names[:4]] for other in names])
    agree(page.shared_logits, np.asarray(page.node_vectors)[:3] @ above)


def test_consistent_scores(page):
    names, scores = [name or () for name in page.life.names], np.asarray(page.scores)
    above = np.array([[name[: len(other)] == other for other in names] for name in names])
    agree(page.lowered, np.where(above, scores[:, None], 1).min(axis=2))
    agree(page.raised, np.where(above.T, scores[:, None], 0).max(axis=2))


def test_a_restricted_conditional_head(page):
    kingdoms = np.exp(np.asarray(page.node_logits)[:, page.life.index([["animal"], ["plant"]])])
    agree(np.exp(page.restricted[:, page.allowed]), kingdoms / kingdoms.sum(axis=1, keepdims=True))


def test_the_nearest_member_and_the_filter(page):
    agree(page.to_nearest[:6], page.paths[:, [1, 4]].min(axis=1))
    agree(page.filtered[:, :6], np.vander(page.y) @ np.exp(-page.paths))


def single_linkage(points):
    return squareform(cophenet(linkage(points, "single")))


def test_a_rectangular_block(page):
    agree(
        page.block_times_y, page.M[np.ix_(page.test, page.train)] @ page.y[np.asarray(page.train)]
    )


def test_the_kernel_of_a_forest(page):
    leaves = page.forest.apply(page.points)
    agree(page.forest_times_x, (leaves[:, None] == leaves[None]).mean(axis=2) @ page.points[:, 0])


def test_classical_scaling(page):
    J = np.eye(30) - 1 / 30
    values, vectors = np.linalg.eigh(J @ single_linkage(page.points) ** 2 @ J / -2)
    agree(page.coordinates @ page.coordinates.T, vectors[:, -2:] * values[-2:] @ vectors[:, -2:].T)


def test_neighbours_cuts_and_new_points(page):
    D = single_linkage(page.points)
    agree(page.to_third, np.sort(D, axis=1)[:, 3])
    np.testing.assert_array_equal(page.clusters[:, None] == page.clusters[None], D <= 0.5)
    agree(page.from_new, single_linkage(np.append(page.points, [[2, 1]], axis=0))[30, :30])


@pytest.mark.parametrize("epsilon", [1.0, 0.01])
def test_sinkhorn_with_ties_and_its_gradient(page, epsilon, rng):
    """On a grid nearly all heights tie. At the small epsilon, the kernel underflows in float32."""
    D = uj.from_points(np.c_[np.arange(12) % 3, np.arange(12) // 3 * 2 + np.arange(12) // 6])
    table, (a, b) = ref.ancestor_table(D.tree.parents), jnp.asarray(rng.dirichlet(np.ones(12), 2))

    def dense(f):
        costs, u, v = f[table] / epsilon, 0 * a, 0 * b
        for _ in range(5):
            u = jnp.log(a) - jax.nn.logsumexp(v - costs, axis=1)
            v = jnp.log(b) - jax.nn.logsumexp(u - costs, axis=1)
        return u, v

    def with_gradient(potentials):
        def value(f):
            u, v = potentials(f)
            return epsilon * (a @ u + b @ v), (u, v)

        return jax.jit(jax.grad(value, has_aux=True))(D.f)

    ours = with_gradient(lambda f: page.sinkhorn(D.with_f(f), epsilon, a, b, 5))
    jax.tree.map(ref.assert_close, ours, with_gradient(dense))


def test_a_revised_taxonomy(page):
    names, old_names = page.revised.names, page.classes.names
    assert [names[label][-1] for label in page.carried_labels] == ["pet", "oak"]
    assert (page.carried_labels != page.stored_labels).any() and page.by_class.shape == (5, 5)
    for label, name in enumerate(names):
        expected = page.node_vectors[:, old_names.index(name)] if name in old_names else np.zeros(5)
        agree(page.by_node[:, label], expected)
    agree(page.by_class, page.by_node[:, :5])
