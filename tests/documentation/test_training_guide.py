"""The code of docs/training.md, as users run it."""

from types import SimpleNamespace

import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest
import reference as ref
from flax import nnx

import ultrajax as uj

pytestmark = pytest.mark.usefixtures("standard_promotion")


@pytest.fixture(scope="module")
def page():
    return SimpleNamespace(**ref.documented("training.md"))


def test_padding_changes_nothing_in_a_step(page):
    *_, (features, labels) = page.batches(page.features, page.labels)
    assert (labels == page.PADDING).sum() == 28
    gradient = jax.jit(jax.grad(page.loss))
    unpadded = gradient(page.W / 9, page.classes, features[:4], labels[:4])
    ref.assert_close(gradient(page.W / 9, page.classes, features, labels), unpadded)


def test_the_table_of_scores(page):
    scores = page.classes.score(page.classes.index(["pet", "cod"]), page.classes.index(["cat"]))
    np.testing.assert_allclose(scores, [[1, 0], [1, 1 / 2], [2 / 3, 1 / 3], [1, 2]], rtol=1e-6)


def test_the_restored_classifier_scores_as_before(page, tmp_path):
    model = page.save_and_restore(tmp_path / "model.eqx", page.Classifier(page.W, page.classes))
    scores = page.evaluate(model.W, model.classes, page.features, page.truth)
    np.testing.assert_array_equal(scores.recall, page.recall)


class Head(nnx.Module):
    def __init__(self, mixing, costs):
        self.tree, self.f = nnx.Variable(mixing.tree), nnx.Param(mixing.f)
        self.costs = nnx.Variable(costs)

    def __call__(self, rows):
        mixing = uj.Ultrametric(self.tree.get_value(), self.f[...])
        return jax.nn.softmax(rows @ mixing) @ self.costs.get_value()


def test_an_nnx_module_that_holds_trees_is_restored_in_every_way(page, tmp_path):
    def other_head():
        return Head(*[uj.from_groups([0, 0, 1, 1], [1, 2])] * 2)

    D = page.classes.costs
    saved, rows = nnx.state(original := Head(1 - D, D)), np.eye(4, dtype="f")
    nnx.update(updated := other_head(), saved)
    graph, abstract = nnx.split(nnx.eval_shape(lambda: Head(D, D)))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "head", saved)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "head", abstract)
    # A tree this small has the same arrays in layout 2.
    upgraded = ref.documented("storage.md")["open_orbax"](tmp_path / "head", abstract, layout=2)
    for head in updated, nnx.merge(graph, restored), nnx.merge(graph, upgraded):
        np.testing.assert_array_equal(head(rows), original(rows))
