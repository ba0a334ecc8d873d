"""The atom list of the user's .res file after a refinement."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from ..._support.arrays import Array
from ...crystal.labels import made_unique, residue_suffix
from ...crystal.structure_factors import OCCUPANCY
from ...refinement.model import FreeVariable, Held, Model, Riding, RidingU
from ..formats.shelx_atoms import Place
from ..formats.shelx_cards import Card, instructions_of
from ..formats.shelx_ins import read_sfac
from ..formats.shelx_model_cards import afix_words, atom_lines, coded_values, shelx_labels, special_card
from .afix_codes import resumed
from .expansion import commented
from .given_model import ResDocument

_NO_CARDS = {"RESI": "RESI 0", "PART": "PART 0", "AFIX": "AFIX 0"}
_ROUNDING = 4e-7


class AtomEditor:
    """The user's atoms stay in their order. New hydrogen follows its parent, and other new atoms come last,
    so that SAME and ranges of names mean what they did."""

    def __init__(self, model: Model, document: ResDocument, cards: list[Card]):
        """cards are those of the document, with all the model's elements on SFAC."""
        self._model, self._list, self._cards = model, document.atom_list, instructions_of(cards)
        self._types = read_sfac(self._cards)[0]
        ridings = [tie for tie in model.ties_of(Riding) if not tie.is_given]
        self._afix = {atom: (afix_words(tie), tie) for tie in ridings for atom in tie.atoms[1:]}
        # Hydrogen that was placed anew has only the name of the old.
        carried = (tie for tie in model.ties if isinstance(tie, Riding | RidingU) and not tie.is_given)
        placed_anew = {atom for tie in carried for atom in tie.atoms[1:]}
        rows = {name: row for row, name in enumerate(document.names)}
        self._rows = {
            atom: rows[name]
            for atom, name in enumerate(model.structure.labels())
            if name in rows and atom not in placed_anew
        }
        """For each atom that has a line in the file, its number there."""
        new = [tie for tie in model.ties_of(FreeVariable) if not tie.number]
        self.variable_numbers = {tie: tie.number for tie in model.ties_of(FreeVariable) if tie.number}
        self.variable_numbers |= {tie: at for at, tie in enumerate(new, max(len(self._list.free), 1) + 1)}
        self.labels = self._labels()
        self._coded = coded_values(
            model.without_ties(tie for tie in model.ties_of(Held) if tie.is_given), self.variable_numbers
        )
        self._followers = defaultdict[int, list[int]](list)
        for atom, parent in enumerate(model.parents.tolist()):
            if atom not in self._rows:
                self._followers[parent].append(atom)
        self._written = dict(_NO_CARDS)
        """The last card of each kind that holds for the atoms after it."""

    def special_card(self) -> list[str]:
        return [] if any(card.keyword == "SPEC" for card in self._cards) else special_card(self._model)

    def edits(self) -> dict[Card, list[str]]:
        """The lines that take the place of each atom's card. Those under the HKLF card go before it."""
        atoms = {self._list.atoms[row].card: atom for atom, row in self._rows.items()}
        in_use = {self._list.atoms[row].afix for row in self._rows.values()}
        edits: dict[Card, list[str]] = {place.card: [] for place in self._list.atoms}
        edits |= {place.afix: [] for place in self._list.atoms if place.afix and place.afix not in in_use}
        users = dict(_NO_CARDS)
        for card in self._cards:
            if card.keyword in users and card not in edits:
                users[card.keyword] = self._written[card.keyword] = f"{card.word.upper()} {card.text or 0}"
            elif card in atoms:
                edits[card] = self._given_atom(atoms[card], users)
            elif card.keyword == "HKLF":
                last = [line for atom in self._followers[-1] for line in self._new_atom(atom)]
                if last or self._written != users:
                    edits[card] = [*last, *self._in_state(_NO_CARDS)]
                break
        return edits

    def _labels(self) -> list[str]:
        """As the file has them or will have them, each with its residue."""
        structure, places, names = self._model.structure, self._list.atoms, self._list.names
        labels = shelx_labels(structure)
        for atom, row in self._rows.items():
            is_renamed = not names[row].startswith(places[row].card.word)
            labels[atom] = (
                names[row] if is_renamed or "^" in names[row] else places[row].card.word + places[row].residue
            )
        order = sorted(range(len(labels)), key=lambda atom: atom not in self._rows)
        unique = made_unique([labels[atom] for atom in order], [structure.elements[atom] for atom in order])
        return [label for _, label in sorted(zip(order, unique, strict=True))]

    def _given_atom(self, atom: int, users: dict[str, str]) -> list[str]:
        row = self._rows[atom]
        place, part = self._list.atoms[row], int(self._model.structure.part[atom])
        state = dict(users)
        if part != place.part:
            state["PART"] = f"PART {part}"
        if self._written["AFIX"] != users["AFIX"]:
            state["AFIX"] = users["AFIX"] = resumed(place.afix)
        lines = [*self._in_state(state), *self._edited_line(atom, row, place)]
        for follower in self._followers[atom]:
            lines += self._new_atom(follower, state)
        if place.afix is None:
            lines += self._in_state({"AFIX": users["AFIX"]})
        return lines

    def _edited_line(self, atom: int, row: int, place: Place) -> list[str]:
        card, variable, coded = place.card, self._list.variable[row], self._coded[:, atom].copy()
        is_held = (np.abs(variable) == 1) & (np.arange(len(variable)) != OCCUPANCY)
        coded[is_held] += 10 * variable[is_held]
        label = self.labels[atom].removesuffix(place.residue)
        label = card.word if label.startswith(f"{card.word}^") else label
        if label == card.word and _has_numbers(card, coded, self._model.structure.is_anisotropic[atom]):
            return [card.source]
        lines = atom_lines(label, round(card.numbers()[0]), coded, self._model.structure.is_anisotropic[atom])
        return [commented("\n".join(lines), card.comment)]

    def _new_atom(self, atom: int, beside: dict[str, str] | None = None) -> list[str]:
        """And the atoms that follow it. beside has the cards that hold for its parent, if it follows that."""
        structure, residue = self._model.structure, residue_suffix(self.labels[atom])
        words, riding = self._afix.get(atom, ("0", None))
        if riding is not None and atom == min(riding.atoms[1:]):
            self._written["AFIX"] = ""  # two groups in a row each need their card
        state = {
            "RESI": f"RESI {residue[1:] or 0}",
            "PART": f"PART {structure.part[atom]}",
            "AFIX": f"AFIX {words}",
        }
        if beside is not None:
            state["RESI"] = beside["RESI"]
            if beside["PART"].split()[1:] == [str(structure.part[atom])]:
                state["PART"] = beside["PART"]
        number = self._types.index(structure.elements[atom]) + 1
        lines = self._in_state(state)
        lines += atom_lines(
            self.labels[atom].removesuffix(residue),
            number,
            self._coded[:, atom],
            structure.is_anisotropic[atom],
        )
        return lines + [
            line for follower in self._followers[atom] for line in self._new_atom(follower, state)
        ]

    def _in_state(self, state: dict[str, str]) -> list[str]:
        """The cards that it takes for these to hold."""
        lines = [line for keyword, line in state.items() if self._written[keyword].split() != line.split()]
        self._written |= state
        return lines


def _has_numbers(card: Card, coded: Array, is_anisotropic: bool) -> bool:
    """Whether the line says just this."""
    wanted, numbers = coded[~np.isnan(coded)], card.numbers()[1:]
    wanted = np.delete(wanted, OCCUPANCY + 1) if is_anisotropic else wanted
    return (
        bool(card.source)
        and len(numbers) == len(wanted)
        and np.allclose(numbers, wanted, rtol=0, atol=_ROUNDING)
    )
