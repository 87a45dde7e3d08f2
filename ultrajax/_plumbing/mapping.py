"""Map a function over several axes, and give a primitive its rule for `vmap`."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import batching


def mapped(function: Callable[..., Any], n_axes: int) -> Callable[..., Any]:
    for _ in range(n_axes):
        function = jax.vmap(function)
    return function


def defbatching(primitive: Primitive, rule: Callable[..., Any]) -> None:
    """`rule(arrays, axes, **static)` gives the results and their axes. Some axis is mapped."""

    def for_any_axes(_: Any, arrays: Any, axes: Any, **static: Any) -> Any:
        if any(axis is not None for axis in axes):
            return rule(arrays, axes, **static)
        results = primitive.bind(*arrays, **static)
        return results, [None] * len(results) if primitive.multiple_results else None

    batching.fancy_primitive_batchers[primitive] = for_any_axes
