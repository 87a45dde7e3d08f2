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


@pytest.mark.sampled(n=16)
@pytest.mark.parametrize("n", [16, 5, 21])
def test_one_weight_for_each_level_serves_any_length(page, n, rng):
    x = jnp.asarray(rng.normal(size=(8, n, 2, 4)), jnp.bfloat16)
    i, j = np.ogrid[:n, :n]
    M = np.tril(np.asarray(page.by_level)[:, sum(i // size != j // size for size in (1, 2, 4, 8))])
    expected = np.einsum("hij,bjhc->bihc", M, np.asarray(x, float))
    assert_same_bfloat16(jax.jit(page.mix)(page.tree_of(n), page.by_level, x), expected)


@pytest.mark.exhaustive
def test_a_learnt_tree_on_packed_documents_with_nan_at_both_ends(page, rng):
    at = *(rng.normal(size=size).astype("f") for size in [(2, 4), 2]), page.x.astype(jnp.float32)
    document = np.array([np.roll([-1] * 3 + [0] * 4 + [1] * 9, -(k % 4)) for k in range(8)])
    is_real, (i, j, k) = document[..., None, None] >= 0, np.ogrid[:16, :16, :15]

    def dense(gate, bias, x):
        gaps = jax.nn.sigmoid(
            jnp.einsum("bthc,hc->bth", x[:, 1:], gate, precision="highest") + bias
        )
        M = jnp.where((j <= k) & (k < i), gaps.swapaxes(1, 2)[:, :, None, None], 1).min(axis=-1)
        M = jnp.tril(M) * (document[:, None, :, None] == document[:, None, None])
        return jnp.einsum("bhij,bjhc->bihc", M / M.sum(-1, keepdims=True), x, precision="highest")

    def ours(gate, bias, x):
        return page.mix_by_content(gate, bias, jnp.where(is_real, x, jnp.nan), jnp.array(document))

    def loss_and_gradients(mix):
        return jax.jit(jax.value_and_grad(lambda *at: jnp.sum(is_real * mix(*at) ** 2), (0, 1, 2)))

    jax.tree.map(ref.assert_close, loss_and_gradients(ours)(*at), loss_and_gradients(dense)(*at))


def test_decoding_agrees_with_the_whole_sequence(page, rng):
    gaps, x = rng.choice([0, 0.2, 0.5, 0.5, 0.9, 1], 24).astype("f"), rng.normal(size=(24, 3))
    gaps[0], stack = 0, []
    for gap, token, expected in zip(gaps, x, jax.jit(page.mean_of_the_past)(gaps[1:], x)):
        stack, y = page.decode(stack, gap, token)
        ref.assert_close(y, expected)


def test_what_the_backward_pass_keeps(page):
    x = jax.ShapeDtypeStruct((64, 16, 2, 64), jnp.bfloat16)
    for mix, activations in (page.mix, 6), (jax.checkpoint(page.mix), 1):
        kept = jax.eval_shape(
            lambda *at, mix=mix: jax.vjp(lambda *a: mix(page.tree, *a), *at)[1], page.by_level, x
        )
        size = sum(y.size * y.dtype.itemsize for y in jax.tree.leaves(kept))
        assert round(size / (2 * x.size)) == activations


def test_padding_changes_nothing_in_a_step(page):
    def stepped(x):
        model = nnx.clone(page.model)
        nnx.update(model, jax.tree.map(jnp.copy, nnx.state(model)))
        optimiser = nnx.Optimizer(model, page.optimiser.tx, wrt=nnx.Param)
        return page.train_step(model, optimiser, page.tree, x, page.is_real), nnx.state(model)

    other = jnp.where(page.is_real[..., None, None], page.x, jnp.nan)
    jax.tree.map(ref.assert_close, stepped(other), stepped(page.x))


@pytest.mark.sampled(axes=AxisType.Explicit)
@pytest.mark.parametrize("axes", [AxisType.Auto, AxisType.Explicit])
def test_a_donated_model_trains_and_is_restored_on_a_mesh(page, axes, on_a_cpu, tmp_path):
    with jax.set_mesh(jax.make_mesh((4,), ("batch",), (axes,), devices=jax.devices("cpu"))):
        model = page.Mixer()
        optimiser = nnx.Optimizer(model, optax.adamw(0.01), wrt=nnx.Param)
        x, is_real = jax.device_put((page.x, page.is_real), P("batch"))
        assert len(nnx.eval_shape(page.Mixer).layers) == 2
        donated = model.layers[0][...]
        losses = [page.train_step(model, optimiser, page.tree, x, is_real) for _ in range(2)]
        restored = page.save_and_restore(tmp_path / "model", model)
        np.testing.assert_array_equal(restored(page.tree, x), model(page.tree, x))
    np.testing.assert_allclose(losses, page.losses[:2], rtol=1e-3)
    assert donated.is_deleted() and not any(y.is_deleted() for y in jax.tree.leaves(page.tree))
