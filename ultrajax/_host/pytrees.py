"""Register a class with JAX, for transforms and for serialised `jax.export`."""

from typing import TypeVar

import jax

Class = TypeVar("Class", bound=type)


def pytree(cls: Class) -> Class:
    """For a dataclass whose fields are all children, or a named tuple."""
    if issubclass(cls, tuple):
        return jax.export.register_namedtuple_serialization(cls, serialized_name=_name(cls))  # type: ignore[return-value]
    jax.tree_util.register_dataclass(cls)
    return exportable(cls)


def exportable(cls: Class) -> Class:
    """For a pytree class whose static data is the empty tuple."""
    jax.export.register_pytree_node_serialization(
        cls,
        serialized_name=_name(cls),
        serialize_auxdata=lambda _: b"",
        deserialize_auxdata=lambda _: (),
    )
    return cls


def _name(cls: type) -> str:
    return f"ultrajax.{cls.__name__}"
