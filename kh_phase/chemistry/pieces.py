"""The separate molecules, ions and nets of a crystal, each in one conformation and whole across symmetry."""

from __future__ import annotations

import numpy as np

from .._support.arrays import Array
from .._support.records import record
from ..crystal.composition import is_metal
from ..crystal.neighbours import Contacts
from ..crystal.structure import Structure
from .bonds import are_to_main_part, find_bonds, is_image

_MINOR_SHARE = 0.5
"""Of the occupancy of the atom that it hangs on. A fainter site is not in the main conformation."""
_SAME_PLACE = 0.3
"""Å. An atom may lie a little off its special position."""
_OWN_IMAGE = 5.0
"""Å. Nearer images of an atom in a negative part are taken for alternatives."""


@record
class Piece:
    """n atoms that hang together. An endless piece has those of one cell, and its bonds wrap around."""

    atoms: Array
    """(n,): their numbers in the structure. Symmetry images repeat a number."""
    points: Array
    """(n, 3), Cartesian in Å."""
    bonds: Array
    """(m, 2), by place among the atoms."""
    lengths: Array
    """(m,) in Å."""
    count: float
    """How many the cell holds."""
    shares: Array
    """(n,): in what share of those each atom is present."""
    is_endless: bool

    def __len__(self) -> int:
        return len(self.atoms)


def carried_hydrogens(structure: Structure) -> Array:
    """(n,): how many hydrogen atoms each atom carries where it is present. Each goes to its nearest atom."""
    bonds = find_bonds(structure)
    bonds = bonds.select(structure.is_hydrogen[bonds.first])
    to_metal = np.array([*map(is_metal, structure.elements)])[bonds.second]
    bonds = bonds.select(np.lexsort((bonds.distance, to_metal)))
    bonds = bonds.select(np.unique(bonds.first, return_index=True)[1])
    present = structure.occupancy * structure.site_fraction
    return np.bincount(bonds.second, present[bonds.first], len(structure)) / np.maximum(present, 1e-3)


def find_pieces(structure: Structure, bonds: Contacts) -> list[Piece]:
    """For a structure without hydrogen, and those of its bonds that are to count.

    A minor part that hangs on shared atoms is left out. One that stands alone is a piece of its own.
    """
    is_left = ~_are_minor(structure, bonds)
    bonds = bonds.select(is_left[bonds.first] & is_left[bonds.second])
    bonds = bonds.select(np.lexsort((is_image(structure, bonds), bonds.first)))
    grower, pieces = _Grower(structure, bonds), []
    for atom in np.argsort(-structure.occupancy.round(3), kind="stable").tolist():
        if is_left[atom]:
            pieces.append(grower.grown_from(atom))
            is_left[pieces[-1].atoms] = False
    return pieces


def _are_minor(structure: Structure, bonds: Contacts) -> Array:
    part, occupancy, first, second = structure.part, structure.occupancy, bonds.first, bonds.second
    is_main = are_to_main_part(structure, bonds, np.ones(len(first), dtype=bool)) | (part[second] < 0)
    is_faint = (part[second] == 0) & (occupancy[second] < _MINOR_SHARE * occupancy[first])
    is_minor = np.bincount(second, ~is_main | is_faint, len(structure)) > 0
    is_alike = (part[first] == part[second]) & ((part[first] != 0) | (occupancy[second] < _MINOR_SHARE))
    while (reached := second[is_alike & is_minor[first] & ~is_minor[second]]).size:
        is_minor[reached] = True
    return np.asarray(is_minor)


class _Grower:
    def __init__(self, structure: Structure, bonds: Contacts):
        self._structure, self._bonds = structure, bonds
        self._starts = np.searchsorted(bonds.first, np.arange(len(structure) + 1)).tolist()

    def grown_from(self, root: int) -> Piece:
        """The root is the fullest of its atoms."""
        structure, bonds, rotations = self._structure, self._bonds, self._structure.group.rotations
        atoms, sites, turns = [root], [structure.sites[root]], [rotations[0]]
        places_of, links, is_endless = {root: [0]}, {}, False
        for place, atom in enumerate(atoms):
            for row in range(self._starts[atom], self._starts[atom + 1]):
                other, site = int(bonds.second[row]), sites[place] + turns[place] @ bonds.offset[row]
                known = places_of.setdefault(other, [])
                found, step = self._among(site, [sites[own] for own in known]) if known else (None, ())
                if found is None and self._is_alternative(other, site, [sites[own] for own in known]):
                    continue
                if found is None:
                    known.append(len(atoms))
                    atoms.append(other)
                    sites.append(site)
                    turns.append(turns[place] @ rotations[bonds.operator[row]])
                end, step = (known[-1], (0, 0, 0)) if found is None else (known[found], step)
                is_endless |= any(step)
                if place < end:
                    links[place, end, step] = bonds.distance[row]
        numbers = np.array(atoms)
        occupancy = max(float(structure.occupancy[root]), 1e-3)
        count = occupancy * structure.site_fraction[root] * structure.group.order / len(places_of[root])
        return Piece(
            numbers,
            np.array(sites) @ structure.cell.axes,
            np.array([own[:2] for own in links], dtype=int).reshape(-1, 2),
            np.array([*links.values()]),
            float(count),
            np.where(structure.part[numbers] != 0, 1, structure.occupancy[numbers] / occupancy),
            is_endless,
        )

    def _among(self, site: Array, others: list[Array]) -> tuple[int | None, tuple[int, ...]]:
        """Which of the others is this site but for a lattice step, and that step."""
        steps = np.rint(gaps := site - np.array(others))
        distances = self._structure.cell.length(gaps - steps)
        nearest = int(distances.argmin())
        return (
            (nearest, tuple(steps[nearest].astype(int).tolist()))
            if distances[nearest] < _SAME_PLACE
            else (None, ())
        )

    def _is_alternative(self, atom: int, site: Array, others: list[Array]) -> bool:
        """A group across a symmetry element is there in one of its images only."""
        if not others or self._structure.part[atom] >= 0:
            return False
        return bool(self._structure.cell.length(site - np.array(others)).min() < _OWN_IMAGE)
