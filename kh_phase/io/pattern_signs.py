"""Telling a powder pattern from the reflections of a crystal, without loading the code for powders."""

from __future__ import annotations

import os
import re
from contextlib import suppress
from pathlib import Path

from .._support.records import record
from .._support.text.decoding import read_text
from ..errors import InputError
from .file_names import PATTERN_SUFFIXES, REFLECTION_SUFFIXES, find_beside, locate, stem_of, suffix_of

_DESCRIBING = (".ins", ".res")
_FIRST_BYTES = 30_000
# These are compiled on first use, since a routine solution needs none of them.
_MARKS = r"(?m)\ARAW[ 124_]|<xrdMeasurements|^\*RAS_DATA_START|^BANK +\d+ +\d+ |^_(2THETA)?COUNTS\s"
_COUNTS_IN_CIF = r"(?im)^\s*_pd_(meas|proc)[_.](counts|intensity)_(total|net)"
_ROW = (
    r"(?m)^[ \t]*(?:[-+.\deE]+(?:[ \t,;]+[-+.\deE]+){1,2}|\d+,\d+(?:[ \t;]+[-+\deE]+(?:,[-+\deE]+)?){1,2})"
    r"[ \t,;]*\r?$"
)
"""Two or three numbers, with decimal points or commas. A reflection needs four."""
_FEWEST_ROWS = 20
_NAMES = (
    r"(2|two)[ _-]?(th|θ)|tth\b|angle\b|pos\.? \[",
    r"intens|counts?\b|cps\b|[iy][ _]?obs|observed|i\b",
    r"sig|σ|e\.?s\.?d|err|s\.?u\b|uncert",
)
"""How the names of the columns of 2θ, the count and its sigma begin."""
_HEADING_LINES = 60


@record
class Heading:
    """The line of a pattern's table that names its columns."""

    line: int
    delimiter: str
    columns: tuple[int, ...]
    """Those of 2θ, the count and any sigma, from 0."""


def find_heading(text: str) -> Heading | None:
    """None unless it names 2θ and the count, has no Miller index, and stands above rows like itself."""
    lines = text[:_FIRST_BYTES].split("\n")
    for number, line in enumerate(lines[:_HEADING_LINES], 1):
        for delimiter in (own for own in "\t;," if own in line):
            names = [own.strip(" \"'#\ufeff").lower() for own in line.split(delimiter)]
            places = sorted(range(len(names)), key=lambda at: names[at] == "i")  # it may be a row's number
            found = [[at for at in places if re.match(kind, names[at])][:1] for kind in _NAMES]
            below = lines[number : number + _FEWEST_ROWS]
            alike = sum(own.count(delimiter) >= len(names) - 1 for own in below)
            if found[0] and found[1] and not {"h", "k", "l", "hkl"} & set(names) and alike > _FEWEST_ROWS / 2:
                return Heading(number, delimiter, tuple(at for own in found for at in own))
    return None


def find_pattern(path: Path) -> Path | None:
    """The pattern that this names: itself, or the one beside an .ins that has no reflections."""
    named = locate(path)
    if os.path.isdir(path) or suffix_of(named) in (".hkl", ".mtz", ".fcf", ".sca"):  # noqa: PTH112 (any name will do)
        return None
    if suffix_of(named) in _DESCRIBING or not os.path.isfile(named):  # noqa: PTH113
        stem = stem_of(named) if suffix_of(named) in _DESCRIBING else named.name
        if find_beside(named.parent, stem, REFLECTION_SUFFIXES):
            return None
        return find_beside(named.parent, stem, PATTERN_SUFFIXES)
    return named if is_pattern(named) else None


def is_pattern(path: Path) -> bool:
    if suffix_of(path) in PATTERN_SUFFIXES and suffix_of(path) != ".raw":  # SAINT's reflections have it too
        return True
    with suppress(OSError, InputError):
        if suffix_of(path) == ".cif":
            text = read_text(path)
            return "_pd_" in text and re.search(_COUNTS_IN_CIF, text) is not None
        with path.open("rb") as file:
            start = file.read(_FIRST_BYTES).decode("latin-1").replace("\0", "").replace('"', "")
        start = re.sub(r"\r+\n?", "\n", start).replace("\xce\xb8", "θ")
        has_rows = len(re.findall(_ROW, start)) > max(_FEWEST_ROWS, start.count("\n") / 2)
        return has_rows or re.search(_MARKS, start) is not None or find_heading(start) is not None
    return False
