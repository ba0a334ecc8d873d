"""Reading CIF: embedded SHELX files, reflection loops (.cif, .fcf, COD .hkl) and atoms."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path

import gemmi
import numpy as np

from ...arrays import Array
from ...crystal.cell import Cell
from ...crystal.composition import atomic_number, parse_element, parse_formula
from ...crystal.dataset import Hklf, Records
from ...crystal.group_names import parse_space_group
from ...crystal.operators import parse_operator
from ...crystal.structure import Structure
from ...crystal.symmetry import P1, SpaceGroup
from ...errors import MAX_INDEX, InputError, located
from ..header import Contents, Header, ReflectionFile
from ..text.decoding import parse_number
from . import shelx_ins
from .reflection_text import read_reflection_text

_HKL_TAGS = (
    "_shelx_hkl_file",
    "_iucr_refine_reflections_details",
    "_shelx_fcf_file",
    "_iucr_refine_fcf_details",
)
_RES_TAGS = ("_shelx_res_file", "_iucr_refine_instructions_details")
# Unmerged before merged, intensities before amplitudes. Calculated columns are never read.
_LOOPS = (
    ("_diffrn_refln", "intensity_net", ("intensity_u", "intensity_sigma", "intensity_net_su"), "intensity"),
    ("_refln", "f_squared_meas", ("f_squared_sigma", "f_squared_meas_su"), "intensity"),
    ("_refln", "intensity_meas", ("intensity_sigma", "intensity_meas_su"), "intensity"),
    ("_refln", "f_meas", ("f_sigma", "f_meas_sigma", "f_meas_su"), "amplitude"),
    ("_refln", "f_meas_au", ("f_meas_sigma_au",), "amplitude"),
)
CELL_TAGS = [f"_cell_length_{axis}" for axis in "abc"] + [
    f"_cell_angle_{a}" for a in ("alpha", "beta", "gamma")
]


class _Block:
    """A data block whose tags are found whatever their case, and with "." for "_"."""

    def __init__(self, block: gemmi.cif.Block, path: Path):
        self.name, self.path, self._block = str(block.name), path, block
        self._tags: dict[str, tuple[str, int]] = {}
        for item in block:
            for tag in [item.pair[0]] if item.pair else item.loop.tags if item.loop else []:
                self._tags.setdefault(tag.lower().replace(".", "_"), (tag, item.line_number))

    def first(self, *tags: str) -> str | None:
        """The first of these tags that has a value."""
        for tag in tags:
            if tag in self._tags:
                values = self._block.find_values(self._tags[tag][0])
                if len(values) > 1 or (len(values) == 1 and values[0] not in "?."):
                    return tag
        return None

    def line(self, tag: str) -> int:
        return self._tags[tag][1]

    def column(self, tag: str) -> list[str]:
        return list(self._block.find_values(self._tags[tag][0]))

    def text(self, *tags: str) -> str:
        tag = self.first(*tags)
        return "" if tag is None else str(gemmi.cif.as_string(self._block.find_values(self._tags[tag][0])[0]))

    def numbers(self, tag: str) -> Array:
        """A column without its uncertainties; NaN where the value is unknown."""
        words = self.column(tag)
        try:
            if np.isfinite(values := np.array(words, dtype=float)).all():
                return values
        except ValueError:
            pass
        with located(self.path, self.line(tag)):
            bare = [re.sub(r"\(\d+\)$", "", word.strip("'\"")) for word in words]
            return np.array([np.nan if word in "?." else parse_number(word, tag) for word in bare])


def looks_like_cif(text: str) -> bool:
    return re.match(r"(?i)(?:[ \t]*(?:#.*)?\n)*[ \t]*(data_|loop_|global_|_\w)", text) is not None


def _read_blocks(text: str, path: Path) -> list[_Block]:
    if not re.search(r"(?im)^[ \t]*data_", text):
        text = "data_unnamed " + text
    try:
        # CIF 1.1 is ASCII; other characters occur only in prose.
        plain = text if text.isascii() else text.encode("ascii", errors="replace").decode()
        document = gemmi.cif.read_string(plain, check_level=0)
    except (ValueError, RuntimeError) as error:
        place = re.match(r"\w*:(\d+)\S*\s*(.*)", str(error), re.S)
        line, cause = (int(place[1]), place[2]) if place else (None, str(error))
        raise InputError(
            f"not valid CIF ({cause})", "Mend it; if it was cut, copy it again", path, line
        ) from None
    return [_Block(block, path) for block in document]


def _choose_block(blocks: list[_Block], fitting: list[_Block], name: str | None, what: str) -> _Block:
    path, names = blocks[0].path, ", ".join(block.name for block in fitting)
    if not fitting:
        raise InputError(f"the file holds no {what}", f"Give the file with the {what}", path)
    if name is not None:
        fitting = [block for block in fitting if block.name.lower() == name.lower().removeprefix("data_")]
        if not fitting:
            raise InputError(f"no block {name!r} holds {what}", f"Choose one of: {names}", path)
    if len(fitting) > 1:
        raise InputError(f"several blocks hold {what}: {names}", "Choose one with --block", path)
    return fitting[0]


def _reflection_loop(block: _Block) -> tuple[str, str, str | None, str] | None:
    for prefix, value, sigmas, kind in _LOOPS:
        if all(block.first(f"{prefix}_{name}") for name in ("index_h", "index_k", "index_l", value)):
            return prefix, f"{prefix}_{value}", block.first(*(f"{prefix}_{name}" for name in sigmas)), kind
    return None


def has_reflections(text: str) -> bool:
    pattern = r"(?i)_shelx[_.]hkl_file|_iucr_refine[_.]reflections_details|_refln[_.]index_h"
    return re.search(pattern, text) is not None


def read_cif_header(text: str, path: Path, block_name: str | None = None) -> Header:
    blocks = _read_blocks(text, path)
    fitting = [block for block in blocks if block.first("_cell_length_a", *_RES_TAGS)]
    return _read_header(_choose_block(blocks, fitting, block_name, "cell")) if fitting else Header()


def read_cif_reflections(text: str, path: Path, block_name: str | None = None) -> ReflectionFile:
    blocks = _read_blocks(text, path)
    fitting = [block for block in blocks if block.first(*_HKL_TAGS) or _reflection_loop(block)]
    block = _choose_block(blocks, fitting, block_name, "measured reflections")
    header = _read_header(block)
    described = [other for other in blocks if other.first("_cell_length_a")]
    if header.cell is None and len(described) == 1:
        header = header.completed_by(_read_header(described[0]))
    tag = block.first(*_HKL_TAGS)
    if tag is None or (_reflection_loop(block) and tag != _HKL_TAGS[0]):
        return _read_loop(block, replace(header, hklf=None))
    embedded = block.text(tag)
    if looks_like_cif(embedded):
        file = read_cif_reflections(embedded, path)
        return replace(file, header=replace(header, hklf=None).completed_by(file.header))
    file = read_reflection_text(embedded, path, block.line(tag) + 1).file
    return replace(file, header=header.completed_by(file.header))


def _read_loop(block: _Block, header: Header) -> ReflectionFile:
    loop = _reflection_loop(block)
    assert loop is not None
    prefix, value_tag, sigma_tag, kind = loop
    columns = [block.numbers(tag) for tag in (*(f"{prefix}_index_{axis}" for axis in "hkl"), value_tag)]
    columns.append(block.numbers(sigma_tag) if sigma_tag else np.zeros(len(columns[0])))
    with located(block.path, block.line(value_tag)):
        if len({len(column) for column in columns}) > 1:
            raise InputError("the reflection columns differ in length", "Put them in one loop")
        table = np.stack(columns, axis=1)
        known = ~np.isnan(table).any(axis=1)
        hkl = table[known, :3]
        if (hkl != np.rint(hkl)).any() or (np.abs(hkl) > MAX_INDEX).any():
            raise InputError(
                f"indices must be whole numbers within ±{MAX_INDEX}", "Check the order of the tags"
            )
    matrix_tags = [f"_diffrn_reflns_transf_matrix_{i}{j}" for i in "123" for j in "123"]
    if prefix == "_diffrn_refln" and all(map(block.first, matrix_tags)):
        matrix = np.array([block.numbers(tag)[0] for tag in matrix_tags]).reshape(3, 3)
        header = replace(header, hklf=Hklf(matrix=matrix.T))
    records = Records(hkl.astype(np.int32), table[known, 3], table[known, 4])
    return ReflectionFile(
        records, header, kind, {"no value": int((~known).sum())}, sigma_tag is not None, self_indexed=True
    )


def _read_header(block: _Block) -> Header:
    header = Header(title=block.text("_chemical_name_common", "_shelx_title").strip() or None)
    header = header.attempting("cell", _with_cell, block)
    if tag := block.first("_diffrn_radiation_wavelength", "_diffrn_radiation_wavelength_wavelength"):
        wavelength = float(block.numbers(tag)[0])
        header = replace(header, wavelength=wavelength if wavelength > 0 else None)
    probe = (block.text("_diffrn_radiation_probe") + block.text("_diffrn_radiation_type")).lower()
    header = replace(
        header, radiation=next((name for name in ("neutron", "electron") if name in probe), None)
    )
    header = header.attempting("group", _with_group, block).attempting("contents", _with_formula, block)
    if tag := block.first(*_RES_TAGS):
        instructions = shelx_ins.read_header(block.text(tag), block.path, block.line(tag) + 1, embedded=True)
        header = header.completed_by(instructions)
    return replace(header, sources=(block.path,))


def _with_cell(header: Header, block: _Block) -> Header:
    if not all(map(block.first, CELL_TAGS[:3])):
        return header
    values = [float(block.numbers(tag)[0]) if block.first(tag) else 90.0 for tag in CELL_TAGS]
    with located(block.path, block.line(CELL_TAGS[0])):
        esd = tuple(_uncertainty(block.text(tag)) for tag in CELL_TAGS)
        return replace(header, cell=Cell(*values), cell_esd=esd if any(esd) else None)


def _uncertainty(number: str) -> float:
    match = re.fullmatch(r"[+-]?\d*\.?(\d*)\((\d+)\)", number)
    return int(match[2]) / 10 ** len(match[1]) if match else 0.0


def _with_group(header: Header, block: _Block) -> Header:
    names = ("_space_group_name_h-m_alt", "_symmetry_space_group_name_h-m", "_space_group_it_number")
    operators = block.first("_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz")
    tag = operators or block.first(*names, "_symmetry_int_tables_number")
    if tag is None:
        return header
    with located(block.path, block.line(tag)):
        if operators:
            group = SpaceGroup.from_operators(map(parse_operator, block.column(tag)))
        else:
            group = parse_space_group(block.text(tag), header.cell)
    return replace(header, group=group, group_place=(block.path, block.line(tag)))


def _with_formula(header: Header, block: _Block) -> Header:
    if not block.text("_chemical_formula_sum").strip(" \n?"):
        return header
    with located(block.path, block.line("_chemical_formula_sum")):
        formula = parse_formula(block.text("_chemical_formula_sum"))
    units = float(block.numbers(tag)[0]) if (tag := block.first("_cell_formula_units_z")) else 0.0
    if not units > 0:
        return replace(header, contents=Contents(formula, whole_cell=False))
    counts = {element: count * units for element, count in formula.items()}
    return replace(header, contents=Contents(counts, whole_cell=True), formula_units=units)


def read_cif_structure(text: str, path: Path, block_name: str | None = None) -> Structure:
    blocks = _read_blocks(text, path)
    coordinates = [f"_atom_site_fract_{axis}" for axis in "xyz"]
    fitting = [block for block in blocks if all(map(block.first, coordinates))]
    block = _choose_block(blocks, fitting, block_name, "atoms")
    header = _read_header(block)
    header.require("cell", "group")
    names = block.first("_atom_site_type_symbol", "_atom_site_label")
    if header.cell is None or names is None:
        raise InputError("the atoms have no cell or no labels", "Give a complete .cif or .res file", path)
    with located(path, block.line(names)):
        elements = tuple(_element_of(word.strip("'\"")) for word in block.column(names))
        columns = [block.numbers(tag) for tag in coordinates]
        for tag, default in (("_atom_site_occupancy", 1.0), ("_atom_site_u_iso_or_equiv", 0.05)):
            given = block.numbers(tag) if block.first(tag) else np.full(len(elements), default)
            columns.append(np.nan_to_num(given, nan=default))
        if {len(column) for column in columns} != {len(elements)}:
            raise InputError("the atom columns differ in length", "Put them in one loop")
    sites = np.stack(columns[:3], axis=1)
    structure = Structure(header.cell, header.group or P1, elements, sites, columns[3], columns[4])
    return structure.select(~np.isnan(sites).any(axis=1))


def _element_of(label: str) -> str:
    letters = re.split(r"[^A-Za-z]", label)[0][:2]
    return parse_element(letters if letters and atomic_number(letters) else letters[:1] or label)
