"""Distances in and out, and the builders' warnings."""

import numpy as np
import pandas as pd
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from reference import N_NODES, N
from scipy import sparse
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

import ultrajax as uj

heights = st.lists(st.integers(0, 5), min_size=N_NODES - N, max_size=N_NODES - N)


@pytest.mark.filterwarnings("ignore:the heights of A all fall")
@given(ref.any_parents(), heights)
def test_any_distances_come_back_as_a_linkage_and_as_newick(parents, inner):
    A = uj.Ultrametric(uj.Tree.from_parents(parents), [0] * N + inner)
    Z = uj.to_linkage(A)
    assert hierarchy.is_valid_linkage(Z)
    assert Z[:, 3].tolist() == [len(c.pre_order()) for c in hierarchy.to_tree(Z, rd=True)[1][N:]]
    np.testing.assert_array_equal(squareform(hierarchy.cophenet(Z)), ref.dense(A))
    V = ref.dense(uj.from_newick(uj.to_newick(A, kind="distances"), order=range(N))[0])
    np.testing.assert_array_equal(np.diag(V)[:, None] + np.diag(V) - 2 * V, ref.dense(A))


def test_a_linkage_comes_back_as_it_was(x64, rng):
    Z = hierarchy.linkage(rng.integers(5, size=(40, 2)), "complete")
    np.testing.assert_array_equal(uj.to_linkage(uj.from_linkage(Z[:, :3])), Z)
    rebuilt = uj.to_linkage(uj.from_distances(hierarchy.cophenet(Z)).prune())
    assert hierarchy.is_monotonic(rebuilt)
    assert hierarchy.is_isomorphic(*(hierarchy.fcluster(z, 2, "distance") for z in (Z, rebuilt)))
    assert len(hierarchy.dendrogram(rebuilt, no_plot=True)["leaves"]) == 40


def test_what_is_no_dendrogram():
    for write in uj.to_linkage, lambda A: uj.to_newick(A, kind="distances"):
        with pytest.raises(ValueError, match=r"zero diagonal, but A\[0, 0\] is 3"):
            write(uj.from_dense([[3, 1], [1, 3]]))
    with pytest.raises(ValueError, match="negative"):
        uj.to_linkage(uj.from_distances([-1]))
    with pytest.warns(UserWarning, match='kind="distances"'):
        assert uj.to_newick(uj.from_distances([2])) == "((0:-2.0,1:-2.0):2.0);"


@pytest.mark.parametrize(
    "A, kinds",
    [
        (uj.from_newick("((a:1,b:9):1,c:3);")[0], ["similarities"]),
        (uj.from_newick("((a:2,b:2):1,c:3);")[0], ["similarities", "tree"]),
        (uj.from_linkage([[0, 1, 1], [2, 3, 2]]), ["distances"]),
        (uj.from_linkage([[0, 1, 1], [2, 3, 2]]).add_diagonal(1), []),
        (uj.from_linkage([[0, 1, -1], [2, 3, 2]]), []),
        (uj.from_linkage([[0, 1, 2], [2, 3, 1]]), ["similarities"]),
    ],
)
def test_the_three_senses_of_ultrametric(A, kinds):
    for M in A, ref.dense(A):
        found = [k for k in ("similarities", "distances", "tree") if uj.is_ultrametric(M, kind=k)]
        assert found == kinds


def test_infinite_distances_are_exact():
    expected = [[0, 1, np.inf], [1, 0, np.inf], [np.inf, np.inf, 0]]
    graph = uj.from_graph(([[0, 1]], [1]), fill=np.inf, n=3)
    for A in graph, uj.from_linkage([[0, 1, 1], [2, 3, np.inf]]):
        assert A.to_dense().tolist() == expected and A[0, 2] == np.inf
        ref.assert_close(A.with_f(np.exp(-A.f)) @ np.ones(3), np.exp(-np.array(expected)).sum(1))
        assert uj.is_ultrametric(A, kind="distances") and uj.to_linkage(A)[1, 2] == np.inf


def test_a_multi_index_gives_the_groups():
    index = pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1), ("a", 1)])
    assert ref.dense(uj.from_groups(index, [4, 2, 1]))[0].tolist() == [7, 4, 0, 6]


CLOSE = "((a:1e-6,b:1e-6):1,(c:.5,d:.5):.5);"
ROUNDING = [
    (lambda: uj.from_newick(CLOSE), "rows 0 and 1.*jax_enable_x64"),
    (lambda: uj.from_newick("(((a:0):1e-6,b:0):1,c:1);"), "rows 0 and 1"),
    (lambda: uj.from_dense([[1 + 1e-9, 1], [1, 1 + 1e-9]]), "100%"),
    (lambda: uj.from_groups([0, 0, 1], [1e8, 1]), "rows 0 and 1"),
]


@pytest.mark.parametrize("build, message", ROUNDING)
def test_float32_warns_where_float64_need_not(build, message, dtype):
    if dtype == np.float64:
        assert np.isfinite(np.asarray((A[0] if isinstance(A := build(), tuple) else A).f)).all()
        return
    with pytest.warns(UserWarning, match=message) as caught:
        build()
    assert [warning.filename for warning in caught] == [__file__]


def test_probable_mistakes_warn_and_their_neighbours_do_not():
    with pytest.warns(UserWarning, match="between 0 and 1 is stored with two weights"):
        assert uj.from_graph(sparse.csr_array([[0, 1], [5, 0]])).f[2] == 1
    uj.from_graph(sparse.csr_array([[0, 1], [1 + 1e-9, 0]]))
    with pytest.warns(UserWarning, match="level 1 of groups splits nothing.*outermost"):
        uj.from_groups([["x", "north"], ["y", "north"], ["z", "south"]], [1, 1, 1])
    uj.from_groups([["x", "p"], ["y", "q"], ["y", "q"]], [1, 1, 1])
    uj.from_newick("((a:1e-6,b:1):1,(c:0,d:0):.5);")


def test_the_hint_for_a_dense_graph_tells_distances_from_adjacency():
    with pytest.raises(TypeError, match=r"adjacency.*csr_array\(W\).*distances.*precomputed"):
        uj.from_graph(np.ones((3, 3)))


def test_a_huge_fill_costs_the_written_tips_no_digits():
    D = uj.from_graph(([[0, 1], [2, 3]], [1.0, 2.0]), fill=1e30)
    H = uj.Hierarchy.from_newick(uj.to_newick(D, kind="distances"))
    assert H.lengths[H.index([0, 1, 2, 3])].tolist() == [0.5, 0.5, 1, 1]


def test_a_linkage_that_counts_from_one():
    with pytest.raises(ValueError, match="from 1, as MATLAB does"):
        uj.from_linkage([[1, 2, 0.5], [3, 4, 2.0]])
