"""Which atoms the words of a card mean: names, residues, parts, ranges, elements and images."""

from __future__ import annotations

import re
from collections import defaultdict
from contextlib import suppress

from ..._support.records import record
from ..._support.text.decoding import NUMBER
from ...crystal.composition import HYDROGENS
from ...crystal.operators import Operator, parse_operator
from ...errors import InputError
from ..formats.shelx_atoms import AtomList, Place, part_suffix
from ..formats.shelx_cards import Card


@record
class Named:
    atom: int
    operator: Operator | None = None
    """If an image of the atom is meant."""


Slot = list[Named]
"""What one name stands for. It is empty if there is no such atom, and has several for a name like O1_*."""


def numbers_and_names(card: Card) -> tuple[list[float], list[str]]:
    words = re.sub(r"([<>])", r" \1 ", re.sub(r",(?=\s|$)", " ", card.text)).split()
    numbers = [float(word.lower().replace("d", "e")) for word in words if NUMBER.fullmatch(word)]
    return numbers, [word for word in words if not NUMBER.fullmatch(word)]


class AtomNames:
    def __init__(self, atom_list: AtomList):
        self._list = atom_list
        self._is_hydrogen = [element in HYDROGENS for element in atom_list.elements]
        self._by_name = defaultdict[str, list[int]](list)
        for atom, place in enumerate(atom_list.atoms):
            self._by_name[place.card.word.partition("^")[0].upper()].append(atom)
        self.operators: dict[str, Operator] = {}
        """By the $n of their EQIV cards, which may stand anywhere."""
        for place in atom_list.others:
            if place.card.keyword == "EQIV" and (words := place.card.text.split()):
                with suppress(InputError):  # a card that needs it then says so
                    self.operators[words[0]] = parse_operator("".join(words[1:]))

    def lists_of(self, place: Place, names: list[str]) -> tuple[list[list[Slot]], list[str]]:
        """The slots of these names in each residue that the card applies to, and the names that none has."""
        residues, lists, found = self._residues_of(place), [], set[str]()
        for residue in residues:
            slots = [[] if name in "<>" else self._slot(name, residue) for name in names]
            found |= {name for name, slot in zip(names, slots, strict=True) if slot}
            lists.append(self._with_ranges(names, slots))
        return lists, [name for name in names if name not in found and name not in "<>" and name[0] != "$"]

    def atoms_of(self, place: Place, names: list[str]) -> tuple[list[int], list[str]]:
        """All the atoms that these names mean, and the names that mean none."""
        lists, unknown = self.lists_of(place, names)
        return list(dict.fromkeys(named.atom for slots in lists for slot in slots for named in slot)), unknown

    def following(self, place: Place) -> list[int]:
        """The atoms after a card, without hydrogen."""
        return [
            atom for atom in range(place.next_atom, len(self._is_hydrogen)) if not self._is_hydrogen[atom]
        ]

    def _residues_of(self, place: Place) -> list[str]:
        """A keyword's suffix names a residue, a class of them, or all."""
        suffix, classes = place.card.word.partition("_")[2], {"": "", **self._list.residue_classes}
        if not suffix:
            return [place.residue]
        if (own := _as_residue(suffix)) is not None:
            return [own]
        return [own for own, name in classes.items() if suffix.upper() in ("*", name.upper())]

    def _with_ranges(self, names: list[str], slots: list[Slot]) -> list[Slot]:
        """A > B is every atom but hydrogen from A forwards to B, and A < B the same backwards."""
        found = list[Slot]()
        for at, (name, slot) in enumerate(zip(names, slots, strict=True)):
            if name[0] == "$":
                found += [[named] for named in slot]
            elif name not in "<>":
                found.append(slot)
            elif 0 < at < len(names) - 1 and slots[at - 1] and slots[at + 1]:
                step = 1 if name == ">" else -1
                between = range(slots[at - 1][-1].atom + step, slots[at + 1][0].atom, step)
                found += [[Named(atom)] for atom in between if not self._is_hydrogen[atom]]
        return found

    def _slot(self, name: str, residue: str) -> Slot:
        if name.upper() == "LAST":
            return [Named(atom) for atom, is_hydrogen in enumerate(self._is_hydrogen) if not is_hydrogen][-1:]
        name, is_image, image = name.partition("_$")
        if is_image and f"${image}" not in self.operators:
            return []
        part = "".join(re.findall(r"\^[a-z]", name.lower()))
        label, _, suffix = re.sub(r"\^[A-Za-z]", "", name).partition("_")
        if label.startswith("$"):
            atoms = [atom for atom, own in enumerate(self._list.elements) if own.upper() == label[1:].upper()]
        else:
            atoms = self._by_name.get(label.upper(), [])
        wanted, places = _residue_meant(suffix, residue), self._list.atoms
        atoms = [atom for atom in atoms if suffix == "*" or places[atom].residue == wanted]
        if part:
            atoms = [
                atom
                for atom in atoms
                if part in (part_suffix(places[atom].part), places[atom].card.word[-2:])
            ]
        return [Named(atom, self.operators.get(f"${image}")) for atom in atoms]


def _as_residue(suffix: str) -> str | None:
    found = re.fullmatch(r"(\w:)?([+-]?\d+)", suffix)
    if found is None:
        return None
    return f"_{found[1] or ''}{int(found[2])}" if found[1] or int(found[2]) else ""


def _residue_meant(suffix: str, current: str) -> str | None:
    """By the suffix of an atom's name. + and - are the next residue of the chain and the one before."""
    if suffix not in ("+", "-"):
        return _as_residue(suffix) if suffix else current
    chain, colon, number = current[1:].rpartition(":")
    return _as_residue(f"{chain}{colon}{int(number or 0) + int(f'{suffix}1')}")
