"""Reading the SHELXL cards that name atoms: restraints, EADP and EXYZ, and those that edit the bonds."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable

import numpy as np

from ...chemistry.bonds import is_image
from ...chemistry.images import Images
from ...crystal.operators import Operator
from ...crystal.structure_factors import OCCUPANCY
from ...errors import MAX_RESTRAINED_PAIRS, InputError
from ...refinement.model import (
    BondLimit,
    FreeVariable,
    JoinedParts,
    Link,
    Model,
    Restraint,
    SharedSite,
    SharedU,
    Tie,
)
from ...refinement.ties.connectivity import MOST_BONDS, connectivity_table
from ...refinement.ties.displacement_terms import near_pairs
from ...refinement.ties.geometry_terms import LARGEST_PLAIN_TARGET
from ..formats.shelx_atoms import AtomList, Place, filled
from .card_notes import CardNotes
from .names import AtomNames, Named, Slot, numbers_and_names

CONNECTIVITY_KEYWORDS = ("BIND", "FREE", "CONN")
TIE_KEYWORDS = (
    *("DFIX", "DANG", "SADI", "SAME", "CHIV", "FLAT", "DELU", "RIGU", "SIMU", "ISOR"),
    *("BUMP", "SUMP", "EADP", "EXYZ", "DEFS"),
)
_DEFAULT_SIGMAS = (0.02, 0.1, 0.01, 0.04)
"""Those of the DEFS card: for distances, volumes, DELU and SIMU."""
_RIGU_SIGMA, _ISOR_SIGMA, _SIMU_REACH = 0.004, 0.1, 2.0
_UNKNOWN = "No atom is called {names}, so only the other atoms count on these cards of {file}: {cards}."
_UNUSABLE = (
    "These cards of {file} are not applied, since the atoms or the numbers on them cannot be used: {cards}."
)
_TWO_PARTS = (
    "The pairs {names} join two different parts, so they are left out of these cards of {file}: {cards}."
)
_NOT_THREE = "CHIV needs an atom with three bonds, so it is not applied to {names}."


class _UnusableCard(Exception):
    """It has impossible numbers, or atoms that do not go together."""


class TieReader:
    def __init__(self, atom_list: AtomList, notes: CardNotes):
        self._list, self._notes, self._lookup = atom_list, notes, AtomNames(atom_list)
        self._sigmas, self._joined = list(_DEFAULT_SIGMAS), list[set[int]]()

    def connectivity_ties(self) -> list[Tie]:
        return self._read_all(CONNECTIVITY_KEYWORDS, self._connectivity)

    def ties(self, model: Model) -> list[Tie]:
        """The others. The model has its free variables and the connectivity ties."""
        self._model = model
        if any(place.card.keyword in ("SAME", "CHIV") for place in self._list.others):
            self._table = connectivity_table(model)
        return self._read_all(TIE_KEYWORDS, self._read)

    def _read_all(
        self, keywords: tuple[str, ...], read: Callable[[Place, list[float], list[list[Slot]]], list[Tie]]
    ) -> list[Tie]:
        ties = []
        for place in (own for own in self._list.others if own.card.keyword in keywords):
            card, (numbers, names) = place.card, numbers_and_names(place.card)
            lists, unknown = self._lookup.lists_of(place, names) if names else ([], [])
            is_all_unknown = bool(names) and not any(slot for slots in lists for slot in slots)
            try:
                if names and not lists:  # no residue has the card's class
                    raise _UnusableCard
                ties += [] if is_all_unknown else read(place, numbers, lists)
            except _UnusableCard:
                self._notes.add(_UNUSABLE, card)
            else:
                if unknown:
                    self._notes.add(_UNKNOWN, card, unknown)
        return ties

    def _connectivity(self, place: Place, numbers: list[float], lists: list[list[Slot]]) -> list[Tie]:
        keyword = place.card.keyword
        if keyword == "CONN":
            most, radius = filled(numbers, (MOST_BONDS, 0.0))
            if most < 0 or not 0 <= radius < 5:
                raise _UnusableCard
            atoms = _atoms_in(itertools.chain(*lists)) if lists else tuple(self._lookup.following(place))
            return [BondLimit(atoms, round(most), radius or None, is_given=True)]
        if keyword == "BIND" and not lists and len(numbers) == 2:
            self._joined.append({round(number) for number in numbers})
            return [JoinedParts((), (round(numbers[0]), round(numbers[1])), is_given=True)]
        if not lists or any(len(slots) != 2 for slots in lists):
            raise _UnusableCard
        pairs = (pair for one, other in lists for pair in itertools.product(one, other))
        return [
            Link(_numbers_of(pair), keyword == "BIND", images=_images_of(pair), is_given=True)
            for pair in pairs
        ]

    def _read(self, place: Place, numbers: list[float], lists: list[list[Slot]]) -> list[Tie]:
        keyword = place.card.keyword
        if keyword == "DEFS":
            self._sigmas = filled(numbers, _DEFAULT_SIGMAS)
            return []
        if keyword == "BUMP":
            return [Restraint((), "BUMP", (), is_given=True)]
        if keyword == "SUMP":
            return [self._sum(numbers)]
        if keyword in ("EADP", "EXYZ"):
            kind = SharedU if keyword == "EADP" else SharedSite
            return [
                kind(tuple(sorted(atoms)), is_given=True) for atoms in map(_atoms_in, lists) if len(atoms) > 1
            ]
        numbers = self._with_defaults(keyword, numbers)
        if keyword in ("DELU", "RIGU", "SIMU", "ISOR"):
            return self._on_displacements(place, numbers, lists)
        if keyword == "SAME":
            return self._same(place, numbers, lists)
        if keyword == "CHIV":
            groups = [self._around(place, atom) for atom in _atoms_in(itertools.chain(*lists))]
        elif keyword == "FLAT":
            groups = [list(itertools.chain(*slots)) for slots in lists]
        else:
            groups = [self._pairs(place, slots) for slots in lists]
        if keyword == "SADI" and all(len(own) <= 2 for own in groups):  # one distance, alike in all residues
            groups = [list(itertools.chain(*groups))]
        fewest = 2 if keyword in ("DFIX", "DANG") else 4
        return [_restraint(keyword, numbers, own) for own in groups if len(own) >= fewest]

    def _with_defaults(self, keyword: str, numbers: list[float]) -> list[float]:
        distance, volume, rigid, similar = self._sigmas
        usual = {"DELU": rigid, "RIGU": _RIGU_SIGMA, "SIMU": similar, "ISOR": _ISOR_SIGMA, "SAME": distance}
        first = numbers[0] if numbers else usual.get(keyword, 0.0)
        defaults = {
            "DFIX": (0.0, distance),
            "DANG": (0.0, 2 * distance),
            "CHIV": (0.0, volume),
            "SADI": (distance,),
            "FLAT": (volume,),
            "SAME": (first, 2 * first),
            "DELU": (first, first),
            "RIGU": (first, first),
            "ISOR": (first, 2 * first),
            "SIMU": (first, 2 * first, _SIMU_REACH),
        }
        numbers, has_target = filled(numbers, defaults[keyword]), keyword in ("DFIX", "DANG", "CHIV")
        if not all(1e-8 < number < 1e8 for number in numbers[has_target:]):
            raise _UnusableCard
        if has_target and abs(numbers[0]) >= LARGEST_PLAIN_TARGET:
            if abs(numbers[0]) / 10 >= len(self._list.free) + 0.5:
                raise _UnusableCard
        elif keyword in ("DFIX", "DANG") and not numbers[0]:
            raise _UnusableCard
        return numbers

    def _on_displacements(self, place: Place, numbers: list[float], lists: list[list[Slot]]) -> list[Tie]:
        """A card without names holds for all atoms, or for all those of the residues that its
        suffix names."""
        card, groups = place.card, [atoms for atoms in map(_atoms_in, lists) if atoms]
        if not lists and card.word.partition("_")[2] not in ("", "*"):
            structure = self._model.structure
            everything = [f"${name}" for name in set(structure.select(~structure.is_hydrogen).elements)]
            groups = [tuple(sorted(_atoms_in(own))) for own in self._lookup.lists_of(place, everything)[0]]
            groups = [atoms for atoms in groups if atoms]
        elif not lists:
            groups = [()]
        restraints = [Restraint(atoms, card.keyword, tuple(numbers), is_given=True) for atoms in groups]
        if card.keyword == "SIMU":
            near = (
                near_pairs(self._model.structure, self._model.atoms_under(own), numbers[2])
                for own in restraints
            )
            if (count := sum(len(others) for _, others in itertools.chain(*near))) > MAX_RESTRAINED_PAIRS:
                cause = (
                    f"this SIMU restrains {count:,} pairs of atoms, and the limit is {MAX_RESTRAINED_PAIRS:,}"
                )
                remedy = f"Lower its third number, the distance of {numbers[2]:g} Å; 2 is usual"
                raise InputError(cause, remedy, card.path, card.line)
        return list(restraints)

    def _pairs(self, place: Place, slots: list[Slot]) -> list[Named]:
        """The ends of the distances that these names mean, two by two."""
        if len(slots) % 2:
            raise _UnusableCard
        ends, places = list[Named](), self._list.atoms
        for ones, others in zip(slots[::2], slots[1::2], strict=True):
            for one, other in itertools.product(ones, others):
                first, second = places[one.atom], places[other.atom]
                if min(len(ones), len(others)) > 1 and first.residue != second.residue:
                    continue
                if one.atom == other.atom and one.operator is other.operator:
                    continue
                parts = {first.part, second.part}
                if len(parts) == 1 or 0 in parts or parts in self._joined:
                    ends += [one, other]
                elif len(ones) == len(others) == 1:
                    self._notes.add(_TWO_PARTS, place.card, [f"{first.card.word}–{second.card.word}"])
        return ends

    def _around(self, place: Place, atom: int) -> list[Named]:
        """The atom, and its three neighbours in the order of their names. Nothing if it has more or fewer."""
        ends = Images.of(self._model.structure, self._table.select(self._table.first == atom))
        if len(ends.atom) != 3:
            self._notes.add(_NOT_THREE, place.card, [self._list.atoms[atom].card.word])
            return []
        neighbours = [
            Named(int(other), None if is_plain else (rotation, translation))
            for other, rotation, translation, is_plain in zip(
                ends.atom, ends.rotation, ends.translation, ends.is_plain, strict=True
            )
        ]
        return [
            Named(atom),
            *sorted(neighbours, key=lambda own: self._list.atoms[own.atom].card.word.upper()),
        ]

    def _same(self, place: Place, sigmas: list[float], lists: list[list[Slot]]) -> list[Tie]:
        """The named atoms are like those that follow the card, or like those of the class's other
        residues."""
        structure = self._model.structure
        copies = [
            [
                slot[0].atom if slot else -1
                for slot in slots
                if not slot or not structure.is_hydrogen[slot[0].atom]
            ]
            for slots in lists
        ]
        if len(copies) == 1:
            copies.insert(0, self._lookup.following(place)[: len(copies[0])])
        has_range = any(sign in place.card.text for sign in "<>")
        if len({len(own) for own in copies}) > 1 or (has_range and any(-1 in own for own in copies)):
            raise _UnusableCard
        if not copies:
            return []
        bonds = self._table.select(~is_image(structure, self._table))
        atoms, first = np.array(copies), {atom: at for at, atom in enumerate(copies[0])}
        one_bond = np.zeros((len(copies[0]),) * 2, dtype=np.float32)
        for one, other in zip(bonds.first.tolist(), bonds.second.tolist(), strict=True):
            if one in first and other in first:
                one_bond[first[one], first[other]] = one_bond[first[other], first[one]] = 1
        restraints = list[Tie]()
        for pair in np.argwhere(np.triu(one_bond + one_bond @ one_bond, 1)):
            ends = atoms[:, pair][(atoms[:, pair] >= 0).all(axis=1)]
            if len(ends) > 1:
                sigma = sigmas[not one_bond[*pair]]
                restraints.append(Restraint(tuple(ends.ravel().tolist()), "SADI", (sigma,), is_given=True))
        return restraints

    def _sum(self, numbers: list[float]) -> Restraint:
        """In terms of one occupancy that each variable sets."""
        if len(numbers) < 4 or len(numbers) % 2 or numbers[1] <= 0:
            raise _UnusableCard
        variables = {own.number: own for own in self._model.ties_of(FreeVariable)}
        total, atoms, factors = numbers[0], [], []
        for factor, number in zip(numbers[2::2], numbers[3::2], strict=True):
            variable = variables.get(round(number))
            if variable is None or variable.kinds[0] != OCCUPANCY:
                raise _UnusableCard
            total += factor * variable.offsets[0] / variable.slopes[0]
            atoms.append(variable.atoms[0])
            factors.append(factor / variable.slopes[0])
        return Restraint(tuple(atoms), "SUMP", (total, numbers[1], *factors), is_given=True)


def _atoms_in(slots: Iterable[Slot]) -> tuple[int, ...]:
    return tuple(dict.fromkeys(named.atom for slot in slots for named in slot))


def _numbers_of(named: Iterable[Named]) -> tuple[int, ...]:
    return tuple(own.atom for own in named)


def _images_of(named: Iterable[Named]) -> dict[int, Operator]:
    return {at: own.operator for at, own in enumerate(named) if own.operator is not None}


def _restraint(keyword: str, numbers: list[float], named: list[Named]) -> Restraint:
    return Restraint(_numbers_of(named), keyword, tuple(numbers), images=_images_of(named), is_given=True)
