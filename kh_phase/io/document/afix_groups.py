"""The groups that AFIX cards make: giving them their shapes, and the ties that keep those."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from ..._support.arrays import Array
from ..._support.records import record
from ..._support.text.listing import listed
from ...chemistry.hydrogen_sites import AS_PLACED, CAGE, FIXED_HYDROXYL, TURNING_AS_PLACED, hydrogen_distance
from ...crystal.cell import Cell
from ...crystal.composition import is_metal
from ...crystal.structure import Structure
from ...crystal.structure_factors import OCCUPANCY, U_ANISO, U_ISO, XYZ
from ...errors import InputError, located
from ...refinement.model import Held, Model, Riding, RigidGroup, Tie
from ...refinement.ties.connectivity import surroundings_of
from ...refinement.ties.fragments import USUAL_BONDS, regular_fragment, superposed
from ...refinement.ties.riding import anchors, group_riders
from ..formats.shelx_atoms import AtomList, filled
from ..formats.shelx_cards import Card
from .afix_codes import ALL_HELD, DEPENDENT, U_HELD, Afix
from .card_notes import CardNotes

FIRST_FRAGMENT = 17
"""From this m on, the shape is that of a FRAG card."""
_WORST_FIT = 0.6
"""Å, as an rms. Peaks fit better than this, and a ring with two atoms exchanged does not."""
_THINNEST_TRIANGLE = 0.1
"""Å. Atoms that lie nearer to one line than this do not say how a group is turned."""
_LONGEST_TO_HYDROGEN = 1.9
"""Å. A riding hydrogen atom that lies further from its parent has dummy coordinates."""
_WRONG_COUNT = "These cards of {file} have too few or too many atoms, so {names} only ride: {cards}."
_WRONG_BONDS = "The bonds of {names} do not suit these cards of {file}, so check that hydrogen: {cards}."


@record
class _Group:
    """The atoms between one AFIX card and the next."""

    card: Card
    afix: Afix
    atoms: list[int]


class AfixGroups:
    def __init__(self, atom_list: AtomList, notes: CardNotes):
        self._list, self._notes = atom_list, notes
        self._groups = [
            _Group(card, Afix.of(card), list(atoms))
            for card, atoms in itertools.groupby(
                range(len(atom_list.atoms)), lambda at: atom_list.atoms[at].afix
            )
            if card is not None
        ]
        self._is_dummy: Array = np.count_nonzero(atom_list.coded[:, XYZ], axis=1) == 0

    def with_fragments_fitted(self, structure: Structure) -> Structure:
        """Each ring, and each group of a FRAG, gets its exact shape. Its atoms at 0 0 0 get their places."""
        sites, waiting = structure.sites.copy(), list[int]()
        for at, group in enumerate(self._groups):
            atoms = [atom for atom in group.atoms if atom not in waiting]
            if (group.afix.m not in USUAL_BONDS and group.afix.m < FIRST_FRAGMENT) or not atoms:
                continue
            with located(group.card.path, group.card.line):
                shape, with_hydrogen = self._shape_of(group)
                waiting = self._members(structure, at, atoms[0], len(shape), with_hydrogen)
                sites[waiting] = self._fitted(structure, group, shape, waiting)
            waiting += [atom for atom in group.atoms if structure.is_hydrogen[atom]]
        return replace(structure, sites=sites)

    def ties(self, structure: Structure) -> list[Tie]:
        ties, rigid = list[Tie](), list[RigidGroup]()
        for group in self._groups:
            afix, atoms = group.afix, tuple(group.atoms)
            if afix.is_pivot:
                rigid.append(RigidGroup(atoms, afix.code, is_given=True))
            elif afix.n == DEPENDENT and not afix.rides:
                if not rigid:
                    cause = f"AFIX {afix.code} goes on with a rigid group, but none has begun"
                    raise InputError(
                        cause, "Begin it with a code that ends in 6", group.card.path, group.card.line
                    )
                rigid[-1] = replace(rigid[-1], atoms=rigid[-1].atoms + atoms)
            elif afix.n in (ALL_HELD, U_HELD):
                kinds = (*range(XYZ.stop if afix.n == ALL_HELD else 0), *range(U_ISO, U_ANISO.stop))
                ties += [Held((atom,), kinds, is_given=True) for atom in atoms]
        ties += [riding for group, riding in self._ridings(structure) if group.afix.rides]
        return ties + [group for group in rigid if len(group.atoms) > 1]

    @property
    def holds_occupancy(self) -> list[int]:
        return [atom for own in self._groups if own.afix.n in (ALL_HELD, U_HELD) for atom in own.atoms]

    def coded_occupancies(self, structure: Structure) -> tuple[Array, Array]:
        """Those of the atom list, and whether each is given. An ideal hydrogen atom that is typed as whole
        takes its parent's."""
        coded, is_given = self._list.coded[:, OCCUPANCY].copy(), self._list.has_occupancy.copy()
        for group, riding in self._ridings(structure):
            parent, atoms = riding.atoms[0], np.array(group.atoms)
            if group.afix.hydrogens not in (0, 6):
                whole = atoms[(coded[atoms] == 11) & (self._is_dummy[atoms] | ~is_given[atoms])]
                share = 1 if self._list.has_occupancy[parent] else structure.site_fraction[parent]
                coded[whole] = 10 + share if coded[parent] == 11 else coded[parent]
                coded[whole] += 10 * (abs(coded[parent]) < 5)
                is_given[whole] = True
        return coded, is_given

    def with_riders_placed(self, model: Model) -> Structure:
        """The model has the cards that edit its bonds.

        Raises InputError for a dummy that cannot be placed.
        """
        structure, pairs = model.structure, self._ridings(model.structure)
        surroundings = surroundings_of(model.with_ties(riding for _, riding in pairs))
        for group, riding in pairs:
            parent, shape, name = riding.atoms[0], riding.shape, structure.labels()[riding.atoms[0]]
            if group.afix.hydrogens and not shape.hydrogens:
                self._notes.add(_WRONG_COUNT, group.card, (structure.labels()[atom] for atom in group.atoms))
            is_anchored = shape is AS_PLACED or anchors(structure, surroundings, riding) is not None
            if self._are_dummies(structure, riding) and not (is_anchored and shape.hydrogens):
                cause = f"AFIX {group.afix.code} cannot place the atoms on {name}, whose bonds do not suit it"
                raise InputError(
                    cause, "Use another code, or give their coordinates", group.card.path, group.card.line
                )
            own = surroundings[parent]
            others = own.near.second[own.bonded]
            firm = sum(
                structure.occupancy[atom] > 0.9 and not is_metal(structure.elements[atom]) for atom in others
            )
            is_overbonded = firm > shape.neighbours and shape.hydrogens and shape is not CAGE
            if not is_anchored or (is_overbonded and structure.is_hydrogen[group.atoms[0]]):
                self._notes.add(_WRONG_BONDS, group.card, [name])
        sites = structure.sites.copy()
        for riders in group_riders(structure, surroundings, [riding for _, riding in pairs]):
            riders.place(structure, sites, resets_lengths=True)
        stretched = [(own, riding) for own, riding in pairs if own.afix.stretches or not own.afix.rides]
        for group, riding in stretched:  # their coordinates are refined, and so are the better ones
            if not self._are_dummies(structure, riding):
                sites[group.atoms] = structure.sites[group.atoms]
        return replace(structure, sites=sites)

    def _ridings(self, structure: Structure) -> list[tuple[_Group, Riding]]:
        """Also for hydrogen that is only placed, and then refined freely."""
        found, is_rider = [], np.zeros(len(structure), dtype=bool)
        header = self._list.header
        for group in (own for own in self._groups if own.afix.rides or own.afix.hydrogens):
            earlier = np.flatnonzero(~is_rider[: group.atoms[0]])
            if not len(earlier):
                cause = f"AFIX {group.afix.code} has no atom before it to ride on"
                raise InputError(cause, "Put the parent before this card", group.card.path, group.card.line)
            is_rider[group.atoms], parent, shape = True, int(earlier[-1]), group.afix.shape
            if shape.hydrogens not in (0, len(group.atoms)):
                shape = TURNING_AS_PLACED if shape.turns else AS_PLACED
            usual = hydrogen_distance(
                shape, structure.elements[parent], header.radiation or "xray", header.temperature
            )
            if not structure.is_hydrogen[group.atoms[0]]:  # such as the fluorine of a CF3 group
                usual = float(
                    structure.cell.length(structure.sites[group.atoms] - structure.sites[parent]).mean()
                )
            riding = Riding(
                (parent, *group.atoms),
                shape,
                group.afix.distance or usual,
                group.afix.stretches,
                is_given=True,
            )
            has_torsion = shape.turns or shape is FIXED_HYDROXYL
            is_oriented = not (has_torsion and group.afix.rides and self._are_dummies(structure, riding))
            found.append((group, replace(riding, is_oriented=is_oriented)))
        return found

    def _are_dummies(self, structure: Structure, riding: Riding) -> bool:
        parent, *atoms = riding.atoms
        if self._is_dummy[atoms].any():
            return True
        distance = structure.cell.length(structure.sites[atoms] - structure.sites[parent])
        is_ideal_hydrogen = riding.shape.hydrogens > 0 and structure.is_hydrogen[atoms[0]]
        return bool(is_ideal_hydrogen and distance.max() > _LONGEST_TO_HYDROGEN)

    def _shape_of(self, group: _Group) -> tuple[Array, bool]:
        """(atoms, 3) in Å, and whether hydrogen atoms are among them."""
        kind = group.afix.m
        if kind in USUAL_BONDS:
            return regular_fragment(kind, group.afix.distance or USUAL_BONDS[kind]), False
        cards = [place.card for place in self._list.others if place.next_atom <= group.atoms[0]]
        for start, card in reversed(list(enumerate(cards))):
            if card.keyword == "FRAG":
                code, *cell = filled(card.numbers(), (FIRST_FRAGMENT, 1, 1, 1, 90, 90, 90))
                if code == kind:
                    return _fragment(Cell(*cell), cards[start + 1 :]), True
        raise InputError(f"no FRAG {kind} comes before this AFIX card", "Add it, or use AFIX 6")

    def _members(
        self, structure: Structure, at: int, first: int, count: int, with_hydrogen: bool
    ) -> list[int]:
        """The atoms that a shape is fitted to. Riding hydrogen may stand between them."""
        group = self._groups[at]
        riders = {atom for own in self._groups[at + 1 :] if own.afix.rides for atom in own.atoms}
        is_skipped = structure.is_hydrogen & (not with_hydrogen)
        members = [
            atom for atom in range(first, len(structure)) if atom not in riders and not is_skipped[atom]
        ]
        own = [atom for atom in group.atoms if not structure.is_hydrogen[atom]]
        if len(members) < count or len(own) > count:
            found = max(len(own), min(len(members), count))
            cause = f"AFIX {group.afix.code} needs {count} atoms, but has {found}"
            raise InputError(cause, "Give those of the group, and then AFIX 0")
        return members[:count]

    def _fitted(self, structure: Structure, group: _Group, shape: Array, atoms: list[int]) -> Array:
        axes, is_known = structure.cell.axes, ~self._is_dummy[atoms]
        points, names = structure.sites[atoms] @ axes, [structure.labels()[atom] for atom in atoms]
        known = shape[is_known]
        if not is_known.all() and (
            len(known) < 3
            or np.linalg.svd(known - known.mean(axis=0), compute_uv=False)[1] < _THINNEST_TRIANGLE
        ):
            cause = f"AFIX {group.afix.code} cannot place {listed(np.array(names)[~is_known].tolist())}"
            raise InputError(cause, "Give the coordinates of three atoms of the group that are not in a line")
        keeps_size = group.afix.n == 9 and bool(is_known.all())  # an earlier refinement may have found it
        fitted = superposed(shape, points, is_known, scales=keeps_size)
        if (misfit := np.sqrt(np.mean(np.sum((fitted - points)[is_known] ** 2, axis=1)))) > _WORST_FIT:
            cause = f"{listed(names)} miss the shape of AFIX {group.afix.code} by {misfit:.1f} Å"
            raise InputError(cause, "List them in the order of that shape, each beside the one before")
        return np.asarray(fitted @ np.linalg.inv(axes))


def _fragment(cell: Cell, cards: list[Card]) -> Array:
    """(atoms, 3) in Å, from the cards after FRAG."""
    atoms = [card for card in itertools.takewhile(lambda own: own.keyword != "FEND", cards) if card.is_atom]
    if len(atoms) < 2:
        raise InputError("the FRAG of this AFIX card has no atoms", "List them between FRAG and FEND")
    return np.asarray(np.array([card.numbers()[1:4] for card in atoms]) @ cell.axes)
