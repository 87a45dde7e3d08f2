"""Levels that carry what a CPU chooses its form by. They are never stored."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

from jax import lax

from ultrajax._host.levels import Levels
from ultrajax._host.pytrees import pytree


@pytree
@dataclass(frozen=True, eq=False)
class MeasuredLevels(Levels):
    """Levels that know whether a float32 walk keeps its digits on them."""

    is_shallow: Any

    def branch(self, function: Callable[[Levels], Any]) -> Any:
        """`function` of these levels, as `ShallowLevels` if they are and as plain ones if not."""
        arrays = [getattr(self, field.name) for field in fields(Levels)]
        shallow, deep = (partial(function, kind(*arrays)) for kind in (ShallowLevels, Levels))
        return lax.cond(self.is_shallow, shallow, deep)


@pytree
@dataclass(frozen=True, eq=False)
class ShallowLevels(Levels):
    """Levels on which a float32 walk is known to keep its digits."""


@pytree
@dataclass(frozen=True, eq=False)
class BundleLevels(MeasuredLevels):
    """The bundles' tree is the lesser part of the work, so it is not worth compiling its rounds."""
