"""The model that the cards of a SHELX file mean: its atoms in their places, with all their ties."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._support.arrays import Array
from ...crystal.structure import Structure
from ...crystal.structure_factors import OCCUPANCY, U_ANISO
from ...refinement.model import FreeOccupancy, FreeVariable, Held, Model, RidingU, Tie
from ..formats.shelx_atoms import WHOLE_AND_HELD, AtomList
from .afix_groups import AfixGroups
from .card_notes import CardNotes
from .names import AtomNames, numbers_and_names
from .slips import snapped
from .tie_cards import TieReader

_MADE_WHOLE = (
    "The occupancy 11 counts an atom on a special position several times, so it is lowered for {names}."
)
_RENAMED = "Some names occur twice, so {names}."
_UNKNOWN = "No atom is called {names}, so it is left out of these cards of {file}: {cards}."


def model_of(atom_list: AtomList, notes: CardNotes) -> tuple[Model, tuple[str, ...]]:
    """And the notes on it that speak of no card."""
    groups, reader = AfixGroups(atom_list, notes), TieReader(atom_list, notes)
    structure = groups.with_fragments_fitted(atom_list.bare_structure())
    reach = np.array([place.special_reach * (place.afix is None) for place in atom_list.atoms])
    structure, moves = snapped(structure, reach)
    links = tuple(reader.connectivity_ties())
    # Occupancies say which neighbours count, and the places of riding atoms say what their occupancies mean.
    rough = atom_list.with_occupancies(structure)
    structure = groups.with_riders_placed(Model(rough, links))
    atom_list = _with_sound_occupancies(atom_list, groups, structure, notes)
    ties = (*links, *_coded_ties(atom_list, groups, structure), *groups.ties(rough))
    model = Model(atom_list.with_occupancies(structure), ties)
    for place, name in zip(atom_list.atoms, structure.labels(), strict=True):
        if not name.startswith(f"{place.card.word}^") and name != place.card.word + place.residue:
            notes.add(_RENAMED, place.card, [f"{place.card.word} of line {place.card.line} is now {name}"])
    model = _made_anisotropic(model, atom_list, notes)
    return model.with_ties(reader.ties(model)), moves


def _with_sound_occupancies(
    atom_list: AtomList, groups: AfixGroups, structure: Structure, notes: CardNotes
) -> AtomList:
    coded = atom_list.coded.copy()
    coded[:, OCCUPANCY], has_occupancy = groups.coded_occupancies(structure)
    is_overfull = has_occupancy & (coded[:, OCCUPANCY] == WHOLE_AND_HELD) & (structure.site_fraction < 1)
    for atom in np.flatnonzero(is_overfull).tolist():
        notes.add(_MADE_WHOLE, atom_list.atoms[atom].card, [structure.labels()[atom]])
    return replace(atom_list, coded=coded, has_occupancy=has_occupancy & ~is_overfull)


def _coded_ties(atom_list: AtomList, groups: AfixGroups, structure: Structure) -> list[Tie]:
    """Those that the numbers of the atoms' own lines give."""
    variable = atom_list.variable
    slope = atom_list.coded - 10 * variable
    slope[:, OCCUPANCY] /= structure.site_fraction
    ties: list[Tie] = [
        RidingU((parent, atom), factor, is_given=True) for parent, atom, factor in atom_list.riding_u()
    ]
    for number in np.unique(np.abs(variable[np.abs(variable) > 1])).tolist():
        atoms, kinds = rows = np.nonzero((np.abs(variable) == number) & (slope != 0))
        columns = (atoms, kinds, slope[rows], -slope[rows] * (variable[rows] < 0))
        if len(atoms):
            tied, tied_kinds, slopes, offsets = (tuple(column.tolist()) for column in columns)
            ties.append(FreeVariable(tied, tied_kinds, slopes, offsets, number, is_given=True))
    free = np.setdiff1d(np.flatnonzero(variable[:, OCCUPANCY] == 0), groups.holds_occupancy)
    ties += [FreeOccupancy((atom,), is_given=True) for atom in free.tolist()]
    is_held = (np.abs(variable) == 1) & (np.arange(U_ANISO.stop) != OCCUPANCY)
    return ties + [
        Held((atom,), tuple(np.flatnonzero(row).tolist()), is_given=True)
        for atom, row in enumerate(is_held)
        if row.any()
    ]


def _made_anisotropic(model: Model, atom_list: AtomList, notes: CardNotes) -> Model:
    """As the ANIS cards ask: for the atoms that they name, or for the next so many, or for all that
    follow."""
    places = [place for place in atom_list.others if place.card.keyword == "ANIS"]
    if not places:
        return model
    lookup, is_wanted = AtomNames(atom_list), model.structure.is_anisotropic.copy()
    for place in places:
        numbers, names = numbers_and_names(place.card)
        atoms, unknown = lookup.atoms_of(place, names)
        if unknown:
            notes.add(_UNKNOWN, place.card, unknown)
        if not names:
            atoms = [atom for atom in lookup.following(place) if not is_wanted[atom]]
            atoms = atoms[: round(numbers[0])] if numbers else atoms
        is_wanted[atoms] = True
    return _with_own_u(model, is_wanted).made_anisotropic(is_wanted)


def _with_own_u(model: Model, which: Array) -> Model:
    return model.without_ties(tie for tie in model.ties_of(RidingU) if which[tie.atoms[1]])
