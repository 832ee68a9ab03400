"""A kernel's argument types as plain JSON values, and back."""

from importlib import import_module
from typing import Any

from numba import types


def describe(kind: Any) -> Any:
    """Of a Numba type, or of a Python tuple of them."""
    if isinstance(kind, tuple):
        return [describe(one) for one in kind]
    if isinstance(kind, types.Array):
        flags = kind.layout + "r" * (not kind.mutable) + "u" * (not kind.aligned)
        return f"{kind.dtype} {kind.ndim} {flags}"
    if isinstance(kind, types.BaseNamedTuple):
        owner = kind.instance_class
        fields = dict(zip(kind.fields, describe(tuple(kind.types)), strict=True))
        return {f"{owner.__module__}:{owner.__name__}": fields}
    if isinstance(kind, types.BaseTuple):
        return {"tuple": describe(tuple(kind.types))}
    return str(kind)


def restore(described: Any) -> Any:
    """Raises AttributeError or ValueError for a type that `describe` only names."""
    if isinstance(described, list):
        return tuple(restore(one) for one in described)
    if isinstance(described, dict):
        ((name, members),) = described.items()
        if name == "tuple":
            return types.BaseTuple.from_types(restore(members))
        module, _, owner = name.partition(":")
        kinds = restore(list(members.values()))
        return types.BaseTuple.from_types(kinds, getattr(import_module(module), owner))
    if " " not in described:
        return getattr(types, "boolean" if described == "bool" else described)
    item, dimensions, flags = described.split()
    return types.Array(
        restore(item), int(dimensions), flags[0], readonly="r" in flags, aligned="u" not in flags
    )
