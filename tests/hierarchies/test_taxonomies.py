"""Tables with several roots, unmatched parents, texts and skipped ranks."""

import pickle

import numpy as np
import pandas as pd
import pytest
import reference as ref

from ultrajax import Hierarchy

FINE_AND_COARSE = [["a", "x"], ["a", "y"], ["b", "z"]]


def first_row(H):
    return ref.dense(H.heights())[0].tolist()


def test_the_top_level_counts():
    edges = ["x", "y", "z"], ["a", "a", "b"]
    for build, arguments, keyword in [
        (Hierarchy.from_paths, [FINE_AND_COARSE], "lengths"),
        (Hierarchy.from_edges, edges, "top_length"),
        (Hierarchy.from_parents, [[3, 3, 4, -1, -1]], "top_length"),
    ]:
        assert first_row(build(*arguments)) == [0, 1, 2]
        assert first_row(build(*arguments, **{keyword: 1})) == [0, 1, 2]
    with pytest.warns(UserWarning, match="there are 2 roots.*no length.*top_length") as caught:
        assert first_row(Hierarchy.from_edges(*edges, lengths=[1, 1, 1])) == [0, 1, 1]
    assert caught[0].filename == __file__
    assert first_row(Hierarchy.from_edges(*edges, top_length=0)) == [0, 1, 1]
    assert first_row(Hierarchy.from_paths(FINE_AND_COARSE, lengths=[5, 2])) == [0, 2, 7]
    assert Hierarchy.from_edges(["x"], ["a"], top_length=3).names == ["x", "a"]


def test_lengths_by_level():
    rows = [["a", "b", "c"], ["a", None, "d"], [None, "e"]]
    with pytest.warns(UserWarning, match="no first label"):
        H = Hierarchy.from_paths(rows, lengths=[1e20, 2, 4])
    assert dict(zip(H.names, H.lengths)) == {
        ("a", "b", "c"): 4, ("a", "d"): 6, ("e",): 1e20, ("a",): 1e20, ("a", "b"): 2, None: 0
    }  # fmt: skip
    assert Hierarchy.from_paths([["a", "b"]], lengths=2).covariance()[0, 0] == 4


@pytest.mark.parametrize(
    ("children", "parents", "message"),
    [
        ([4010, 4011, 401], ["401", "401", "401-405"], "'401' matches 401 but for its type"),
        ([1, 2, 3, 11, 12], [None, 1, 1, 10, 10], "2 roots: 1, 10. 10 has no row"),
        (["a", "Pet"], ["pet ", "life"], "'pet ' matches 'Pet'"),
        (["a", "b", "r"], ["r", "\\N", None], "looks like a missing value"),
    ],
)
def test_unmatched_parents_are_named(children, parents, message):
    with pytest.warns(UserWarning, match=message):
        Hierarchy.from_edges(children, parents)
    if "roots" not in message:
        with pytest.warns(UserWarning, match=message):
            Hierarchy.from_edges(children, parents, top_length=1)


def test_a_root_may_be_its_own_parent():
    H = Hierarchy.from_edges([1, 2, 3], [1, 1, 1], [9, 2, 3])
    assert H.names == [2, 3, 1] and H.lengths.tolist() == [2, 3, 0]
    assert Hierarchy.from_edges([1, 2, 3], [1, 2, 1], top_length=1).names == [2, 3, 1, None]
    with pytest.warns(UserWarning, match="2 roots: 'a', 'b'"):
        Hierarchy.from_edges(["a", "b", "c"], ["a", "b", "a"])
    with pytest.warns(UserWarning, match="own parent.*fine and coarse"):
        Hierarchy.from_edges([0, 1, 2, 3], [0, 0, 1, 1])


@pytest.mark.parametrize("coarse", [[1, 0, 0, 1], [0, 0, 1, 2, 6], [4, 1, 14, 8, 0], [0, 0, 2, 2]])
def test_overlapping_integer_labels_are_suggested(coarse):
    with pytest.raises(ValueError, match="cycle.*fine and coarse"):
        Hierarchy.from_edges(range(len(coarse)), coarse)


def test_lineages_as_text():
    rows = ["k__B; p__F; g__", "k__B; p__F; g__Strep;", " k__B;p__A"]
    H = Hierarchy.from_paths(rows, sep=";", lengths=[1, 2, 4])
    assert H.names[:2] == [("k__B", "p__F", "g__Strep"), ("k__B", "p__A")]
    for other in H, pickle.loads(pickle.dumps(H)):
        assert [other.names[u][-1] for u in other.index(rows)] == ["p__F", "g__Strep", "p__A"]
    assert H.keep(rows[1:]).index([rows[2], ["k__B", "p__A"]]).tolist() == [1, 1]
    assert H.covariance(pd.Series(rows))[0, 1] == 3
    for lengths in [1, 2], [1, 2, 4]:
        assert Hierarchy.from_paths(["a;b;"], sep=";", lengths=lengths).lengths.tolist() == [
            2,
            1,
            0,
        ]
    with pytest.raises(ValueError, match="row 1 of paths has no label"):
        Hierarchy.from_paths(["a;b", np.nan], sep=";")


def test_twins_and_split_taxa_warn():
    for rows, message in [
        ([["B", "Strep"], ["B", " strep"]], "differ only by spaces, case"),
        ([["B", "Bac", "Strep", "s1"], ["B", None, "Strep", "s2"]], "'Strep' is two separate"),
        ([["B", None, "x", "Strep"], ["B", "Bac", "x", "Strep"]], "'x' is two separate"),
    ]:
        with pytest.warns(UserWarning, match=message):
            Hierarchy.from_paths(rows)
    assert len(Hierarchy.from_paths([["r", "a", 1], ["r", "b", 1], ["r", None, 2]]).names) == 6


def test_bad_keywords():
    for call, message in [
        (lambda: Hierarchy.from_paths(FINE_AND_COARSE, lengths=[1, 2, 3]), r"shape \(2,\)"),
        (lambda: Hierarchy.from_paths(FINE_AND_COARSE, lengths=np.nan), "finite"),
        (lambda: Hierarchy.from_paths([["a", "b"], ["a", None, "b"]], lengths=1), "two lengths"),
        (lambda: Hierarchy.from_paths(["a"], sep=""), "sep must be"),
        (lambda: Hierarchy.from_edges([1], [2], top_length=[1, 2]), "scalar"),
        (lambda: Hierarchy.from_edges(["a", "a"], ["a", "r"]), "two parents, 'a' and 'r'"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()


def test_costs_for_classes_on_inner_nodes():
    D = Hierarchy.from_edges(["cat", "dog"], ["pet", "pet"]).heights(["cat", "pet"])
    assert ref.dense(D).tolist() == [[0, 1], [1, 1]]
    assert ref.dense(D.add_diagonal(-D.diagonal())).tolist() == [[0, 1], [1, 0]]


def test_the_documented_loaders(data):
    loaders = ref.documented("hierarchies.md")
    H = loaders["read_inat"](data / "inat18.csv")
    assert (H.tree.n_leaves, H.tree.n_nodes) == (8142, 8142 + 5894)
    H, classes = loaders["read_yolo"](data / "yolo9000.tree")
    assert (H.tree.n_leaves, H.tree.n_nodes, len(classes)) == (7573, 9419, 9418)
    assert H.heights(classes[:2])[0, 1] == H.heights().f.max()
