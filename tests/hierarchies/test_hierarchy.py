import copy
import io
import pickle

import numpy as np
import pandas as pd
import pytest
import reference as ref
from reference import SHAPES, assert_close

import ultrajax as uj
from ultrajax import Hierarchy

CLADE = "(((a:1,b:1)ab:1,c:2):8,o:10);"


def edges_of(H):
    """By name, so that the numbering does not matter."""
    parents = np.asarray(H.tree.parents)
    return {
        name: (H.names[parent] if parent >= 0 else None, length)
        for name, parent, length in zip(H.names, parents, H.lengths)
    }


def shuffled(shape, rng):
    """A hierarchy from edges in random order, with names "n0" and so on, and its truth."""
    parents = ref.make_parents(shape)
    lengths = np.r_[rng.integers(0, 9, len(parents) - 1) / 4, 0]
    rows = rng.permutation(len(parents) - 1)
    H = Hierarchy.from_edges(
        [f"n{u}" for u in rows], [f"n{u}" for u in parents[rows]], lengths[rows]
    )
    return H, parents, lengths, ref.path_sums(parents, np.eye(len(parents)))


@pytest.mark.parametrize("shape", SHAPES)
def test_operators_on_any_nodes(shape, rng):
    H, parents, lengths, ancestry = shuffled(shape, rng)
    C, nodes = (ancestry * lengths) @ ancestry.T, rng.integers(len(parents), size=30)
    heights = np.max(ancestry[: ref.N] * (np.diag(C)[: ref.N, None] - np.diag(C)), axis=0)
    meeting = np.argmax(ancestry[:, None] * ancestry[None], axis=2)
    leaves = [int(name[1:]) for name in H.names[: ref.N]]
    for rows, names in (
        (leaves, None),
        (nodes, [f"n{u}" for u in nodes]),
        (nodes[:1], [f"n{nodes[0]}"]),
    ):
        np.testing.assert_array_equal(ref.dense(H.covariance(names)), C[np.ix_(rows, rows)])
        np.testing.assert_array_equal(
            ref.dense(H.heights(names)), heights[meeting[np.ix_(rows, rows)]]
        )
    assert H.covariance().tree is H.tree is H.heights().tree
    assert [H.names[u] for u in H.index(["n30", "n2", "n30"])] == ["n30", "n2", "n30"]


@pytest.mark.parametrize("shape", SHAPES)
def test_keep_is_rooted_where_the_leaves_meet(shape, rng):
    H, _, lengths, ancestry = shuffled(shape, rng)
    for size in 1, 2, 7, ref.N:
        leaves = rng.permutation(ref.N)[:size]
        kept, below = H.keep([f"n{u}" for u in leaves]), ancestry[leaves]
        C = (below * lengths) @ below.T
        assert kept.names[:size] == [f"n{u}" for u in leaves]
        np.testing.assert_array_equal(ref.dense(kept.covariance()), C - C.min())
        # One node for each distinct set of leaves: none has one child, and no polytomy is split.
        assert len(kept.names) == len({tuple(column) for column in below.T if column.any()})


def test_keep_against_order_and_with_a_short_branch():
    H = Hierarchy.from_newick(CLADE)
    assert H.names == ["a", "b", "c", "o", None, None, "ab"]
    assert H.keep(["a", "b", "c"]).covariance()[0, 2] == 0
    assert uj.from_newick(CLADE, order=["a", "b", "c"])[0][0, 2] == 8
    deep = Hierarchy.from_newick("(((a:1e-20,x:1):2e-20,b:1e-20):1,c:1);")
    np.testing.assert_allclose(deep.keep(["a", "b", "c"]).lengths, [3e-20, 1e-20, 1, 0, 1])


@pytest.mark.parametrize(
    "column", [list, np.array, pd.Series, lambda x: pd.Series(x).astype("category")]
)
def test_every_kind_of_column_gives_one_numbering(column):
    H = Hierarchy.from_edges(column(["z", "m", "a", "m"]), column(["m", "r", "r", "r"]))
    assert H.names == ["z", "a", "m", "r"] and {type(name) for name in H.names} == {str}
    assert H.lengths.tolist() == [1, 1, 1, 0] and H.index(column(["a", "r"])).tolist() == [1, 3]
    H = Hierarchy.from_edges(
        column([30, 10, 20, 40]),
        column([10, np.nan, 10, 7]),
        column([1, np.nan, 2, 3]),
        top_length=0,
    )
    assert repr(H.names) == "[30, 20, 40, 10, 7, None]"
    assert edges_of(H) == {
        30: (10, 1),
        20: (10, 2),
        40: (7, 3),
        10: (None, 0),
        7: (None, 0),
        None: (None, 0),
    }


@pytest.mark.parametrize("missing", [None, np.nan, pd.NA, ""])
def test_a_missing_parent_marks_a_root(missing):
    H = Hierarchy.from_edges(["r", "a", "b"], [missing, "r", "r"], [missing, 1, 2])
    assert edges_of(H) == {"a": ("r", 1), "b": ("r", 2), "r": (None, 0)}
    assert Hierarchy.from_edges(["r"], [missing]).covariance().shape == (1, 1)


def test_from_parents_in_any_numbering():
    H = Hierarchy.from_parents([0, 0, 1, 1, -7], [9, 1, 2, 3, 9], top_length=0)
    assert edges_of(H) == {
        2: (1, 2),
        3: (1, 3),
        1: (0, 1),
        0: (None, 0),
        4: (None, 0),
        None: (None, 0),
    }
    assert Hierarchy.from_parents(np.array([1, 1], np.uint8)).lengths.tolist() == [1, 0]


def test_from_paths():
    rows = [["s", 2, "x"], ["s", None, "x"], ["t", 1, None], ["s", 2, None], ["s", 2, "x"]]
    for paths in (
        rows,
        np.array(rows, object),
        pd.DataFrame(rows),
        pd.MultiIndex.from_tuples(map(tuple, rows)),
    ):
        with pytest.warns(UserWarning, match="skips a rank"):
            H = Hierarchy.from_paths(paths)
        expected = [("s", 2, "x"), ("s", "x"), ("t", 1), ("s",), ("s", 2), ("t",), None]
        assert repr(H.names) == repr(expected) and H.index(paths).tolist() == [0, 1, 2, 4, 0]
        assert H.lengths.tolist() == [1, 1, 1, 1, 1, 1, 0]
    assert H.keep([("t", 1), ("s", "x")]).index([["s", None, "x"]]).tolist() == [1]


def test_a_very_deep_chain():
    n = 200_000
    H = Hierarchy.from_edges(np.arange(1, n), np.arange(n - 1))
    assert H.covariance([n - 1, 5])[0, 1] == 5 and H.heights([0])[0, 0] == n - 1
    assert len(repr(H).splitlines()) == 14


def test_errors_name_the_culprit():
    H, edges = (
        Hierarchy.from_newick("((Homo_sapiens:1,b:1)95:1,(c:1,7:1)95:1)top;"),
        Hierarchy.from_edges,
    )
    assert H.index([7, 7.0, "top"]).tolist() == [3, 3, 4]
    for call, message in [
        (
            lambda: edges(["dog", "dog"], ["pet", "wolf"]),
            "'dog' has two parents.*'pet'.*'wolf'.*keep one.*loses.*ancestors.*counts twice",
        ),
        (lambda: edges(["x", "a", "b"], ["a", "b", "a"]), "cycle: 'a' -> 'b' -> 'a'"),
        (lambda: edges(["x", "a"], ["r", "a"]), "cycle: 'a' -> 'a'.*missing parent"),
        (lambda: Hierarchy.from_parents([-1, 2, 1]), "cycle: 1 -> 2 -> 1"),
        (lambda: Hierarchy.from_parents([-1, 5]), r"parents\[1\] is 5"),
        (lambda: edges(["a", "b"], ["r", "r"], [1, np.inf]), "above 'b' has the length inf"),
        (lambda: edges(["a", "b"], ["r", "r"], [None, 1]), "above 'a' has the length nan"),
        (lambda: edges(["a", "a"], ["r", "r"], [1, 2]), "above 'a' has two lengths"),
        (lambda: edges(["a", None], ["r", "r"]), "row 1 has no child"),
        (lambda: edges(["a"], ["r", "r"]), "got 1 and 2"),
        (lambda: edges([["a"]], ["r"]), "hashable"),
        (lambda: edges([2**60, 3], pd.Series([None, 2**60])), "Int64"),
        (lambda: Hierarchy.from_paths(["a;b"]), "split.*sep"),
        (lambda: Hierarchy.from_paths([["a"], [None]]), "row 1 of paths"),
        (lambda: H.index(["b", "Homo sapeins"]), "1 of the 2.*did you mean 'Homo_sapiens'"),
        (lambda: H.index([None]), "not in the hierarchy"),
        (lambda: H.index(["95"]), "'95' is ambiguous"),
        (lambda: H.index("b"), "must be a sequence"),
        (lambda: H.keep(["b", "top"]), "'top', an inner node"),
        (lambda: H.keep(["b", "b"]), "'b' appears 2 times"),
        (lambda: H.keep([]), "empty"),
        (lambda: Hierarchy(), "from_edges"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()


def test_it_is_immutable_pickles_and_shows_itself():
    H = Hierarchy.from_newick(CLADE)
    for change in lambda: H.names.sort(), lambda: H.lengths.fill(0), lambda: setattr(H, "tree", 0):
        with pytest.raises((TypeError, ValueError, AttributeError)):
            change()
    for other in pickle.loads(pickle.dumps(H)), copy.deepcopy(H):
        assert other.names == H.names and repr(other) == repr(H)
        assert_close(other.covariance().f, H.covariance().f)
    assert repr(H).splitlines()[2:5] == ["├─ ·: 8", "│  ├─ ab: 1", "│  │  ├─ a: 1"]


def test_the_trees_of_one_file_share_a_numbering():
    text = "((a_b:1,c:2):1,d:3);\n((d:4,c:5):1,'a b':6);\n(x:1,c:1);"
    first, second, other = Hierarchy.read_all(io.StringIO(text))
    assert first.names == second.names and second.lengths[:3].tolist() == [6, 5, 4]
    assert other.names == Hierarchy.read(io.StringIO(text), index=2).names == ["x", "c", None]
