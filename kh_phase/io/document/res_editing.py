"""The user's .res file after a refinement: its own lines, with the numbers that changed and the
cards that came."""

from __future__ import annotations

import itertools
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...crystal.dataset import Hklf
from ...crystal.operators import format_operator, parse_operator
from ...errors import InputError
from ...modelling.finishing.refinement import Refinement
from ...refinement.model import FreeVariable, inverted_operator
from ...refinement.ties.geometry_terms import GeometryTerms
from ..file_names import plain_or_packed
from ..formats import shelx_res
from ..formats.shelx_cards import Card, format_card, instructions_of, new_card, plain_numbers
from ..formats.shelx_ins import read_sfac, read_twinning
from ..formats.shelx_model_cards import tie_cards
from .afix_codes import Afix
from .afix_groups import FIRST_FRAGMENT
from .atom_editing import AtomEditor
from .expansion import as_remark, with_element, with_words
from .given_model import ResDocument
from .names import numbers_and_names
from .own_remarks import own_remarks

_OF_THE_ATOM_LIST = ("FVAR", "RESI", "PART", "AFIX", "FRAG", "SAME", "MOLE", "HKLF", "END")
"""New cards go before the first of these, or of the atoms."""
_NEVER_COPIED = ("FOREIGN", "INCLUDE", "MISSING", "INDENTED", "REM")
Edits = dict[Card, list[str]]
"""The lines that take the place of each card that changes."""


def edited_res(
    refinement: Refinement, document: ResDocument, hklf: Hklf, remarks: list[str], folder: Path | None
) -> str:
    """folder is where the file will lie. An included file that cannot be found from there is copied in."""
    cards = _completed(document, refinement)
    atoms = AtomEditor(refinement.model, document, cards)
    editor = _Editor(refinement, document, cards)
    editor.set_crystal(hklf)
    editor.set_parameters(hklf, atoms.variable_numbers)
    editor.set_results()
    editor.retire_orders()
    editor.add_ties(atoms)
    for card, lines in atoms.edits().items():
        editor.edits[card] = (
            [*lines, *editor.edits.get(card, [card.source])] if card.keyword == "HKLF" else lines
        )
    editor.set_remarks(remarks)
    return "\n".join([*editor.lines(folder), ""])


def _completed(document: ResDocument, refinement: Refinement) -> list[Card]:
    """With every element of the model on SFAC, and with the HKLF and END cards."""
    cards = document.cards
    for element, count in refinement.structure.contents().items():
        cards = with_element(cards, element, count)
    main = _main_card(cards)
    if not any(card.keyword == "END" for card in cards):
        cards = [*cards, new_card("END", main)]
    if not any(card.keyword == "HKLF" for card in instructions_of(cards)):
        end = next(at for at, card in enumerate(cards) if card.keyword == "END")
        cards = [*cards[:end], new_card("HKLF 4", main), *cards[end:]]
    return cards


def _main_card(cards: list[Card]) -> Card:
    """A card with the path of the file itself."""
    return next((card for card in cards if card.source and card.keyword != "INCLUDE"), cards[0])


class _Editor:
    def __init__(self, refinement: Refinement, document: ResDocument, cards: list[Card]):
        self._refinement, self._cards, self._list = refinement, cards, document.atom_list
        self._instructions, self._path = instructions_of(cards), document.atom_list.header.sources[0]
        self.edits = Edits()
        self._added = list[str]()
        self._remarks = list[str]()

    def lines(self, folder: Path | None) -> list[str]:
        runs = _runs(self._cards, self._path)
        opening = next(run for run in runs if any(card.keyword not in ("TITL", "") for card in run))
        listing = next(
            run for run in runs if any(card.is_atom or card.keyword in _OF_THE_ATOM_LIST for card in run)
        )
        lines = list[str]()
        for run in runs:
            lines += self._remarks * (run is opening)
            if run[0].path == self._path:
                lines += [*self._added * (run is listing), *self.edits.get(run[0], [run[0].source])]
            else:
                lines += self._included(run, folder, self._added * (run is listing))
        return lines

    def set_crystal(self, hklf: Hklf) -> None:
        """Options, or other data, may have changed what the file says of the crystal and the reflections."""
        refinement, header = self._refinement, self._list.header
        structure, scattering = refinement.structure, refinement.scattering
        assert header.cell is not None
        numbers = (scattering.wavelength or 0.0, *structure.cell.parameters)
        if not np.allclose(numbers, (header.wavelength or 0.0, *header.cell.parameters), rtol=2e-5):
            self._set("CELL", format_card("CELL", *plain_numbers(*numbers)))
        if header.group is not None and structure.group != header.group:
            self._set(("LATT", "SYMM"), shelx_res.symmetry_cards(structure.group))
        first_sfac = self._all("SFAC")[0]
        if scattering.radiation == "neutron" and not scattering.custom and not self._all("NEUT"):
            self.edits[first_sfac] = ["NEUT", *_plain(first_sfac)]
        elif scattering.radiation == "xray" and not scattering.custom:
            elements = [
                name for name in read_sfac(self._instructions)[0] if name not in (header.dispersion or ())
            ]
            last = self._all("SFAC")[-1]
            if unusual := shelx_res.dispersion_cards(elements, replace(scattering, given_dispersion={})):
                self.edits[last] = [*_plain(last), *unusual]
        given = header.hklf or Hklf()
        if (given.code, given.scale) != (hklf.code, hklf.scale) or not np.allclose(given.matrix, hklf.matrix):
            self._set("HKLF", shelx_res.hklf_card(hklf))
        for keyword, values in shelx_res.data_cards(refinement):
            if (keyword, values) not in (header.cards or ()) and keyword not in ("TEMP", "SIZE"):
                card = format_card(keyword, *plain_numbers(*values))
                if keyword == "SHEL":
                    self._set(keyword, card)
                else:
                    self._added += card

    def set_parameters(self, hklf: Hklf, variable_numbers: dict[FreeVariable, int]) -> None:
        refinement, structure = self._refinement, self._refinement.structure
        weights = [
            card
            for card in self._all("WGHT")[-1:]
            if _is_unchanged(card, refinement.weights.a, refinement.weights.b)
        ]
        if not weights:
            self._set("WGHT", shelx_res.weights_card(refinement.weights))
        if refinement.extinction is not None:
            self._set("EXTI", [f"EXTI {refinement.extinction:.6f}"])
        is_twin = refinement.twinning is not None or hklf.code == 5
        given = read_twinning(self._instructions)
        if refinement.twinning is not None and (
            given is None or len(given.fractions) != len(refinement.fractions)
        ):
            self._set("TWIN", shelx_res.twin_card(refinement.twinning))
        is_held = is_twin and not self._all("BASF") and np.ptp(refinement.fractions) == 0
        if not is_held and (shares := refinement.fractions[1:] if is_twin else hklf.batch_scales):
            self._set_numbers("BASF", [f"{share:.5f}" for share in shares])
        if refinement.mask is None:
            self.edits |= {card: _plain(as_remark(card)) for card in self._all("ABIN")}
        elif not self._all("ABIN") or (refinement.mask.text is None and self._all("ABIN")[0].text):
            self._set("ABIN", ["ABIN"])
        values = dict(enumerate(self._list.free, 1)) | GeometryTerms(refinement.model).variables(structure)
        values |= {number: variable.value(structure) for variable, number in variable_numbers.items()}
        words = [f"{values[number]:.5f}" for number in sorted(values) if number > 1]
        self._set_numbers("FVAR", [*plain_numbers(float(f"{refinement.scale:.6g}")), *words])

    def set_results(self) -> None:
        """The figures that SHELXL leaves after HKLF, and the weights and the peaks after END."""
        refinement = self._refinement
        hklf, end = self._all("HKLF")[0], next(card for card in self._cards if card.keyword == "END")
        later = self._cards[self._cards.index(end) + 1 :]
        for card in self._cards[self._cards.index(hklf) :]:
            for pattern, line in shelx_res.result_remarks(refinement):
                if card.keyword == "REM" and re.match(pattern, card.text):
                    self.edits[card] = [line]
        weights, peaks = (
            shelx_res.weights_card(refinement.for_writing.next_weights),
            shelx_res.peak_cards(refinement),
        )
        ending = list[str]()
        for pattern, lines in (("WGHT", weights), (r"Q\d", peaks)):
            stale = [card for card in later if re.match(pattern, card.keyword)]
            self.edits |= {card: lines if card is stale[0] else [] for card in stale}
            ending += [] if stale else ["", *lines]
        last = self._cards[-1]
        self.edits[last] = [*self.edits.get(last, [last.source]), *ending]

    def retire_orders(self) -> None:
        """Cards that were carried out become remarks, and those that hold for one hand change with
        the model."""
        for card in self._instructions:
            numbers, names = numbers_and_names(card) if card.keyword in ("ANIS", "CHIV") else ([], [])
            if card.keyword == "MOVE" or (card.keyword == "ANIS" and numbers):
                self.edits[card] = _plain(as_remark(card))
            elif not (mirrorings := self._refinement.for_writing.mirrorings):
                continue
            elif card.keyword == "EQIV":
                self._invert_image(card)
            elif card.keyword == "CHIV" and any(numbers[:1]) and len(mirrorings) % 2:
                self.edits[card] = _plain(
                    with_words(card, " ".join([*plain_numbers(-numbers[0], *numbers[1:]), *names]))
                )
            elif card.keyword == "AFIX" and Afix.of(card).m >= FIRST_FRAGMENT:  # its FRAG has the other hand
                self.edits[card] = _plain(
                    with_words(card, " ".join([str(Afix.of(card).n), *card.text.split()[1:]]))
                )

    def add_ties(self, atoms: AtomEditor) -> None:
        used = [int(found[1]) for card in self._all("EQIV") if (found := re.match(r"\$(\d+)", card.text))]
        model = self._refinement.model
        own = model.without_ties(tie for tie in model.ties if tie.is_given)
        self._added = [
            *tie_cards(own, atoms.labels, max(used, default=0) + 1),
            *atoms.special_card(),
            *self._added,
        ]

    def set_remarks(self, remarks: list[str]) -> None:
        self.edits |= {card: [] for card in own_remarks(self._cards)}
        self._remarks = shelx_res.remark_cards(remarks)

    def _invert_image(self, card: Card) -> None:
        name, _, text = card.text.partition(" ")
        try:
            operator = parse_operator(text)
        except InputError:
            return
        for centre in self._refinement.for_writing.mirrorings:
            operator = inverted_operator(operator, centre)
        self.edits[card] = _plain(with_words(card, f"{name} {format_operator(*operator, wraps=False)}"))

    def _all(self, *keywords: str) -> list[Card]:
        return [card for card in self._instructions if card.keyword in keywords]

    def _set(self, keywords: str | tuple[str, ...], lines: list[str]) -> None:
        """These lines take the place of all cards of a kind, or are added if there is none."""
        cards = self._all(*((keywords,) if isinstance(keywords, str) else keywords))
        if not cards:
            self._added += lines
        elif len(cards) == 1 and len(lines) == 1:
            self.edits[cards[0]] = _plain(with_words(cards[0], lines[0].partition(" ")[2]))
        else:
            self.edits |= {card: lines if card is cards[0] else [] for card in cards}

    def _set_numbers(self, keyword: str, words: list[str]) -> None:
        """Each card of this kind keeps as many as it has, and the last takes any more."""
        cards = self._all(keyword)
        if not cards:
            self._added += format_card(keyword, *words)
        for card in cards:
            count = len(words) if card is cards[-1] else len(card.text.split())
            own, words = words[:count], words[count:]
            self.edits[card] = _plain(with_words(card, " ".join(own))) if own else []

    def _included(self, run: list[Card], folder: Path | None, added: list[str]) -> list[str]:
        """The line that includes a file; or else its instructions, if they change or the file is
        out of reach."""
        line, target = run[0].source, run[0].path
        name = line.partition("!")[0].lstrip("+").strip()
        is_in_reach = folder is not None and plain_or_packed(folder / name).resolve() == target.resolve()
        is_changed = any(card in self.edits or card.source or card.keyword == "REM" for card in run[1:])
        if is_in_reach and not is_changed:
            return [*added, line]
        lines = [f"REM {line}"]
        for card in (own for own in run[1:] if own.keyword not in _NEVER_COPIED):
            if card.is_atom or card.keyword in _OF_THE_ATOM_LIST:
                lines, added = [*lines, *added], []
            lines += self.edits.get(card, _plain(card))
        return lines


def _runs(cards: list[Card], path: Path) -> list[list[Card]]:
    """Each card of the file itself alone, and each line that includes a file with the cards that it
    brings."""
    starts = [
        at
        for at, card in enumerate(cards)
        if card.path == path or (card.keyword == "INCLUDE" and card.source)
    ]
    return [cards[start:end] for start, end in itertools.pairwise([*starts, len(cards)])]


def _plain(card: Card) -> list[str]:
    if card.source:
        return [card.source]
    return [] if card.keyword in _NEVER_COPIED else format_card(card.word, card.text)


def _is_unchanged(card: Card, a: float, b: float) -> bool:
    numbers, names = numbers_and_names(card)
    return not names and [*numbers, 0.0][:2] == [a, b] and not any(numbers[2:5])
