"""Reading what SHELX instruction files (.ins and .res) say of the crystal and the data."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from ..._support.text.decoding import NUMBER, parse_number
from ...crystal.cell import Cell
from ...crystal.composition import parse_element
from ...crystal.dataset import Hklf
from ...crystal.laue import CENTRINGS
from ...crystal.operators import Operator, parse_operator
from ...crystal.symmetry import IDENTITY, SpaceGroup
from ...crystal.twin_laws import Twinning, twinning_from_card
from ...errors import InputError, located
from ..header import Contents, Header, passed_over
from .shelx_cards import Card, read_cards
from .shelx_experiment import BARE_TWIN_NOTE, with_batch_scales, with_experiment

LATTICES = dict(enumerate((CENTRINGS[letter] for letter in "PIRFABC"), 1))
_PARTS = {"CELL": "cell", "HKLF": "hklf", "ZERR": "cell_esd", "DISP": "dispersion"}


def read_header(text: str, path: Path, first_line: int = 1) -> Header:
    """The header that these instructions give."""
    return header_of(read_cards(text, path, first_line), path)


def header_of(cards: list[Card], path: Path) -> Header:
    header = Header(sources=(path,))
    for at, card in enumerate(cards):
        if card.keyword == "MISSING":
            header = _without_include(header, card, cards[:at])
        elif part := _PARTS.get(card.keyword):
            header = header.attempting(part, _apply, card).tolerating("cell_esd", "dispersion")
        else:
            header = _apply(header, card)
    header = with_experiment(_with_twin(header, cards), cards).attempting("hklf", with_batch_scales, cards)
    return header.attempting("group", _with_group, cards).attempting("contents", _with_contents, cards)


def _without_include(header: Header, card: Card, earlier: list[Card]) -> Header:
    """After SFAC a file holds restraints or atoms. Before it, it may hold the symmetry."""
    cause = f"the included file {card.text!r} is missing"
    error = InputError(cause, "Put it there, or remove this line", card.path, card.line)
    if not any(other.keyword == "SFAC" for other in earlier):
        return replace(header, faults={"group": error, **header.faults})
    return replace(header, notes=(*header.notes, passed_over(error)))


def _with_twin(header: Header, cards: list[Card]) -> Header:
    """A TWIN card is only a hint, so one that cannot be read costs a note and no more."""
    card = next((card for card in cards if card.keyword == "TWIN"), None)
    if card is None:
        return header
    place = f"{card.path.name}, line {card.line}"
    if not card.text:
        return replace(header, notes=(*header.notes, f"{place}: {BARE_TWIN_NOTE}."))
    if (twin := read_twinning(cards)) is None:
        return replace(
            header, notes=(*header.notes, f"{place}: TWIN or BASF cannot be read, and is ignored.")
        )
    return replace(header, twin=twin.of_one_hand())


def read_twinning(cards: list[Card]) -> Twinning | None:
    """None if there is no TWIN card, or it cannot be read."""
    try:
        laws = [card.numbers() for card in cards if card.keyword == "TWIN"]
        others = [number for basf in cards if basf.keyword == "BASF" for number in basf.numbers()]
    except InputError:
        return None
    return twinning_from_card(laws[0], others) if laws else None


def _with_contents(header: Header, cards: list[Card]) -> Header:
    elements, custom = read_sfac(cards)
    counts = [0.0] * len(elements)
    for card in (card for card in cards if card.keyword == "UNIT"):
        try:
            counts = _read_unit(card, len(elements))
        except InputError as error:
            header = replace(header, notes=(*header.notes, passed_over(error)))
    totals = dict.fromkeys(elements, 0.0)
    for element, count in zip(elements, counts, strict=True):
        totals[element] += count
    contents = Contents(totals, whole_cell=True) if elements else None
    return replace(header, contents=contents, custom_factors=custom or None)


def _read_unit(card: Card, elements: int) -> list[float]:
    with located(card.path, card.line):
        counts = card.numbers()
        if not any(counts):
            return [0.0] * elements
        if len(counts) != elements or min(counts) < 0:
            cause = f"UNIT holds {len(counts)} counts for {elements} SFAC elements, or one below zero"
            raise InputError(cause, "Give one count for each element")
        return counts


def _with_group(header: Header, cards: list[Card]) -> Header:
    symmetry = [card for card in cards if card.keyword in ("LATT", "SYMM")]
    if not symmetry:
        return header
    return replace(header, group=_read_group(symmetry), group_place=(symmetry[-1].path, symmetry[-1].line))


def _apply(header: Header, card: Card) -> Header:
    with located(card.path, card.line):
        return _with_card(header, card)


def _with_card(header: Header, card: Card) -> Header:
    match card.keyword:
        case "TITL":
            return replace(header, title=card.text)
        case "CELL":
            numbers = card.numbers()
            if len(numbers) != 7 or not 0 <= numbers[0] < 20:
                raise InputError(
                    "CELL needs seven numbers", "Give the wavelength, a, b, c, alpha, beta, gamma"
                )
            if header.cell not in (None, Cell(*numbers[1:])):
                raise InputError("a second CELL card differs from the first", "Remove one of them")
            return replace(header, wavelength=numbers[0] or None, cell=Cell(*numbers[1:]))
        case "ZERR":
            numbers = card.numbers()
            units = numbers[0] if numbers and numbers[0] > 0 else None
            return replace(header, formula_units=units, cell_esd=tuple((numbers[1:] + [0.0] * 6)[:6]))
        case "NEUT":
            return replace(header, radiation="neutron")
        case "HKLF":
            numbers = card.numbers()
            note = f"{card.path.name}, line {card.line}: the weight after the HKLF matrix is ignored."
            notes = header.notes + (note,) * (numbers[11:12] not in ([], [1]))
            return replace(header, hklf=_read_hklf(numbers), notes=notes)
        case "INCLUDE" if card.path not in header.sources:
            return replace(header, sources=(*header.sources, card.path))
        case "DISP":
            name, *words = card.text.replace(",", " ").split() or [""]
            numbers = [parse_number(word, "DISP") for word in words]
            if not 2 <= len(numbers) <= 3 or max(map(abs, numbers[:2])) > 100:
                raise InputError("DISP needs an element, f' and f''", "Give those, and mu if you wish")
            return replace(
                header, dispersion={**(header.dispersion or {}), parse_element(name): tuple(numbers)}
            )
        case "INDENTED":
            note = f"{card.path.name}, line {card.line}: '{card.text}' is indented, so it is a comment."
            return replace(header, notes=(*header.notes, note))
    return header


def _read_hklf(numbers: list[float]) -> Hklf:
    if not numbers or numbers[0] not in (2, 3, 4, 5):
        raise InputError("only HKLF 2, 3, 4 and 5 can be read", "Export the reflections as HKLF 4")
    if 2 < len(numbers) < 11:
        raise InputError("the HKLF matrix is incomplete", "Give the code, the scale and nine matrix elements")
    scale = numbers[1] if len(numbers) > 1 else 1.0
    matrix = np.array(numbers[2:11]).reshape(3, 3) if len(numbers) > 2 else np.eye(3)
    if not 1e-12 < scale < 1e12 or np.abs(matrix).max() > 50 or abs(np.linalg.det(matrix)) < 1e-3:
        raise InputError("the HKLF scale is not positive, or its matrix is singular", "Correct the HKLF card")
    sixtieths = np.rint(matrix * 60) / 60
    return Hklf(int(numbers[0]), scale, np.where(np.abs(matrix - sixtieths) < 0.004, sixtieths, matrix))


def read_sfac(cards: list[Card]) -> tuple[list[str], dict[str, tuple[float, ...]]]:
    elements, custom = [], {}
    for card in cards:
        if card.keyword != "SFAC":
            continue
        words = card.text.replace(",", " ").split()
        with located(card.path, card.line):
            if len(words) > 1 and NUMBER.fullmatch(words[1]):
                numbers = [parse_number(word, "SFAC") for word in words[1:]]
                if not 9 <= len(numbers) <= 14 or max(map(abs, numbers[:11])) > 1e4 or not any(numbers[:9:2]):
                    raise InputError(
                        "a long SFAC card needs 14 numbers", "Complete it, or give the symbol alone"
                    )
                elements.append(parse_element(words[0]))
                custom[elements[-1]] = tuple((numbers + [0.0] * 5)[:14])
            else:
                elements += [parse_element(word) for word in words]
    return elements, custom


def _read_group(cards: list[Card]) -> SpaceGroup:
    lattice = 1
    operators: list[Operator] = [(IDENTITY, np.zeros(3))]
    for card in cards:
        with located(card.path, card.line):
            if card.keyword == "SYMM":
                operators.append(parse_operator(card.text))
                continue
            numbers = card.numbers() or [1]
            if len(numbers) != 1 or abs(numbers[0]) not in LATTICES:
                raise InputError(f"LATT {card.text} is no lattice type", "Give 1 to 7, or -1 to -7")
            lattice = int(numbers[0])
    if lattice > 0:
        operators += [(-rotation, -translation) for rotation, translation in operators]
    operators += [(IDENTITY, np.array(shift)) for shift in LATTICES[abs(lattice)]]
    with located(cards[-1].path, cards[-1].line):
        return SpaceGroup.from_operators(operators)
