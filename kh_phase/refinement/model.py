"""A structure with all that ties its atoms together: what a SHELX .res file says of a model."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import field, replace
from typing import TypeVar

import numpy as np

from .._support.arrays import Array
from .._support.records import record
from ..chemistry.hydrogen_sites import Shape
from ..crystal.axes import AxesChange
from ..crystal.operators import Operator
from ..crystal.structure import Structure
from ..crystal.structure_factors import OCCUPANCY, U_ANISO, U_ISO


@record
class Tie:
    """Something that holds for these atoms, which are given by their numbers."""

    atoms: tuple[int, ...]
    is_given: bool = field(default=False, kw_only=True)
    """Whether a card of the user's file says it, so that none needs to be written."""

    @property
    def outlives_an_atom(self) -> bool:
        """Whether it still holds for the others when one of them goes."""
        return False


@record
class Riding(Tie):
    """The first atom carries the others, which are its hydrogen atoms."""

    shape: Shape
    length: float
    """Å."""
    refines_length: bool = False
    is_oriented: bool = True
    """False while a group that can turn still waits for the map to show its torsion."""


@record
class RidingU(Tie):
    """The U of the second atom is a multiple of the U(eq) of the first."""

    factor: float


@record
class Held(Tie):
    """These values of one atom are not refined."""

    kinds: tuple[int, ...]


@record
class FreeOccupancy(Tie):
    """That of one atom is refined on its own. Occupancies that nothing frees are held."""


@record
class FreeVariable(Tie):
    """One refined number v. Value kinds[k] of atoms[k] is offsets[k] + slopes[k]·v."""

    kinds: tuple[int, ...]
    slopes: tuple[float, ...]
    offsets: tuple[float, ...]
    number: int = 0
    """Its place on the user's FVAR card, if it has one."""

    def value(self, structure: Structure) -> float:
        return float((values_of(structure)[self.kinds[0], self.atoms[0]] - self.offsets[0]) / self.slopes[0])


@record
class SharedSite(Tie):
    """The atoms have one position."""


@record
class SharedU(Tie):
    """The atoms have one displacement."""


@record
class RigidGroup(Tie):
    """The atoms move and turn together."""

    afix: int = 6
    """SHELXL's code for it."""

    @property
    def refines_size(self) -> bool:
        return self.afix % 10 == 9


@record
class TieOfImages(Tie):
    """Some of its atoms may stand for their symmetry images."""

    images: Mapping[int, Operator] = field(default_factory=dict, kw_only=True)
    """By place among the atoms: the operator, if it is an image of the atom that is meant."""


@record
class Restraint(TieOfImages):
    """As on a SHELXL card.

    The atoms of distances come in pairs, and those of CHIV in fours, the centre first.
    """

    keyword: str
    """DFIX, DANG, SADI, CHIV, FLAT, DELU, RIGU, SIMU, ISOR, BUMP or SUMP."""
    numbers: tuple[float, ...]
    """Those of the card, without any left to their defaults. For SUMP, each atom's occupancy has a factor."""

    @property
    def is_on_displacements(self) -> bool:
        return self.keyword in ("DELU", "RIGU", "SIMU", "ISOR")

    @property
    def outlives_an_atom(self) -> bool:
        return self.is_on_displacements


@record
class Link(TieOfImages):
    """Two atoms that count as bonded (BIND), or as not bonded (FREE), whatever their distance."""

    is_bond: bool


@record
class BondLimit(Tie):
    """A CONN card."""

    most: int
    """Each of the atoms keeps only so many of its bonds, the shortest."""
    radius: float | None = None
    """Å, in place of the covalent one."""

    @property
    def outlives_an_atom(self) -> bool:
        return True


@record
class JoinedParts(Tie):
    """Atoms of these two parts may be bonded. It names no atoms."""

    parts: tuple[int, int]


Kind = TypeVar("Kind", bound=Tie)
_FEWEST_ELLIPSOIDS = {"ISOR": 1, "DELU": 2, "RIGU": 2}
"""The restraints that act on ellipsoids alone, and how many each needs."""


@record
class Model:
    structure: Structure
    ties: tuple[Tie, ...] = ()

    def ties_of(self, kind: type[Kind]) -> list[Kind]:
        return [tie for tie in self.ties if isinstance(tie, kind)]

    def restraints_in_force(self) -> list[Restraint]:
        """Without the atoms on which a restraint has no effect here, as it may have one in other programs.

        A model without ellipsoids keeps them all, for when it gets some.
        """
        restraints, is_anisotropic = self.ties_of(Restraint), self.structure.is_anisotropic
        if not is_anisotropic.any():
            return restraints
        by_firmness = sorted(restraints, key=lambda own: own.numbers[:1], reverse=True)
        firmest_isor = {atom: own for own in by_firmness if own.keyword == "ISOR" for atom in own.atoms}
        in_force = []
        for restraint in restraints:
            if restraint.keyword not in _FEWEST_ELLIPSOIDS:
                in_force.append(restraint)
                continue
            atoms = [atom for atom in restraint.atoms if is_anisotropic[atom]]
            if restraint.keyword == "ISOR":
                atoms = [atom for atom in atoms if firmest_isor[atom] is restraint]
            if len(atoms) >= _FEWEST_ELLIPSOIDS[restraint.keyword]:
                in_force.append(replace(restraint, atoms=tuple(atoms)))
        return in_force

    def atoms_under(self, restraint: Restraint) -> tuple[int, ...]:
        """A restraint on displacements that names no atom holds for all but hydrogen."""
        return restraint.atoms or tuple(np.flatnonzero(~self.structure.is_hydrogen).tolist())

    def with_ties(self, ties: Iterable[Tie]) -> Model:
        return replace(self, ties=(*self.ties, *ties))

    def without_ties(self, ties: Iterable[Tie]) -> Model:
        dropped = set(ties)
        return replace(self, ties=tuple(tie for tie in self.ties if tie not in dropped))

    def select(self, rows: Array) -> Model:
        """The atoms with these numbers, or those that a mask marks, and the ties that still hold."""
        number = {int(old): new for new, old in enumerate(np.arange(len(self.structure))[rows])}
        ties: list[Tie] = []
        for tie in self.ties:
            is_kept = [atom in number for atom in tie.atoms]
            atoms = tuple(number[atom] for atom in tie.atoms if atom in number)
            if isinstance(tie, FreeVariable) and atoms:
                kinds, slopes, offsets = (
                    tuple(np.array(column)[is_kept].tolist())
                    for column in (tie.kinds, tie.slopes, tie.offsets)
                )
                ties.append(replace(tie, atoms=atoms, kinds=kinds, slopes=slopes, offsets=offsets))
            elif all(is_kept) or (atoms and tie.outlives_an_atom):
                ties.append(replace(tie, atoms=atoms))
        return Model(self.structure.select(rows), tuple(ties))

    @property
    def parents(self) -> Array:
        """(n,): the atom that each rides on, with its position or its U; -1 if there is none."""
        parents = np.full(len(self.structure), -1)
        for tie in (*self.ties_of(RidingU), *self.ties_of(Riding)):
            parents[list(tie.atoms[1:])] = tie.atoms[0]
        return parents

    def with_riders_after_parents(self) -> Model:
        """In the order that a .res file needs."""
        parents, own = self.parents, np.arange(len(self.structure))
        return self.select(np.lexsort((own, parents >= 0, np.where(parents >= 0, parents, own))))

    def made_anisotropic(self, which: Array) -> Model:
        """Those atoms of the mask whose U is their own to refine. All others become isotropic."""
        which = which.copy()
        which[[tie.atoms[1] for tie in self.ties_of(RidingU)]] = False
        for held in self.ties_of(Held):
            if max(held.kinds) >= U_ISO:
                which[held.atoms[0]] = self.structure.is_anisotropic[held.atoms[0]]
        for variable in self.ties_of(FreeVariable):
            tied = np.array(variable.atoms)[np.array(variable.kinds) >= U_ISO]
            which[tied] = self.structure.is_anisotropic[tied]
        for shared in self.ties_of(SharedU):
            which[list(shared.atoms)] = which[list(shared.atoms)].all()
        return replace(self, structure=self.structure.made_anisotropic(which))

    def on_other_axes(self, change: AxesChange) -> Model:
        """No tie may hold a single coordinate or Uij, as those of a solution never do."""
        ties = [
            replace(tie, images={at: change.of_operator(own) for at, own in tie.images.items()})
            if isinstance(tie, TieOfImages)
            else tie
            for tie in self.ties
        ]
        return Model(change.of_structure(self.structure), tuple(ties))

    def inverted(self, mirror_image: Structure) -> Model:
        """With these atoms, whose sites are those of the model inverted through some point.

        Coordinates on a free variable become free, since no card could say how they then follow it.
        """
        centre = mirror_image.sites[0] + self.structure.sites[0]
        ties: list[Tie] = []
        for tie in self.ties:
            if isinstance(tie, Restraint) and tie.keyword == "CHIV":
                tie = replace(tie, numbers=(-tie.numbers[0], *tie.numbers[1:]))
            if isinstance(tie, TieOfImages):
                tie = replace(
                    tie, images={at: inverted_operator(own, centre) for at, own in tie.images.items()}
                )
            if not isinstance(tie, FreeVariable) or min(tie.kinds) >= OCCUPANCY:
                ties.append(tie)
        return Model(mirror_image, tuple(ties))


def inverted_operator(operator: Operator, centre: Array) -> Operator:
    """What it becomes when every site x moves to centre - x."""
    turn, shift = operator
    return turn, centre - turn @ centre - shift


def values_of(structure: Structure) -> Array:
    """(values, atoms), as in the tables of least squares. An isotropic atom has NaN for its Uij."""
    table = np.full((U_ANISO.stop, len(structure)), np.nan)
    table[: U_ISO + 1] = [*structure.sites.T, structure.occupancy, structure.u_iso]
    if structure.u_aniso is not None:
        table[U_ANISO] = structure.u_aniso.T
    return table
