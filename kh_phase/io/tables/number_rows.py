"""Lines that each hold one reflection as numbers, in the formats that say what their columns are."""

from __future__ import annotations

import io
import itertools
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..._support.arrays import Array
from ..._support.records import record
from ..._support.text.decoding import HASH_COMMENT, NUMBER, parse_number
from ...crystal.dataset import Records
from ...errors import MAX_INDEX, InputError, located

LARGEST_VALUE = 1e30
_REFLECTIONS_PER_STRAY, _MOST_STRAYS = 200, 10
_WIDEST_INDEX = 999
"""It fits SHELX's four columns. A stray line with a larger one is left out all the same."""
_COMMENT = re.compile(rf"\s*((!|{HASH_COMMENT}).*)?")


@record
class Body:
    """The text from the first reflection on."""

    text: str
    path: Path
    first_line: int

    def after(self, lines: int) -> Body:
        return Body("".join(self.text.split("\n", lines)[lines:]), self.path, self.first_line + lines)


def load_rows(body: Body, counts: Sequence[int], widths: Sequence[int] = ()) -> Array:
    """(columns, rows). Each line has one of these counts of numbers; short ones are filled with NaN.

    widths are those of the format's fixed columns, in which numbers may touch. "!" and "#" open comments.
    """
    table = _load_at_once(body.text)
    if table is not None and table.shape[1] in counts and are_indices(table[:, :3].T):
        return np.pad(table, ((0, 0), (0, max(counts) - table.shape[1])), constant_values=np.nan).T
    rows, lines = [], []
    for number, line in enumerate(body.text.split("\n"), body.first_line):
        if _COMMENT.fullmatch(line):
            continue
        with located(body.path, number):
            fields = _fixed_fields(line, widths, counts) or line.split()
            check_overflow(line)
            if len(fields) not in counts:
                raise unreadable_row(line, counts[0])
            row = [parse_number(field, "the reflection") for field in fields]
            check_row(row)
            rows.append(row + [np.nan] * (max(counts) - len(row)))
            lines.append(number)
    if not rows:
        raise InputError("no reflections found", "Copy or export the file again", body.path)
    check_indices(np.array(rows).T[:3], lines, body.path)
    return np.array(rows).T


def _load_at_once(text: str) -> Array | None:
    if not NUMBER.match(text.lstrip()[:40]):
        return None
    try:
        table = np.loadtxt(io.BytesIO(text.encode()), comments=None, ndmin=2)
    except ValueError:
        return None
    return table if (np.abs(table) < LARGEST_VALUE).all() else None


def _fixed_fields(line: str, widths: Sequence[int], counts: Sequence[int]) -> list[str] | None:
    """None unless the line ends with a column, and each holds one right-justified number."""
    line, edges = line.rstrip(), [0, *itertools.accumulate(widths)]
    if len(line) not in edges or edges.index(len(line)) not in counts:
        return None
    fields = [line[start:stop].lstrip(" ") for start, stop in itertools.pairwise(edges) if stop <= len(line)]
    return fields if all(map(NUMBER.fullmatch, fields)) else None


def are_indices(numbers: Array) -> bool:
    """Whether these (3, n) numbers are whole, and all but a very few reflections are within the limit."""
    return bool((numbers == np.rint(numbers)).all()) and first_slipped(numbers) is None


def first_slipped(hkl: Array) -> int | None:
    """Of (3, n) indices, the first reflection beyond the limit, if too many are for stray lines."""
    beyond = np.flatnonzero(np.abs(hkl).max(axis=0, initial=0) > MAX_INDEX)
    return int(beyond[0]) if len(beyond) > most_strays(hkl.shape[1]) else None


def most_strays(reflections: int) -> int:
    """How many of so many may be impossible. Columns that have slipped spoil far more."""
    return min(reflections // _REFLECTIONS_PER_STRAY, _MOST_STRAYS)


def check_indices(hkl: Array, lines: Sequence[int] | Array, path: Path) -> None:
    """hkl is (3, n), from these lines of the file."""
    if (row := first_slipped(hkl)) is not None:
        remedy = "Check that the columns have not slipped"
        raise InputError(f"an index is beyond ±{MAX_INDEX}", remedy, path, int(lines[row]))


def check_row(row: Sequence[float]) -> None:
    if any(index != round(index) for index in row[:3]):
        raise InputError("h, k and l must be whole numbers", "Put the indices first, or name the columns")
    if max(map(abs, row[3:])) > LARGEST_VALUE:
        raise InputError("the value is absurdly large", "Mend or delete the line")


def check_overflow(line: str) -> None:
    if "*" * 3 in line:
        raise InputError("a value overflowed its column (****)", "Export the data on a smaller scale")


def unreadable_row(line: str, columns: int) -> InputError:
    return InputError(
        f"cannot read {line.strip()[:60]!r} as a reflection of {columns} columns",
        "Mend or delete the line; if the file was cut short, copy it again",
    )


def as_records(hkl: Array, value: Array, sigma: Array, batch: Array | None = None) -> Records:
    """hkl is (3, n). A batch counts only if it is whole numbers, and not all zero."""
    if batch is not None:
        is_batch = batch.any() and (batch == np.rint(batch)).all()
        batch = np.clip(batch, -999, 9999).astype(np.int32) if is_batch else None
    hkl = np.clip(hkl, -_WIDEST_INDEX, _WIDEST_INDEX)
    return Records(np.ascontiguousarray(hkl.T, dtype=np.int32), value.copy(), sigma.copy(), batch)
