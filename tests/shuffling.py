"""Make a CPU add a scatter's updates in another order at every evaluation, as a GPU does."""

import random
from contextlib import contextmanager
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core.primitives import scatter_add_p
from jax.interpreters import ad, batching, mlir

import ultrajax as uj

# JAX keys its caches on this.
SHUFFLED = jax.make_user_context(default_value=False)
_bind, _offsets = scatter_add_p.bind, random.Random()


def _in_any_order(operand, indices, updates, **options):
    """It rotates the updates, and may reverse them. XLA's generator draws anew in each run."""
    numbers = options["dimension_numbers"]
    axes = [axis for axis in range(updates.ndim) if axis not in numbers.update_window_dims]
    for of_indices, of_updates in enumerate(axes):
        size = updates.shape[of_updates]
        if size > 2 and of_indices not in numbers.scatter_indices_batching_dims:
            # Every program's generator starts alike, so each adds an offset of its own.
            draw = lax.rng_uniform(np.int32(0), np.int32(2 * size), ())
            draw = (draw + np.int32(_offsets.randrange(size))) % (2 * size)
            order = (lax.iota(np.int32, size) + draw) % size
            order = jnp.where(draw < size, order, size - 1 - order)
            indices = jnp.take(indices, order, of_indices, mode="clip")
            updates = jnp.take(updates, order, of_updates, mode="clip")
    return _bind(operand, indices, updates, **options | {"indices_are_sorted": False})


# It has the rules of a scatter-add, and its own lowering.
_shuffled = jax.extend.core.Primitive("shuffled_scatter_add")
_shuffled.def_effectful_abstract_eval(scatter_add_p.abstract_eval)
_shuffled.def_impl(lambda *arrays, **options: jax.jit(lambda: _shuffled.bind(*arrays, **options))())
mlir.register_lowering(_shuffled, mlir.lower_fun(_in_any_order, multiple_results=False))
for rules in ad.primitive_jvps, ad.primitive_transposes, batching.fancy_primitive_batchers:
    rules[_shuffled] = rules[scatter_add_p]


@contextmanager
def shuffled_scatters():
    """The level form, with every scatter-add that is traced meanwhile shuffled."""
    _offsets.seed(0)
    with uj.level_form(), SHUFFLED(True), mock.patch.object(scatter_add_p, "bind", _shuffled.bind):
        yield
