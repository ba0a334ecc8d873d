"""The edits that a file asks for before it is refined: HFIX becomes atoms, and an open AFIX is closed."""

from __future__ import annotations

from dataclasses import replace

from ...chemistry.hydrogen_sites import u_factor
from ...crystal.composition import HYDROGENS
from ...crystal.labels import hydrogen_labels
from ...crystal.structure_factors import OCCUPANCY
from ...errors import InputError
from ..formats.shelx_atoms import AtomList, Place
from ..formats.shelx_cards import Card, instructions_of, new_card, plain_numbers
from ..formats.shelx_ins import read_sfac
from .afix_codes import Afix, resumed
from .card_notes import CardNotes
from .names import AtomNames, numbers_and_names

_WITHOUT_ATOMS = ("SFAC", "DISP", "SYMM", "EQIV", "RESI", "TEMP", "SIZE")
_UNKNOWN = "No atom is called {names}, so it gets no hydrogen from these cards of {file}: {cards}."
_HAS_RIDERS = "HFIX is not applied to {names}, which have their hydrogen already."
_LEFT_OPEN = "An AFIX 0 was missing before {names}, and is added."


def expanded(document: list[Card], atom_list: AtomList, notes: CardNotes) -> list[Card]:
    """The document of this atom list, after those edits. The same object if there are none."""
    before = _closings(atom_list, notes)
    wishes = _hydrogen_wishes(atom_list, notes)
    prose = _prose(atom_list)
    if not before and not prose and not any(card.keyword == "HFIX" for card in document):
        return document
    document = [Card("FOREIGN", "", card.path, card.line) if card in prose else card for card in document]
    if wishes:
        document = with_element(document, "H")
    taken = {name.upper() for name in atom_list.names}
    hydrogen = read_sfac(instructions_of(document))[0].index("H") + 1 if wishes else 0
    after = {
        atom_list.atoms[atom].card: _hydrogen_cards(atom_list, atom, numbers, hydrogen, taken)
        for atom, numbers in wishes.items()
    }
    edited = list[Card]()
    for card in document:
        edited += [
            *before.get(card, ()),
            as_remark(card) if card.keyword == "HFIX" else card,
            *after.get(card, ()),
        ]
    return edited


def as_remark(card: Card) -> Card:
    """For an instruction that has been carried out, and must not be carried out again."""
    lines = (card.source or f"{card.word} {card.text}").split("\n")
    source = "\n".join(f"REM {line}".replace("=", "").rstrip() for line in lines)
    return Card("REM", "", card.path, card.line, "REM", source if card.source else "")


def with_element(document: list[Card], element: str, count: float = 0.0) -> list[Card]:
    """With this element last on SFAC and UNIT, unless it is there. count is for the whole cell."""
    cards = instructions_of(document)
    elements, custom = read_sfac(cards)
    if element in elements:
        return document
    last = [card for card in cards if card.keyword == "SFAC"][-1]
    if elements[-1] in custom or not last.source:
        replaced = {last: [last, new_card(f"SFAC {element}", last)]}
    else:
        replaced = {last: [with_words(last, f"{last.text} {element}")]}
    for unit in (card for card in cards if card.keyword == "UNIT"):
        replaced[unit] = [with_words(unit, f"{unit.text} {plain_numbers(round(count, 2))[0]}")]
    return [own for card in document for own in replaced.get(card, [card])]


def with_words(card: Card, text: str) -> Card:
    """The same card with other words after its first, and with its comment."""
    edited = new_card(f"{card.word} {text}".strip(), card)
    return replace(edited, source=commented(edited.source, card.comment), comment=card.comment)


def commented(source: str, comment: str) -> str:
    if not comment:
        return source
    is_short = len(source.rpartition("\n")[2]) + len(comment) < 78
    return f"{source} ! {comment}" if is_short else f"{source}\n! {comment}"


def _prose(atom_list: AtomList) -> set[Card]:
    """The lines of included files that begin like an instruction, but name none of the atoms."""
    lookup, found = AtomNames(atom_list), set()
    for place in atom_list.others:
        card, names = place.card, numbers_and_names(place.card)[1]
        if (
            not card.source
            and card.word
            and names
            and card.keyword not in _WITHOUT_ATOMS
            and not card.is_atom
        ):
            found |= set() if lookup.atoms_of(place, names)[0] else {card}
    return found


def _closings(atom_list: AtomList, notes: CardNotes) -> dict[Card, list[Card]]:
    """By the card of an atom that would otherwise count as one more hydrogen atom of a group."""
    closings, places = {}, atom_list.atoms
    for atom, place in enumerate(places[1:], 1):
        follows_hydrogen = atom_list.elements[atom - 1] in HYDROGENS and places[atom - 1].afix is place.afix
        if place.afix is not None and follows_hydrogen and atom_list.elements[atom] not in HYDROGENS:
            afix = Afix.of(place.afix)
            if afix.hydrogens and afix.rides:
                closings[place.card] = [new_card("AFIX 0", place.card)]
                notes.add(_LEFT_OPEN, place.card, [place.card.word])
    return closings


def _hydrogen_wishes(atom_list: AtomList, notes: CardNotes) -> dict[int, list[float]]:
    """By atom, the numbers of the first HFIX card that names it."""
    lookup, wishes = AtomNames(atom_list), dict[int, list[float]]()
    for place in (own for own in atom_list.others if own.card.keyword == "HFIX"):
        card, (numbers, names) = place.card, numbers_and_names(place.card)
        if not numbers or (numbers[0] and not Afix(round(numbers[0])).hydrogens):
            remedy = "Give a code for hydrogen, such as 43, 23 or 137"
            raise InputError(f"HFIX {card.text[:20]} names no kind of group", remedy, card.path, card.line)
        atoms, unknown = lookup.atoms_of(place, names)
        if unknown:
            notes.add(_UNKNOWN, card, unknown)
        for atom in atoms:
            if numbers[0] and atom not in wishes and _has_riders(atom_list, atom):
                notes.add(_HAS_RIDERS, card, [atom_list.atoms[atom].card.word])
            elif atom_list.elements[atom] not in HYDROGENS:
                wishes.setdefault(atom, numbers)
    return {atom: numbers for atom, numbers in sorted(wishes.items()) if numbers[0]}


def _has_riders(atom_list: AtomList, atom: int) -> bool:
    following: list[Place] = atom_list.atoms[atom + 1 : atom + 2]
    return any(own.afix is not None and Afix.of(own.afix).hydrogens for own in following)


def _hydrogen_cards(
    atom_list: AtomList, atom: int, numbers: list[float], kind: int, taken: set[str]
) -> list[Card]:
    """numbers are those of HFIX: the code, and perhaps a U and a distance. kind is the SFAC number of H."""
    place, afix = atom_list.atoms[atom], Afix(round(numbers[0]))
    count = afix.hydrogens
    u_iso = numbers[1] if numbers[1:] else -u_factor(atom_list.elements[atom], count)
    coded, variable = atom_list.coded[atom, OCCUPANCY], atom_list.variable[atom, OCCUPANCY]
    if count == 6:  # a methyl group in two orientations
        coded = (coded + 10 * variable) / 2
    occupancy = coded if variable else coded + 10
    labels = hydrogen_labels(place.card.word + place.residue, count, taken)
    lines = [" ".join(["AFIX", *plain_numbers(afix.code, *numbers[2:3])])]
    lines += [f"{label.removesuffix(place.residue)} {kind} 0 0 0 {occupancy:.5f} {u_iso}" for label in labels]
    is_last = not any(own.afix is place.afix for own in atom_list.atoms[atom + 1 : atom + 2])
    return [new_card(line, place.card) for line in (*lines, "AFIX 0" if is_last else resumed(place.afix))]
