"""A user's model, with its constraints and restraints, ready to be refined."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..._support.records import record
from ..._support.text.decoding import read_text
from ...crystal.dataset import Dataset
from ...crystal.group_names import name_group
from ...crystal.structure import Structure
from ...crystal.twin_laws import Twinning
from ...errors import InputError, located
from ...refinement.model import Model
from ...refinement.weights import Weights
from ..formats.cif_reader import block_with_atoms, embedded_instructions, names_symmetry
from ..formats.cif_syntax import Block, looks_like_cif
from ..formats.macromolecule import looks_like_mmcif, looks_like_pdb
from ..formats.shelx_atoms import AtomList, filled, read_atom_list
from ..formats.shelx_cards import Card, instructions_of, read_document
from ..formats.shelx_ins import read_twinning
from ..formats.shelx_model_cards import shelx_labels
from ..reading import read_model
from .card_notes import CardNotes
from .constraints import model_of
from .expansion import as_remark, expanded
from .own_remarks import STEERING_KEYWORDS, Settled, read_settled
from .slips import mended, snapped
from .tie_cards import CONNECTIVITY_KEYWORDS, TIE_KEYWORDS

_HONOURED = (
    *("TITL", "CELL", "ZERR", "LATT", "SYMM", "NEUT", "SFAC", "DISP", "UNIT", "HKLF", "TEMP", "SIZE", "MERG"),
    *("OMIT", "SHEL", "TWIN", "BASF", "TWST", "EXTI", "WGHT", "ABIN", "FVAR", "PART", "RESI", "AFIX", "ANIS"),
    *("HFIX", "FRAG", "FEND", "SPEC", "MOVE", "EQIV", *TIE_KEYWORDS, *CONNECTIVITY_KEYWORDS),
)
_NOTED_BY_READING = ("INCLUDE", "MISSING", "INDENTED", "ANSC", "SWAT", "HOPE", "LAUE")
_NOT_APPLIED = "These cards of {file} stay in the .res, but are not applied: {cards}."
_FOREIGN = "These lines of {file} are no instructions for this model, and are ignored: {lines}."
_OTHER_WEIGHTS = "Only the first two numbers of WGHT are used, in {file}: {cards}."
_SAME_MODEL = 0.1
"""Å. The CIF rounds a poor coordinate by half as much. An embedded .res that lies further off is an
earlier model."""


@record
class ResDocument:
    cards: list[Card]
    """All of the file, after the edits that it asks for."""
    atom_list: AtomList
    names: tuple[str, ...]
    """What the model calls each atom of that list. A CIF may have other labels than its .res."""


@record
class UsersFiles:
    """What a model was read from. The result of refining it is these, edited."""

    res: ResDocument | None = None
    cif: Block | None = None
    """The block with the atoms."""
    cif_text: str = ""
    atoms: Structure | None = None
    """As they were read."""


@record
class GivenModel:
    model: Model
    files: UsersFiles = UsersFiles()
    twinning: Twinning | None = None
    weights: Weights = Weights()
    notes: tuple[str, ...] = ()
    was_refused: bool = False
    """Whether it is marked as the best attempt of a search that failed."""
    settled: Settled | None = None
    """If kh-phase has finished this very model."""

    @property
    def cards(self) -> list[Card]:
        return [] if self.files.res is None else instructions_of(self.files.res.cards)


def given_structure(structure: Structure) -> GivenModel:
    """For atoms that come without cards."""
    placed, notes = snapped(replace(structure, names=tuple(structure.labels())))
    model, more = mended(Model(placed))
    pairs = zip(model.structure.labels(), shelx_labels(model.structure), strict=True)
    if changed := [f"{own} is {short}" for own, short in pairs if own.upper() != short.upper()]:
        more += (f"SHELX cannot read some labels, so in the .res {', '.join(changed)}.",)
    return GivenModel(model, notes=notes + more)


def with_symmetry_if_missing(given: GivenModel, dataset: Dataset) -> GivenModel:
    """A CIF that names no space group gets that of the data, or else P1, and a note."""
    block, atoms, group = given.files.cif, given.files.atoms, dataset.space_group
    if block is None or atoms is None or names_symmetry(block):
        return given
    note = (
        f"{block.path.name} names no space group, so {name_group(group or atoms.group, atoms.cell)} is used"
    )
    if group is None:
        return replace(given, notes=(f"{note}. If that is wrong, give --space-group.", *given.notes))
    again = given_structure(replace(atoms, group=group))
    return replace(given, model=again.model, notes=(f"{note}, which is that of the data.", *again.notes))


def read_given_model(path: Path, block_name: str | None = None) -> GivenModel:
    structure, text = read_model(path, block=block_name, as_written=True), read_text(path)
    with located(path):
        if looks_like_mmcif(text) or looks_like_pdb(text):
            given = given_structure(structure)
        elif looks_like_cif(text):
            given = _read_cif(structure, block_with_atoms(text, path, block_name), text)
        else:
            given = _read_res(read_document(text, path), path)
    was_refused = re.search(r"REM kh-phase \S+ NOT (SOLVED|CONFIRMED)", text) is not None
    return replace(given, was_refused=was_refused, files=replace(given.files, atoms=structure))


def _read_cif(structure: Structure, block: Block, text: str) -> GivenModel:
    files, notes = UsersFiles(cif=block, cif_text=text), tuple[str, ...]()
    if (embedded := embedded_instructions(block)) is not None:
        try:
            cards = read_document(embedded[0], block.path, embedded[1])
            labels = _labels_in_cif(read_atom_list(instructions_of(cards), block.path).structure(), structure)
        except InputError:
            labels = None
        if labels is not None:
            given = _read_res(cards, block.path, labels)
            return replace(given, files=replace(files, res=given.files.res))
        notes = (f"The .res within {block.path.name} has other atoms, so its restraints are not used.",)
    given = given_structure(structure)
    return replace(given, files=files, weights=_weights_in(block), notes=notes + given.notes)


def _labels_in_cif(in_res: Structure, in_cif: Structure) -> dict[str, str] | None:
    """By the name in the .res; None unless the two have the same atoms.

    A CIF may list them in another order.
    """
    if len(in_res) != len(in_cif) or not in_res.cell.is_like(in_cif.cell):
        return None
    numbers = {label.upper(): atom for atom, label in enumerate(in_cif.labels())}
    by_name = np.array([numbers.get(name.upper(), atom) for atom, name in enumerate(in_res.labels())])
    for order in (np.arange(len(in_cif)), by_name):
        other = in_cif.select(order)
        is_alike = other.elements == in_res.elements and len(set(order)) == len(order)
        if is_alike and np.all(in_res.cell.length(in_res.sites - other.sites) < _SAME_MODEL):
            return dict(zip(in_res.labels(), other.labels(), strict=True))
    return None


def _read_res(cards: list[Card], path: Path, labels: dict[str, str] | None = None) -> GivenModel:
    notes, settled = CardNotes(), read_settled(cards)
    atom_list = read_atom_list(instructions_of(cards), path)
    if (edited := expanded(cards, atom_list, notes)) is not cards:
        cards, atom_list = edited, read_atom_list(instructions_of(edited), path)
    early_notes, notes = notes.sentences(), CardNotes()
    whole, moves = model_of(atom_list, notes)
    model, mends = mended(whole)
    if len(model.structure) < len(whole.structure):  # the cards that name a copy must do without it
        kept = set(model.structure.labels())
        copies = {
            place.card
            for place, name in zip(atom_list.atoms, atom_list.names, strict=True)
            if name not in kept
        }
        given = _read_res([as_remark(card) if card in copies else card for card in cards], path, labels)
        return replace(given, notes=tuple(dict.fromkeys((*early_notes, *moves, *mends, *given.notes))))
    for card in (place.card for place in atom_list.others):
        if card.keyword == "FOREIGN":
            notes.add(_FOREIGN, card)
        elif card.keyword not in (
            *_HONOURED,
            *STEERING_KEYWORDS,
            *_NOTED_BY_READING,
        ) and not _is_atom_or_peak(card):
            notes.add(_NOT_APPLIED, card)
    names = tuple((labels or {}).get(name, name) for name in model.structure.labels())
    instructions = instructions_of(cards)
    weights = _read_weights(instructions, notes)
    return GivenModel(
        model=replace(model, structure=replace(model.structure, names=names)),
        files=UsersFiles(ResDocument(cards, atom_list, names)),
        twinning=read_twinning(instructions),
        weights=weights,
        notes=(*early_notes, *notes.sentences(), *moves, *mends),
        settled=settled,
    )


def _is_atom_or_peak(card: Card) -> bool:
    """The atoms among the other cards are those of a FRAG."""
    return card.is_atom or re.match(r"Q\d", card.keyword) is not None


def _read_weights(cards: list[Card], notes: CardNotes) -> Weights:
    for card in [card for card in cards if card.keyword == "WGHT"][-1:]:
        try:
            a, b, *others = filled(card.numbers(), (0.1, 0.0, 0.0, 0.0, 0.0, 1 / 3))
        except InputError:
            a = b = -1
        if not (0 <= a < 1 and 0 <= b < 1e7):
            notes.add(
                "WGHT cannot have these numbers, so the usual ones are taken, in {file}: {cards}.", card
            )
            return Weights()
        if not np.allclose(others, (0, 0, 0, 1 / 3), atol=1e-3):
            notes.add(_OTHER_WEIGHTS, card)
        return Weights(a, b)
    return Weights()


def _weights_in(block: Block) -> Weights:
    """From SHELXL's formula, if a CIF has that."""
    formula = re.sub(r"\s", "", block.text("_refine_ls_weighting_details"))
    a, b = (re.search(pattern, formula) for pattern in (r"\((0?\.\d+)P\)\^2", r"\+(\d*\.\d+)P[\])]"))
    return Weights(float(a[1]) if a else 0.0, float(b[1]) if b else 0.0) if a or b else Weights()
