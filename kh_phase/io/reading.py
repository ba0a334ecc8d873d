"""Finding the files of a data set, and recognising each by its content."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._support.arguments import PathName, checks_types, class_once_loaded
from .._support.text.decoding import decode, read_bytes, read_text
from ..crystal.cell import Cell
from ..crystal.composition import format_formula
from ..crystal.dataset import Dataset, Hklf
from ..crystal.formula import parse_formula
from ..crystal.group_names import name_group, parse_space_group
from ..crystal.molecule import Molecule
from ..crystal.named_setting import setting_for_data
from ..crystal.scattering import RADIATIONS
from ..crystal.structure import Structure
from ..crystal.symmetry import SpaceGroup
from ..errors import InputError, located
from .file_names import (
    DESCRIPTION_SUFFIXES,
    INSTRUMENT_SUFFIXES,
    REFLECTION_SUFFIXES,
    find_beside,
    locate,
    plain_or_packed,
    stem_of,
    suffix_of,
)
from .formats import cif_reader, fullprof, macromolecule, mtz, p4p, scalepack, shelx_ins, xd, xds
from .formats.cif_syntax import looks_like_cif
from .formats.reflection_text import looks_like_reflections, read_reflection_text
from .formats.shelx_cards import looks_like_instructions, read_cards
from .header import Contents, Header, ReflectionFile, passed_over
from .instrument import Instrument, read_laboratorys_details, with_details
from .interpretation import VALUE_KINDS, interpret
from .pattern_signs import find_pattern

if TYPE_CHECKING:
    from ..powder.pattern import Pattern
else:
    Pattern = class_once_loaded("kh_phase.powder.pattern", "Pattern")

_SELF_DESCRIBING = (
    (xds.looks_like_xds, xds.read_xds),
    (scalepack.looks_like_scalepack, scalepack.read_scalepack),
    (xd.looks_like_xd, xd.read_xd),
    (fullprof.looks_like_fullprof, fullprof.read_fullprof),
)


@checks_types
def read(
    path: PathName,
    *,
    cell: Sequence[float] | None = None,
    space_group: str | int | None = None,
    formula: str | None = None,
    wavelength: float | None = None,
    radiation: str | None = None,
    values: str | None = None,
    block: str | None = None,
    molecule: PathName | None = None,
    sequence: str | None = None,
    details: PathName | None = None,
) -> Any:
    """Read a data set, or a powder pattern. The keywords supply or override what its files say.

    Args:
        path: Any of its files, their common name without a suffix, or the instrument's folder.
        cell: a, b, c in Å, then alpha, beta, gamma in degrees.
        space_group: A symbol or a number. A group given here is forced.
        formula: One formula unit, such as "C12 H22 O11".
        wavelength: In Å.
        radiation: "xray", "electron" or "neutron".
        values: What the reflection file holds: "intensity", "amplitude" or "normalised".
        block: The data block, for a CIF that has several.
        molecule: The compound, as SMILES with dots between its parts, or as the path of a .smi, .mol, .sdf,
            .pdb or .cif file. It needs RDKit.
        sequence: A peptide of L-amino acids, in one-letter code.
        details: A CIF with the laboratory's own items. They go into the result, and overrule the other files.

    Returns:
        A Dataset or a Pattern, whose notes say what was guessed.

    Raises:
        InputError: For anything that cannot be used, with the file and the line.
    """
    if (file := find_pattern(Path(path))) is not None:
        from ..powder.files.reading import read_pattern

        header = given_header(cell, formula, wavelength, radiation, values)
        header = header if details is None else header.completed_by(read_laboratorys_details(Path(details)))
        return pattern_holding(read_pattern(file, header, space_group, block), molecule, sequence)
    given = (cell, space_group, formula, wavelength, radiation, values, block)
    return with_details(holding(read_described(Path(path), None, *given), molecule, sequence), details)


def known_molecule(molecule: PathName | None, sequence: str | None) -> tuple[Molecule, Path | None]:
    """With the file that it came from."""
    from .molecule_files import read_molecule  # a plain solution does not wait for it

    return read_molecule(molecule, sequence, lambda own: read_model(own, as_written=True))


def holding(dataset: Dataset, molecule: PathName | None, sequence: str | None) -> Dataset:
    """With the molecule that these name, if they name one."""
    if molecule is None and sequence is None:
        return dataset
    from ..phasing.placing.formula import with_molecule  # a plain solution does not wait for it

    known, path = known_molecule(molecule, sequence)
    with located(path):
        dataset = with_molecule(dataset, known)
    return replace(dataset, sources=tuple(dict.fromkeys(filter(None, (*dataset.sources, path)))))


def pattern_holding(pattern: Pattern, molecule: PathName | None, sequence: str | None) -> Pattern:
    if molecule is None and sequence is None:
        return pattern
    known, path = known_molecule(molecule, sequence)
    sources = tuple(dict.fromkeys(filter(None, (*pattern.sources, path))))
    return replace(pattern, molecule=known, sources=sources)


def read_described(
    path: Path,
    model: Path | None,
    cell: Sequence[float] | None = None,
    space_group: str | int | None = None,
    formula: str | None = None,
    wavelength: float | None = None,
    radiation: str | None = None,
    values: str | None = None,
    block: str | None = None,
) -> Dataset:
    """As read. A model of another name describes the reflections, as the .ins beside them would."""
    given = given_header(cell, formula, wavelength, radiation, values)
    named, is_folder = locate(path), os.path.isdir(path)  # noqa: PTH112 (it takes any name without an error)
    if is_folder:
        from .folders import choose_data_set  # a plain solution from a file does not wait for it

        named, notes = choose_data_set(path)
        given = replace(given, notes=(*given.notes, *notes))
    instrument = Instrument(named)
    if model is None:
        file, source = _read_files(named, block, instrument.outvoted)
    else:
        file, source = _read_for_model(named, model, block)
    header = given.completed_by(instrument.completing(file, given.cell, is_folder))
    return as_described(stem_of(named), replace(file, header=header), space_group, values, source)


def as_described(
    name: str, file: ReflectionFile, space_group: str | int | None, values: str | None, source: Path | None
) -> Dataset:
    """The file's header holds all that is known, but for a space group that the user named."""
    header = file.header
    header.require("cell", "contents", "hklf")

    def in_group(header: Header) -> Dataset:
        with located(source):
            return interpret(name, replace(file, header=header), values)

    if space_group is None:
        header.require("group")
        return in_group(header)
    group = parse_space_group(str(space_group), header.cell)
    return replace(_in_named_group(header, group, in_group), group_forced=True)


def given_header(
    cell: Sequence[float] | None,
    formula: str | None,
    wavelength: float | None,
    radiation: str | None,
    values: str | None,
) -> Header:
    for name, value, allowed in (("radiation", radiation, RADIATIONS), ("values", values, VALUE_KINDS)):
        if value is not None and value not in allowed:
            raise InputError(f"unknown {name} {value!r}", f"Choose from {', '.join(allowed)}")
    if cell is not None and len(cell) != 6:
        raise InputError("a cell needs six numbers", "Give a, b, c, alpha, beta, gamma")
    if wavelength is not None and not 0 < wavelength < 20:
        raise InputError(f"impossible wavelength {wavelength:g}", "Give it in Å")
    given = Header(
        cell=None if cell is None else Cell(*map(float, cell)),
        wavelength=wavelength,
        radiation=radiation,
        contents=None if formula is None else Contents(parse_formula(formula), whole_cell=False),
    )
    if formula is not None and given.contents is not None:
        understood = format_formula(given.contents.counts)
        if understood.replace(" ", "") != formula.replace(" ", ""):
            given = replace(given, notes=(f"The formula is read as {understood}.",))
    return given


def _in_named_group(header: Header, group: SpaceGroup, interpreted: Callable[[Header], Dataset]) -> Dataset:
    """In the setting of the group that suits the axes of the data."""
    fits = header.cell is not None and group.fits(header.cell)
    dataset = interpreted(replace(header, group=group if fits else None, group_place=None))
    setting = setting_for_data(group, dataset.observations, dataset.cell)
    if setting is group and fits:
        return dataset
    dataset = interpreted(replace(header, group=setting, group_place=None))
    given, used = (name_group(own, dataset.cell) for own in (group, setting))
    note = f"The data are on other axes than those of {given.symbol}, so its setting {used} is used."
    if not used.tabulated:
        note = f"The data are on other axes than those of {given.symbol}, so its operators are transformed."
    return replace(dataset, notes=(*dataset.notes, note))


@checks_types
def read_model(path: PathName, *, block: str | None = None, as_written: bool = False) -> Structure:
    """Read the atoms of a model, as a Structure.

    Args:
        path: A .res, .ins, .cif, PDB or mmCIF file.
        block: The data block, for a CIF that has several.
        as_written: Keep the labels, ellipsoids and disorder parts of a .res or .cif. Otherwise the atoms are
            isotropic, and are numbered afresh.

    Raises:
        InputError: If the file cannot be read, or holds no atoms.
    """
    path = plain_or_packed(Path(path))
    text = read_text(path)
    if macromolecule.looks_like_mmcif(text) or macromolecule.looks_like_pdb(text):
        structure = macromolecule.read_macromolecule(text, path, block)
    elif looks_like_cif(text):
        structure = cif_reader.read_cif_structure(text, path, block)
    else:
        from .formats.shelx_atoms import read_atom_list  # a plain solution reads no model

        structure = read_atom_list(read_cards(text, path), path).structure()
    if not len(structure.without_hydrogen()):
        raise InputError("the file holds no atoms", "Give a .res, .cif or .pdb file with a model", path)
    return structure if as_written else replace(structure, u_aniso=None, names=None, parts=None)


def as_dataset(data: Dataset | PathName) -> Dataset:
    found = read(data) if isinstance(data, str | os.PathLike) else data
    if not isinstance(found, Dataset):
        raise InputError("this is a powder pattern", "Give the reflections of a single crystal", found.path)
    return found


def _read_files(
    named: Path, block: str | None, foreign: Collection[Path] = ()
) -> tuple[ReflectionFile, Path]:
    """The reflections under the header of all the files together, and the file that holds them.

    The foreign files are passed over.
    """
    content = _read_any(named, block)
    if isinstance(content, Header):
        source = find_beside(named.parent, stem_of(named), REFLECTION_SUFFIXES, besides=named)
        file = None if source is None else _read_any(source, block)
        if source is None or not isinstance(file, ReflectionFile):
            raise InputError(
                "no reflections in or beside this file", f"Put {stem_of(named)}.hkl in its folder", named
            )
        return _described_by(file, _with_card_of_model(content, named)), source
    if suffix_of(named) == ".hkl" or content.header.cell is None:
        return _described_by(content, _read_companion(named, block, foreign)), named
    return replace(content, header=_filled_in(content.header, named)), named


def _read_for_model(named: Path, model: Path, block: str | None) -> tuple[ReflectionFile, Path]:
    content, description = _read_any(named, block), _read_description(read_text(model), model, block)
    if isinstance(content, Header) or description is None:
        return _read_files(named, block)
    if description.hklf is None and suffix_of(named) == ".hkl":
        description = description.completed_by(_read_companion(named, block))
    return _described_by(content, description), named


def _filled_in(header: Header, named: Path) -> Header:
    """The header of a file that has its own cell, with what it lacks from a description of that same cell."""
    assert header.cell is not None
    try:
        other = _read_companion(named, None)
    except InputError as error:
        return replace(header, notes=(*header.notes, passed_over(error)))
    if other.cell is None or not other.sources:
        return header
    if not other.cell.is_like(header.cell):
        note = (
            f"{other.sources[0].name} is not used, since its cell {other.cell} is not that of {named.name}."
        )
        return replace(header, notes=(*header.notes, note))
    return header.completed_by(replace(other.tolerating(*other.faults), hklf=None, batch_scales=None))


def _read_companion(named: Path, block: str | None, foreign: Collection[Path] = ()) -> Header:
    """The first description beside these reflections that can be read. A broken one matters only if it may
    hold an HKLF card, or if no cell is found elsewhere."""
    broken = Header()
    for suffix in DESCRIPTION_SUFFIXES:
        companion = find_beside(named.parent, stem_of(named), [suffix], besides=named)
        if companion is None or companion in foreign:
            continue
        text = ""
        try:
            description = _read_description(text := read_text(companion), companion, block)
            if description is None:
                raise InputError(
                    "no cell or symmetry can be read", "Mend the file, or move it away", companion
                )
        except InputError as error:
            if suffix not in INSTRUMENT_SUFFIXES and re.search(r"(?im)^HKLF", text):
                raise
            broken = broken.completed_by(Header(notes=(passed_over(error),), faults={"cell": error}))
        else:
            return _with_card_of_model(description, companion).completed_by(broken)
    return broken


def _with_card_of_model(description: Header, path: Path) -> Header:
    """A CIF cannot say how the .hkl beside it is indexed. A .res or .ins of the same name and cell does."""
    model = find_beside(path.parent, stem_of(path), (".res", ".ins"), besides=path)
    if description.hklf is not None or description.cell is None or model is None or suffix_of(path) != ".cif":
        return description
    with suppress(InputError):
        other = shelx_ins.read_header(read_text(model), model)
        if other.cell and np.allclose(other.cell.parameters, description.cell.parameters, rtol=1e-3):
            return description.completed_by(Header(hklf=other.hklf, sources=(model,)))
    return description


def _described_by(file: ReflectionFile, description: Header) -> ReflectionFile:
    if file.self_indexed:
        description = _for_own_indices(description, file.header)
    elif description.cell is not None and not file.values:
        # The description has replaced any trailer, which may be on other axes.
        file = replace(file, header=Header(sources=file.header.sources, notes=file.header.notes))
    if description.cell is None and file.header.cell is not None:
        description = description.without_fault("cell")
    return replace(file, header=description.completed_by(file.header))


def _for_own_indices(description: Header, own: Header) -> Header:
    """An HKLF card is meant for a SHELX file. Its matrix applies to another only if the two cells show so."""
    card, plain = description.hklf, description.without_hklf()
    if description.cell is None:
        return plain
    name, notes = own.sources[0].name, tuple[str, ...]()
    is_turned = card is not None and (card.matrix != np.eye(3)).any()
    if own.cell is not None and not description.cell.is_like(own.cell):
        if card is not None and description.cell.is_like(own.cell.transformed(card.matrix.T)):
            return replace(plain, hklf=Hklf(matrix=card.matrix))
        notes = (f"The cell {description.cell} is used, although {name} gives {own.cell}. Check the axes.",)
    elif is_turned:
        notes = (f"The matrix of the HKLF card is not applied to {name}, which is no SHELX reflection file.",)
    return replace(plain, notes=plain.notes + notes)


def _read_description(text: str, path: Path, block: str | None) -> Header | None:
    if looks_like_cif(text):
        return cif_reader.read_cif_header(text, path, block)
    if p4p.looks_like_p4p(text):
        return p4p.read_p4p(text, path)
    if looks_like_instructions(text):
        return shelx_ins.read_header(text, path)
    return None


def _read_any(path: Path, block: str | None) -> ReflectionFile | Header:
    content = read_bytes(path)
    if content.startswith(mtz.MAGIC):
        return mtz.read_mtz(content, path)
    text = decode(content, path)
    del content
    for looks_like, read_format in _SELF_DESCRIBING:
        if looks_like(text):
            return read_format(text, path)
    if looks_like_cif(text) and cif_reader.has_reflections(text):
        return cif_reader.read_cif_reflections(text, path, block)
    is_named_ins = suffix_of(path) in (".ins", ".res")
    may_describe = is_named_ins or looks_like_cif(text) or not looks_like_reflections(text)
    if may_describe and (description := _read_description(text, path, block)):
        return description
    if is_named_ins:
        raise InputError("there is no CELL card", "Add one: CELL wavelength a b c alpha beta gamma", path)
    file = read_reflection_text(text, path)
    header, trailer = file.header, file.records.trailer
    with suppress(InputError):  # a trailer is a courtesy of the data reduction, and need not be valid
        if trailer and (found := _read_description(trailer, path, None)):
            header = header.completed_by(replace(found, faults={}, notes=()))
    return replace(file, header=replace(header, sources=(path,)))
