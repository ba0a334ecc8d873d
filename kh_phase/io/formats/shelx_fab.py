"""The .fab file that SHELXL's ABIN card reads: h, k, l, and the A and B of the solvent's structure factor."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from ..._support.text.decoding import NUMBER
from ...crystal.expansion import find_equivalents
from ...crystal.symmetry import SpaceGroup
from ...errors import MAX_INDEX, InputError
from ...refinement.solvent_mask import SolventMask
from ..tables.number_table import format_table

_INDEX = r"([+-]?\d+)(?:\.0*)?"
_GAP = r"(?:[\s,;]+|(?=-))"
"""A minus sign may take up the blank of a fixed column."""
_ROW = re.compile(r"\s*" + _GAP.join([_INDEX] * 3 + [f"({NUMBER.pattern})"] * 2) + r"(?:[\s,;].*)?")


def read_fab(text: str, path: Path, group: SpaceGroup, first_line: int = 1) -> SolventMask:
    """The list ends at the index 0 0 0. Friedel mates and other equivalents are averaged."""
    rows = []
    for number, line in enumerate(text.split("\n"), first_line):
        if re.match(r"\s*0\s+0\s+0(\s|$)", line):
            break
        if not line.strip() or line.lstrip()[0] in "#!":
            continue
        found = _ROW.fullmatch(line)
        row = [float(word.lower().replace("d", "e")) for word in found.groups()] if found else []
        if not row or max(map(abs, row[:3])) > MAX_INDEX or not np.isfinite(row).all():
            raise InputError("this is no line of a .fab file", "Give h, k, l, A and B", path, number)
        rows.append(row)
    if not rows:
        raise InputError("the .fab file lists no reflections", "Make the mask again, or remove ABIN", path)
    table = np.array(rows)
    equivalents = find_equivalents(table[:, :3].astype(int), group)
    return SolventMask(equivalents.unique, equivalents.average(table[:, 3] + 1j * table[:, 4]), (), text)


def format_fab(mask: SolventMask, group: SpaceGroup) -> str:
    """Friedel mates are listed too, since such a file need not obey Friedel's law."""
    if mask.text is not None:
        return mask.text
    hkl, factors = mask.hkl, mask.factors
    has_mate = ~group.is_centric(hkl)
    hkl = np.concatenate([hkl, -hkl[has_mate], [[0, 0, 0]]])
    factors = np.concatenate([factors, factors[has_mate].conj(), [0]])
    return format_table([*((column, 0) for column in hkl.T), (factors.real, 2), (factors.imag, 2)])
