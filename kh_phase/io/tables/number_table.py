"""Writing columns of numbers for all rows at once, which is ten times quicker than formatting each."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._support.arrays import Array

_SPACE, _MINUS, _POINT, _ZERO = b" -.0"
_LARGEST_DIGITS = 1e18
"""What fits a 64-bit integer."""


def format_table(columns: Sequence[tuple[Array, int]]) -> str:
    """One line for each row. Each column comes with its decimal places, and is as wide as it needs."""
    line_ends = np.full((1, len(columns[0][0])), ord("\n"), dtype=np.uint8)
    return np.vstack([*(_characters(*column) for column in columns), line_ends]).T.tobytes().decode()


def _characters(values: Array, places: int) -> Array:
    """(width, rows), right-justified after at least one blank."""
    left = np.rint(np.minimum(np.abs(values) * 10.0**places, _LARGEST_DIGITS)).astype(np.int64)
    lacks_sign, rows = (values < 0) & (left > 0), []
    for place in range(max(len(str(left.max(initial=0))), places + 1) + 2):
        if places and place == places:
            rows.append(np.full(len(left), _POINT))
        has_digit = (left > 0) | (place <= places)
        left, digit = np.divmod(left, 10)
        rows.append(np.where(has_digit, _ZERO + digit, np.where(lacks_sign, _MINUS, _SPACE)))
        lacks_sign = lacks_sign & has_digit
    return np.array(rows[::-1], dtype=np.uint8)
