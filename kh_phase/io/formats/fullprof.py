"""Reading FullProf's integrated intensities (.int): a title, a Fortran format, three settings, rows."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from ..._support.text.decoding import parse_number
from ...errors import InputError, located
from ..header import Header, ReflectionFile
from ..tables.number_rows import Body, as_records, load_rows

_HEADING = re.compile(r"(?i)(?:.*\n){0,4}?.*\(([0-9]i[0-9][ifeg0-9., ]*)\)[ \t]*\n(.*)\n")
"""Mantid puts the format on the title's line."""
_FIELD = re.compile(r"(?i)([0-9]?)([ifeg])([0-9]{1,2})")


def looks_like_fullprof(text: str) -> bool:
    return _HEADING.match(text[:2000]) is not None


def read_fullprof(text: str, path: Path) -> ReflectionFile:
    heading = _HEADING.match(text)
    assert heading is not None
    line = text.count("\n", 0, heading.end())
    fields = [
        (kind.lower(), int(width))
        for count, kind, width in _FIELD.findall(heading[1])
        for _ in range(int(count or 1))
    ]
    if "".join(kind for kind, _ in fields[:5]).replace("e", "f").replace("g", "f") != "iiiff":
        cause = "this FullProf file has propagation vectors, or no sigmas"
        raise InputError(cause, "Export the nuclear reflections as h k l, F² and sigma", path, line - 1)
    with located(path, line):
        settings = [parse_number(word, "the line after the format") for word in heading[2].split()[:3]]
        if len(settings) < 3 or not 0 <= settings[0] < 20 or settings[1] not in (0, 1):
            raise InputError("this line should hold the wavelength and two codes", "Give, say, 1.54 0 0")
        if settings[2]:
            raise InputError(
                "these are overlapping reflections of a twin or a powder", "Export them as HKLF 5"
            )
    body = Body(text[heading.end() :], path, line + 1)
    table = load_rows(body, range(5, len(fields) + 1), [width for _, width in fields])
    if np.ptp(np.isnan(table).sum(axis=0)):
        cause = "some reflections have fewer columns than others"
        raise InputError(cause, "Mend or delete those lines", path)
    header = Header(wavelength=settings[0] or None, sources=(path,))
    values = "amplitude" if settings[1] else "intensity"
    return ReflectionFile(as_records(table[:3], table[3], table[4]), header, values, self_indexed=True)
