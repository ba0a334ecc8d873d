"""Reflections as lines of text: SHELX .hkl files in fixed or free columns, and plain tables."""

from __future__ import annotations

import io
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..._support.arrays import Array
from ..._support.text.decoding import HASH_COMMENT, NUMBER, parse_number
from ..._support.text.delimited import Dialect, sniff_dialect
from ...crystal.dataset import Records
from ...errors import MAX_OBSERVATIONS, InputError, located
from ..header import Header, ReflectionFile, without_satellites
from ..tables.fixed_columns import FIELDS, parse_fixed_columns
from ..tables.number_rows import (
    LARGEST_VALUE,
    Body,
    are_indices,
    as_records,
    check_indices,
    check_overflow,
    check_row,
    unreadable_row,
)
from ..tables.table_columns import Columns, columns_from_heading
from .fourth_column import check_values, read_shifted_table

_GAP = r"[ \t,;|\"']"
_INDEX = r"[+-]?\d+(?:[.,]0+)?"
_DATA_LINE = re.compile(rf"(?m)^{_GAP}*{_INDEX}(?:(?:{_GAP}+|(?=-)){_INDEX}){{2}}")
_TERMINATOR = re.compile(rf"(?m)^{_GAP}*0{_GAP}+0{_GAP}+0(?:[ \t,;|\"'.0]*|[ \t]+0?\.?0*[ \t].*)$")
_FILLER = re.compile(rf"{_GAP}*((?:{HASH_COMMENT}|[!`]).*|[-=_ ]*)")


def looks_like_reflections(text: str) -> bool:
    return len(_DATA_LINE.findall(text[:20_000])) >= 5


def read_reflection_text(text: str, path: Path, first_line: int = 1) -> ReflectionFile:
    if text.count("\n") > MAX_OBSERVATIONS:
        raise InputError(f"more than {MAX_OBSERVATIONS:,} lines", "Merge the data first", path)
    start, columns = _find_start(text, path, first_line)
    body = Body(text[start:], path, first_line + text.count("\n", 0, start))
    unnamed = (read_shifted_table(body) or _read_fixed(body)) if columns is None else None
    file, end = unnamed or _read_separated(body, columns)
    if columns is None:
        check_values(file.records.value, body)
    trailer = body.text[end:]
    if trailer.lstrip(" \t\"'")[:1].isdigit():  # the line that ends the data
        trailer = trailer.partition("\n")[2]
    notes = file.header.notes
    if ignored := len(_DATA_LINE.findall(trailer)):
        line = body.first_line + body.text.count("\n", 0, end)
        notes += (f"{path.name}: 0 0 0 on line {line} ends the data; {ignored} reflections follow unread.",)
    records = replace(file.records, trailer=(trailer if trailer.strip() else "") + file.records.trailer)
    return replace(file, records=records, header=Header(notes=notes))


def _find_start(text: str, path: Path, first_line: int) -> tuple[int, Columns | None]:
    """Where the reflections begin, and their columns if a heading names them."""
    columns, position = None, 0
    for number, line in enumerate(text[:100_000].split("\n"), first_line):
        with located(path, number):
            named = columns_from_heading(line)
        is_date = re.match(rf"{_GAP}*\d{{1,4}}-\d\d-\d\d", line)
        numbers = len(NUMBER.findall(line))
        # A damaged first row must not pass for a title.
        is_row = numbers >= 4 and not _FILLER.fullmatch(line) and (columns or _is_damaged_row(line))
        if named is None and not is_date and (is_row or _DATA_LINE.match(line) or _fixed_fields(line)):
            return position, columns
        columns = named or columns
        position += len(line) + 1
    raise InputError("no reflections found", "Each line should hold h k l, an intensity and its sigma", path)


def _read_fixed(body: Body) -> tuple[ReflectionFile, int] | None:
    """The reflections and the offset of their end, if every line is in SHELX columns."""
    if not _fixed_fields(body.text[:80].partition("\n")[0]):
        return None
    content = body.text.encode("ascii", errors="replace")
    lines = parse_fixed_columns(content)
    stops = np.flatnonzero(~lines.blank & (~lines.valid | ~lines.numbers[:3].any(axis=0)))
    count = int(stops[0]) if len(stops) else len(lines.valid)
    end = int(lines.starts[count]) if len(stops) else len(content)
    rows = np.flatnonzero(~lines.blank[:count])
    if (len(stops) and not _TERMINATOR.match(body.text, end)) or lines.fused_batch[rows].all():
        return None
    numbers = lines.numbers[:, :count] if len(rows) == count else lines.numbers[:, rows]
    records = _make_records(numbers, rows + body.first_line, body.path)
    if lines.pointed[rows].all():
        whole = content[:end] if rows[-1] == len(rows) - 1 else re.sub(rb"\n\s*\n", b"\n", content[:end])
        records = replace(records, text=whole.rstrip() + b"\n")
    elif any(tails := [line[FIELDS[-1][1] :].rstrip() for line in content[:end].split(b"\n")]):
        records = replace(records, tails=tuple(tails[row] for row in rows.tolist()))
    return ReflectionFile(records), end


def _read_separated(body: Body, columns: Columns | None) -> tuple[ReflectionFile, int]:
    terminator = _TERMINATOR.search(body.text, body.text.find("\n") + 1 or len(body.text))
    # In a spreadsheet's table, 0 0 0 is a row like any other.
    is_shelx = terminator is not None and columns is None and not re.search(r"[;,|]", terminator[0])
    end = terminator.start() if terminator and is_shelx else len(body.text)
    text = body.text[:end]
    sample = [line for line in text[:50_000].split("\n")[:500] if not _FILLER.fullmatch(line)]
    dialect = sniff_dialect(sample or [text])
    if end == len(body.text):
        _check_last_line(body, sample)
    numbers = _load_uniform(text, dialect, columns)
    if numbers is None:
        numbers, end = _load_line_by_line(replace(body, text=text), dialect, columns, sample)
    lines = np.arange(numbers.shape[1]) + body.first_line
    if columns is None:
        return ReflectionFile(_make_records(numbers, lines, body.path), has_sigma=len(numbers) > 4), end
    main, orders = np.split(numbers, [len(numbers) - columns.orders])
    file = ReflectionFile(
        _make_records(main, lines, body.path), values=columns.values, has_sigma=len(main) > 4
    )
    return without_satellites(file, orders.T), end


def _check_last_line(body: Body, sample: list[str]) -> None:
    """A last line without an end, shorter than all the aligned lines before it, was cut."""
    last = body.text.rpartition("\n")[2]
    lengths = {len(line.rstrip()) for line in sample[:-1]}
    if len(sample) > 5 and len(lengths) == 1 and len(last) < min(lengths) and re.match(r"\s*[-\d]", last):
        line = body.first_line + body.text.count("\n")
        raise InputError("the file stops in the middle of a line", "Copy it again", body.path, line)


def _load_uniform(text: str, dialect: Dialect, columns: Columns | None) -> Array | None:
    """The quick way, for a table in which nothing is amiss."""
    try:
        plain = text.replace(",", ".") if dialect.decimal_comma else text
        table = np.loadtxt(io.BytesIO(plain.encode()), delimiter=dialect.separator, comments=None, ndmin=2).T
        numbers = table[list(columns.positions)] if columns else table[:6]
    except (ValueError, IndexError):
        return None
    is_sound = len(numbers) >= 4 and (np.abs(numbers) < LARGEST_VALUE).all() and are_indices(numbers[:3])
    return numbers if is_sound else None


def _load_line_by_line(
    body: Body, dialect: Dialect, columns: Columns | None, sample: list[str]
) -> tuple[Array, int]:
    """The careful way: skips comments and repeated headings, and names the first line it cannot read."""
    counts = [len(dialect.split(line)) for line in sample]
    usual = max(set(counts), key=lambda count: (counts.count(count), count), default=0)
    aligned = columns is None and 2 * sum(_fixed_fields(line) is not None for line in sample) > len(sample)
    rows, lines = list[list[float]](), list[int]()
    position = 0
    for number, line in enumerate(body.text.split("\n"), body.first_line):
        start, position = position, position + len(line) + 1
        with located(body.path, number):
            if _FILLER.fullmatch(line) or (columns is not None and columns_from_heading(line) == columns):
                continue
            is_prose = re.match(rf"{_GAP}*[^\W\d]", line) or line.strip() == ";"
            if rows and is_prose and not _DATA_LINE.search(body.text, position) and not _is_damaged_row(line):
                position = start
                break
            fields = _fixed_fields(line) if aligned else None
            if fields is None:
                fields = dialect.split(re.sub(rf"\s({HASH_COMMENT}|!).*", "", line))
                fields = _choose_fields(fields, columns, (5, 6) if aligned else (usual,), line)
            row = _parse_row([dialect.plain_number(field) for field in fields])
            rows.append([*row, 0.0][:6] if aligned else row)
            lines.append(number)
    if not rows:
        raise InputError("no reflections found", "Each line should hold h k l and a value", body.path)
    check_indices(np.array(rows).T[:3], lines, body.path)
    return np.array(rows).T, min(position, len(body.text))


def _is_damaged_row(line: str) -> bool:
    words = re.split(rf"{_GAP}+", line.strip())
    return 4 <= len(words) <= 6 and sum(NUMBER.fullmatch(word) is None for word in words) == 1


def _choose_fields(
    fields: list[str], columns: Columns | None, allowed: tuple[int, ...], line: str
) -> list[str]:
    check_overflow(line)
    if columns is not None and columns.delimited and len(columns.positions) - columns.orders == 6:
        fields = fields + ["0"] * (len(fields) == columns.positions[5])  # a last batch may be left empty
    needed = max(columns.positions) + 1 if columns else 4
    # Labelled columns at the end may be left empty; a row longer than its heading has slipped.
    fits = len(fields) in allowed or (
        columns is not None and columns.delimited and len(fields) <= columns.count
    )
    if len(fields) < needed or not fits:
        raise unreadable_row(line, max(needed, allowed[0]))
    return [fields[at] for at in columns.positions] if columns else fields[:6]


def _parse_row(fields: list[str]) -> list[float]:
    names = ("h", "k", "l", "the intensity", "sigma", "the batch", *["a satellite index"] * 3)
    if len(fields) == 6 and not NUMBER.fullmatch(fields[5]):
        fields[5] = "0"  # a status flag
    row = [parse_number(field, name) for field, name in zip(fields, names, strict=False)]
    check_row(row)
    return row


def _fixed_fields(line: str) -> list[str] | None:
    """The fields of one line, if it is in SHELX columns."""
    fields = [line[start:stop] for start, stop in FIELDS]
    if not fields[5].strip():
        fields[5] = "   0"
    for field, (start, stop) in zip(fields, FIELDS, strict=True):
        word = field.lstrip(" ")
        if len(field) != stop - start or not NUMBER.fullmatch(word) or (len(field) == 4 and "." in word):
            return None
    return [field.strip() for field in fields]


def _make_records(numbers: Array, lines: Array, path: Path) -> Records:
    check_indices(numbers[:3], lines, path)
    sigma = numbers[4] if len(numbers) > 4 else np.zeros(numbers.shape[1])
    return as_records(numbers[:3], numbers[3], sigma, numbers[5] if len(numbers) > 5 else None)
