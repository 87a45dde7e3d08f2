import io

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
import reference as ref

import ultrajax as uj

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("n", [1, ref.N])
def test_shows_the_matrix_in_leaf_order_with_labels_as_text(n):
    A, labels = ref.covariance("mixed", n), [f"$\\nonsense{{{row}$" for row in range(n)]
    figure, order = uj.plot(A, labels), np.asarray(A.tree.leaf_order)
    figure.savefig(io.BytesIO())  # Mathematics this bad would raise here.
    axes = figure.axes[1]
    np.testing.assert_array_equal(axes.images[0].get_array(), ref.dense(A)[order][:, order])
    assert [text.get_text() for text in axes.get_yticklabels()] == [labels[row] for row in order]


def test_a_large_tree_gets_a_coarser_view():
    axes = uj.plot(uj.random_ultrametric(100_000, seed=0)).axes[1]
    assert axes.images[0].get_array().shape == (300, 300)
    assert "300 evenly spaced leaves of 100,000" in axes.get_xlabel()


def test_labels_must_match_the_rows():
    with pytest.raises(ValueError, match="each of the 24 rows"):
        uj.plot(ref.covariance("mixed"), ["a"])
