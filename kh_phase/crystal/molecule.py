"""A compound as graphs of its atoms. Hydrogen atoms are only counted."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np

from .._support.arrays import Array
from .._support.records import record

_VOLUMES = {"H": 5.08, "B": 13.24, "C": 13.87, "N": 11.8, "O": 11.39, "F": 11.17, "Na": 26.0, "Si": 37.3}
_VOLUMES |= {"P": 29.5, "S": 25.2, "Cl": 25.8, "K": 36.0, "Se": 30.3, "Br": 32.7, "I": 46.2}
_OTHER_VOLUME = 35.0
"""Å³ in a crystal at room temperature (Hofmann, Acta Cryst. B58, 489, 2002). Most metals are near the
last."""


def volume_of(formula: Mapping[str, float]) -> float:
    """Å³ in a crystal."""
    return sum(_VOLUMES.get(name, _OTHER_VOLUME) * count for name, count in formula.items())


@record
class Rotor:
    """A bond about which the molecule can turn."""

    atoms: tuple[int, int, int, int]
    """Those of its torsion angle."""
    kind: str
    """Which torsions it prefers: a key of PREFERENCES in phasing/placing/torsions.py."""


@record
class Component:
    """One connected molecule or ion, of n atoms."""

    smiles: str
    """Its atoms are in this order."""
    elements: tuple[str, ...]
    hydrogens: Array
    """(n,): how many each atom carries."""
    bonds: Array
    """(m, 2)."""
    is_flat: Array
    """(n,): whether the atom lies in one plane with its neighbours."""
    flat_groups: tuple[tuple[int, ...], ...]
    """Aromatic rings, and double or amide bonds with their neighbours."""
    rotors: tuple[Rotor, ...]
    centres: tuple[int, ...]
    """The stereocentres whose hand is given."""
    double_bonds: tuple[tuple[int, int, int, int], ...]
    """The torsion angles of those that are given as E or Z."""
    is_chiral: bool
    symmetries: Array
    """(k, n): permutations of the atoms that keep elements and bonds, the identity first."""
    shapes: int
    """How many conformers it takes to cover its rings and its open stereocentres."""
    make_conformers: Callable[[str, int], Array]
    """From a SMILES and a count k, (k, n, 3) points in Å."""
    count: int = 1
    """How often the compound names it."""
    given_points: Array | None = None
    """(n, 3) in Å, if it came with coordinates."""
    has_guessed_orders: bool = False
    """Whether it came from a file of atoms alone, whose coordinates then say more than its SMILES."""

    def __len__(self) -> int:
        return len(self.elements)

    @cached_property
    def formula(self) -> Counter[str]:
        return +Counter(self.elements) + Counter(H=int(self.hydrogens.sum()))

    @cached_property
    def volume(self) -> float:
        return volume_of(self.formula)

    @cached_property
    def steps(self) -> Array:
        """(n, n): the fewest bonds between two atoms."""
        steps = np.where(np.eye(len(self), dtype=bool), 0, len(self))
        steps[self.bonds[:, 0], self.bonds[:, 1]] = steps[self.bonds[:, 1], self.bonds[:, 0]] = 1
        for via in range(len(self)):
            steps = np.minimum(steps, steps[:, via, None] + steps[via])
        return steps

    @cached_property
    def neighbours(self) -> list[list[int]]:
        return [np.flatnonzero(row == 1).tolist() for row in self.steps]

    @cached_property
    def points(self) -> Array:
        """(n, 3) in Å: one conformer with ideal bonds and angles, or else with those that were given."""
        if self.has_guessed_orders and self.given_points is not None:
            return self.given_points
        return np.asarray(self.make_conformers(self.smiles, 1)[0])

    @cached_property
    def conformers(self) -> Array:
        """(k, n, 3) in Å. They differ in more than their rotors."""
        if self.shapes == 1 and self.points is self.given_points:
            return self.points[None]
        made = self.points[None] if self.shapes == 1 else self.make_conformers(self.smiles, self.shapes)
        return made if self.given_points is None else np.concatenate([self.given_points[None], made])

    def make_shapes(self) -> None:
        """They are made on first use otherwise, and are kept when the component goes to another process."""
        _ = self.points, self.conformers


@record
class Molecule:
    """All that the user named: a molecule, or the parts of a salt or solvate. The largest comes first."""

    components: tuple[Component, ...]
    has_ratio: bool = True
    """Whether the counts of its components are the user's."""
    ligands: tuple[Component, ...] = ()
    """Its ligands and its bare metals, if it has bonds between those."""

    @property
    def without_metal_bonds(self) -> Molecule:
        return Molecule(self.ligands, self.has_ratio) if self.ligands else self

    @property
    def smiles(self) -> str:
        return ".".join(own.smiles for own in self.components for _ in range(own.count))
