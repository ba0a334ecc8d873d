"""A structure without its reflections: as a file, and as gemmi's object."""

from __future__ import annotations

from pathlib import Path

import gemmi
import numpy as np

from ..crystal.composition import hill_order
from ..crystal.dataset import Hklf
from ..crystal.group_names import name_group
from ..crystal.scattering import Scattering
from ..crystal.structure import Structure
from ..errors import InputError
from ..refinement.model import Model
from ..version import VERSION
from .atomic import as_bytes, check_writable
from .backups import write_named
from .formats.cif_reader import CELL_TAGS
from .formats.cif_values import ATOM_COLUMNS, block_heading, loop, pair, quoted
from .formats.macromolecule import format_pdb
from .formats.shelx_model_cards import atom_cards
from .formats.shelx_res import hklf_card, opening_cards

_U_COLUMNS = ("label", "U_11", "U_22", "U_33", "U_23", "U_13", "U_12")


def write_structure(structure: Structure, path: Path) -> Path:
    formats = {".res": _as_res, ".ins": _as_res, ".cif": _as_cif, ".pdb": _as_pdb}
    if path.suffix.lower() not in formats:
        raise InputError("the name gives no format", f"End it in one of {', '.join(formats)}", path)
    if not len(structure):
        raise InputError("the structure has no atoms", "Select some", path)
    check_writable([path])
    write_named({path: as_bytes(formats[path.suffix.lower()](structure, path.stem))})
    return path


def _as_pdb(structure: Structure, name: str) -> str:
    return format_pdb(structure, f"kh-phase {VERSION}: {name}")


def _as_res(structure: Structure, name: str) -> str:
    contents, errors = structure.contents(), (structure.group.order, *(0.0,) * 6)
    remarks = [f"kh-phase {VERSION}: atoms alone", "The wavelength is a guess: correct it on the CELL card"]
    lines = opening_cards(structure, Scattering("xray", None), contents, name, remarks, errors)
    lines += atom_cards(Model(structure), hill_order(contents), 1.0)
    return "\n".join([*lines, *hklf_card(Hklf()), "END", ""])


def _as_cif(structure: Structure, name: str) -> str:
    group, labels = name_group(structure.group, structure.cell), [*map(quoted, structure.labels())]
    pairs = {
        "_audit_creation_method": quoted(f"kh-phase {VERSION}"),
        "_space_group_IT_number": group.number or "?",
        "_space_group_name_H-M_alt": quoted(group.full_symbol) if group.tabulated else "?",
        **{tag: f"{value:.10g}" for tag, value in zip(CELL_TAGS, structure.cell.parameters, strict=True)},
    }
    atoms = [f"{label} {_atom_values(structure, atom)}" for atom, label in enumerate(labels)]
    tensors = [
        " ".join([labels[atom], *(f"{value:.5f}" for value in structure.tensors[atom])])
        for atom in np.flatnonzero(structure.is_anisotropic)
    ]
    lines = [block_heading(name), *(pair(*own) for own in pairs.items()), ""]
    lines += loop("_space_group_symop_", ["operation_xyz"], [*map(quoted, structure.group.triplets())])
    lines += loop("_atom_site_", (*ATOM_COLUMNS, "disorder_group"), atoms)
    return "\n".join([*lines, *loop("_atom_site_aniso_", _U_COLUMNS, tensors)])


def _atom_values(structure: Structure, atom: int) -> str:
    site = " ".join(f"{value:.6f}" for value in structure.sites[atom])
    displacement = f"{structure.u_iso[atom]:.5f} {'Uani' if structure.is_anisotropic[atom] else 'Uiso'}"
    shares = f"{structure.occupancy[atom]:.4f} {round(1 / structure.site_fraction[atom])}"
    return f"{structure.elements[atom]} {site} {displacement} {shares} {structure.part[atom] or '.'}"


def as_small_structure(structure: Structure) -> gemmi.SmallStructure:
    """In P1 if gemmi cannot set up the images of the group."""
    small = gemmi.make_small_structure_from_block(gemmi.cif.read_string(_as_cif(structure, "")).sole_block())
    if len(small.cell.images) + 1 != structure.group.order:
        return as_small_structure(structure.in_p1())
    for atom, site in enumerate(small.sites):  # without the rounding of the text
        site.fract, site.occ = gemmi.Fractional(*structure.sites[atom]), structure.occupancy[atom]
    return small
