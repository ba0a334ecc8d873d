"""Reading the cell, wavelength and formula from a Bruker .p4p file."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path

from ..._support.text.decoding import parse_number
from ...crystal.cell import Cell
from ...crystal.formula import parse_formula
from ...errors import InputError, located
from ..header import Contents, Header

_PARTS = {"CELL": "cell", "CELLSD": "cell_esd", "SOURCE": "wavelength", "CHEM": "contents"}


def looks_like_p4p(text: str) -> bool:
    return re.search(r"(?im)^\s*(FILEID|CELLSD|ORT1)\b", text[:5000]) is not None


def read_p4p(text: str, path: Path) -> Header:
    header = Header(sources=(path,))
    for number, line in enumerate(text.split("\n"), 1):
        keyword, *words = line.split() or [""]
        if part := _PARTS.get(keyword.upper()):
            header = header.attempting(part, _with_line, keyword.upper(), words, number)
    # CHEM is free text, and often "?".
    return header.without_fault("contents").tolerating("cell_esd", "wavelength")


def _with_line(header: Header, keyword: str, words: list[str], number: int) -> Header:
    with located(header.sources[0], number):
        if keyword == "CHEM":
            return replace(header, contents=Contents(parse_formula(" ".join(words)), whole_cell=False))
        if keyword == "SOURCE":
            return (
                replace(header, wavelength=parse_number(words[1], keyword) or None) if words[1:] else header
            )
        values = tuple(parse_number(word, keyword) for word in words[:6])
        if len(values) < 6:
            raise InputError(f"{keyword} needs six numbers", "Give a, b, c, alpha, beta, gamma")
        return replace(header, cell=Cell(*values)) if keyword == "CELL" else replace(header, cell_esd=values)
