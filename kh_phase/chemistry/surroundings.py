"""What each atom is bonded to, as its valence sees it."""

from __future__ import annotations

import itertools

import numpy as np

from .._support.arrays import Array
from .._support.records import record
from ..crystal.composition import atomic_number, covalent_radius, is_metal
from ..crystal.neighbours import Contacts
from ..crystal.structure import Structure
from .bond_lengths import LONGEST_LIGHT_BOND
from .bonds import BOND_SLACK, WHOLE, are_to_main_part, find_neighbours, longest_bond

REACH = 3.7
"""Å: far enough for a hydrogen bond to iodide."""
_CLOSEST_BOND = 0.75
"""Of the sum of the covalent radii. Nearer sites are alternatives of each other."""
_CLOSEST_WHOLE_BOND = 0.68
"""The same between whole atoms, where a triple bond that swings can seem as short as 1 Å."""
_IONIC = ("Li", "Na", "K", "Rb", "Cs", "Ca", "Sr", "Ba")
_FAINT = 0.3
"""A partial neighbour above this occupancy counts, unless it is an alternative to one with more."""
_NARROWEST_COSINE = 0.1
"""Of the angle between two bonds to partial sites that are no alternatives."""


@record
class Surroundings:
    """Of one atom. Hydrogen atoms are left out."""

    near: Contacts
    """To every atom within reach, nearest first."""
    vectors: Array
    """(near, 3): the same as Cartesian vectors in Å."""
    bonded: Array
    """The rows of near that use up one of the atom's bonds. Those to metals come last."""
    metals: Array
    """The rows of near that are metals within bonding distance, whether they use up a bond or not."""

    @property
    def arms(self) -> Array:
        """(bonded, 3): unit vectors."""
        return np.asarray(self.vectors[self.bonded] / self.near.distance[self.bonded, None])


def find_surroundings(structure: Structure) -> list[Surroundings]:
    contacts = find_neighbours(structure, REACH)
    contacts = contacts.select(~structure.is_hydrogen[contacts.second])
    contacts = contacts.select(np.lexsort((contacts.distance, contacts.first)))
    radii = np.array([covalent_radius(name) for name in structure.elements])
    metal = np.array([is_metal(name) for name in structure.elements], dtype=bool)
    is_ionic = np.array([name in _IONIC for name in structure.elements], dtype=bool)
    first, second, vectors = contacts.first, contacts.second, contacts.offset @ structure.cell.axes
    usual = radii[first] + radii[second]
    is_whole = structure.occupancy >= WHOLE
    closest = np.where(is_whole[first] & is_whole[second], _CLOSEST_WHOLE_BOND, _CLOSEST_BOND)
    is_bond = (contacts.distance < longest_bond(radii[first], radii[second])) & (
        contacts.distance > closest * np.minimum(usual, 1.8)
    )
    occupancy = np.where(structure.part != 0, 1, structure.occupancy)
    is_bond &= occupancy[second] > _FAINT
    is_bond &= are_to_main_part(structure, contacts, is_bond)
    starts, found = np.searchsorted(first, np.arange(len(structure) + 1)), []
    for atom, rows in enumerate(itertools.starmap(slice, itertools.pairwise(starts))):
        near, own = contacts.select(rows), vectors[rows]
        covalent = np.flatnonzero(is_bond[rows] & ~metal[near.second])
        if (occupancy[near.second[covalent]] < WHOLE).any():
            covalent = covalent[_without_alternatives(own[covalent], occupancy[near.second[covalent]])]
        metals = np.flatnonzero(is_bond[rows] & metal[near.second])
        held = [row for row in metals if not is_ionic[near.second[row]]]
        if atomic_number(structure.elements[atom]) < atomic_number("F"):
            light = covalent[near.distance[covalent] < LONGEST_LIGHT_BOND]
            held = [row for row in held if not _is_side_on(own[row], own[light])]
        found.append(Surroundings(near, own, np.array([*covalent, *held], dtype=int), metals))
    return found


def _without_alternatives(vectors: Array, occupancy: Array) -> list[int]:
    arms, kept = vectors / np.linalg.norm(vectors, axis=1, keepdims=True), list[int]()
    for row in np.argsort(-occupancy, kind="stable").tolist():
        if occupancy[row] >= WHOLE or (arms[kept] @ arms[row] < _NARROWEST_COSINE).all():
            kept.append(row)
    return sorted(kept)


def _is_side_on(to_metal: Array, to_neighbours: Array) -> bool:
    """Whether a neighbour is about as near the metal as the atom is, or nearer."""
    distances = np.linalg.norm(to_neighbours - to_metal, axis=1)
    return bool((distances < np.linalg.norm(to_metal) + BOND_SLACK).any())
