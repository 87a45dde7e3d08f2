"""What docs/recipes.md computes, against dense algebra, in both precisions."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from scipy.cluster.hierarchy import cophenet, linkage
from scipy.linalg import expm
from scipy.optimize import linprog
from scipy.spatial.distance import pdist, squareform
from scipy.special import logsumexp
from scipy.stats import multivariate_normal
from sklearn.cluster import HDBSCAN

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
    D = 2 * uj.Hierarchy.from_newick("((a:0.1,b:0.1):0.2,c:0.3);").heights()
    agree(uj.to_linkage(D)[:, 2], [0.2, 0.6])


@pytest.mark.parametrize("pull", [1e-9, 0.5, 100, 300, 1000])
def test_ornstein_uhlenbeck(page, pull):
    covariance = np.exp(-pull * page.paths) * -np.expm1(-2 * pull * page.M) / (2 * pull)
    P = uj.TreeProcess.ornstein_uhlenbeck(page.H.tree, page.H.lengths, pull, optimum=0.5, root=0)
    agree(P.log_prob(page.y), logpdf(page.y + 0.5 * np.expm1(-pull * np.diag(page.M)), covariance))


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


def test_leave_one_out(page):
    variances = 1 / page.V.inverse_diagonal()
    residuals = page.V.solve(page.y) * variances
    for row, rest in enumerate(~np.eye(6, dtype=bool)):
        gain = np.linalg.solve(page.M[rest][:, rest], page.M[row, rest])
        agree(residuals[row], page.y[row] - gain @ page.y[rest])
        agree(variances[row], page.M[row, row] - gain @ page.M[row, rest])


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
    reachability = page.mutual_reachability(D, 4)
    agree(ref.dense(reachability), squareform(cophenet(linkage(mutual, "single"))))
    clusters = HDBSCAN(min_samples=4, copy=True).fit(page.points).dbscan_clustering(0.8, 2)
    is_joined = (clusters[:, None] == clusters) & (clusters >= 0) | np.eye(30, dtype=bool)
    np.testing.assert_array_equal(ref.dense(reachability) < 0.8, is_joined)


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


def test_the_classifiers_predictions(page):
    heights = np.array([[0, 1, 2, 3], [1, 0, 2, 3], [2, 2, 0, 3], [3, 3, 3, 0]])
    of_top_two = page.classes.score(jax.lax.top_k(page.logits, 2)[1], np.array([[0], [2], [1]]))
    assert of_top_two.correct.any(axis=-1).tolist() == [True, True, False]
    agree(of_top_two.cost.mean(axis=-1), [1.5, 1, 2])
    agree(page.expected_costs, np.exp(page.logits) @ heights)
    assert page.safest.tolist() == [0, 2, 0]


def test_path_summed_weights(page):
    names = [name or () for name in page.classes.names]
    above = np.array([[name[: len(other)] == other for name in names[:4]] for other in names])
    agree(page.shared_logits, np.asarray(page.node_vectors)[:3] @ above)


def single_linkage(points):
    return squareform(cophenet(linkage(points, "single")))


def test_the_least_squares_fit(page, rng):
    tree, M = uj.Tree.from_parents(ref.make_parents("mixed", 9)), rng.normal(size=(9, 9))
    blocks = np.eye(tree.n_nodes)[ref.ancestor_table(tree.parents).ravel()]
    agree(page.fitted(tree, M).f, np.linalg.lstsq(blocks, M.ravel())[0])


def test_classical_scaling(page):
    J = np.eye(30) - 1 / 30
    values, vectors = np.linalg.eigh(J @ single_linkage(page.points) ** 2 @ J / -2)
    agree(page.coordinates @ page.coordinates.T, vectors[:, -2:] * values[-2:] @ vectors[:, -2:].T)
    agree((page.coordinates**2).sum(axis=0), values[:-3:-1])


def test_neighbours_and_new_points(page):
    D = single_linkage(page.points)
    agree(page.to_third, np.sort(D, axis=1)[:, 3])
    agree(page.from_new, single_linkage(np.append(page.points, [[2, 1]], axis=0))[30, :30])


def test_points_of_narrow_types(page):
    pixels, times = np.array([[0], [200], [210]], np.uint8), 1.8e9 + np.array([[0], [20], [21]])
    agree(page.from_new_point(uj.from_points(pixels), pixels, pixels[1] + 3), [200, 3, 7])
    agree(page.from_new_point(uj.from_points(times), times, times[2] + 4), [20, 4, 4])
    coordinates, _ = page.classical_scaling(uj.from_points(np.array([[0], [600]], "f2")), 1)
    agree(np.abs(coordinates), [[300], [300]])


def test_a_known_point_is_placed_where_it_is(page):
    centred = np.linalg.lstsq(page.coordinates, -(single_linkage(page.points) ** 2) / 2)[0]
    new = np.linalg.lstsq(page.coordinates, -(np.asarray(page.from_new) ** 2) / 2)[0]
    agree(centred[:, 7] - centred.mean(axis=1), page.coordinates[7])
    agree(page.placed, new - centred.mean(axis=1))


def test_great_circles(page):
    vectors = np.c_[page.points, np.cos(np.arange(30))]
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    angles = np.arccos(1 - pdist(vectors, "cosine"))
    agree(ref.dense(page.great_circle(vectors)), single_linkage(angles))


def test_diffusion(page):
    def heat_of(W):
        return expm(-0.3 * (np.diag(W.sum(axis=1)) - W))

    agree(ref.dense(page.heat), expected := heat_of(ref.dense(page.affinity)))
    np.testing.assert_allclose(expected[np.arange(30), page.spread_labels], expected[:, :2].max(1))
    for shape in "mixed", "star":
        W = ref.covariance(shape, 9)
        agree(ref.dense(page.of_laplacian(lambda x: jnp.exp(-0.3 * x), W)), heat_of(ref.dense(W)))


def test_transport_on_a_line(page):
    D, a, b = (
        uj.from_points([[0], [1], [3]]),
        jnp.array([0.8, 0.1, 0.1]),
        jnp.array([0.1, 0.1, 0.8]),
    )
    agree(page.wasserstein(D, a, b), 1.4)
    sinkhorn = jax.jit(page.sinkhorn)
    assert abs(sinkhorn(D, 0.001, a, b) - 1.4) < 0.005
    assert np.isnan(sinkhorn(D, 0.001, a, b, most_steps=50))


@pytest.mark.parametrize("epsilon", [1.0, 0.01])
def test_transport_with_ties_and_its_gradient(page, epsilon, rng):
    """On a grid nearly all heights tie. At the small epsilon, the kernel underflows in float32."""
    D = uj.from_points(np.c_[np.arange(12) % 3, np.arange(12) // 3 * 2 + np.arange(12) // 6])
    table, (a, b) = ref.ancestor_table(D.tree.parents), rng.dirichlet(np.ones(12), 2)
    margins = np.vstack([np.kron(np.eye(12), np.ones(12)), np.kron(np.ones(12), np.eye(12))])
    exact = linprog(ref.dense(D).ravel(), A_eq=margins, b_eq=np.append(a, b)).fun
    agree(page.wasserstein(D, a, b), exact)

    logs = -ref.dense(D) / epsilon
    ref.assert_close(page.log_product(D, epsilon, np.log(a)), logsumexp(logs + np.log(a), axis=1))
    for _ in range(3000):
        logs += (np.log(a) - np.logaddexp.reduce(logs, axis=1))[:, None]
        logs += np.log(b) - np.logaddexp.reduce(logs, axis=0)
    plan, tol = np.exp(logs), 1e-10 if page.x64 else 1e-4
    run = jax.jit(jax.value_and_grad(lambda f: page.sinkhorn(D.with_f(f), epsilon, a, b, tol)))
    cost, slopes = run(D.f)
    agree(cost, np.sum(plan * (ref.dense(D) + epsilon * logs)))
    np.testing.assert_allclose(slopes, np.bincount(table.ravel(), plan.ravel()), atol=2 * tol)


def test_a_revised_taxonomy(page):
    old, new = page.classes, page.revised
    stored = [*old.index([["animal", "pet"], ["animal", "fish", "cod"]]), -100, -1]
    *labels, padding, minus_one = page.carried(stored, old, new)
    assert [new.names[label] for label in labels] == [("animal", "pet"), ("animal", "pet", "cod")]
    assert (padding, minus_one) == (-100, -1) and page.from_zero == [("plant", "tree", "elm")]
    with pytest.raises(KeyError, match="fish"):
        page.carried(old.index([["animal", "fish"]]), old, new)
    old_names = [name and name[-1] for name in old.names]
    for label, name in enumerate(name and name[-1] for name in new.names):
        expected = page.node_vectors[:, old_names.index(name)] if name != "elm" else np.zeros(5)
        agree(page.by_node[:, label], expected)
