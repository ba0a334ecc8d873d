"""The atoms that a picture of a crystal shows: each molecule once and whole, and a piece of each polymer."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import replace

import numpy as np

from .._support.arrays import Array
from .._support.records import record
from ..crystal.composition import is_metal
from ..crystal.structure import Structure
from .bonds import find_bonds
from .images import Images

_SAME_PLACE = 0.3
"""Å. An atom may lie a little off its special position."""


@record
class WholeMolecules:
    atoms: Structure
    """Each has the name of the atom that it is, or is an image of."""
    is_repeat: Array
    """(n,): whether an earlier one is the same atom of the model."""
    molecule: Array
    """(n,): the number of each one's molecule."""
    bonds: Array
    """(m, 2)."""


def whole_molecules(structure: Structure, most: int) -> WholeMolecules:
    """A polymer gets its asymmetric unit, with whole ligands and the atoms that are bonded to it.

    So does a molecule of more than so many atoms.
    """
    walker, molecules, is_left = _Walker(structure), list[_Molecule](), np.ones(len(structure), dtype=bool)
    for seed in np.argsort(structure.is_hydrogen, kind="stable").tolist():
        if is_left[seed]:
            molecules.append(walker.molecule_of(seed, most))
            is_left[molecules[-1].atoms] = False
    rows = [row for own in molecules for row in zip(own.atoms, own.rotations, own.sites, strict=True)]
    numbers, rotations, sites = (np.array(column) for column in zip(*rows, strict=True))
    sizes = [len(own.atoms) for own in molecules]
    starts = np.cumsum([0, *sizes])
    bonds = [np.add(pair, start) for own, start in zip(molecules, starts, strict=False) for pair in own.bonds]
    named = replace(structure, names=tuple(structure.labels()))
    return WholeMolecules(
        atoms=named.select(numbers).moved_by(rotations, sites),
        is_repeat=~np.isin(np.arange(len(numbers)), np.unique(numbers, return_index=True)[1]),
        molecule=np.repeat(np.arange(len(sizes)), sizes),
        bonds=np.array(bonds, dtype=int).reshape(-1, 2),
    )


class _Molecule:
    """Images of atoms, as they are reached."""

    def __init__(self, axes: Array):
        self.atoms, self.rotations, self.sites = list[int](), list[Array](), list[Array]()
        self.bonds, self._axes = set[tuple[int, int]](), axes
        self._points = defaultdict[int, list[tuple[int, list[float]]]](list)

    def place_of(self, atom: int, site: Array) -> int | None:
        point = (site @ self._axes).tolist()
        return next((place for place, own in self._points[atom] if math.dist(own, point) < _SAME_PLACE), None)

    def has(self, atom: int) -> bool:
        return bool(self._points[atom])

    def would_repeat(self, atom: int, site: Array) -> bool:
        """Whether it has this site already, in another cell."""
        gaps = [site - self.sites[place] for place, _ in self._points[atom]]
        return any(np.linalg.norm((gap - np.rint(gap)) @ self._axes) < _SAME_PLACE for gap in gaps)

    def add(self, atom: int, rotation: Array, site: Array) -> int:
        self._points[atom].append((len(self.atoms), (site @ self._axes).tolist()))
        self.atoms.append(atom)
        self.rotations.append(rotation)
        self.sites.append(site)
        return len(self.atoms) - 1


class _Walker:
    def __init__(self, structure: Structure):
        self._structure, bonds = structure, find_bonds(structure)
        self._is_metal = [*map(is_metal, structure.elements)]
        self._steps = defaultdict[int, list[tuple[int, Array, Array, bool]]](list)
        is_plain, rotations = Images.of(structure, bonds).is_plain, structure.group.rotations[bonds.operator]
        for row in np.argsort(~is_plain, kind="stable").tolist():
            step = int(bonds.second[row]), rotations[row], bonds.offset[row], bool(is_plain[row])
            self._steps[int(bonds.first[row])].append(step)

    def molecule_of(self, seed: int, most: int) -> _Molecule:
        unit = self._asymmetric_unit(seed)
        count = len(unit.atoms)
        if self._complete(unit, True, max(most, count)):
            return unit
        if not self._complete(unit := self._asymmetric_unit(seed), False, max(most, count)):
            unit = self._asymmetric_unit(seed)
        for place in range(count):
            for step in self._neighbours(unit, place):
                if unit.place_of(step[0], step[2]) is None:
                    unit.add(*step)
        for place in range(len(unit.atoms)):
            others = (unit.place_of(atom, site) for atom, _, site in self._neighbours(unit, place))
            unit.bonds |= {(place, other) for other in others if other is not None and other > place}
        return unit

    def _neighbours(self, molecule: _Molecule, place: int) -> list[tuple[int, Array, Array]]:
        turn, site = molecule.rotations[place], molecule.sites[place]
        return [
            (atom, turn @ rotation, site + turn @ offset)
            for atom, rotation, offset, _ in self._steps[molecule.atoms[place]]
        ]

    def _asymmetric_unit(self, seed: int) -> _Molecule:
        """One image of each atom that hangs together with the seed: the listed one, where that is bonded."""
        unit = _Molecule(self._structure.cell.axes)
        unit.add(seed, np.eye(3, dtype=int), self._structure.sites[seed])
        across_symmetry, place = list[tuple[int, Array, Array]](), 0
        while place < len(unit.atoms):
            for step, (*_, is_plain) in zip(
                self._neighbours(unit, place), self._steps[unit.atoms[place]], strict=True
            ):
                if not is_plain:
                    across_symmetry.append(step)
                elif not unit.has(step[0]):
                    unit.add(*step)
            place += 1
            while place == len(unit.atoms) and across_symmetry:
                if not unit.has((step := across_symmetry.pop(0))[0]):
                    unit.add(*step)
        return unit

    def _complete(self, molecule: _Molecule, crosses_metals: bool, most: int) -> bool:
        """Adds the images that are bonded to it. Gives False if there is no end to them."""
        place = 0
        while place < len(molecule.atoms):
            for atom, rotation, site in self._neighbours(molecule, place):
                if not crosses_metals and (self._is_metal[atom] or self._is_metal[molecule.atoms[place]]):
                    continue
                if (other := molecule.place_of(atom, site)) is None:
                    if len(molecule.atoms) >= most or molecule.would_repeat(atom, site):
                        return False
                    other = molecule.add(atom, rotation, site)
                molecule.bonds.add((min(place, other), max(place, other)))
            place += 1
        return True
