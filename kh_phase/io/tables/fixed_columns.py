"""The fixed columns of a SHELX reflection file, 3I4,2F8.2,I4, parsed for all lines at once.

A field counts only if it is one right-justified number. Shifted or wide columns break that rule somewhere,
so they are never sliced.
"""

from __future__ import annotations

import numpy as np

from ..._support.arrays import Array
from ..._support.records import record

FIELDS = ((0, 4), (4, 8), (8, 12), (12, 20), (20, 28), (28, 32))
_WIDTH = 33
_LINES_AT_ONCE = 50_000
_SPACE, _PLUS, _MINUS, _POINT, _ZERO = b" +-.0"


@record
class FixedLines:
    numbers: Array
    """(6, lines): h, k, l, value, sigma, batch."""
    valid: Array
    blank: Array
    pointed: Array
    """Whether value and sigma both have a decimal point."""
    fused_batch: Array
    """Whether the batch field is full, as it also is when a wide sigma runs into it."""
    starts: Array


def parse_fixed_columns(content: bytes) -> FixedLines:
    characters = np.frombuffer(content + b"\n" + b" " * _WIDTH, dtype=np.uint8)
    ends = np.flatnonzero(characters == ord("\n"))
    starts = np.concatenate([[0], ends[:-1] + 1])
    windows = np.lib.stride_tricks.sliding_window_view(characters, _WIDTH)
    numbers = np.empty((len(FIELDS), len(ends)))
    valid, blank, pointed, fused = (np.ones(len(ends), dtype=bool) for _ in range(4))
    for first in range(0, len(ends), _LINES_AT_ONCE):
        rows = slice(first, first + _LINES_AT_ONCE)
        columns = np.ascontiguousarray(windows[starts[rows]].T)
        lengths = ends[rows] - starts[rows]
        for column in range(int(lengths.min()), _WIDTH):
            columns[column, lengths <= column] = _SPACE
        for field, (start, stop) in enumerate(FIELDS):
            numbers[field, rows], readable, has_point = _parse_field(columns[start:stop])
            if stop - start == 8:
                pointed[rows] &= has_point
            else:
                readable &= ~has_point
            if start == 28:
                readable |= (columns[start:stop] == _SPACE).all(axis=0)
            valid[rows] &= readable
        blank[rows] = (columns == _SPACE).all(axis=0)
        fused[rows] = columns[28] != _SPACE
    for line in np.flatnonzero(blank & (ends - starts > _WIDTH)):
        blank[line] = content[starts[line] : ends[line]].isspace()
    return FixedLines(numbers, valid, blank, pointed, fused, starts)


def _parse_field(columns: Array) -> tuple[Array, Array, Array]:
    """Values, validity and the presence of a point, for (width, lines) characters."""
    count = columns.shape[1]
    mantissa, places = np.zeros(count, dtype=np.int32), np.zeros(count, dtype=np.uint8)
    started, has_point, has_digit, negative, broken = (np.zeros(count, dtype=bool) for _ in range(5))
    for column in columns:
        digit = column - np.uint8(_ZERO)
        is_digit, is_point, is_minus, is_space = (
            digit < 10,
            column == _POINT,
            column == _MINUS,
            column == _SPACE,
        )
        leading = (is_space | is_minus | (column == _PLUS)) & ~started
        broken |= ~(is_digit | leading | (is_point & ~has_point))
        mantissa *= is_digit * np.uint8(9) + np.uint8(1)
        mantissa += digit * is_digit
        places += is_digit & has_point
        started |= ~is_space
        has_point |= is_point
        has_digit |= is_digit
        negative |= is_minus
    values = np.where(negative, -mantissa, mantissa) / (10.0 ** np.arange(9))[places]
    return values, has_digit & ~broken, has_point
