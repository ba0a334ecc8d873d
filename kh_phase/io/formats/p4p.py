"""Reading the cell, wavelength and formula from a Bruker .p4p file."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from ...crystal.cell import Cell
from ...crystal.composition import parse_formula
from ...errors import InputError, located
from ..header import Contents, Header
from ..text.decoding import parse_number


def looks_like_p4p(text: str) -> bool:
    return re.search(r"(?im)^\s*(FILEID|CELLSD|ORT1)\b", text[:5000]) is not None


def read_p4p(text: str, path: Path) -> Header:
    header = Header(sources=(path,))
    for number, line in enumerate(text.split("\n"), 1):
        keyword, *words = line.split() or [""]
        keyword = keyword.upper()
        with located(path, number):
            if keyword in ("CELL", "CELLSD"):
                values = tuple(parse_number(word, keyword) for word in words[:6])
                if len(values) < 6:
                    raise InputError(f"{keyword} needs six numbers", "Give a, b, c, alpha, beta, gamma")
                header = (
                    replace(header, cell=Cell(*values))
                    if keyword == "CELL"
                    else replace(header, cell_esd=values)
                )
            elif keyword == "SOURCE" and len(words) > 1:
                header = replace(header, wavelength=parse_number(words[1], keyword) or None)
            elif keyword == "CHEM":
                with suppress(InputError):  # the field is free text, and often "?"
                    header = replace(
                        header, contents=Contents(parse_formula(" ".join(words)), whole_cell=False)
                    )
    return header
