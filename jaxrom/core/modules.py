"""Equinox modules that are built from their fields."""

import dataclasses
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

Module = TypeVar("Module", bound="DataclassInstance")


def from_fields(kind: type[Module], **fields: Any) -> Module:
    """A module with exactly these fields. No constructor runs, so nothing is computed again."""
    if set(fields) != (wanted := {field.name for field in dataclasses.fields(kind)}):
        raise TypeError(f"{kind.__name__} has the fields {sorted(wanted)}; got {sorted(fields)}.")
    module = object.__new__(kind)
    for name, value in fields.items():
        object.__setattr__(module, name, value)
    return module


def replace(module: Module, **changes: Any) -> Module:
    """A copy with some fields changed. Unlike `equinox.tree_at`, it reaches static ones too."""
    fields = {field.name: getattr(module, field.name) for field in dataclasses.fields(module)}
    return from_fields(type(module), **fields | changes)
