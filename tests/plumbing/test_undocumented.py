"""Parts of JAX that we rely on, though it does not document them. See docs/development.md."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from jax.sharding import PartitionSpec as P

from ultrajax._plumbing.kernels import primitive
from ultrajax._plumbing.widening import in_float64

pytestmark = pytest.mark.jax_internals

_is_whole = primitive("is_whole", lambda schedule, x: [jnp.full_like(x, schedule.whole)])


def is_whole(x):
    return _is_whole.bind(x)[0]


@pytest.mark.usefixtures("on_a_cpu")
def test_the_axis_context_tells_whether_a_batch_is_on_one_device():
    x = np.zeros(8, "f")
    assert is_whole(x).all() and jax.jit(is_whole)(x).all()
    for mode, expected in ("auto", 0), ("explicit", 0), ("shard_map", 1):
        found, _ = ref.collectives(is_whole, mode, (P("batch"),), P("batch"), x)
        assert found.tolist() == [expected] * 8


@pytest.fixture
def high_level_checkpoints():
    """This setting makes `jax.checkpoint` a primitive that JAX expands before it lowers."""
    before = jax.config.values.get("jax_remat3")
    if before is not None:
        jax.config.update("jax_remat3", True)
    yield
    if before is not None:
        jax.config.update("jax_remat3", before)


def test_is_high_keeps_a_checkpoint_in_float64(high_level_checkpoints):
    @jax.checkpoint
    def square_of_a_difference(x):
        return ((x + 1e9) - np.float64(1e9) * jnp.cos(0 * x)) ** 2

    def widened(x):
        return in_float64(square_of_a_difference, x.dtype, x)

    for run in jax.value_and_grad(widened), jax.jit(jax.value_and_grad(widened)):
        assert [float(result) for result in run(jnp.float32(3))] == [9, 6]
    assert jax.jit(widened)(jnp.float32(3)) == 9


@pytest.mark.exhaustive
def test_the_package_works_without_xla_metadata(on_a_cpu):
    program = """
import sys, jax, numpy as np
sys.modules["jax.experimental.xla_metadata"] = None
import ultrajax as uj
A, x = uj.random_ultrametric(50, seed=0), np.arange(50.0)
assert "xla_cpu_small_call" not in jax.jit(A.matvec).lower(x).as_text()
np.testing.assert_allclose(A @ x, np.asarray(A.to_dense()) @ x, rtol=1e-5)
"""
    subprocess.run([sys.executable, "-c", program], check=True)
