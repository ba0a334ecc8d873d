"""Reading the atom list of a SHELX file: each atom's numbers, and the cards that hold where it stands."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from ..._support.arrays import Array
from ..._support.records import record
from ...crystal.atoms import u_equivalent
from ...crystal.labels import made_unique
from ...crystal.special_positions import SPECIAL_REACH
from ...crystal.structure import Structure
from ...crystal.structure_factors import OCCUPANCY, U_ANISO, U_ISO, XYZ
from ...crystal.symmetry import P1
from ...errors import InputError, located
from ..header import Header
from .shelx_cards import Card
from .shelx_ins import header_of, read_sfac

WHOLE_AND_HELD = 11.0
"""The occupancy that a line, a PART or an AFIX card has if it gives none."""
_NO_U = 10.08
"""On an AFIX card, this leaves each atom its own U."""
_USUAL_U = 0.05
_LARGEST_CODE = 1e4


@record
class Place:
    """A card, and what holds where it stands.

    PART, RESI, AFIX and SPEC each hold until the next of their kind.
    """

    card: Card
    next_atom: int
    """The number of the atom itself, or of the first that follows."""
    residue: str
    """The suffix of its atoms' labels, such as "_3" or "_A:3"; empty outside residues."""
    part: int
    afix: Card | None
    special_reach: float
    """Å."""


@record
class AtomList:
    header: Header
    atoms: list[Place]
    others: list[Place]
    """The cards that are no atoms of the model."""
    elements: tuple[str, ...]
    coded: Array
    """(atoms, values), as in the tables of least squares: 10m + p, where m says whether the value is free,
    held, or tied to a free variable. An atom has NaN for its U, or else for its six Uij."""
    has_occupancy: Array
    """(atoms,): whether its line, or a PART or AFIX card, gives one."""
    free: tuple[float, ...]
    """The numbers of the FVAR cards, the scale first."""
    residue_classes: dict[str, str]
    """By suffix."""

    @cached_property
    def variable(self) -> Array:
        """(atoms, values): the m of each."""
        return np.asarray(np.rint(np.nan_to_num(self.coded) / 10).astype(int))

    @property
    def values(self) -> Array:
        """10m + p is p if m is 0 or ±1, p·(variable m) if m is higher, and p·(variable - 1) if it
        is lower."""
        variable, free = self.variable, np.array([1.0, 1.0, *self.free[1:]])
        return np.asarray((self.coded - 10 * variable) * (free[np.abs(variable)] - (variable < -1)))

    @property
    def names(self) -> list[str]:
        """With the residue. Atoms of different parts that share a name get ^a for part 1, and so on."""
        plain = [place.card.word + place.residue for place in self.atoms]
        counts = Counter(name.upper() for name in plain)
        names = [
            place.card.word + part_suffix(place.part) + place.residue if counts[name.upper()] > 1 else name
            for place, name in zip(self.atoms, plain, strict=True)
        ]
        return made_unique(names, self.elements)

    def riding_u(self) -> list[tuple[int, int, float]]:
        """Each parent, rider and factor.

        A U from -0.5 to -5 is that multiple of the last U that is an atom's own.
        """
        found, parent = [], None
        for atom, coded in enumerate(self.coded[:, U_ISO].tolist()):
            if parent is not None and -5 <= coded <= -0.5:
                found.append((parent, atom, -coded))
            else:
                parent = atom
        return found

    def structure(self) -> Structure:
        """The atoms as their lines give them."""
        return self.with_occupancies(self.bare_structure())

    def bare_structure(self) -> Structure:
        """The same, with the occupancies of the lines, which include the share of a special position."""
        cell, values = self.header.cell, self.values
        assert cell is not None
        tensors, parts = values[:, U_ANISO], np.array([place.part for place in self.atoms], dtype=int)
        u_iso = np.where(np.isnan(values[:, U_ISO]), u_equivalent(tensors, cell), values[:, U_ISO])
        for parent, atom, factor in self.riding_u():
            u_iso[atom] = factor * abs(u_iso[parent])
        return Structure(
            cell=cell,
            group=self.header.group or P1.laue_group(),
            elements=self.elements,
            sites=values[:, XYZ],
            occupancy=values[:, OCCUPANCY],
            u_iso=np.abs(u_iso),
            u_aniso=None if np.isnan(tensors).all() else tensors,
            names=tuple(self.names),
            parts=parts if parts.any() else None,
        )

    def with_occupancies(self, placed: Structure) -> Structure:
        """The chemical ones, for the atoms at these sites. One that is left out is that of a whole atom."""
        occupancy = np.where(self.has_occupancy, self.values[:, OCCUPANCY] / placed.site_fraction, 1.0)
        return replace(placed, occupancy=occupancy)


def part_suffix(part: int) -> str:
    return f"^{chr(ord('a') + abs(part) - 1)}" if 0 < abs(part) <= 26 else ""


def read_atom_list(cards: list[Card], path: Path) -> AtomList:
    """Q peaks and the atoms of a FRAG are left out."""
    header = header_of(cards, path)
    header.require("cell", "group")
    if header.cell is None:
        raise InputError("there is no CELL card", "Give a complete .res or .cif file", path)
    reader = _Reader(read_sfac(cards)[0], cards)
    for card in cards:
        with located(card.path, card.line):
            reader.read(card)
        if card.keyword == "HKLF":
            break
    return reader.atom_list(header)


def read_residue(card: Card) -> tuple[str, str]:
    """The suffix and the class of a RESI card, which may give them in either order."""
    words = card.text.split()
    numbers = [found for word in words if (found := re.fullmatch(r"(\w:)?([+-]?\d+)(\.0*)?", word))]
    others = [word for word in words if word not in (found[0] for found in numbers)]
    chain, number = (numbers[0][1] or "", int(numbers[0][2])) if numbers else ("", 0)
    return f"_{chain}{number}" if chain or number else "", others[0] if others else ""


class _Reader:
    def __init__(self, types: list[str], cards: list[Card]):
        self._types, self._free = types, list[float]()
        for card in (card for card in cards if card.keyword == "FVAR"):
            with located(card.path, card.line):
                self._free += card.numbers()
        self._atoms, self._others = list[Place](), list[Place]()
        self._elements, self._coded, self._has_occupancy = list[str](), list[list[float]](), list[bool]()
        self._part, self._afix = list[float](), list[float]()
        """The numbers of the last of those cards."""
        self._afix_card: Card | None = None
        self._residue, self._classes = "", dict[str, str]()
        self._special_reach, self._move, self._in_fragment = SPECIAL_REACH, [0.0, 0.0, 0.0, 1.0], False

    def read(self, card: Card) -> None:
        self._in_fragment = card.keyword == "FRAG" or (self._in_fragment and card.keyword != "FEND")
        if card.keyword == "PART":
            self._part = _bounded(card)
        elif card.keyword == "RESI":
            self._residue, name = read_residue(card)
            self._classes[self._residue] = name or self._classes.get(self._residue, "")
        elif card.keyword == "AFIX":
            self._afix = _bounded(card)
            self._afix_card = card if any(self._afix[:1]) else None
        elif card.keyword == "SPEC":
            self._special_reach = [*_bounded(card), SPECIAL_REACH][0]
        elif card.keyword == "MOVE":
            self._move = filled(_bounded(card), (0.0, 0.0, 0.0, 1.0))
        part = round(self._part[0]) if self._part else 0
        place = Place(card, len(self._atoms), self._residue, part, self._afix_card, self._special_reach)
        if card.is_atom and not self._in_fragment:
            self._add_atom(card)
            self._atoms.append(place)
        else:
            self._others.append(place)

    def _add_atom(self, card: Card) -> None:
        kind, *numbers = card.numbers()
        if not 1 <= kind <= len(self._types):
            raise InputError(f"atom {card.keyword} has no SFAC element", "Correct its second field")
        if len(numbers) >= 10:
            coded = [*numbers[:4], np.nan, *numbers[4:10]]
        else:
            coded = [*filled(numbers, (0, 0, 0, WHOLE_AND_HELD, _USUAL_U)), *[np.nan] * 6]
        imposed = [own for own in (*self._part[1:2], *self._afix[2:3]) if own != WHOLE_AND_HELD]
        coded[OCCUPANCY] = imposed[-1] if imposed else coded[OCCUPANCY]
        if self._afix[3:4] not in ([], [_NO_U]) and not np.isnan(coded[U_ISO]):
            coded[U_ISO] = self._afix[3]
        if (largest := round(np.nanmax(np.abs(coded)) / 10)) > max(len(self._free), 1):
            raise InputError(f"free variable {largest} is not defined", "Add it to FVAR")
        if any(coded[XYZ]) or self._afix_card is None:  # 0 0 0 under AFIX asks for the atom to be placed
            coded[XYZ] = [self._moved(value, axis) for axis, value in enumerate(coded[XYZ])]
        self._elements.append(self._types[int(kind) - 1])
        self._coded.append(coded)
        self._has_occupancy.append(len(numbers) > OCCUPANCY or bool(imposed))

    def _moved(self, coded: float, axis: int) -> float:
        """By the last MOVE card. A coordinate on a free variable stays."""
        variable = round(coded / 10)
        if abs(variable) > 1:
            return coded
        return 10 * variable + self._move[axis] + self._move[3] * (coded - 10 * variable)

    def atom_list(self, header: Header) -> AtomList:
        return AtomList(
            header=header,
            atoms=self._atoms,
            others=self._others,
            elements=tuple(self._elements),
            coded=np.array(self._coded).reshape(-1, U_ANISO.stop),
            has_occupancy=np.array(self._has_occupancy, dtype=bool),
            free=tuple(self._free),
            residue_classes=self._classes,
        )


def filled(numbers: list[float], defaults: tuple[float, ...]) -> list[float]:
    """As many numbers as there are defaults, which stand for those that a card leaves out."""
    return [*numbers[: len(defaults)], *defaults[len(numbers) :]]


def _bounded(card: Card) -> list[float]:
    numbers = card.numbers()
    if max(map(abs, numbers), default=0) > _LARGEST_CODE:
        raise InputError(f"{card.keyword} cannot have these numbers", "Correct or remove the card")
    return numbers
