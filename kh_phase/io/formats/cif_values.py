"""Writing the parts of a CIF: text, numbers with their uncertainties, and loops."""

from __future__ import annotations

import re
from collections.abc import Sequence

import gemmi
import numpy as np

from ..._support.text.decoding import single_line

ATOM_COLUMNS = (
    *("label", "type_symbol", "fract_x", "fract_y", "fract_z"),
    *("U_iso_or_equiv", "adp_type", "occupancy", "site_symmetry_order"),
)


def quoted(text: str) -> str:
    """A user's text as one CIF value, whatever it holds."""
    line = single_line(text, 200)
    return str(gemmi.cif.quote(line.replace('"', "'") if "'" in line else line))


def text_field(tag: str, text: str) -> list[str]:
    """A semicolon at the start of a line would end it, and becomes a bracket, as in SHELXL's files."""
    return [tag, ";", re.sub(r"(?m)^;", ")", text.replace("\r", "").rstrip("\n")), ";", ""]


def cell_number(value: float, sigma: float) -> str:
    """With all the digits that it was given."""
    plain = np.format_float_positional(value, precision=8, trim="-")
    if not sigma > 1e-8:
        return plain
    places = max(len(plain.partition(".")[2]), int(np.ceil(np.log10(1.95 / sigma))), 0)
    return f"{value:.{places}f}({round(sigma * 10**places)})"


def loop(prefix: str, columns: Sequence[str], rows: Sequence[str]) -> list[str]:
    """Nothing if there are no rows."""
    return ["loop_", *(f" {prefix}{column}" for column in columns), *rows, ""] if rows else []
