"""A square matrix from an array, text, CSV or .npy; and a list of Miller indices from text."""

from __future__ import annotations

import io
import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from .._support.arguments import is_path
from .._support.arrays import Array
from .._support.text.decoding import HASH_COMMENT, NUMBER, decode, parse_number, read_bytes, read_text
from .._support.text.delimited import sniff_dialect
from ..errors import MAX_INDEX, MAX_MATRIX_ORDER, InputError, located

_NOT_A_NUMBER = re.compile(r"(?i)[+-]?(nan|inf\w*|n/?a|null)|[*#?].*")


def as_matrix(values: Any, magnitudes: bool = True) -> Array:
    """From a path or an array."""
    return read_matrix(Path(values), magnitudes) if is_path(values) else check_matrix(values, magnitudes)


def _natural_sizes(matrix: Array) -> Array:
    """For each entry, the geometric mean of its two diagonal entries; or itself, if that is larger."""
    roots = np.sqrt(np.abs(np.diag(matrix)))
    return np.asarray(np.maximum(np.outer(roots, roots), np.maximum(np.abs(matrix), np.abs(matrix.T))))


def check_matrix(values: Any, magnitudes: bool = True) -> Array:
    """The matrix as floats, if it is square, finite and symmetric. Magnitudes are not negative either, and
    have a positive diagonal."""
    try:
        matrix = np.asarray(values)
    except ValueError:
        raise InputError("the rows differ in length", "Give a square matrix") from None
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise InputError(f"the matrix is not square: its shape is {matrix.shape}", "Give n rows of n numbers")
    if len(matrix) > MAX_MATRIX_ORDER:
        raise InputError(f"the order {len(matrix)} is above {MAX_MATRIX_ORDER}", "Give a smaller matrix")
    if matrix.dtype.kind not in "biuf":
        raise InputError("the matrix does not hold real numbers", "Give real numbers only")
    matrix = matrix.astype(float)
    faults = (
        (lambda: ~(np.abs(matrix) < 1e100), "is not a finite number", "Replace it"),
        (lambda: magnitudes & (matrix < 0), "is negative", "Give magnitudes; the signs are what is sought"),
        (
            lambda: np.abs(matrix - matrix.T) > 1e-8 * _natural_sizes(matrix),
            "is not symmetric",
            "Make both halves equal",
        ),
        (
            lambda: magnitudes & np.diag(np.diag(matrix) == 0),
            "is a zero on the diagonal",
            "Give a positive diagonal",
        ),
    )
    for test, cause, remedy in faults:
        if (failed := test()).any():
            row, column = np.argwhere(failed)[0] + 1
            raise InputError(f"the entry in row {row}, column {column} {cause}", remedy, line=int(row))
    return np.asarray((matrix + matrix.T) / 2)


def read_matrix(path: Path, magnitudes: bool = True) -> Array:
    content = read_bytes(path)
    rows, lines = (
        (_load_npy(content, path), [])
        if content.startswith(b"\x93NUMPY")
        else _read_rows(decode(content, path), path)
    )
    try:
        return check_matrix(rows, magnitudes)
    except InputError as error:
        line = lines[error.line - 1] if lines and error.line else None
        raise InputError(error.cause, error.remedy, path, line) from None


def read_indices(path: Path) -> list[tuple[int, int, int]]:
    rows, lines = _read_rows(read_text(path), path)
    for row, line in zip(rows, lines, strict=True):
        if len(row) != 3 or (row != np.rint(row)).any() or np.abs(row).max() > MAX_INDEX:
            raise InputError("this is no Miller index", "Give three whole numbers on each line", path, line)
        if (rows == row).all(axis=1).sum() > 1:
            raise InputError("this index is given twice", "Give each row once", path, line)
    return list(map(tuple, rows.astype(int).tolist()))


def _load_npy(content: bytes, path: Path) -> Array:
    try:
        stream, npy = io.BytesIO(content), np.lib.format
        read_header = (
            npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
        )
        shape = read_header(stream)[0]
        if len(shape) == 2 and max(shape) <= MAX_MATRIX_ORDER:
            return np.asarray(np.load(io.BytesIO(content), allow_pickle=False))
    except Exception:  # numpy parses the header as Python, and lets its every error through
        raise InputError(
            "the .npy file is damaged or holds objects", "Save a plain array again", path
        ) from None
    raise InputError(
        f"the array has shape {shape}", f"Give a square matrix of order up to {MAX_MATRIX_ORDER}", path
    )


def _read_rows(text: str, path: Path) -> tuple[Array, list[int]]:
    """Rows of equal length and their line numbers. Titles, headings, row labels and comments are skipped."""
    stripped = (re.sub(rf"[\[\]]|(^|\s)({HASH_COMMENT}|[%!`]).*", " ", line) for line in text.split("\n"))
    numbered = [(number, line) for number, line in enumerate(stripped, 1) if re.search(r"[^\s,;|\"]", line)]
    if len(numbered) > MAX_MATRIX_ORDER + 20:
        raise InputError(f"more than {MAX_MATRIX_ORDER} rows", "Give a smaller matrix", path)
    numeric = [line for _, line in numbered if not re.search(r"[^\W\deE]", line)] or [
        line for _, line in numbered[-3:]
    ]
    dialect = sniff_dialect(numeric[::-1][:50] or [""])
    rows: list[list[float]] = []
    lines = []
    for number, line in numbered:
        with located(path, number):
            fields = dialect.split(line)
            if fields and _is_word(fields[0]):
                fields = fields[1:]
            if not rows and (not fields or any(map(_is_word, fields))):
                continue
            rows.append([parse_number(dialect.plain_number(field), "the row") for field in fields])
            lines.append(number)
    if not rows:
        raise InputError("no numbers found", "Give one row on each line", path)
    # A table saved with its index, as pandas does: 0 1 2 ... along the top, and perhaps down the side.
    if (
        len(rows) > 2
        and len(rows[0]) == len(rows) - 1
        and rows[0] in ([*range(len(rows) - 1)], [*range(1, len(rows))])
    ):
        labelled = [row[0] for row in rows[1:] if len(row) == len(rows)] == rows[0]
        rows, lines = [row[labelled:] for row in rows[1:]], lines[1:]
    usual = Counter(map(len, rows)).most_common(1)[0][0]
    for row, line_number in zip(rows, lines, strict=True):
        if len(row) != usual:
            cause = f"the table is not square: this row has {len(row)} numbers, and others have {usual}"
            raise InputError(cause, "Give every row in full", path, line_number)
    return np.array(rows), lines


def _is_word(field: str) -> bool:
    return (
        not NUMBER.match(field.replace(",", "."))
        and not _NOT_A_NUMBER.fullmatch(field)
        or bool(re.search(r"\d[-/:]\d", field))
    )
