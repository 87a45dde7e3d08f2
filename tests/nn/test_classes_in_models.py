"""`uj.nn.Classes` as a pytree: in `jit`, in pickles, in modules and in their checkpoints."""

import copy
import pickle

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
import reference as ref
from flax import nnx
from reference import assert_close

import ultrajax as uj

pytestmark = pytest.mark.usefixtures("standard_promotion")

FIXTURES = ref.ROOT / "tests" / "fixtures"
TEXT, NAMES = "((cat:1,dog:1)pet:1,(oak:1,ivy:3)plant:2)life;", ["cat", "oak", "dog", "pet", "ivy"]


def build(text=TEXT):
    return uj.nn.Classes(uj.Hierarchy.from_newick(text), NAMES)


def assert_works(classes):
    assert classes.names == [*NAMES, "life", "pet", "plant"] and classes.costs[0, 1] == 5
    loss = classes.cross_entropy(np.zeros(5), 0, weights=0.5**classes.tree.depth)
    assert_close(loss, np.log(5 / 3) / 2 + np.log(3) / 4)


def test_equal_classes_share_a_compilation_and_other_lengths_do_not():
    chex.clear_trace_counter()
    cost = jax.jit(chex.assert_max_traces(lambda classes: classes.score(0, 1).cost, n=2))
    others = build(TEXT.replace("ivy:3", "ivy:4"))
    assert [cost(classes) for classes in (build(), build(), others)] == [5, 5, 6]
    assert_works(jax.jit(lambda classes: classes)(build()))
    assert {leaf.dtype for leaf in jax.tree.leaves(build())} == {np.dtype("int32")}


def test_pickles_and_copies():
    classes = build()
    halves = pickle.loads(pickle.dumps(eqx.partition(classes, eqx.is_inexact_array)))
    stored = pickle.loads((FIXTURES / "classes.pickle").read_bytes())
    for loaded in (
        eqx.combine(*halves),
        eqx.combine(halves[0], classes),
        copy.deepcopy(classes),
        stored,
    ):
        assert_works(loaded)
    for changed in jnp.zeros_like, lambda leaf: jnp.stack([leaf, leaf]):
        value = jax.tree.map(changed, classes)
        chex.assert_trees_all_equal(pickle.loads(pickle.dumps(value)), value)


def test_a_stored_checkpoint_opens():
    blank = jax.tree.map(jnp.zeros_like, build())
    assert_works(eqx.tree_deserialise_leaves(FIXTURES / "classes.eqx", blank))


def test_an_exported_loss_with_any_batch_size(rng):
    classes, (rows,) = build(), jax.export.symbolic_shape("rows")

    @jax.jit
    def run(classes, logits, labels):
        loss = classes.cross_entropy(logits, labels, weights=0.5**classes.tree.depth)
        return loss, classes.score(classes.predict(logits, confidence=0.5), labels)

    shapes = jax.ShapeDtypeStruct((rows, 5), "f"), jax.ShapeDtypeStruct((rows,), "i")
    exported = jax.export.deserialize(jax.export.export(run)(classes, *shapes).serialize())
    batch = rng.normal(size=(3, 5)).astype("f"), np.arange(3, dtype="i")
    chex.assert_trees_all_close(exported.call(build(), *batch), run(classes, *batch))


class EquinoxHead(eqx.Module):
    W: jax.Array
    classes: uj.nn.Classes


class NnxHead(nnx.Module):
    def __init__(self, classes):
        self.W, self.classes = nnx.Param(jnp.ones((5, 5))), nnx.Variable(classes)


def loss(W, classes):
    return classes.cross_entropy(W, np.arange(5), weights=0.5**classes.tree.depth).sum()


def test_an_equinox_module_trains_and_is_restored(tmp_path):
    head, optimiser = EquinoxHead(jnp.ones((5, 5)), build()), optax.adamw(0.1, weight_decay=0.5)
    trained = eqx.filter(head, eqx.is_inexact_array)
    gradient = eqx.filter_jit(eqx.filter_grad(lambda head: loss(head.W, head.classes)))(head)
    head = eqx.apply_updates(head, optimiser.update(gradient, optimiser.init(trained), trained)[0])
    eqx.tree_serialise_leaves(tmp_path / "head.eqx", head)
    template = eqx.filter_eval_shape(lambda: EquinoxHead(jnp.ones((5, 5)), build()))
    restored = eqx.tree_deserialise_leaves(tmp_path / "head.eqx", template)
    assert loss(restored.W, restored.classes) < loss(jnp.ones((5, 5)), build())
    assert_works(restored.classes)


def test_an_nnx_module_trains_and_is_restored(tmp_path):
    @nnx.jit
    def step(head, optimiser):
        gradient = nnx.grad(lambda head: loss(head.W[...], head.classes.get_value()))(head)
        optimiser.update(head, gradient)

    head = NnxHead(build())
    step(head, nnx.Optimizer(head, optax.adamw(0.1, weight_decay=0.5), wrt=nnx.Param))
    nnx.update(updated := NnxHead(build()), nnx.state(head))
    graph, abstract = nnx.split(nnx.eval_shape(lambda: NnxHead(build())))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "head", nnx.state(head))
        checkpointer.wait_until_finished()
        restored = nnx.merge(graph, checkpointer.restore(tmp_path / "head", abstract))
    for model in updated, restored:
        assert loss(model.W[...], model.classes.get_value()) < loss(jnp.ones((5, 5)), build())
        assert_works(model.classes.get_value())
