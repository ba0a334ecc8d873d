"""Reading a Bruker .p4p file: the cell, the wavelength, the formula, and what it says of the crystal."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from ..._support.text.decoding import NUMBER, parse_number
from ...crystal.cell import Cell
from ...crystal.experiment import ZERO_CELSIUS
from ...crystal.formula import parse_formula
from ...errors import InputError, located
from ..header import Contents, Header
from .cif_details import details_of

_PARTS = {"CELL": "cell", "CELLSD": "cell_esd", "SOURCE": "wavelength", "CHEM": "contents"}
_UNSET_TEMPERATURES = (0.0, 20.0, 23.0)
"""°C. Round values near room temperature are often defaults that nobody changed."""


def looks_like_p4p(text: str) -> bool:
    return re.search(r"(?im)^\s*(FILEID|CELLSD|ORT1)\b", text[:5000]) is not None


def read_p4p(text: str, path: Path) -> Header:
    header, words_of = Header(sources=(path,)), dict[str, list[str]]()
    for number, line in enumerate(text.split("\n"), 1):
        keyword, *words = line.split() or [""]
        words_of.setdefault(keyword.upper(), words)
        if part := _PARTS.get(keyword.upper()):
            header = header.attempting(part, _with_line, keyword.upper(), words, number)
    # CHEM is free text, and often "?".
    return _with_details(header.without_fault("contents").tolerating("cell_esd", "wavelength"), words_of)


def _with_details(header: Header, words_of: Mapping[str, list[str]]) -> Header:
    """CSIZE has three sizes in mm, one more word, and then the temperature in °C."""
    *edges, _, celsius = _numbers(words_of.get("CSIZE", []), 5)
    count, lowest, highest = _numbers(words_of.get("SAINGL", []), 3)
    items = {
        "_exptl_crystal_description": " ".join(words_of.get("MORPH", [])),
        "_exptl_crystal_colour": " ".join(words_of.get("CCOLOR", [])),
        **cell_reflection_items(count, lowest, highest),
        **saint_items(" ".join(words_of.get("FILEID", []))),
    }
    doubt = f"{header.sources[0].name} gives {celsius:g} °C. Check that this was measured, and is no default."
    return replace(
        header,
        temperature=celsius if -ZERO_CELSIUS < celsius < 1e4 else None,
        crystal_size=tuple(edges) if all(0 < edge < 1e3 for edge in edges) else None,
        details=details_of(items),
        notes=header.notes + (doubt,) * (celsius in _UNSET_TEMPERATURES),
    )


def cell_reflection_items(count: float, lowest: float, highest: float) -> dict[str, str]:
    """From the number of reflections that the cell was refined on, and their range of θ in degrees."""
    if not (0 < count < 1e9 and 0 < lowest < highest <= 90):
        return {}
    return {
        "_cell_measurement_reflns_used": f"{count:.0f}",
        "_cell_measurement_theta_min": f"{lowest:.3f}",
        "_cell_measurement_theta_max": f"{highest:.3f}",
    }


def saint_items(text: str) -> dict[str, str]:
    """For a text that begins with the name of the program."""
    found = re.match(r"\s*SAINT\s+(V[\w.]+)", text)
    tags = ("_computing_cell_refinement", "_computing_data_reduction")
    return dict.fromkeys(tags, f"SAINT {found[1]}") if found else {}


def _numbers(words: list[str], count: int) -> list[float]:
    """NaN for each that is missing, or is no number."""
    padded = [*words, *[""] * count][:count]
    return [float(word.lower().replace("d", "e")) if NUMBER.fullmatch(word) else math.nan for word in padded]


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
