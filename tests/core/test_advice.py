"""Input that is valid but probably not what was meant gets a warning, and errors give a remedy."""

import jax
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


@pytest.mark.parametrize("sweep", ["subtree_max", "subtree_min", "path_max", "path_min"])
@pytest.mark.parametrize("convert", [list, np.array, jnp.array])
def test_an_extreme_of_integers_that_are_too_long(sweep, convert):
    run = getattr(uj.Tree.from_parents([2, 2, -1]), sweep)
    dates = [20261225, 20261227, 20261224][: 2 if "subtree" in sweep else 3]
    with pytest.warns(UserWarning, match="is 20261225, which float32 rounds to 20261224"):
        run(convert(dates))
    with jax.enable_x64(True):
        assert set(run(convert(dates)).tolist()) <= set(dates)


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
