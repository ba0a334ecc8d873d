"""Writing the parts of a CIF: text, numbers with their uncertainties, and loops."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Sequence

import gemmi
import numpy as np

from ..._support.text.decoding import NUMBER, single_line
from ...crystal.experiment import Detail
from .cif_markup import to_markup

ATOM_COLUMNS = (
    *("label", "type_symbol", "fract_x", "fract_y", "fract_z"),
    *("U_iso_or_equiv", "adp_type", "occupancy", "site_symmetry_order"),
)
TAG_WIDTH, _LONGEST_LINE = 33, 79
_LONGEST_QUOTED = _LONGEST_LINE - 2


def block_heading(name: str) -> str:
    return f"data_{re.sub(r'[^A-Za-z0-9_.+-]', '_', name)[:60] or 'structure'}"


def quoted(text: str) -> str:
    """A user's text as one CIF value, whatever it holds."""
    line = single_line(to_markup(text), 200)
    return str(gemmi.cif.quote(line.replace('"', "'") if "'" in line else line))


def as_value(text: str) -> str:
    """Any text as one value. A number stays one, and a long text becomes a field of short lines."""
    if text in ("?", ".") or re.fullmatch(rf"{NUMBER.pattern}(\(\d+\))?", text):
        return text
    plain = re.sub(r"[^ -~\n]", " ", to_markup(text))
    if len(plain) <= _LONGEST_QUOTED and "\n" not in plain and not ("'" in plain and '"' in plain):
        return quoted(plain)
    lines = [own for line in plain.split("\n") for own in textwrap.wrap(line, _LONGEST_LINE) or [""]]
    return "\n".join([";", *(f" {line}" if line.startswith(";") else line for line in lines), ";"])


def pair(tag: str, value: object) -> str:
    text = str(value)
    return (
        f"{tag}\n{text}"
        if "\n" in text or len(text) > _LONGEST_LINE - TAG_WIDTH
        else f"{tag:<{TAG_WIDTH}} {text}"
    )


def detail_text(detail: Detail) -> str:
    values, width = [*map(as_value, detail.values)], len(detail.tags)
    if not detail.is_loop:
        return pair(detail.tags[0], values[0])
    rows = (values[start : start + width] for start in range(0, len(values), width))
    lines = (
        ("\n" if len(" ".join(row)) > _LONGEST_LINE or "\n" in "".join(row) else " ").join(row)
        for row in rows
    )
    return "\n".join(loop("", detail.tags, list(lines))[:-1])


def shelx_checksum(text: str) -> int:
    """That of SHELXL over an embedded file. Blanks and line ends do not count."""
    codes = np.frombuffer(text.encode("cp1252", "ignore"), dtype=np.uint8)
    total = int(codes[codes > 32].sum(dtype=np.int64))
    return (total % 714025 * 1366 + 150889) % 714025 % 100000


def embedded_file(kind: str, text: str) -> list[str]:
    """A SHELX file, such as the "res", with its checksum."""
    field = text_field(f"_shelx_{kind}_file", re.sub(r"[^\t\n\r -~]", "?", text))
    return [*field, pair(f"_shelx_{kind}_checksum", shelx_checksum(field[2])), ""]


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
