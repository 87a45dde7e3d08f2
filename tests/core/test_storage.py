"""Pickles, copies and checkpoints. Where a fixture's name has no commit, e369b49 wrote the
second layout and the posterior, and 7776a2d the others."""

import copy
import os
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
import reference as ref
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from reference import assert_close

import ultrajax as uj
from ultrajax import checkpoints

FIXTURES = ref.ROOT / "tests" / "fixtures"
PARENTS, F = [7, 5, 6, 5, 7, 7, 8, 8, -1], np.arange(9.0, 0, -1)
M = F[ref.ancestor_table(PARENTS)]


def round_trip(value):
    return pickle.loads(pickle.dumps(value))


def test_a_pickle_holds_a_version_parents_and_f():
    A = ref.covariance("mixed")
    version, parents, f = A.__reduce__()[1]
    assert version == 1 and type(parents) is type(f) is np.ndarray
    words = {arg for _, arg, _ in pickletools.genops(pickle.dumps(A)) if isinstance(arg, str)}
    assert not any(word.startswith("jax") for word in words)

    stack = jax.tree.map(lambda array: jnp.stack([array, array]), A)
    for value in A, A.tree, A.factor(), A.factor(assume_a="pos"), stack:
        chex.assert_trees_all_equal(round_trip(value), value)
    with pytest.raises(ValueError, match="format 2.*upgrade"):
        A.__reduce__()[0](2, parents, f)


def test_format_1_pickles_still_load():
    A, tree, factor = pickle.loads((FIXTURES / "format1.pickle").read_bytes())
    np.testing.assert_array_equal(A.to_dense(), ref.PAPER_MATRIX)
    assert tree.parents.tolist() == [2, 2, -1]
    assert_close(factor.solve([4, 4]), [1, 1])


def test_filtered_operators_pickle():
    A = uj.Ultrametric(uj.Tree.from_parents(PARENTS), F)
    halves = [*eqx.partition(A, eqx.is_inexact_array)]
    halves += eqx.partition(A.factor(), eqx.is_inexact_array)
    blank = jax.tree.map(jnp.zeros_like, A)
    stored = pickle.loads((FIXTURES / "format1_filtered.pickle").read_bytes())
    for *loaded, zeros in round_trip((*halves, blank)), stored:
        np.testing.assert_array_equal(eqx.combine(*loaded[:2]).to_dense(), M)
        assert_close(eqx.combine(*loaded[2:]).solve(M[0]), np.eye(5)[0])
        chex.assert_trees_all_equal(zeros, blank)


def test_a_deep_copy_outlives_a_donation():
    A = uj.Ultrametric(uj.Tree.from_parents(PARENTS), F)
    kept = copy.deepcopy(A)
    jax.jit(lambda A: 2 * A, donate_argnums=0)(A)
    assert A.f.is_deleted()
    np.testing.assert_array_equal(kept.to_dense(), M)


def test_a_hierarchy_outlives_the_donation_of_its_covariance():
    H = uj.Hierarchy.from_newick("((a:1,b:1):2,c:3);")
    assert H.tree is H.tree
    jax.jit(lambda A: 2 * A, donate_argnums=0)(H.covariance())
    assert H.covariance().to_dense().tolist() == [[3, 2, 0], [2, 3, 0], [0, 0, 3]]


@pytest.mark.parametrize("layout", [1, 2, 3])
def test_upgrade_keeps_a_stack_split_over_a_mesh(layout):
    mesh = jax.make_mesh((4,), ("trees",), (AxisType.Explicit,), devices=jax.devices("cpu"))
    operators, split = map(ref.covariance, ref.BINARY), NamedSharding(mesh, P("trees"))
    stack = uj.stack(operators)
    old = checkpoints.old_layout(stack, layout)
    if layout == 1:  # Its arrays are placeholders, which a checkpoint would fill.
        old = eqx.tree_at(lambda A: A._tree._nodes.parent, old, stack.tree.parents)
    new = checkpoints.upgrade(jax.device_put(old, split))
    assert all(x.sharding.is_equivalent_to(split, x.ndim) for x in jax.tree.leaves(new))
    sums = [ref.dense(ref.covariance(shape)).sum(axis=0) for shape in ref.BINARY]
    with jax.set_mesh(mesh):
        assert_close(jax.vmap(lambda A: A @ np.ones(ref.N, "f"))(new), sums)


def template():
    """Of the saved sizes, but with other trees and values."""
    A, B = uj.from_fiedler([1, 2, 3, 4], 9), uj.from_fiedler([1, 2, 3], 9)
    state = optax.adam(0.1).init(eqx.filter(A, eqx.is_inexact_array))
    return {"A": A, "F": A.factor(), "stack": uj.stack([B, B]), "bias": jnp.ones(3), "adam": state}


def restore(name, like, **options):
    if name.endswith(".eqx"):
        return eqx.tree_deserialise_leaves(FIXTURES / name, like)
    with ocp.StandardCheckpointer() as checkpointer:
        return checkpointer.restore(FIXTURES.absolute() / name, like, **options)


def assert_refused(name, like, layout):
    """With the error by which docs/storage.md tells the layouts apart."""
    by_equinox = {1: "Error at leaf with path", 2: "minima.* has changed shape"}
    by_orbax = {
        1: "(?s)tree structures do not match.*_levels",
        2: r"is not compatible with the stored shape: \((2, )?260,?\)",
    }
    message = (by_equinox if name.endswith(".eqx") else by_orbax)[layout]
    with pytest.raises((RuntimeError, ValueError), match=message):
        restore(name, like)


@pytest.mark.parametrize("name", ["layout1.eqx", "layout1_orbax"])
def test_a_checkpoint_of_the_first_layout_is_refused_and_then_upgraded(name):
    assert_refused(name, template(), 1)
    state = checkpoints.upgrade(restore(name, checkpoints.old_layout(template())))
    chex.assert_trees_all_equal_shapes_and_dtypes(state, template())
    np.testing.assert_array_equal(state["A"].to_dense(), M)
    assert_close(state["F"].solve(M[0]), np.eye(5)[0])
    assert state["bias"].tolist() == [0, 1, 2]
    first_rows = jax.vmap(lambda A: A @ jnp.eye(4)[0])(state["stack"])
    assert first_rows.tolist() == [[5, 2, 1, 1], [6, 1, 1, 1]]


@pytest.mark.parametrize("name", ["layout2.eqx", "layout2_orbax"])
def test_a_checkpoint_of_the_second_layout_opens_as_it_is(name, form):
    state, A = restore(name, template()), uj.Ultrametric(uj.Tree.from_parents(PARENTS), F)
    chex.assert_trees_all_equal(state["A"], A)
    chex.assert_trees_all_close(state["F"], A.factor(), rtol=1e-5)
    assert_close(state["F"].solve(M[0]), np.eye(5)[0])


def test_a_pickled_posterior_still_loads_and_draws():
    posterior = pickle.loads((FIXTURES / "format1_posterior.pickle").read_bytes())
    expected = M @ np.linalg.solve(M + np.eye(5), np.arange(5))
    assert_close(posterior.mean[:5], expected)
    draws = posterior.sample(jax.random.key(0), 4000)
    np.testing.assert_allclose(np.mean(draws, axis=0)[:5], expected, atol=0.1)


@pytest.mark.parametrize("n, n_slots", [(1, 1), (2, 2), (100, 193), (3000, 3582), (40000, 45650)])
def test_the_first_layouts_sizes(n, n_slots):
    """As commit 7776a2d has them."""
    old = checkpoints.old_layout(uj.from_fiedler(np.arange(n - 1)).tree)
    assert jax.tree.leaves(old)[1].shape == (n_slots,)


def test_no_index_array_has_a_path_of_the_first_layout():
    tree = uj.Tree.from_parents(PARENTS)
    old, new = (
        {jax.tree_util.keystr(path, simple=True) for path, _ in jax.tree.leaves_with_path(layout)}
        for layout in (checkpoints.old_layout(tree), tree)
    )
    assert len(old) == 12 and not old & new


def test_new_checkpoints_round_trip(tmp_path):
    saved = template() | {"A": uj.Ultrametric(uj.Tree.from_parents(PARENTS), F)}
    eqx.tree_serialise_leaves(tmp_path / "state.eqx", saved)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", saved)
        checkpointer.wait_until_finished()
        chex.assert_trees_all_equal(checkpointer.restore(tmp_path / "state", template()), saved)
    loaded = eqx.tree_deserialise_leaves(tmp_path / "state.eqx", template())
    chex.assert_trees_all_equal(loaded, saved)


def test_whitening_colouring_and_draws_keep_their_values():
    A, x = uj.Ultrametric(uj.Tree.from_parents(PARENTS), F), np.arange(5.0)
    assert_close(A.factor().whiten(x), [0.215229, -1.096123, -0.662266, -0.816497, 1.502281])
    assert_close(A.factor().color(x), [8.909479, 13.528539, 6.519572, 6.18007, 3.596337])
    assert_close(
        uj.sample_normal(jax.random.key(0), A, 2)[1],
        [-0.126763, -0.376741, -5.769508, -1.587716, 1.262313],
    )


def wide_state(shape):
    """Every class that holds a tree, on a tree of a size that has bundles."""
    parents = ref.wide_parents(shape, 130, 12)
    tree, y = uj.Tree.from_parents(parents), np.sin(np.arange(130))
    A = uj.Ultrametric(tree, ref.path_sums(parents, np.ones(len(parents))))
    stack = jax.tree.map(lambda array: jnp.stack([array, array]), A)
    state = {"tree": tree, "A": A, "F": A.factor(), "stack": stack, "bias": jnp.ones(3)}
    state["adam"] = optax.adam(0.1).init(eqx.filter(A, eqx.is_inexact_array))
    if hasattr(uj, "condition"):
        state["posterior"] = uj.condition(A, y, noise=1.0)
    if hasattr(uj, "TreeProcess"):
        state["P"] = uj.TreeProcess.brownian(tree, np.ones(len(parents)))
        state["of P"] = state["P"].condition(y, noise=1.0)
    return state


@pytest.mark.parametrize(
    ("name", "layout", "lacks"),
    [
        ("wide_a50bc4a.eqx", 2, ()),
        ("wide_a50bc4a_orbax", 2, ()),
        ("wide_e369b49.eqx", 2, ("P", "of P")),
        ("wide_7776a2d.eqx", 1, ("P", "of P", "posterior")),
    ],
)
def test_a_wide_tree_of_an_earlier_layout_is_upgraded(name, layout, lacks):
    like, saved = (
        {key: value for key, value in wide_state(shape).items() if key not in lacks}
        for shape in ("star", "zipf")
    )
    if name.endswith(".eqx"):
        assert_refused(name, like, layout)
    state = checkpoints.upgrade(restore(name, checkpoints.old_layout(like, layout)))
    chex.assert_trees_all_close(state, saved, rtol=1e-4, atol=1e-5)


def test_upgrade_repairs_what_a_lenient_restore_pads():
    state = restore("wide_a50bc4a_orbax", wide_state("star"), strict=False)
    chex.assert_trees_all_close(
        checkpoints.upgrade(state), wide_state("zipf"), rtol=1e-4, atol=1e-5
    )


@pytest.mark.exhaustive
def test_orbax_refuses_a_wide_tree_of_an_earlier_layout():
    """In its own process, since the reads that Orbax abandons would raise in later tests."""
    script = "from test_storage import *\n"
    script += "assert_refused('wide_a50bc4a_orbax', wide_state('star'), 2)"
    environment = os.environ | {"PYTHONPATH": ref.PYTHONPATH}
    subprocess.run(
        [sys.executable, "-c", script], cwd=Path(__file__).parent, env=environment, check=True
    )


def test_pickles_from_before_the_modules_moved():
    state, H, fit, function = pickle.loads((FIXTURES / "wide_a50bc4a.pickle").read_bytes())
    chex.assert_trees_all_close(state, wide_state("zipf"), rtol=1e-4, atol=1e-5)
    assert H.index([["a", "y"]]).tolist() == [1] and function is uj.normal_logpdf
    assert type(fit) is uj.GLSResult


def test_a_program_that_a50bc4a_exported():
    """It is `A @ x`, for 130 leaves and 142 nodes."""
    A, x = wide_state("ranks")["A"], np.ones(130, "f")
    exported = ref.stored_export("wide_a50bc4a.export")
    with pytest.raises(ValueError, match="[Ss]hape"):
        exported.call(A, x)
    old = checkpoints.old_layout(A, 2)
    for product in exported.call(old, x), old @ x, checkpoints.upgrade(old) @ x:
        assert_close(product, ref.dense(A) @ x)
