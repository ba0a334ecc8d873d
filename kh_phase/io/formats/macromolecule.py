"""Models in PDB and mmCIF form, and map coefficients as MTZ, through gemmi."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import gemmi
import numpy as np

from ..._support.arrays import Array
from ..._support.text.decoding import single_line
from ...crystal.cell import Cell
from ...crystal.dataset import Dataset
from ...crystal.expansion import Spreader, find_equivalents
from ...crystal.merging import match_reflections
from ...crystal.statistics import half_sphere
from ...crystal.structure import Structure
from ...crystal.symmetry import SpaceGroup
from ...errors import InputError, located
from ...refinement.amplitudes import AmplitudeTarget
from ...refinement.map_coefficients import map_coefficients
from ...search.candidate import DETWINNED, Candidate

_B_PER_U = 8 * np.pi**2
_MTZ_COLUMNS = (
    *(("FP", "F"), ("SIGFP", "Q"), ("FC", "F"), ("PHIC", "P"), ("FOM", "W")),
    *(("FWT", "F"), ("PHWT", "P"), ("DELFWT", "F"), ("PHDELWT", "P")),
)


def looks_like_pdb(text: str) -> bool:
    return re.search(r"(?m)^(CRYST1|ATOM  |HETATM)[ \d]{5}", text) is not None


def looks_like_mmcif(text: str) -> bool:
    return re.search(r"(?im)^\s*_atom_site\.cartn_x\s", text) is not None


def read_macromolecule(text: str, path: Path, block: str | None = None) -> Structure:
    """The first model of the file, with any copies that its MTRIX records ask for."""
    try:
        entry = _from_mmcif(text, path, block) if looks_like_mmcif(text) else gemmi.read_pdb_string(text)
        entry.expand_ncs(gemmi.HowToNameCopiedChain.Dup)
    except (RuntimeError, ValueError, IndexError) as error:
        cause = single_line(str(error).splitlines()[0], 100)
        raise InputError(f"the model cannot be read ({cause})", "Export it again", path) from None
    group = entry.find_spacegroup()
    if not entry.cell.is_crystal() or group is None:
        raise InputError("the model has no cell or no space group", "Add a CRYST1 record", path)
    atoms = [place.atom for place in entry[0].all()] if len(entry) else []
    if unnamed := next((atom.name for atom in atoms if not atom.element.atomic_number), None):
        raise InputError(f"atom {unnamed!r} has no known element", "Give it in columns 77 and 78", path)
    table = np.reshape([[*entry.cell.fractionalize(a.pos).tolist(), a.occ, a.b_iso] for a in atoms], (-1, 5))
    if not np.isfinite(table).all():
        raise InputError("an atom has no position", "Remove it, or give its coordinates", path)
    with located(path):
        cell = Cell(*entry.cell.parameters)
    elements = tuple(atom.element.name for atom in atoms)
    structure = Structure(
        cell, SpaceGroup.from_gemmi(group), elements, table[:, :3], table[:, 3], table[:, 4] / _B_PER_U
    )
    # Here an occupancy includes the share of a special position, so a full site on a twofold axis has 0.5.
    occupancy = np.minimum((structure.occupancy / structure.site_fraction).round(3), 1)
    return replace(structure, occupancy=occupancy)


def _from_mmcif(text: str, path: Path, name: str | None) -> gemmi.Structure:
    blocks = [block for block in gemmi.cif.read_string(text) if block.find_values("_atom_site.Cartn_x")]
    chosen = [block for block in blocks if name is None or block.name.lower() == name.lower()]
    if len(chosen) != 1:
        names = ", ".join(block.name for block in blocks)
        raise InputError("it is not clear which block holds the model", f"Choose one of {names}", path)
    return gemmi.make_structure_from_block(chosen[0])


def format_pdb(structure: Structure, remark: str) -> str:
    """All atoms are one residue, so that viewers join them by their distances."""
    group = tabulated(structure.group)
    if group is None:
        structure, group = structure.in_p1(), gemmi.SpaceGroup("P 1")
    entry, residue, chain, model = gemmi.Structure(), gemmi.Residue(), gemmi.Chain("A"), gemmi.Model(1)
    entry.cell = gemmi.UnitCell(*structure.cell.parameters)
    entry.spacegroup_hm = group.hm.replace("R", "H") if group.ext == "H" else group.hm  # the PDB's custom
    entry.raw_remarks = [f"REMARK  99 {single_line(remark, 69)}"]
    residue.name, residue.seqid, residue.het_flag = "UNL", gemmi.SeqId(1, " "), "H"
    for at, label in enumerate(structure.labels()):
        atom = gemmi.Atom()
        atom.name, atom.element = label.upper(), gemmi.Element(structure.elements[at])
        atom.pos = entry.cell.orthogonalize(gemmi.Fractional(*structure.sites[at]))
        atom.occ = structure.occupancy[at] * structure.site_fraction[at]
        atom.b_iso = _B_PER_U * structure.u_iso[at]
        residue.add_atom(atom)
    chain.add_residue(residue)
    model.add_chain(chain)
    entry.add_model(model)
    return entry.make_pdb_string()


def format_mtz(candidate: Candidate, dataset: Dataset) -> bytes:
    """With the column names that Coot opens unasked. Amplitudes are on the model's scale."""
    structure, hkl = candidate.structure, candidate.merged.hkl
    target = AmplitudeTarget(structure.cell, structure.group, candidate.merged, dataset.scattering)
    maps = map_coefficients(target, candidate.calculated)
    sizes = [target.amplitude / candidate.scale, target.amplitude_sigma / candidate.scale, maps.merit]
    phased = [candidate.calculated, maps.density / candidate.scale, maps.difference / candidate.scale]
    group = tabulated(structure.group)
    if group is None:
        hkl = half_sphere(structure.cell, 0.999 * target.inverse_d_squared.max() ** -0.5)
        spread = Spreader(find_equivalents(hkl, structure.group), candidate.merged.hkl)
        is_measured = spread(np.ones(len(target))) != 0
        hkl, phased = hkl[is_measured], [spread(column)[is_measured] for column in phased]
        sizes = [np.abs(spread(column))[is_measured] for column in sizes]
    calculated, density, difference = ([np.abs(column), np.angle(column, deg=True)] for column in phased)
    values = [*sizes[:2], *calculated, sizes[2], *density, *difference]
    columns = dict(zip(_MTZ_COLUMNS, values, strict=True))
    if (free := dataset.free_flags) is not None:
        rotations = (dataset.space_group or structure.group).proper_rotations
        columns["FreeR_flag", "I"] = match_reflections(hkl, free.hkl, rotations).take(
            free.flags, missing=np.nan
        )
    named, wavelength = group or gemmi.SpaceGroup("P 1"), dataset.scattering.wavelength or 0
    return format_columns(structure.cell, named, hkl, columns, wavelength, bool(candidate.twin_fractions))


def format_columns(
    cell: Cell,
    group: gemmi.SpaceGroup,
    hkl: Array,
    columns: Mapping[tuple[str, str], Array],
    wavelength: float = 0.0,
    is_detwinned: bool = False,
) -> bytes:
    """An MTZ file. Each column is given by its label and its type."""
    mtz = gemmi.Mtz(with_base=True)
    mtz.spacegroup = group
    mtz.set_cell_for_all(gemmi.UnitCell(*cell.parameters))
    mtz.add_dataset("kh-phase").wavelength = wavelength
    for label, kind in columns:
        mtz.add_column(label, kind)
    if is_detwinned:
        mtz.title, mtz.history = DETWINNED, [f"FP and SIGFP: {DETWINNED}"]
    mtz.set_data(np.column_stack([hkl, *columns.values()]).astype(np.float32))
    mtz.ensure_asu()
    mtz.sort()
    return bytes(mtz.write_to_bytes())


def tabulated(group: SpaceGroup) -> gemmi.SpaceGroup | None:
    """These formats know a group by its name. One on another origin has none, and is written in P1."""
    try:
        found = gemmi.find_spacegroup_by_ops(gemmi.GroupOps([gemmi.Op(text) for text in group.triplets()]))
    except (RuntimeError, ValueError):
        return None
    # A PDB file has no room for the choice between two origins.
    return None if found is None or found.ext == "2" else found
