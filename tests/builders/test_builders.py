import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.cluster.hierarchy import cophenet, is_monotonic, linkage
from scipy.spatial.distance import squareform

import ultrajax as uj


@pytest.mark.parametrize(
    "method", ["single", "complete", "average", "weighted", "centroid", "median", "ward"]
)
def test_linkage_equals_cophenet(method, x64, rng):
    Z = linkage(rng.normal(size=(60, 5)), method)
    assert is_monotonic(Z) == (method not in ("centroid", "median"))
    A = uj.from_linkage(Z)
    np.testing.assert_array_equal(ref.dense(A), squareform(cophenet(Z)))
    np.testing.assert_array_equal(A.f[60:], Z[:, 2])


@pytest.mark.parametrize(
    "Z, message",
    [
        (np.ones((2, 2)), r"\(n - 1, 4\)"),
        ([[0, 3, 1, 2], [1, 2, 2, 3]], r"Z\[0\] merges cluster 3"),
        ([[0, 0.5, 1, 2]], "integers"),
        ([[0, 1, 1, 2], [1, 3, 2, 3]], "cluster 1 twice, in rows 0 and 1"),
        ([[0, 1, np.nan, 2]], r"Z\[0, 2\] is nan"),
    ],
)
def test_bad_linkages(Z, message):
    with pytest.raises(ValueError, match=message):
        uj.from_linkage(Z)


def floyd_warshall_minimax(n, edges, weights):
    best = np.full((n, n), np.inf)
    for (i, j), weight in zip(edges, weights):
        best[i, j] = best[j, i] = min(best[i, j], weight)
    for k in range(n):
        best = np.minimum(best, np.maximum(best[:, [k]], best[[k]]))
    np.fill_diagonal(best, 0)
    return best


@pytest.mark.filterwarnings("ignore:.*stored with two weights")
@pytest.mark.filterwarnings("ignore:every weight of the graph is 1")
@given(
    st.lists(st.tuples(st.integers(0, 7), st.integers(0, 7), st.integers(-2, 2)), max_size=25),
    st.sampled_from(["minimax", "widest"]),
)
def test_graphs_with_zeros_negatives_repeats_loops_and_components(triples, kind):
    table = np.array(triples, int).reshape(-1, 3)
    edges, weights, sign = table[:, :2], table[:, 2], 1 if kind == "minimax" else -1
    expected = sign * floyd_warshall_minimax(8, edges, sign * weights)
    expected[np.isinf(expected)] = 0.5
    for graph in (edges, weights), sparse.coo_array((weights, tuple(edges.T)), shape=(8, 8)):
        A, sources = uj.from_graph(graph, kind=kind, fill=0.5, return_edges=True, n=8)
        np.testing.assert_array_equal(ref.dense(A), expected)
        np.testing.assert_array_equal(np.asarray(A.f)[8:], np.r_[weights, 0.5][sources])


@pytest.mark.parametrize("kind", ["minimax", "widest"])
@pytest.mark.parametrize("weight_type", [bool, np.uint8, np.int64, np.uint64, np.float16, float])
def test_ties_go_as_in_kruskals_algorithm(kind, weight_type, rng):
    edges, weights = rng.integers(200, size=(600, 2)), rng.integers(4, size=600).astype(weight_type)
    component, taken = np.arange(200), []
    for k in np.argsort(weights, kind="stable")[:: 1 if kind == "minimax" else -1]:
        one, other = component[edges[k]]
        if one != other:
            component[component == one] = other
            taken.append(k)
    _, sources = uj.from_graph((edges, weights), kind=kind, fill=9, return_edges=True, n=200)
    assert sources.tolist() == taken + [-1] * (199 - len(taken))


def test_neighbour_graph_with_duplicate_points_is_single_linkage(x64, rng):
    from sklearn.neighbors import kneighbors_graph

    points = np.repeat(rng.normal(size=(20, 2)), 2, axis=0)
    graph = kneighbors_graph(points, 15, mode="distance")
    expected = squareform(cophenet(linkage(points, "single")))
    for given_graph in graph, graph.tocsc(), graph.tolil(), graph.todok():
        np.testing.assert_allclose(ref.dense(uj.from_graph(given_graph)), expected, atol=1e-12)


def test_gradient_reaches_the_bottleneck_edge():
    weights = jnp.array([1.0, 2.0, 9.0])
    A, sources = uj.from_graph(([[0.0, 1], [1, 2], [0, 2]], weights), return_edges=True)
    gradient = jax.grad(lambda w: A.with_f(A.f.at[3:].set(w[sources]))[0, 2])(weights)
    assert gradient.tolist() == [0, 1, 0]


@pytest.mark.parametrize(
    "graph, options, message",
    [
        (([[0, 1], [3, 4]], [1, 1]), {}, "3 connected components.*fill="),
        (([[0, 1]], [1]), {"fill": np.nan}, "fill is nan"),
        (([[0, 1]], [1]), {"kind": "longest"}, "kind"),
        (([[0, 1]], [np.nan]), {}, r"weights\[0\] is nan"),
        (([[0, -1]], [1]), {}, r"edges\[0\] = \[0, -1\] is out of range"),
        (([[0, 1.5]], [1]), {}, "integer"),
        (([[0, 1]], [1, 2]), {}, "shapes"),
        (([], []), {}, "n="),
        (np.ones((2, 2)), {}, "sparse matrix or"),
        (sparse.csr_array((2, 3)), {}, "square"),
        (sparse.bsr_array(np.ones((2, 2))), {}, "padding"),
    ],
)
def test_bad_graphs(graph, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        uj.from_graph(graph, **options)


def nested_covariance(codes, variances):
    same = np.cumprod(codes[:, None] == codes[None], axis=2)
    return same @ variances[:-1] + variances[-1] * np.eye(len(codes))


def test_groups_of_every_kind(rng):
    codes, variances = rng.integers(3, size=(50, 3)), np.array([8.0, 4, 2, 1])
    frame = pd.DataFrame({"a": pd.Categorical(codes[:, 0]), "b": codes[:, 1] / 2})
    frame["c"] = 2**60 + codes[:, 2]
    names = np.array(["x", "y", "z"])[codes]
    for groups in codes, jnp.asarray(codes), names, names.tolist(), pd.DataFrame(names), frame:
        A = uj.from_groups(groups, variances)
        np.testing.assert_array_equal(ref.dense(A), nested_covariance(codes, variances))
    one_level = uj.from_groups(frame["a"], variances[2:])
    np.testing.assert_array_equal(
        ref.dense(one_level), nested_covariance(codes[:, :1], variances[2:])
    )


def test_variances_may_be_traced(rng):
    codes = rng.integers(3, size=(20, 2))
    gradient = jax.jit(jax.grad(lambda v: uj.from_groups(codes, list(v)).to_dense().sum()))
    assert gradient(jnp.ones(3)).tolist() == [nested_covariance(codes, e).sum() for e in np.eye(3)]


@pytest.mark.parametrize(
    "groups",
    [
        *([["a", "x"], ["a", hole]] for hole in (None, np.nan, pd.NA, pd.NaT, "", " ")),
        np.array([[1, 1], [1, np.nan]]),
        np.ma.masked_equal([[1, 1], [1, 0]], 0),
        pd.DataFrame({"a": [1, 1], "b": pd.array([1, None], "Int64")}),
        pd.DataFrame({"a": [1, 1], "b": pd.Categorical(["x", None])}),
    ],
)
def test_a_missing_group_names_its_row(groups):
    with pytest.raises(ValueError, match="missing value in row 1, column 1"):
        uj.from_groups(groups, [1, 1, 1])


def test_bad_groups():
    for groups, variances, message in [
        ([[1, 2]], [1, 1], r"shape \(3,\)"),
        ([[1, 2], [1]], [1, 1, 1], "one label for each level"),
        ([], [1, 1], "no rows"),
        ([1], [1, np.nan], "finite"),
    ]:
        with pytest.raises(ValueError, match=message):
            uj.from_groups(groups, variances)
