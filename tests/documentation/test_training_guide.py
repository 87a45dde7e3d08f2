"""The code of docs/training.md, as users run it."""

from types import SimpleNamespace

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


def test_the_nnx_module_is_restored_in_every_way(page, tmp_path):
    def other_head():
        return page.Head(*[uj.from_groups([0, 0, 1, 1], [1, 2])] * 2)

    saved, rows = nnx.state(page.head), np.eye(4, dtype="f")
    nnx.update(updated := other_head(), saved)
    graph, abstract = nnx.split(nnx.eval_shape(lambda: page.Head(page.D, page.D)))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "head", saved)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "head", abstract)
    # A tree this small has the same arrays in layout 2.
    upgraded = ref.documented("storage.md")["open_orbax"](tmp_path / "head", abstract, layout=2)
    for head in updated, nnx.merge(graph, restored), nnx.merge(graph, upgraded):
        np.testing.assert_array_equal(head(rows), page.head(rows))
