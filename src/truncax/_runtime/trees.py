"""Dataclasses as pytrees.

`jax.tree_util.register_dataclass` gives equal structures to any two classes with like fields. So
`jit` may, as its hash table happens to fall, run the program of one method for another.
"""

import dataclasses
from typing import Any, TypeVar

import jax

Class = TypeVar("Class", bound=type)


def pytree(cls: Class) -> Class:
    """Every field is a child, unless its metadata says `static`."""
    fields = dataclasses.fields(cls)
    static = [field.name for field in fields if field.metadata.get("static")]
    children = [field.name for field in fields if field.name not in static]

    def flatten(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(node, n) for n in children], tuple(getattr(node, n) for n in static)

    def unflatten(settings: tuple[Any, ...], values: Any) -> Any:
        return cls(**dict(zip(static + children, (*settings, *values), strict=True)))

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)
    return cls
