"""The error for input that cannot be used, and the size limits it enforces."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike

MAX_FILE_BYTES = 2_000_000_000
MAX_OBSERVATIONS = 20_000_000
MAX_INDEX = 500
MAX_GRID_POINTS = 64_000_000
MAX_RESTRAINED_PAIRS = 50_000
MAX_MATRIX_ORDER = 1000
MAX_CONIC_ORDER = 60
MAX_EXACT_ORDER = 60
MIN_REFLECTIONS = 10


class InputError(ValueError):
    """A file, option or argument that cannot be used. str() gives the whole message.

    Attributes:
        cause: What is wrong.
        remedy: What to do about it.
        path: The file, or None.
        line: The line in that file, counted from 1, or None.
    """

    def __init__(
        self, cause: str, remedy: str, path: PathLike[str] | str | None = None, line: int | None = None
    ):
        super().__init__(cause, remedy, path, line)
        self.cause = cause
        self.remedy = remedy
        self.path = path
        self.line = line

    def __str__(self) -> str:
        place = "" if self.path is None else f"{self.path}: "
        if self.path is not None and self.line is not None:
            place = f"{self.path}, line {self.line}: "
        return f"{place}{self.cause}. {self.remedy}."


@contextmanager
def located(path: PathLike[str] | str | None, line: int | None = None) -> Iterator[None]:
    """Give a place to any InputError raised inside that has none yet."""
    try:
        yield
    except InputError as error:
        if error.path is not None:
            raise
        raise InputError(error.cause, error.remedy, path, error.line or line) from None
