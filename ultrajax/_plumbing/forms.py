"""What the choice between a walk and the level form rests on: a setting, and the kind of work."""

import enum
from contextlib import AbstractContextManager
from typing import Any

import jax

# JAX keys its caches on this, so a compiled function follows the setting.
_LEVEL_FORM = jax.make_user_context(default_value=False)


class Step(enum.Enum):
    """What a recurrence does at each node."""

    # Only between an array and a table: a scatter or a gather.
    MOVE = enum.auto()
    # A maximum, or integers.
    SELECTION = enum.auto()
    SUM = enum.auto()
    WEIGHTED_SUM = enum.auto()
    # On the caller's own tree, whose indices have a `parent` and an `order`.
    NODE_SUM = enum.auto()
    OTHER = enum.auto()


def level_form(enabled: bool = True) -> AbstractContextManager[Any]:
    """Within this context a CPU goes level by level, as a GPU does, and does not walk the tree.

    The results agree to rounding, and the level form is slower on a CPU. Use it to try out
    an accelerator's program without one. Enter it outside `jit`, around the call.

    >>> with uj.level_form():
    ...     print(uj.from_dense([[3, 1], [1, 3]]).solve([4, 4]))
    [1. 1.]
    """
    return _LEVEL_FORM(bool(enabled))


def in_level_form() -> bool:
    return _LEVEL_FORM.value
