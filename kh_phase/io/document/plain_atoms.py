"""The ties of a model that comes without cards: a plain CIF, a PDB file or a Structure."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from ...crystal.structure import Structure
from ...crystal.structure_factors import OCCUPANCY
from ...refinement.model import FreeOccupancy, FreeVariable, Riding, RidingU, Tie
from ...refinement.ties.given_hydrogens import riding_as_found
from ..formats.cif_syntax import Block
from .given_model import GivenModel

_SAME_OCCUPANCY = 1.5e-3
"""What rounding leaves between the occupancies of one part, or between their sum and 1."""


def ties_of_plain_atoms(
    given: GivenModel, radiation: str, temperature: float | None, is_as_given: bool
) -> list[Tie]:
    """Hydrogen rides, unless neutrons show it. As given, all that has an uncertainty in a CIF is refined."""
    structure, block = given.model.structure, given.files.cif
    ties = [] if radiation == "neutron" else riding_as_found(structure, radiation, temperature)
    if block is None or not is_as_given:
        return ties
    moves, has_own_u = (
        _refined(block, structure, f"_atom_site_{tag}") for tag in ("fract_x", "u_iso_or_equiv")
    )
    kept = [
        tie
        for tie in ties
        if not (has_own_u if isinstance(tie, RidingU) else moves).keys()
        & set(tie.atoms[isinstance(tie, Riding | RidingU) :])
    ]
    return kept + _occupancy_ties(structure, _refined(block, structure, "_atom_site_occupancy"))


def _refined(block: Block, structure: Structure, tag: str) -> dict[int, str]:
    """By atom, the uncertainty of each value of this column that has one."""
    numbers = {label: atom for atom, label in enumerate(structure.labels())}
    rows = zip(block.words("_atom_site_label"), block.words(tag), strict=False)
    return {
        numbers[label]: value.partition("(")[2] for label, value in rows if "(" in value and label in numbers
    }


def _occupancy_ties(structure: Structure, sigmas: dict[int, str]) -> list[Tie]:
    """Atoms with one uncertainty, whose occupancies are equal or add up to 1, had one free variable."""
    groups = defaultdict[tuple[str, float], list[int]](list)
    for atom, sigma in sigmas.items():
        lesser = min(structure.occupancy[atom], 1 - structure.occupancy[atom])
        known = (key for key in groups if key[0] == sigma and abs(key[1] - lesser) < _SAME_OCCUPANCY)
        groups[next(known, (sigma, lesser))].append(atom)
    ties = list[Tie]()
    for atoms in groups.values():
        is_other = np.abs(structure.occupancy[atoms] - structure.occupancy[atoms[0]]) > _SAME_OCCUPANCY
        slopes, offsets = np.where(is_other, -1.0, 1.0).tolist(), (1.0 * is_other).tolist()
        variable = FreeVariable(tuple(atoms), (OCCUPANCY,) * len(atoms), tuple(slopes), tuple(offsets))
        ties.append(variable if len(atoms) > 1 else FreeOccupancy((atoms[0],)))
    return ties
