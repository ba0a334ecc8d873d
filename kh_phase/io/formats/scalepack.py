"""Reading the merged and unmerged (original index) output of Scalepack, as HKL-2000 and Aimless write it."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..._support.text.decoding import NUMBER, parse_number
from ...crystal.cell import Cell
from ...crystal.group_names import parse_space_group
from ...errors import InputError, located
from ..header import Header, ReflectionFile
from ..tables.number_rows import Body, as_records, load_rows

_MERGED = re.compile(r"\s*1[ \t]*\n\s*-98[0-9][ \t]*\n\s*(.*)\n")
_UNMERGED = re.compile(r"\s*([0-9]{1,3})[ \t]+([A-Za-z].*)\n(?=(?:[ \t]*-?[01]){9}[ \t]*\n)")
_MERGED_WIDTHS = (4, 4, 4, 8, 8, 8, 8)
_UNMERGED_WIDTHS = (4, 4, 4, 4, 4, 4, 6, 2, 2, 3, 8, 8)
_BATCH, _VALUE, _SIGMA = 6, 10, 11
_WIDTHS_BEFORE_VALUES = {_MERGED: _MERGED_WIDTHS[:3], _UNMERGED: _UNMERGED_WIDTHS[:_VALUE]}
_BLANK_PLUS = re.compile(r"(?m)^([-\d ]{11}\d) {16}(?= *\S)")
_UNMEASURED, _STARS = "     0.0    -1.0", "*" * 8


def looks_like_scalepack(text: str) -> bool:
    return bool(_MERGED.match(text) or _UNMERGED.match(text))


def read_scalepack(text: str, path: Path) -> ReflectionFile:
    heading = _MERGED.match(text) or _UNMERGED.match(text)
    assert heading is not None
    line = text.count("\n", 0, heading.end())
    rows_text = text[heading.end() :]
    if heading.re is _MERGED:
        rows_text = _BLANK_PLUS.sub(rf"\g<1>{_UNMEASURED}", rows_text)
    rows_text, overloads = _without_overloads(rows_text, sum(_WIDTHS_BEFORE_VALUES[heading.re]))
    body, header = Body(rows_text, path, line + 1), Header(sources=(path,))
    if heading.re is _MERGED:
        words = heading[1].split()
        header = header.attempting("cell", _with_cell, words, line)
        symbol = " ".join(words[6:])
        table = load_rows(body, (5, 7), _MERGED_WIDTHS)
        table = np.hstack([table[:5], np.vstack([-table[:3], table[5:]])[:, ~np.isnan(table[5])]])
        batch = None
    else:
        # Each operator takes two lines. The symbol says the same, and has the centring too.
        symbol, rows = heading[2], load_rows(body.after(2 * int(heading[1])), (12,), _UNMERGED_WIDTHS)
        table, batch = rows[[0, 1, 2, _VALUE, _SIGMA]], rows[_BATCH]
    header = header.attempting("group", _with_group, symbol, line).tolerating("group")
    kept = table[4] > 0  # a mate that was not measured has a sigma of -1
    records = as_records(
        table[:3, kept], table[3, kept], table[4, kept], None if batch is None else batch[kept]
    )
    rejected = {"no value": int((~kept).sum()) - overloads, "overload": overloads}
    return ReflectionFile(records, header, "intensity", rejected, self_indexed=True)


def _without_overloads(text: str, start: int) -> tuple[str, int]:
    """Each value and sigma that has a column of stars becomes unmeasured. They begin at this column."""
    if _STARS not in text:
        return text, 0
    lines, count, width = text.split("\n"), 0, len(_UNMEASURED)
    for number, line in enumerate(lines):
        for at in range(start, len(line), width):
            if _STARS in (line[at : at + width // 2], line[at + width // 2 : at + width]):
                lines[number] = line = line[:at] + _UNMEASURED + line[at + width :]
                count += 1
    return "\n".join(lines), count


def _with_cell(header: Header, words: list[str], line: int) -> Header:
    with located(header.sources[0], line):
        if len(words) < 6 or (len(words) > 6 and NUMBER.fullmatch(words[6]) and "." in words[6]):
            raise InputError("the cell needs six numbers", "Give a, b, c, alpha, beta, gamma")
        return replace(header, cell=Cell(*(parse_number(word, "the cell") for word in words[:6])))


def _with_group(header: Header, symbol: str, line: int) -> Header:
    if not symbol.strip():
        return header
    with located(header.sources[0], line):
        return replace(
            header, group=parse_space_group(symbol, header.cell), group_place=(header.sources[0], line)
        )
