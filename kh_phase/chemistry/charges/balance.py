"""The charges of all the molecules and metals of a crystal together, whose cell is neutral.

Costs are negative log probabilities. A metal counts as an ion, and its ligands as molecules of their own.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._support.arrays import Array
from ..._support.records import record
from ...crystal.composition import covalent_radius, is_metal
from ...crystal.structure import Structure
from ..bond_valence import bond_valence, oxidation_states
from ..bonds import WHOLE, find_bonds
from ..pieces import Piece, find_pieces
from .lewis import NOTHING, AtomState, Bond, Lewis, atom_states, best_structures, combined

_UNBALANCED = 10.0
"""Of a cell that is not neutral, if all that it holds is known."""
_UNBALANCED_IN_PART = 2.5
"""The same where partial sites or a void could hold the missing charge."""
_TOLERANCE = 0.35
"""Charges for each of the rarest piece. Refined occupancies leave about so many over."""
_RARE_STATE = 2.5
"""Of an oxidation state that is not among the metal's usual ones."""
_VALENCE_SPREAD = 0.13
"""Of the logarithm of a bond-valence sum about that of the oxidation state."""
_MOST_VALENCE_COST = 4.0
_IONIC_DONORS = ("O", "F")
"""Bond valences tell the oxidation state only where most of a metal's bonds are to these."""
_CAGE_CHARGES = (0, -1, -2)
"""A borane has no Lewis structure, and takes whichever of these suits the rest."""
_WINDOW = 12.0
"""A choice of charges that costs this much more than the best so far is given up."""


@record
class Charges:
    """The likeliest charges of a crystal."""

    pieces: list[Piece]
    """The molecules without their metals, and each metal alone."""
    structures: list[Lewis]
    """One for each piece. A metal's charge is its oxidation state."""
    hydrogens: Array
    """(n,): how many each atom carries as its own."""
    free_protons: float
    """In the cell: those that two atoms share."""
    excess: float
    """The net charge of the cell, or zero if it is within the errors of the occupancies."""
    cost: float

    @property
    def of_atoms(self) -> Array:
        """(n,): each atom's formal charge, as the mean over its images."""
        totals, counts = np.zeros((2, len(self.hydrogens)))
        for piece, lewis in zip(self.pieces, self.structures, strict=True):
            np.add.at(counts, piece.atoms, 1)
            for place, state in lewis.states:
                totals[piece.atoms[place]] += state.charge
        return np.asarray(totals / np.maximum(counts, 1))

    def atom_states(self) -> list[tuple[int, AtomState]]:
        """Each with the number of its atom in the structure."""
        pairs = zip(self.pieces, self.structures, strict=True)
        return [(int(piece.atoms[place]), state) for piece, lewis in pairs for place, state in lewis.states]


class ChargeBalance:
    """For one structure without hydrogen, and any numbers of hydrogen atoms on it."""

    def __init__(self, structure: Structure, has_voids: bool = False):
        self._structure, self._is_metal = structure, np.array([*map(is_metal, structure.elements)])
        bonds, count = find_bonds(structure), len(structure)
        is_covalent = ~self._is_metal[bonds.first] & ~self._is_metal[bonds.second]
        self.pieces = find_pieces(structure, bonds.select(is_covalent))
        self._to_metals = bonds.select(self._is_metal[bonds.first] & ~self._is_metal[bonds.second])
        self._is_on_metal = (np.bincount(self._to_metals.second, minlength=count) > 0).tolist()
        is_nitrogen = np.array(structure.elements)[bonds.second] == "N"
        self._is_by_nitrogen = (np.bincount(bonds.first, is_nitrogen, count) > 0).tolist()
        is_loose = (structure.occupancy < WHOLE) & (structure.part == 0)
        self._unbalanced = _UNBALANCED_IN_PART if has_voids or is_loose.any() else _UNBALANCED
        self._fewest = min(own.count / max(structure.occupancy[own.atoms[0]], 1e-3) for own in self.pieces)
        self._known: dict[object, Mapping[int, Lewis]] = {}

    def best(self, hydrogens: Array, wanted: int = 0) -> Charges:
        """For (n,) hydrogens, and this net charge of the cell.

        Half a hydrogen atom is a proton that the atom shares. Those on a metal are hydrides.
        """
        whole = np.floor(hydrogens + 0.4).astype(int)
        free = sum(own.count * float(own.shares @ (hydrogens - whole)[own.atoms]) for own in self.pieces)
        kinds = self._kinds(whole)
        choices: dict[float, tuple[float, tuple[int, ...]]] = {free - wanted: (0.0, ())}
        for members in kinds:
            count, extended = sum(self.pieces[own].count for own in members), dict[float, Any]()
            for charge in set.intersection(*map(set, members.values())):
                own_rank = sum(options[charge].rank for options in members.values())
                for total, (rank, chosen) in choices.items():
                    key = round(total + count * charge, 1)
                    if key not in extended or rank + own_rank < extended[key][0]:
                        extended[key] = rank + own_rank, (*chosen, charge)
            worst = min(rank for rank, _ in extended.values()) + _WINDOW
            choices = {total: own for total, own in extended.items() if own[0] < worst}
        total = min(choices, key=lambda own: choices[own][0] + self._imbalance(own))
        by_piece = {
            number: options[charge]
            for members, charge in zip(kinds, choices[total][1], strict=True)
            for number, options in members.items()
        }
        structures, imbalance = [by_piece[own] for own in range(len(self.pieces))], self._imbalance(total)
        cost, excess = (
            sum(own.cost for own in structures) + imbalance,
            total * (imbalance >= self._unbalanced),
        )
        return Charges(self.pieces, structures, whole, free, float(excess), float(cost))

    def _kinds(self, hydrogens: Array) -> list[dict[int, Mapping[int, Lewis]]]:
        """Like molecules have like charges. Each kind has the structures of its pieces, by their numbers."""
        kinds = defaultdict[object, dict[int, Mapping[int, Lewis]]](dict)
        for number, piece in enumerate(self.pieces):
            carried = tuple(hydrogens[piece.atoms].tolist())
            options = self._structures_of(number, carried)
            atoms = tuple(
                sorted(zip((self._structure.elements[own] for own in piece.atoms), carried, strict=True))
            )
            key = number if self._is_metal[piece.atoms[0]] else atoms
            is_alike = set(options).intersection(*kinds[key].values())
            kinds[key if is_alike else number][number] = options
        return [own for own in kinds.values() if own]

    def _imbalance(self, total: float) -> float:
        return self._unbalanced * min((total / self._fewest / _TOLERANCE) ** 2, 1)

    def _structures_of(self, number: int, hydrogens: tuple[int, ...]) -> Mapping[int, Lewis]:
        """By the net charge of the piece."""
        if (number, hydrogens) not in self._known:
            atom = int(self.pieces[number].atoms[0])
            is_ion = self._is_metal[atom]
            found = self._ions(atom, hydrogens[0]) if is_ion else self._molecules(number, hydrogens)
            self._known[number, hydrogens] = found
        return self._known[number, hydrogens]

    def _ions(self, atom: int, hydrides: int) -> dict[int, Lewis]:
        structure, bonds = self._structure, self._to_metals.select(self._to_metals.first == atom)
        element, donors = structure.elements[atom], [structure.elements[own] for own in bonds.second]
        usual, rare = oxidation_states(element)
        costs = dict.fromkeys(usual, 0.0) | dict.fromkeys(rare, _RARE_STATE)
        if self._is_metal.all():
            costs = {0: 0.0} | dict.fromkeys(usual, _RARE_STATE)
        elif "C" in donors or "P" in donors:  # such ligands hold any state
            costs = dict.fromkeys(usual, 0.0) | dict.fromkeys(rare, _RARE_STATE / 2)
        elif 2 * sum(own in _IONIC_DONORS for own in donors) > len(donors):
            valences = map(bond_valence, [element] * len(donors), donors, bonds.distance.tolist())
            total = float(np.array([*valences]) @ structure.occupancy[bonds.second]) + 1e-3
            for state in costs:
                error = math.log(total / max(state, 0.5)) / _VALENCE_SPREAD
                costs[state] += min(error**2 / 2, _MOST_VALENCE_COST)
        least = min(costs.values())
        return {
            state - hydrides: Lewis(
                cost - least, cost - least, ((0, AtomState(0, state, 0, cost - least)),), ()
            )
            for state, cost in costs.items()
        }

    def _molecules(self, number: int, hydrogens: tuple[int, ...]) -> dict[int, Lewis]:
        piece, structure = self.pieces[number], self._structure
        atoms, elements = piece.atoms.tolist(), [structure.elements[own] for own in piece.atoms]
        counts = (np.bincount(piece.bonds.ravel(), minlength=len(piece)) + hydrogens).tolist()
        if any(name == "B" and count > 4 for name, count in zip(elements, counts, strict=True)):
            return {own: Lewis(0.0, 0.0, ((0, AtomState(0, own, 0, 0.0)),), ()) for own in _CAGE_CHARGES}
        is_hydroxyl = np.array(
            [name == "O" and own > 0 for name, own in zip(elements, hydrogens, strict=True)]
        )
        acids = set(piece.bonds[is_hydroxyl[piece.bonds[:, ::-1]]].tolist())
        states = [
            atom_states(
                elements[place],
                counts[place],
                self._is_on_metal[atom],
                self._is_by_nitrogen[atom],
                place in acids,
            )
            for place, atom in enumerate(atoms)
        ]
        is_open = [any(state.multiple for state in own) for own in states]
        bonds = [
            Bond(row, one, other, covalent_radius(elements[one]) + covalent_radius(elements[other]) - length)
            for row, ((one, other), length) in enumerate(
                zip(piece.bonds.tolist(), piece.lengths.tolist(), strict=True)
            )
            if is_open[one] and is_open[other]
        ]
        structures = {0: NOTHING}
        for system, inner in _conjugated_systems(len(piece), bonds):
            key = number, tuple(system), tuple(counts[own] for own in system)
            if key not in self._known:
                self._known[key] = best_structures(system, [states[own] for own in system], inner)
            structures = combined(structures, dict(self._known[key]))
        return structures


def _conjugated_systems(count: int, bonds: list[Bond]) -> list[tuple[list[int], list[Bond]]]:
    """The atoms that these bonds join, depth first, with their bonds."""
    bonds_of: list[list[Bond]] = [[] for _ in range(count)]
    for bond in bonds:
        bonds_of[bond.one].append(bond)
        bonds_of[bond.other].append(bond)
    systems, seen = [], set[int]()
    for root in range(count):
        system, waiting = [], [root]
        while waiting:
            if (atom := waiting.pop()) not in seen:
                seen.add(atom)
                system.append(atom)
                others = [own.one + own.other - atom for own in bonds_of[atom]]
                waiting += sorted(others, key=lambda own: -len(bonds_of[own]))  # end atoms are taken first
        if system:
            systems.append((system, [own for atom in system for own in bonds_of[atom] if own.one == atom]))
    return systems
