"""Dataclasses that are quick to define, for the types that users never see.

Python compiles each method of a dataclass apart, at every start. For frozen ones that came to an eighth of a
routine solution.
"""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from typing import Any, TypeVar, dataclass_transform

Kind = TypeVar("Kind")


@dataclass_transform(eq_default=False, frozen_default=True, field_specifiers=(field,))
def record(kind: type[Kind]) -> type[Kind]:
    """A dataclass that is compared by identity. mypy, and not Python, keeps it from being changed."""
    kind.__doc__ = kind.__doc__ or kind.__name__  # or else one is made from the signature
    setattr(kind, "__repr__", _describe)  # noqa: B010 (mypy allows no assignment to a method)
    return dataclass(kind, eq=False, repr=False)


def _describe(item: Any) -> str:
    parts = (f"{own.name}={getattr(item, own.name)!r}" for own in fields(item) if own.repr)
    return f"{type(item).__name__}({', '.join(parts)})"
