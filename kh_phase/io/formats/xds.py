"""Reading XDS_ASCII and INTEGRATE.HKL, whichever program wrote them.

gemmi reads only those of XDS itself, and passes over the wavelength as XSCALE gives it.
"""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path

from ..._support.text.decoding import NUMBER, parse_number
from ...crystal.cell import Cell
from ...crystal.group_names import parse_space_group
from ...errors import InputError, located
from ..header import Header, ReflectionFile
from ..tables.number_rows import Body, are_indices, as_records, load_rows

_ITEMS = ("H", "K", "L", "IOBS", "SIGMA(IOBS)")


def looks_like_xds(text: str) -> bool:
    return re.match(r"(?i)\s*!\s*(FORMAT=\s*XDS_ASCII|OUTPUT_FILE=\s*INTEGRATE)", text) is not None


def read_xds(text: str, path: Path) -> ReflectionFile:
    begin, end = (re.search(rf"(?i)!END_OF_{part}", text) for part in ("HEADER", "DATA"))
    if begin is None or end is None:
        cause = f"the file stops before !END_OF_{'DATA' if begin else 'HEADER'}"
        raise InputError(cause, "Copy it again", path, text.count("\n") + 1)
    heading = _Heading(text[: begin.start()], path)
    count, positions = heading.columns()
    body = Body(text[begin.end() : end.start()], path, text.count("\n", 0, begin.end()) + 1)
    table = load_rows(body, [count])[positions]
    if not are_indices(table[:3]):
        raise InputError("its columns H, K and L hold no indices", "Check the !ITEM lines", path)
    header = Header(wavelength=heading.wavelength(), sources=(path,))
    header = header.attempting("cell", heading.with_cell).attempting("group", heading.with_group)
    kept = table[4] >= 0
    rejected = {"marked as a misfit by XDS": int((~kept).sum())}
    records = as_records(table[:3, kept], table[3, kept], table[4, kept])
    return ReflectionFile(records, header.tolerating("group"), "intensity", rejected, self_indexed=True)


class _Heading:
    def __init__(self, text: str, path: Path):
        self._text, self._path = text.upper(), path

    def _find(self, keyword: str) -> tuple[list[str], int] | None:
        """The words after a keyword that begins its line, and the number of that line."""
        found = re.search(rf"(?m)^[ \t]*![ \t]*{re.escape(keyword)}[ \t]*=(.*)", self._text)
        return (found[1].split(), self._text.count("\n", 0, found.start()) + 1) if found else None

    def _whole_number(self, keyword: str) -> int:
        words, line = self._find(keyword) or ([], None)
        if not words or not re.fullmatch(r"[1-9][0-9]?", words[0]):
            raise InputError(f"!{keyword} is missing or damaged", "Export the file again", self._path, line)
        return int(words[0])

    def columns(self) -> tuple[int, list[int]]:
        """How many there are, and where h, k, l, I and σ stand."""
        count = self._whole_number("NUMBER_OF_ITEMS_IN_EACH_DATA_RECORD")
        is_integrate = "OUTPUT_FILE=INTEGRATE" in self._text[:100].replace(" ", "")
        positions = [
            at if is_integrate else self._whole_number(f"ITEM_{item}") - 1 for at, item in enumerate(_ITEMS)
        ]
        if max(positions) >= count or len(set(positions)) < len(_ITEMS):
            raise InputError("the !ITEM_ lines contradict each other", "Export the file again", self._path)
        return count, positions

    def wavelength(self) -> float | None:
        """That of the first data set that has one; XSCALE writes -1 for none."""
        given = re.findall(rf"X-RAY_WAVELENGTH=\s*({NUMBER.pattern})(?!\S)", self._text)
        return next((value for word in given if 0 < (value := float(word.replace("D", "E"))) < 20), None)

    def with_cell(self, header: Header) -> Header:
        words, line = self._find("UNIT_CELL_CONSTANTS") or ([], None)
        with located(self._path, line):
            numbers = [parse_number(word, "UNIT_CELL_CONSTANTS") for word in words]
            if any(numbers) and len(numbers) != 6:
                raise InputError("UNIT_CELL_CONSTANTS needs six numbers", "Give a, b, c, alpha, beta, gamma")
            return replace(header, cell=Cell(*numbers)) if any(numbers) else header

    def with_group(self, header: Header) -> Header:
        words, line = self._find("SPACE_GROUP_NUMBER") or ([], None)
        if not words or words[0] == "0":
            return header
        with located(self._path, line):
            return replace(
                header, group=parse_space_group(words[0], header.cell), group_place=(self._path, line)
            )
