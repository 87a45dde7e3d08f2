"""What the choice between a walk and the level form rests on: a setting, the work, and drift."""

import enum
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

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
    # A sum that a CPU always walks, since its rounds would not repay their compilation.
    WALKED_SUM = enum.auto()
    OTHER = enum.auto()


@jax.tree_util.register_pytree_node_class
class Float32Safety(NamedTuple):
    """A kernel's indices, and whether a walk over them `keeps_digits` in float32.

    The flag is traced, or else a `bool`, which stays static so that only one form is compiled.
    """

    tree: Any
    is_safe: Any

    def tree_flatten(self) -> tuple[Any, bool | None]:
        return ([self.tree], self.is_safe) if isinstance(self.is_safe, bool) else ([*self], None)

    @classmethod
    def tree_unflatten(cls, known: bool | None, children: Any) -> "Float32Safety":
        return cls(*children) if known is None else cls(children[0], known)


def keeps_digits(additions: Any) -> Any:
    """Whether float32 will do for so many additions in a row. 256 drift by 4e-6 on equal terms."""
    return additions <= 256


def level_form(enabled: bool = True) -> AbstractContextManager[Any]:
    """Returns a context in which a CPU goes level by level, as a GPU does, and not node by node.

    The results agree to rounding, and the level form is slower on a CPU. Use it to try out
    an accelerator's program without one. Enter it outside `jit`, around the call.

    >>> with uj.level_form():
    ...     print(uj.from_dense([[3, 1], [1, 3]]).solve([4, 4]))
    [1. 1.]
    """
    return _LEVEL_FORM(bool(enabled))


def in_level_form() -> bool:
    return _LEVEL_FORM.value
