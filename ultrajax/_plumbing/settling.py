"""Round a computed array once, before anything subtracts or compares its entries.

XLA fuses the arithmetic that made an array into each of its readers. `s * f - s * f[parent]`
then becomes a multiply-add that rounds one product and not the other, and a tie turns into
plus or minus one rounding.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ultrajax._plumbing.mapping import defbatching


def settled(x: Array, cpu_only: bool = False) -> Array:
    """`x`, stored in memory, so that every reader sees the same bits. Derivatives pass through.

    `cpu_only` is for an array that is stored to save work, which on a GPU would cost a launch.
    """
    return _settle.bind(x, cpu_only=cpu_only) if isinstance(x, jax.core.Tracer) else x


def moved_axis(x: Array, source: int, destination: int) -> Array:
    """`jnp.moveaxis`, which a CPU runs by itself, also in a derivative.

    Fused with a gather or an exponential, a transpose makes those several times slower.
    """
    if source % x.ndim == destination % x.ndim:
        return x
    return _store.bind(jnp.moveaxis(_store.bind(x), source, destination))


def _behind_a_barrier(x: Array, cpu_only: bool) -> Array:
    return x if cpu_only else lax.optimization_barrier(x)


def _through_an_idle_loop(x: Array, cpu_only: bool) -> Array:
    """The CPU's compiler removes barriers before it fuses, but never fuses across a loop.

    This one never turns, and has nothing in it to compile. The barriers keep it from being removed.
    """
    never = lax.optimization_barrier(np.False_)

    def idle(state: tuple[Array, Array]) -> tuple[Array, Array]:
        return state[0], lax.optimization_barrier(state[1])

    return lax.while_loop(lambda state: state[0], idle, (never, x))[1]


_settle = Primitive("ultrajax_settle")
_settle.def_impl(lambda x, **_: x)
_settle.def_abstract_eval(lambda typ, **_: typ)
ad.deflinear2(_settle, lambda cotangent, x, **_: [cotangent])
ad.primitive_jvps[_settle] = lambda xs, tangents, **how: (settled(*xs, **how), *tangents)
defbatching(_settle, lambda xs, axes, **how: (settled(*xs, **how), *axes))
_lowered = partial(mlir.lower_fun, multiple_results=False)
mlir.register_lowering(_settle, _lowered(_behind_a_barrier))
mlir.register_lowering(_settle, _lowered(_through_an_idle_loop), platform="cpu")

_store = Primitive("ultrajax_store")
_store.def_impl(lambda x: x)
_store.def_abstract_eval(lambda typ: typ)
ad.deflinear2(_store, lambda cotangent, x: [_store.bind(ad.instantiate_zeros(cotangent))])
batching.defvectorized(_store)
mlir.register_lowering(_store, _lowered(partial(settled, cpu_only=True)))
