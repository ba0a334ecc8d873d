"""The .raw files of Bruker, versions 3 and 4, and of STOE. Neither maker publishes the layout.

The places of the values were found in sample files. Those of Bruker's version 3 and of STOE's long form
were checked against text exports of the same scans.
"""

from __future__ import annotations

import re
import struct

import numpy as np

from ...errors import InputError
from .scan import Scan, even_angles, refuse_damaged

_WAVELENGTH_RECORD, _RANGE_RECORDS = 30, (0, 160)
"""Kinds of record in Bruker's version 4."""
_STOE_BLOCK, _STOE_FIRST_RANGE = 512, 2048
_STOE_DATES = re.compile(rb"(?s)(\d\d-\w{3}-\d\d \d\d:\d\d.){2}")
"""When a range began and ended. They open its heading."""


def read_raw(content: bytes) -> Scan:
    readers = {b"RAW1.01": _bruker_3, b"RAW4.00": _bruker_4, b"RAW_1.0": _stoe}
    if (reader := readers.get(content[:7])) is None:
        raise InputError("this version of the .raw format is not known", "Export the pattern as .xy")
    try:
        return reader(content)
    except InputError:
        raise
    except (struct.error, ValueError):
        refuse_damaged(".raw file")


def _at(content: bytes, place: int, kind: str) -> float:
    return float(struct.unpack_from(f"<{kind}", content, place)[0])


def _whole_at(content: bytes, place: int, kind: str = "I") -> int:
    return int(_at(content, place, kind))


def _bruker_3(content: bytes) -> Scan:
    start = 712
    count = _whole_at(content, start + 4)
    angles = even_angles(_at(content, start + 16, "d"), _at(content, start + 176, "d"), count)
    first = start + _whole_at(content, start) + _whole_at(content, start + 256)
    counts = np.frombuffer(content, "<f4", count, first)
    return Scan(angles, counts, wavelength=_at(content, 624, "d"), others=max(_whole_at(content, 12) - 1, 0))


def _bruker_4(content: bytes) -> Scan:
    start, wavelength = 61, None
    while (kind := _whole_at(content, start)) not in _RANGE_RECORDS:
        if kind == _WAVELENGTH_RECORD:
            wavelength = _at(content, start + 80, "d")
        if (length := _whole_at(content, start + 4)) < 8:
            raise ValueError
        start += length
    count, size = _whole_at(content, start + 88), _whole_at(content, start + 136)
    angles = even_angles(_at(content, start + 72, "d"), _at(content, start + 80, "d"), count)
    first = start + 160 + _whole_at(content, start + 140)
    values = np.frombuffer(content, "<f4", count * (size // 4), first).reshape(count, -1)
    return Scan(angles, values[:, 0], wavelength=wavelength, others=int(len(content) > first + count * size))


def _stoe(content: bytes) -> Scan:
    blocks = range(_STOE_FIRST_RANGE, len(content), _STOE_BLOCK)
    start, *others = [place for place in blocks if _STOE_DATES.match(content, place)]
    count = _whole_at(content, start + 34, "H")
    first, last = (round(_at(content, start + place, "f"), 5) for place in (44, 52))
    kind = "<i4" if content[8:14] == b"Powdat" else "<u2"
    counts = np.frombuffer(content, kind, count, start + _STOE_BLOCK)
    if counts.max() != _whole_at(content, start + 124):  # the heading repeats the highest count
        raise ValueError
    wavelength = round(_at(content, 322, "f"), 6)
    return Scan(np.linspace(first, last, count), counts, wavelength=wavelength, others=len(others))
