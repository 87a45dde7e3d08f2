"""`uj.nn.Classes` as a pytree: in `jit`, in pickles, in modules and in their checkpoints."""

import copy
import pickle
from functools import partial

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
from ultrajax._classifier.labels import Labels
from ultrajax.checkpoints import old_layout, upgrade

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


def test_checkpoints_of_layout_3_are_refused_and_then_upgraded():
    def by_equinox(like):
        return eqx.tree_deserialise_leaves(FIXTURES / "classes.eqx", like)

    def by_orbax(like):
        with ocp.StandardCheckpointer() as checkpointer:
            template = {"W": jnp.zeros(5), "classes": like}
            return checkpointer.restore(FIXTURES.absolute() / "classes_orbax", template)["classes"]

    other = uj.nn.Classes(uj.Hierarchy.from_newick(TEXT), NAMES[::-1])
    for restore in by_equinox, by_orbax:
        with pytest.raises((RuntimeError, ValueError), match="seal"):
            restore(build())
        old = restore(old_layout(jax.tree.map(jnp.zeros_like, build()), 3))
        with pytest.raises(ValueError, match="earlier layout.*upgrade"):
            old.predict(np.zeros(5))
        chex.assert_trees_all_equal(upgrade(old), build())
        assert_works(upgrade(old))
        with pytest.raises(ValueError, match="not those of their names"):
            upgrade(restore(old_layout(other, 3)))


def test_upgrade_keeps_what_transforms_left_of_classes():
    stack = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), build())
    state = [stack, jax.tree.map(jnp.zeros_like, build()), *eqx.partition(build(), eqx.is_array)]
    for given in state, old_layout(state, 3):
        chex.assert_trees_all_equal(upgrade(given), state)


def test_a_program_that_was_exported_with_layout_3():
    """It returns the loss of class 0, and the classes."""
    exported = ref.stored_export("classes.export")
    loss, returned = exported.call(old := old_layout(build(), 3), np.zeros(5, "f"))
    assert_close(loss, np.log(5))
    assert returned.names == old.names
    assert_works(upgrade(returned))


EDGES = ["cat", "dog", "oak", "elm", "pet", "tree"], ["pet", "pet", "tree", "tree", "life", "life"]


def of_edges(names=("cat", "dog", "oak", "elm"), step=1):
    return uj.nn.Classes(uj.Hierarchy.from_edges(*(column[::step] for column in EDGES)), names)


def assert_never_answers(classes):
    z = np.log([0.49, 0.49, 0.01, 0.01])
    host_calls = [
        partial(getattr, classes, name) for name in ["names", "lengths", "depth", "costs", "tree"]
    ]
    for call in [
        *host_calls,
        lambda: classes.index(["cat"]),
        lambda: classes.predict(z, confidence=0.9),
        lambda: jax.jit(classes.cross_entropy)(z, 0),
        lambda: classes.score(0, 0),
        lambda: pickle.dumps(classes),
        lambda: upgrade(classes),
    ]:
        with pytest.raises(ValueError, match="not those of their names.*Build the template"):
            call()

    @jax.jit
    def traced(classes):
        correct, *scores = classes.score(0, 0)
        losses = [classes.cross_entropy(z, labels) for labels in (0, np.exp(z))]
        return classes.predict(z), correct, jnp.stack([*scores, *losses, classes.costs[0, 1]])

    predicted, correct, others = traced(classes)
    assert predicted == 7 and not correct and np.isnan(others).all()


@pytest.mark.parametrize("how", [{"step": -1}, {"names": ["dog", "cat", "oak", "elm"]}])
def test_classes_restored_into_another_template_never_answer(how, tmp_path):
    eqx.tree_serialise_leaves(tmp_path / "classes.eqx", of_edges())
    assert_never_answers(eqx.tree_deserialise_leaves(tmp_path / "classes.eqx", of_edges(**how)))


def test_nor_do_those_whose_order_orbax_dropped(tmp_path):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "classes", of_edges(["cat", "oak", "dog", "elm"]))
        checkpointer.wait_until_finished()
        assert_never_answers(checkpointer.restore(tmp_path / "classes", of_edges()))


def test_nor_do_those_that_weight_decay_changed():
    def stepped(optimiser, classes):
        zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape), classes)
        updates, _ = optimiser.update(zeros, optimiser.init(zeros), classes)
        return optax.apply_updates(classes, updates)

    assert_never_answers(stepped(optax.adamw(1e-3), of_edges()))
    assert_works(stepped(optax.adam(1e-3), build()))


def test_the_host_finds_a_change_in_any_array():
    leaves, structure = jax.tree.flatten(build())
    for k, leaf in enumerate(leaves):
        changed = jax.tree.unflatten(structure, [*leaves[:k], leaf + 1, *leaves[k + 1 :]])
        with pytest.raises(ValueError, match="not those of their names"):
            changed.predict(np.zeros(5))


def test_names_are_compared_by_value():
    def structure(*names):
        H = uj.Hierarchy.from_edges(list(names), ["top"] * len(names))
        return jax.tree.structure(uj.nn.Classes(H))

    plain = structure("cat", 1, ("a", 2), 2.5)
    assert plain == structure(np.str_("cat"), np.int64(1), (np.str_("a"), 2.0), np.float32(2.5))
    assert plain != structure("cat", "1", ("a", 2), 2.5)


def test_classes_from_an_exported_program_do_not_take_the_names_of_later_ones():
    def unique():
        return uj.nn.Classes(uj.Hierarchy.from_edges(["ash", "yew"], ["wood", "wood"]))

    # As a new process would get them, in which no such classes have been built.
    leaves, structure = jax.tree.flatten(unique())
    digest = structure.node_data()[1].digest
    children = structure.unflatten(leaves).tree_flatten()[0]
    del structure
    nameless, identity = (
        uj.nn.Classes.tree_unflatten(Labels(digest), children),
        jax.jit(lambda c: c),
    )
    assert identity(nameless).predict(np.array([0, 2]), depth=1) == 1
    with pytest.raises(ValueError, match="exported program"):
        identity(nameless).index(["ash"])
    assert identity(unique()).names == ["ash", "yew", "wood"]


def test_donating_the_costs_leaves_the_classes_whole():
    jax.jit(lambda D: 2 * D, donate_argnums=0)((classes := build()).costs)
    assert_works(classes)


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
