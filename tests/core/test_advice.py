"""Input that is valid but probably not what was meant gets a warning, and errors give a remedy."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import ultrajax as uj


@pytest.mark.parametrize(
    "rows",
    [
        [["Food", "Fruit", "apple"], [None, None, "pear"]],
        [["Food", "Fruit", "apple"], ["", "Nut", "pecan"]],
        [["Food", None, None], [None, "Fruit", None], [None, None, "pear"]],
    ],
)
def test_blanks_that_mean_as_above(rows):
    with pytest.warns(UserWarning, match=r"row 1 of paths.*no first label.*fill down"):
        uj.Hierarchy.from_paths(rows, lengths=1)


def test_a_first_column_that_is_all_blank_is_no_sign_of_merged_cells():
    assert uj.Hierarchy.from_paths([[None, "a", "b"], [None, "a", "c"]]).tree.n_leaves == 2


def test_a_neighbour_graph_without_distances(rng):
    from sklearn.neighbors import kneighbors_graph

    with pytest.warns(UserWarning, match='every weight of the graph is 1.*mode="distance"'):
        uj.from_graph(kneighbors_graph(rng.random((20, 2)), 10))
    assert uj.from_graph(([[0, 1], [1, 2]], [1, 1]))[0, 2] == 1
    assert uj.from_graph(sparse.coo_array(([1, 2], ([0, 1], [1, 2])), shape=(3, 3)))[0, 2] == 2


def test_every_row_that_is_its_own_parent_is_named():
    children, parents = ["Food", "Toys", "Pear", "fig"], ["Food", "Toys", "Pear", "Pear"]
    with pytest.warns(UserWarning, match="'Food', 'Toys', 'Pear' are each their own parent.*typo"):
        uj.Hierarchy.from_edges([*children, "ball", "nut"], [*parents, "Toys", "Food"])
    with pytest.raises(ValueError, match="'Toys', 'Pear' are each their own parent.*typo"):
        uj.Hierarchy.from_edges([*children, "ball", "nut"], [None, *parents[1:], "Toys", "Food"])


def test_remedies():
    A = uj.from_dense([[2, 1], [1, 2]])
    with pytest.raises(TypeError, match=r"A @ \(B @ x\)"):
        A @ A
    with pytest.raises(ValueError, match="compute_full_tree=True"):
        uj.from_linkage([[0, 7, 1.0], [1, 2, 2.0]])
    with pytest.raises(TypeError, match="a list of dicts"):
        uj.Hierarchy.from_paths([{"genus": "Felis", "species": "catus"}])


def test_a_matrix_of_similarities_as_points(rng):
    X = rng.normal(size=(5, 9))
    for S in np.corrcoef(X), X @ X.T, np.exp(np.corrcoef(X) - 1).astype("f"):
        with pytest.warns(UserWarning, match='like similarities.*negative with metric="precomp'):
            uj.from_points(S)
        assert uj.from_points(-S, metric="precomputed").shape == uj.from_points(X[:, :5]).shape


def test_a_linkage_whose_heights_all_fall():
    graph = [[0, 1], [1, 2], [2, 3]], [5, 5, 2]
    with pytest.warns(UserWarning, match='all fall.*kind="widest"'):
        uj.to_linkage(uj.from_graph(graph, kind="widest"))
    assert uj.to_linkage(uj.from_graph(graph))[:, 2].tolist() == [2, 5, 5]


@pytest.mark.parametrize(("half", "short"), [(jnp.bfloat16, 0.003), (jnp.float16, 0.0003)])
def test_branches_that_half_precision_loses(half, short):
    tree = uj.Tree.from_parents([2, 2, -1])
    with pytest.warns(UserWarning, match=f"rows 0 and 1.*{np.dtype(half)}.*100%.*cast to float32"):
        uj.from_branch_lengths(tree, np.array([short, short, 1], half))
    assert uj.from_branch_lengths(tree, np.array([0.5, 0.25, 1], half)).f.tolist() == [1.5, 1.25, 1]


def test_frames_of_mixed_and_nullable_columns():
    import pandas as pd

    frame = pd.get_dummies(pd.DataFrame({"size": [0.5, 2, 7], "kind": ["a", "b", "a"]}))
    numbers = np.array([[0.5, 1, 0], [2, 0, 1], [7, 1, 0]])
    A = uj.from_fiedler([1, 2], 5)
    for given in frame, frame.convert_dtypes():
        np.testing.assert_array_equal(uj.from_points(given).f, uj.from_points(numbers).f)
        np.testing.assert_array_equal(A @ given, A @ numbers)
    assert A[pd.DataFrame([[0, 2]], dtype="Int64"), 1].tolist() == [[1, 2]]
    with pytest.raises(ValueError, match=r"points\[1, 0\] is nan"):
        uj.from_points(pd.DataFrame({"a": [1, None], "b": [1, 2]}, dtype="Int64"))
    with pytest.raises(TypeError, match="array of numbers"):
        uj.from_points(pd.DataFrame({"size": [0.5, 2], "kind": ["1", "2"]}))
