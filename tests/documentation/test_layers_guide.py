"""The code of docs/layers.md, as users run it."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference as ref
from flax import nnx
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P

pytestmark = pytest.mark.usefixtures("standard_promotion")


@pytest.fixture(scope="module")
def page():
    return SimpleNamespace(**ref.documented("layers.md"))


def assert_same_bfloat16(actual, expected):
    assert actual.dtype == jnp.bfloat16
    np.testing.assert_allclose(np.asarray(actual, float), expected, rtol=2**-8, atol=1e-6)


def test_the_layers_are_the_dense_ones(page):
    M, x = np.asarray(page.f)[:, ref.ancestor_table(page.tree.parents)], np.asarray(page.x, float)
    for mix, matrices in (page.mix, M), (page.mix_causally, np.tril(M)):
        expected = np.einsum("hij,bjhc->bihc", matrices, x)
        assert_same_bfloat16(jax.jit(mix)(page.tree, page.f, page.x), expected)


@pytest.mark.exhaustive
def test_a_tree_for_each_example(page, rng):
    gate, x = rng.normal(size=(2, 4)).astype("f"), page.x.astype(jnp.float32)
    i, j, k = np.ogrid[:16, :16, :15]

    def dense(gate, x):
        gaps = jax.nn.sigmoid(jnp.einsum("bthc,hc->bt", x[:, 1:], gate, precision="highest"))
        M = jnp.tril(jnp.where((j <= k) & (k < i), gaps[:, None, None], 1).min(axis=-1))
        return jnp.einsum("bij,bjhc->bihc", M, x, precision="highest")

    ours, expected = (
        jax.jit(jax.value_and_grad(lambda *at, mix=mix: jnp.sum(mix(*at) ** 2), (0, 1)))(gate, x)
        for mix in (page.mix_by_content, dense)
    )
    jax.tree.map(ref.assert_close, ours, expected)


def test_log_lengths_keep_the_matrices_definite(page, rng):
    f = page.definite_f(page.tree, rng.normal(size=page.f.shape).astype("f"))
    assert np.linalg.eigvalsh(np.asarray(f)[:, ref.ancestor_table(page.tree.parents)]).min() > 0


def test_what_the_backward_pass_keeps(page):
    x = jax.ShapeDtypeStruct((64, 16, 2, 64), jnp.bfloat16)
    for mix, activations in (page.mix, 6), (jax.checkpoint(page.mix), 1):
        kept = jax.eval_shape(
            lambda *at, mix=mix: jax.vjp(lambda *a: mix(page.tree, *a), *at)[1], page.f, x
        )
        size = sum(y.size * y.dtype.itemsize for y in jax.tree.leaves(kept))
        assert round(size / (2 * x.size)) == activations


def test_padding_changes_nothing_in_a_step(page):
    def stepped(x):
        model = nnx.clone(page.model)
        nnx.update(model, jax.tree.map(jnp.copy, nnx.state(model)))
        optimiser = nnx.Optimizer(model, page.optimiser.tx, wrt=nnx.Param)
        return page.train_step(model, optimiser, page.tree, x, page.is_real), nnx.state(model)

    other = jnp.where(page.is_real[..., None, None], page.x, 99)
    jax.tree.map(ref.assert_close, stepped(other), stepped(page.x))


@pytest.mark.sampled(axes=AxisType.Explicit)
@pytest.mark.parametrize("axes", [AxisType.Auto, AxisType.Explicit])
def test_a_donated_model_trains_and_is_restored_on_a_mesh(page, axes, on_a_cpu, tmp_path):
    with jax.set_mesh(jax.make_mesh((4,), ("batch",), (axes,), devices=jax.devices("cpu"))):
        model = page.Mixer(page.tree.n_nodes)
        optimiser = nnx.Optimizer(model, optax.adamw(0.01), wrt=nnx.Param)
        x, is_real = jax.device_put((page.x, page.is_real), P("batch"))
        assert len(nnx.eval_shape(lambda: page.Mixer(page.tree.n_nodes)).layers) == 2
        donated = model.layers[0][...]
        losses = [page.train_step(model, optimiser, page.tree, x, is_real) for _ in range(2)]
        restored = page.save_and_restore(tmp_path / "model", model, page.tree.n_nodes)
        np.testing.assert_array_equal(restored(page.tree, x), model(page.tree, x))
    np.testing.assert_allclose(losses, page.losses[:2], rtol=1e-3)
    assert donated.is_deleted() and not any(y.is_deleted() for y in jax.tree.leaves(page.tree))
