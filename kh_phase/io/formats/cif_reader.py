"""Reading CIF: embedded SHELX files, reflection loops (.cif, .fcf, COD .hkl) and atoms."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path

import gemmi
import numpy as np

from ..._support.arrays import Array
from ..._support.text.decoding import NUMBER, parse_number
from ...chemistry.label_elements import with_likeliest_elements
from ...crystal.atoms import U_PAIRS, u_equivalent
from ...crystal.cell import Cell
from ...crystal.composition import atomic_number, parse_element
from ...crystal.experiment import ZERO_CELSIUS
from ...crystal.formula import parse_formula
from ...crystal.group_names import parse_space_group
from ...crystal.labels import made_unique
from ...crystal.operators import parse_operator
from ...crystal.structure import Structure
from ...crystal.symmetry import P1, SpaceGroup
from ...errors import InputError, located
from ..header import Contents, Header, ReflectionFile
from . import shelx_ins
from .cif_details import experiment_details
from .cif_loops import find_loops, read_loop
from .cif_syntax import Block, looks_like_cif, read_blocks
from .reflection_text import read_reflection_text

_HKL_TAGS = (
    "_shelx_hkl_file",
    "_iucr_refine_reflections_details",
    "_shelx_fcf_file",
    "_iucr_refine_fcf_details",
)
RES_TAGS = ("_shelx_res_file", "_iucr_refine_instructions_details")
OPERATOR_TAGS = ("_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz")
_HALL_TAGS = ("_space_group_name_hall", "_symmetry_space_group_name_hall")
_SYMBOL_TAGS = (
    *("_space_group_name_h-m_alt", "_symmetry_space_group_name_h-m"),
    *("_space_group_it_number", "_symmetry_int_tables_number"),
)
_COORDINATES = [f"_atom_site_fract_{axis}" for axis in "xyz"]
_FORMULA_TAGS = ("_chemical_formula_sum", "_chemical_oxdiff_formula")
CELL_TAGS = [f"_cell_length_{axis}" for axis in "abc"] + [
    f"_cell_angle_{a}" for a in ("alpha", "beta", "gamma")
]


def _choose_block(blocks: list[Block], fitting: list[Block], name: str | None, what: str) -> Block:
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


def has_reflections(text: str) -> bool:
    pattern = r"(?i)_shelx[_.]hkl_file|_iucr_refine[_.]reflections_details|_refln[_.]index_h"
    return re.search(pattern, text) is not None


def read_cif_header(text: str, path: Path, block_name: str | None = None) -> Header:
    blocks = read_blocks(text, path)
    fitting = [block for block in blocks if block.first("_cell_length_a", *RES_TAGS)]
    if not fitting:
        return Header()
    return header_of_block(_choose_block(blocks, fitting, block_name, "cell")).tolerating("group", "contents")


def read_cif_reflections(text: str, path: Path, block_name: str | None = None) -> ReflectionFile:
    blocks = read_blocks(text, path)
    fitting = [block for block in blocks if block.first(*_HKL_TAGS) or find_loops(block)]
    block = _choose_block(blocks, fitting, block_name, "measured reflections")
    header = header_of_block(block)
    described = [other for other in blocks if other.first("_cell_length_a")]
    if header.cell is None and len(described) == 1:
        header = header.completed_by(header_of_block(described[0]))
    header, tag = header.tolerating("group", "contents"), block.first(*_HKL_TAGS)
    if tag is None or (find_loops(block) and tag != _HKL_TAGS[0]):
        return read_loop(block, header.without_hklf())
    embedded = block.text(tag)
    if looks_like_cif(embedded):
        file = read_cif_reflections(embedded, path)
        return replace(file, header=header.without_hklf().completed_by(file.header))
    file = read_reflection_text(embedded, path, block.line(tag) + 1)
    return replace(file, header=header.completed_by(file.header))


def header_of_block(block: Block) -> Header:
    header = Header(title=block.text("_chemical_name_common", "_shelx_title").strip() or None)
    header = replace(header, notes=block.notes).attempting("wavelength", _with_wavelength, block)
    header = header.attempting("cell", _with_cell, block)
    probe = (block.text("_diffrn_radiation_probe") + block.text("_diffrn_radiation_type")).lower()
    header = replace(
        header, radiation=next((name for name in ("neutron", "electron") if name in probe), None)
    )
    header = header.attempting("group", _with_group, block).attempting("contents", _with_formula, block)
    header = header.attempting("temperature", _with_experiment, block).tolerating("temperature")
    header = replace(header, details=experiment_details(block))
    if tag := block.first(*RES_TAGS):
        instructions = shelx_ins.read_header(block.text(tag), block.path, block.line(tag) + 1)
        header = header.completed_by(instructions)
    return replace(header.tolerating("wavelength"), sources=(block.path,))


def _with_wavelength(header: Header, block: Block) -> Header:
    tag = block.first("_diffrn_radiation_wavelength", "_diffrn_radiation_wavelength_wavelength")
    wavelength = float(block.numbers(tag)[0]) if tag else 0.0
    return replace(header, wavelength=wavelength if wavelength > 0 else None)


def _with_experiment(header: Header, block: Block) -> Header:
    def number(*tags: str) -> float:
        return float(block.numbers(tag)[0]) if (tag := block.first(*tags)) else np.nan

    kelvin = number("_diffrn_ambient_temperature", "_diffrn_ambient_temp")
    size = tuple(number(f"_exptl_crystal_size_{which}") for which in ("min", "mid", "max"))
    return replace(
        header,
        temperature=round(kelvin - ZERO_CELSIUS, 3) if 0 < kelvin < 1e5 else None,
        crystal_size=size if all(0 < edge < 1e5 for edge in size) else None,
    )


def _with_cell(header: Header, block: Block) -> Header:
    if not all(map(block.first, CELL_TAGS[:3])):
        return header
    values = [float(block.numbers(tag)[0]) if block.first(tag) else 90.0 for tag in CELL_TAGS]
    with located(block.path, block.line(CELL_TAGS[0])):
        esd = tuple(uncertainty_of(block.text(tag)) for tag in CELL_TAGS)
        odd = [text for tag in CELL_TAGS if re.search(r"\((\)|\d*)$", text := block.text(tag))]
        notes = [f"{block.path.name}: {text} has no readable uncertainty, so it gets none." for text in odd]
        header = replace(header, notes=(*header.notes, *notes))
        return replace(header, cell=Cell(*values), cell_esd=esd if any(esd) else None)


def uncertainty_of(number: str) -> float:
    match = re.fullmatch(r"[+-]?\d*\.?(\d*)\((\d+)\)", number)
    return int(match[2]) / 10 ** len(match[1]) if match else 0.0


def _with_group(header: Header, block: Block) -> Header:
    operators, hall = block.first(*OPERATOR_TAGS), block.first(*_HALL_TAGS)
    tag = operators or hall or block.first(*_SYMBOL_TAGS)
    if tag is None:
        return header
    with located(block.path, block.line(tag)):
        if operators:
            group = SpaceGroup.from_operators(map(parse_operator, block.column(tag)))
        elif hall and (by_hall := _group_of_hall_symbol(block.text(hall))):
            group = by_hall
        else:
            group = parse_space_group(block.text(*_SYMBOL_TAGS, *_HALL_TAGS), header.cell)
    return replace(header, group=group, group_place=(block.path, block.line(tag)))


def _group_of_hall_symbol(symbol: str) -> SpaceGroup | None:
    try:
        operators = gemmi.symops_from_hall(symbol.replace("_", " "))
    except (RuntimeError, ValueError):
        return None
    return SpaceGroup.from_operators(parse_operator(operator.triplet()) for operator in operators)


def names_symmetry(block: Block) -> bool:
    return block.first(*OPERATOR_TAGS, *_HALL_TAGS, *_SYMBOL_TAGS, *RES_TAGS) is not None


def _with_formula(header: Header, block: Block) -> Header:
    tag = next((tag for tag in _FORMULA_TAGS if block.text(tag).strip(" \n?")), None)
    if tag is None:
        return header
    with located(block.path, block.line(tag)):
        formula = parse_formula(block.text(tag))
    # CrysAlisPro's own formula is typed in before Z is known.
    given = NUMBER.fullmatch(block.text("_cell_formula_units_z")) if tag == _FORMULA_TAGS[0] else None
    units = parse_number(given[0], "Z") if given else 0.0
    if not units > 0:
        return replace(header, contents=Contents(formula, whole_cell=False))
    counts = {element: count * units for element, count in formula.items()}
    return replace(header, contents=Contents(counts, whole_cell=True), formula_units=units)


def read_cif_structure(text: str, path: Path, block_name: str | None = None) -> Structure:
    block = block_with_atoms(text, path, block_name)
    header = header_of_block(block)
    header.require("cell", "group")
    names = block.first("_atom_site_type_symbol", "_atom_site_label")
    if header.cell is None or names is None:
        raise InputError("the atoms have no cell or no labels", "Give a complete .cif or .res file", path)
    with located(path, block.line(names)):
        symbols = block.words(names)
        labels = block.words("_atom_site_label") or [""] * len(symbols)
        columns = [block.numbers(tag) for tag in _COORDINATES]
        for tag, default in (("_atom_site_occupancy", 1.0), ("_atom_site_u_iso_or_equiv", 0.05)):
            given = block.numbers(tag) if block.first(tag) else np.full(len(symbols), default)
            columns.append(np.nan_to_num(given, nan=default))
        flags = block.words("_atom_site_calc_flag") or [""] * len(symbols)
        if {len(labels), len(flags), *map(len, columns)} != {len(symbols)}:
            raise InputError("the atom columns differ in length", "Put them in one loop")
        sites, is_dummy = np.stack(columns[:3], axis=1), np.char.lower(flags) == "dum"
        is_atom = ~np.isnan(sites).any(axis=1) & ~is_dummy
        elements = tuple(
            _element_of((symbol or label) if real else "C")
            for symbol, label, real in zip(symbols, labels, is_atom, strict=True)
        )
    unique = tuple(made_unique(labels, elements))
    structure = Structure(
        header.cell, header.group or P1, elements, sites, columns[3], columns[4], names=unique
    )
    structure = replace(structure, parts=_read_parts(block, len(elements)))
    structure = _with_ellipsoids(structure, block).select(is_atom)
    if names == "_atom_site_label":
        structure = with_likeliest_elements(structure, header.contents.counts if header.contents else ())
    return structure


def embedded_instructions(block: Block) -> tuple[str, int] | None:
    """The .res file in this block, and its first line."""
    tag = block.first(*RES_TAGS)
    return None if tag is None else (block.text(tag).removeprefix("\n"), block.line(tag) + 2)


def block_with_atoms(text: str, path: Path, name: str | None) -> Block:
    blocks = read_blocks(text, path)
    return _choose_block(blocks, [own for own in blocks if all(map(own.first, _COORDINATES))], name, "atoms")


def _read_parts(block: Block, count: int) -> Array | None:
    """A disorder group that is no number gets one."""
    words = block.words("_atom_site_disorder_group")
    if len(words) != count or not any(words):
        return None
    numbers = {word: int(word) for word in words if re.fullmatch(r"-?\d{1,4}", word)} | {"": 0}
    for word in words:
        numbers.setdefault(word, max(numbers.values()) + 1)
    return np.array([numbers[word] for word in words])


def _with_ellipsoids(structure: Structure, block: Block) -> Structure:
    labels = block.words("_atom_site_aniso_label")
    for letter, unit in (("u", 1.0), ("b", 8 * np.pi**2)):
        tags = [f"_atom_site_aniso_{letter}_{i + 1}{j + 1}" for i, j in zip(*U_PAIRS, strict=True)]
        if labels and all(block.first(tag) and len(block.column(tag)) == len(labels) for tag in tags):
            by_label = dict(
                zip(labels, np.transpose([block.numbers(tag) / unit for tag in tags]), strict=True)
            )
            tensors = np.array([by_label.get(label, np.full(6, np.nan)) for label in structure.labels()])
            tensors[np.isnan(tensors).any(axis=1)] = np.nan
            means = u_equivalent(tensors, structure.cell)
            return replace(
                structure, u_aniso=tensors, u_iso=np.where(np.isnan(means), structure.u_iso, means)
            )
    return structure


def _element_of(label: str) -> str:
    letters = re.split(r"[^A-Za-z]", label)[0][:2]
    return parse_element(letters if letters and atomic_number(letters) else letters[:1] or label)
