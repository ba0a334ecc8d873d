"""Holding the arguments of public functions to their annotations, so that a slip gets an InputError."""

from __future__ import annotations

import collections.abc
import functools
import inspect
import numbers
import os
import sys
import types
import typing
from collections.abc import Callable
from typing import Any, ParamSpec, TypeAlias, TypeVar

import numpy as np

from ..errors import InputError
from .arrays import Array

PathName: TypeAlias = str | os.PathLike[str]
Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")
_WORDS = {int: "a whole number", float: "a number", str: "text", bool: "True or False", type(None): "None"}
_WORDS |= {os.PathLike: "a path", collections.abc.Callable: "a function"}  # type: ignore[dict-item]


def is_path(value: object) -> bool:
    return isinstance(value, str | os.PathLike)


def as_numbers(values: Any, name: str) -> Array:
    try:
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} is no array of real numbers", "Give rows of equal length") from None


def class_once_loaded(module: str, name: str) -> Any:
    """Stands for a class in an annotation, without importing it. Until it is loaded, nothing is of it."""

    class StandIn(type):
        def __instancecheck__(cls, value: object) -> bool:
            return isinstance(value, getattr(sys.modules.get(module), name, ()))

    return StandIn(name, (), {})


def checks_types(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    hints = functools.cache(lambda: typing.get_type_hints(function))
    signature = functools.cache(lambda: inspect.signature(function))

    @functools.wraps(function)
    def checked(*positional: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
        call = signature().bind(*positional, **keywords)
        for name, value in call.arguments.items():
            try:
                call.arguments[name] = _converted(value, hints()[name])
            except TypeError:
                cause = f"the {name} of {function.__name__} cannot be {_describe_value(value)}"
                raise InputError(cause, f"Give {_describe_type(hints()[name])}") from None
        return function(*call.args, **call.kwargs)

    return checked


def _converted(value: Any, hint: Any) -> Any:
    """The value as the plain type, such as int for numpy's; TypeError if it is of another kind."""
    kind, parts = typing.get_origin(hint) or hint, typing.get_args(hint)
    if kind in (typing.Union, types.UnionType):
        for part in parts:
            try:
                return _converted(value, part)
            except TypeError:
                continue
    elif kind is collections.abc.Sequence:
        if not isinstance(value, str | bytes):
            return [_converted(item, parts[0]) for item in value]
    elif kind in (int, float):
        if isinstance(value, numbers.Real) and (kind is float or value % 1 == 0):
            return kind(value)
    elif kind is bool:
        if value is None or isinstance(value, numbers.Integral | np.bool_):
            return bool(value)
    elif kind is Any or isinstance(value, kind):
        return value
    raise TypeError


def _describe_value(value: object) -> str:
    is_short = value is None or (
        isinstance(value, str | numbers.Number | list | tuple) and len(repr(value)) < 40
    )
    return repr(value) if is_short else f"of type {type(value).__name__}"


def _describe_type(hint: Any) -> str:
    kind, parts = typing.get_origin(hint) or hint, typing.get_args(hint)
    if kind in (typing.Union, types.UnionType):
        is_path_name = os.PathLike[str] in parts
        return " or ".join(_describe_type(part) for part in parts if not (is_path_name and part is str))
    if kind is collections.abc.Sequence:
        return f"a list in which each item is {_describe_type(parts[0])}"
    return _WORDS.get(kind) or f"a {kind.__name__}"
