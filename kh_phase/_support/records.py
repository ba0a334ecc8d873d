"""Dataclasses that are quick to define.

Python writes and compiles each method of a dataclass apart, at every start. That came to a tenth of a routine
solution. These classes share their methods, and dataclasses.replace and dataclasses.fields work on them.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import MISSING, Field, FrozenInstanceError, dataclass, field, fields
from inspect import Parameter, Signature
from operator import attrgetter
from typing import Any, TypeVar, dataclass_transform

Kind = TypeVar("Kind")
_LONGEST_REPR, _LONGEST_PART, _MOST_ITEMS = 450, 120, 12


@dataclass_transform(eq_default=False, frozen_default=True, field_specifiers=(field,))
def record(kind: type[Kind]) -> type[Kind]:
    """For types that users never see.

    It is compared by identity, and only mypy keeps it from being changed.
    """
    made: Any = kind
    made.__doc__ = made.__doc__ or made.__name__  # or else one is made from the signature
    is_frozen = any(
        getattr(getattr(base, "__dataclass_params__", None), "frozen", False) for base in kind.__mro__
    )
    dataclass(made, init=False, eq=False, repr=False, frozen=is_frozen)
    made.__init__, made.__signature__ = _initialiser(made), _LazySignature()
    if "__repr__" not in vars(made):
        made.__repr__ = _describe
    return kind


@dataclass_transform(eq_default=False, frozen_default=True, field_specifiers=(field,))
def frozen(kind: type[Kind]) -> type[Kind]:
    """The same as dataclass(frozen=True, eq=False)."""
    made: Any = record(kind)
    made.__setattr__ = made.__delattr__ = _refuse
    made.__dataclass_params__.frozen = True
    return kind


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
def frozen_value(kind: type[Kind]) -> type[Kind]:
    """The same as dataclass(frozen=True): two are equal if their fields are."""
    made: Any = frozen(kind)
    values = attrgetter(*(own.name for own in fields(made) if own.compare))
    made.__eq__ = lambda one, other: (
        values(one) == values(other) if type(one) is type(other) else NotImplemented
    )
    made.__hash__ = lambda one: hash(values(one))
    return kind


def _initialiser(kind: Any) -> Callable[..., None]:
    defaults = {own.name: own.default for own in fields(kind)}
    factories = {own.name: own.default_factory for own in fields(kind) if own.default_factory is not MISSING}
    positional = [own.name for own in fields(kind) if own.init and not own.kw_only]
    required = [name for name, default in defaults.items() if default is MISSING and name not in factories]
    has_post_init = hasattr(kind, "__post_init__")
    # The keywords that may follow so many positional arguments.
    keywords = {own.name for own in fields(kind) if own.init}
    allowed = [keywords.difference(positional[:count]) for count in range(len(positional) + 1)]

    def initialise(self: Any, *arguments: Any, **named: Any) -> None:
        values = self.__dict__
        values.update(defaults)
        values.update(zip(positional, arguments, strict=False), **named)
        given = len(arguments) + len(named)
        if len(arguments) > len(positional) or (named and not allowed[len(arguments)].issuperset(named)):
            kind.__signature__.bind(*arguments, **named)  # raises the TypeError that Python would
        if given < len(defaults):
            if any(values[name] is MISSING for name in required[len(arguments) :]):
                kind.__signature__.bind(*arguments, **named)
            values.update({name: make() for name, make in factories.items() if values[name] is MISSING})
        if has_post_init:
            self.__post_init__()

    return initialise


class _LazySignature:
    """What help() and inspect show for the class."""

    def __get__(self, item: object, kind: Any) -> Signature:
        given = sorted((own for own in fields(kind) if own.init), key=lambda own: bool(own.kw_only))
        return Signature([*map(_parameter, given)])


class _Factory:
    def __repr__(self) -> str:
        return "<factory>"


def _parameter(own: Field[Any]) -> Parameter:
    default = own.default if own.default_factory is MISSING else _Factory()
    place = Parameter.KEYWORD_ONLY if own.kw_only else Parameter.POSITIONAL_OR_KEYWORD
    return Parameter(
        own.name, place, default=Parameter.empty if default is MISSING else default, annotation=own.type
    )


def _refuse(item: object, name: str, *_: object) -> None:
    raise FrozenInstanceError(f"cannot change the field {name!r}")


def _describe(item: Any) -> str:
    return described(item, **{own.name: getattr(item, own.name) for own in fields(item) if own.repr})


def described(item: object, /, **shown: Any) -> str:
    """A repr of a few lines at most. What is long is only named, with its size."""
    parts, room = [], _LONGEST_REPR
    for name, value in shown.items():
        parts.append(f"{name}={_briefly(value)}")
        if (room := room - len(parts[-1])) < 0:
            parts[-1] = "..."
            break
    return f"{type(item).__name__}({', '.join(parts)})"


def _briefly(value: Any) -> str:
    is_collection = isinstance(value, Collection)
    size = (value.size if hasattr(value, "size") else len(value)) if is_collection else 0
    if isinstance(value, str):
        return repr(value if size <= _LONGEST_PART else f"{value[:_LONGEST_PART]}...")
    if size <= _MOST_ITEMS and len(text := " ".join(repr(value).split())) <= _LONGEST_PART:
        return text
    extent = getattr(value, "shape", size)
    return f"<{type(value).__name__}{f' of {extent}' * is_collection}>"
