"""Reading the logs of Bruker's programs: SAINT's ._ls, and the .abs of SADABS or TWINABS."""

from __future__ import annotations

import re
from contextlib import suppress
from pathlib import Path

from ...crystal.cell import Cell
from ...errors import InputError
from ..header import Header
from .cif_details import details_of
from .p4p import cell_reflection_items, saint_items

_NUMBER = r"[ \t]+(\d{1,9}(?:\.\d{1,9})?)"
_REFINED_CELL = re.compile(
    r"A +B +C +Alpha +Beta +Gamma +Vol *\n(?: +\S+\(\d+\))?" + _NUMBER * 7 + r" *\n" + _NUMBER * 6
)
_CELL_REFLECTIONS = re.compile(r"^ +(?:\S+\(\d+\)|All)" + _NUMBER * 7 + r" *$", re.MULTILINE)
"""A row under the heading Input, RLV.Excl, Used, WorstRes, BestRes, Min.2Th and Max.2Th."""
_WRITTEN = re.compile(r"reflections written to file +(.+)")
_TRANSMISSION = re.compile(r"(?i)minimum and maximum (?:apparent )?transmission:" + _NUMBER * 2)


def read_integration_log(text: str, path: Path) -> Header:
    if not (items := saint_items(text)):
        raise InputError("this is no log of SAINT", "Move it away", path)
    table = text.rpartition("RLV.Excl")[2].partition("Orientation")[0]
    for _, _, used, _, _, lowest, highest in _CELL_REFLECTIONS.findall(table)[-1:]:
        items |= cell_reflection_items(float(used), float(lowest) / 2, float(highest) / 2)
    cell = esd = None
    for numbers in _REFINED_CELL.findall(text)[-1:]:
        cell, esd = _cell_of(numbers[:6]), tuple(map(float, numbers[7:]))
    return Header(cell=cell, cell_esd=esd if cell else None, details=details_of(items), sources=(path,))


def files_written(text: str) -> list[str]:
    """The names, in lower case, of the reflection files that an .abs file speaks of."""
    return [_name_in(found) for found in _WRITTEN.finditer(text)]


def read_absorption_log(text: str, path: Path, stem: str) -> Header:
    """A run may write several files. The transmissions are those of the one with this stem, or the last."""
    program = re.search(r"(?m)^ *(SADABS|TWINABS)\b.{0,80}?(\d{4}/\d+|\d\.\d+)", text[:2000])
    if program is None:
        raise InputError("this is no log of SADABS or TWINABS", "Move it away", path)
    starts = [found.end() for found in _WRITTEN.finditer(text) if _name_in(found) == f"{stem.lower()}.hkl"]
    transmissions = (
        _TRANSMISSION.findall(text, starts[-1])[:1] if starts else _TRANSMISSION.findall(text)[-1:]
    )
    if not transmissions and not _WRITTEN.search(text):
        raise InputError("this log ends before any reflections were written", "Copy it again", path)
    is_numerical = re.search(r"(?i)numerical absorption correction|face-indexed", text) is not None
    items = {
        "_exptl_absorpt_correction_type": "numerical" if is_numerical else "multi-scan",
        "_exptl_absorpt_process_details": f"{program[1]}-{program[2]}",
    }
    for lowest, highest in transmissions:
        if float(lowest) <= float(highest) <= 1:
            items["_exptl_absorpt_correction_T_min"] = f"{float(lowest):.4f}"
            items["_exptl_absorpt_correction_T_max"] = f"{float(highest):.4f}"
    wavelength = re.search(r"(?i)Approximate wavelength(?: =|, cell.*\n)" + _NUMBER, text)
    cell = re.search(r"Approximate (?:unit-cell:|wavelength, cell.*\n +[\d.]+)" + _NUMBER * 6, text)
    return Header(
        cell=_cell_of(cell.groups()) if cell else None,
        wavelength=float(wavelength[1]) or None if wavelength else None,
        details=details_of(items),
        sources=(path,),
    )


def _name_in(written: re.Match[str]) -> str:
    return re.split(r"[\\/]", written[1].strip())[-1].lower()


def _cell_of(words: tuple[str, ...]) -> Cell | None:
    with suppress(InputError):
        return Cell(*map(float, words))
    return None
