"""A table whose heading names its columns, as a spreadsheet saves it. They may come in any order."""

from __future__ import annotations

import csv
import re

import numpy as np

from ..._support.arrays import Array
from ..._support.text.decoding import parse_number
from ...errors import InputError, located
from ...io.pattern_signs import Heading

_NO_VALUE = ("", "nan", "n/a", "na")
_HAS_NUMBER = re.compile(r"\d\d|\d[.,]\d")
_LONGEST_LINE = 10_000


def read_named_columns(text: str, heading: Heading) -> Array:
    """(points, 2 or 3): 2θ, the count and any sigma. An empty cell gives NaN."""
    rows = dict[int, list[str]]()
    for number, line in enumerate(text.split("\n")[heading.line :], heading.line + 1):
        fields = next(csv.reader([line[:_LONGEST_LINE]], delimiter=heading.delimiter), [])
        is_remark = sum(bool(own.strip()) for own in fields) < 2 or line.lstrip().startswith("#")
        is_of_units = not rows and not _HAS_NUMBER.search(line)
        if not (is_remark or is_of_units):
            rows[number] = ["".join(fields[at : at + 1]).strip() for at in heading.columns]
    has_decimal_commas = heading.delimiter != "," and any("," in own[0] for own in rows.values())
    table = []
    for number, words in rows.items():
        with located(None, number):
            table.append(
                [_value(*own, has_decimal_commas) for own in zip(words, heading.columns, strict=True)]
            )
    return np.array(table).reshape(-1, len(heading.columns))


def _value(word: str, column: int, has_decimal_commas: bool) -> float:
    if word.lower() in _NO_VALUE:
        return np.nan
    if has_decimal_commas and "." in word:
        cause = f"column {column + 1} holds {word[:30]!r}, though the angles have decimal commas"
        raise InputError(cause, "Save the numbers without marks for thousands")
    return parse_number(word.replace(",", ".") if has_decimal_commas else word, f"column {column + 1}")
