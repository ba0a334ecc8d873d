"""The SHELX cards that speak of the experiment and the data: reading, applying and writing them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._support.arrays import Array
from ...crystal.cell import Cell
from ...crystal.experiment import ZERO_CELSIUS, Experiment
from ...crystal.merging import point_group_keys
from ...crystal.symmetry import SpaceGroup
from ...errors import MAX_INDEX, InputError, located
from ..header import Header, passed_over
from .shelx_cards import Card

_COUNTS = {"TEMP": (0, 1), "SIZE": (1, 2, 3), "MERG": (0, 1), "OMIT": (0, 1, 2, 3), "SHEL": (0, 1, 2)}
_COUNTS |= {"TWST": (0, 1), "EXTI": (0, 1), "ANSC": (0, 6)}
"""The cards that are written again, with how many numbers each may have."""
_NOT_APPLIED = {
    "EXTI": "EXTI is written to the .res, but solving does not correct for extinction",
    "ANSC": "ANSC is written to the .res, but solving fits an anisotropic scale of its own",
    "SWAT": "SWAT is not kept, since solving fits any bulk solvent itself",
    "HOPE": "HOPE is not kept, since solving fits an anisotropic scale of its own",
    "ABIN": "ABIN is not kept, since its solvent mask belongs to another model",
    "LAUE": "LAUE is not kept, since one wavelength is used for all the reflections",
}
BARE_TWIN_NOTE = "TWIN without a law is not kept. See the Flack x"


def notes_for_refining(notes: tuple[str, ...], keeps_cards: bool = False) -> tuple[str, ...]:
    """The notes of reading speak of solving. Refining applies EXTI, and a user's ABIN and bare TWIN.

    With keeps_cards, the user's own file is written again.
    """
    applied = (_NOT_APPLIED["EXTI"], *((_NOT_APPLIED["ABIN"], BARE_TWIN_NOTE) * keeps_cards))
    kept = [note for note in notes if not any(text in note for text in applied)]
    fate = "stays in the .res, but is not applied" if keeps_cards else "is neither applied nor kept"
    for keyword, text in _NOT_APPLIED.items():
        kept = [note.replace(text, f"{keyword} {fate}") for note in kept]
    return tuple(kept)


def with_experiment(header: Header, cards: list[Card]) -> Header:
    """None of these cards is needed for solving, so one that cannot be read costs only a note."""
    notes, kept = [], []
    for card in cards:
        if card.keyword in _NOT_APPLIED:
            notes.append(f"{card.path.name}, line {card.line}: {_NOT_APPLIED[card.keyword]}.")
        names_atoms = card.keyword == "OMIT" and not card.text.lstrip("+-.")[:1].isdigit()
        if card.keyword in _COUNTS and not names_atoms:
            try:
                kept.append((card.keyword, _checked_numbers(card)))
            except InputError as error:
                notes.append(passed_over(error))
    last = dict(kept)
    return replace(
        header,
        temperature=last["TEMP"][0] if last.get("TEMP") else None,
        crystal_size=last.get("SIZE"),
        cards=tuple(card for card in kept if card[0] not in ("TEMP", "SIZE")) or None,
        notes=(*header.notes, *notes),
    )


def _checked_numbers(card: Card) -> tuple[float, ...]:
    with located(card.path, card.line):
        numbers = card.numbers()
        is_sound = len(numbers) in _COUNTS[card.keyword] and all(abs(number) < 1e7 for number in numbers)
        if is_sound and numbers and card.keyword == "TEMP":
            is_sound = numbers[0] >= -ZERO_CELSIUS
        if is_sound and card.keyword == "OMIT" and len(numbers) == 3:
            is_sound = all(index == round(index) and abs(index) <= MAX_INDEX for index in numbers)
        if not is_sound:
            raise InputError(f"{card.keyword} cannot have these numbers", "Correct or remove the card")
    return tuple(numbers)


def with_batch_scales(header: Header, cards: list[Card]) -> Header:
    """Without TWIN or HKLF 5, BASF gives the scale of each batch after the first."""
    basf = [card for card in cards if card.keyword == "BASF"]
    is_twin = any(card.keyword == "TWIN" for card in cards) or (header.hklf and header.hklf.code == 5)
    if is_twin or not basf:
        return header
    scales = []
    for card in basf:
        with located(card.path, card.line):
            scales += card.numbers()
            if not all(1e-6 < scale < 1e6 for scale in scales):
                raise InputError("a batch scale on BASF is not positive", "Correct or remove the card")
    return replace(header, batch_scales=tuple(scales))


def omitted_by_cards(
    experiment: Experiment, hkl: Array, cell: Cell, group: SpaceGroup, wavelength: float | None
) -> dict[str, Array]:
    """The rows of hkl that OMIT and SHEL leave out, by reason."""
    omits, omitted = experiment.numbers_of("OMIT"), {}
    if listed := [numbers for numbers in omits if len(numbers) == 3]:
        has_mates_merged = any(numbers > (2,) for numbers in experiment.numbers_of("MERG")[-1:])
        rotations = (group.laue_group() if has_mates_merged else group).rotations
        named = point_group_keys(np.array(listed), rotations)
        omitted["named on an OMIT card"] = np.isin(point_group_keys(hkl, rotations), named)
    for _, two_theta in [numbers for numbers in omits if len(numbers) == 2][-1:]:
        if wavelength and 0 < two_theta < 180:
            d_min = wavelength / (2 * np.sin(np.radians(two_theta / 2)))
            omitted["past the 2θ of the OMIT card"] = ~cell.within(hkl, d_min)
    for limits in filter(None, experiment.numbers_of("SHEL")[-1:]):
        d_min, d_max = sorted((*limits, 0.0)[:2])
        d = np.maximum(cell.inverse_d_squared(hkl), 1e-12) ** -0.5
        omitted["outside the limits of the SHEL card"] = (d < d_min - 1e-9) | (d > d_max + 1e-9)
    return omitted


def experiment_cards(experiment: Experiment) -> list[tuple[str, tuple[float, ...]]]:
    temperature = [] if experiment.temperature is None else [("TEMP", (round(experiment.temperature, 3),))]
    size = [("SIZE", experiment.crystal_size)] if experiment.crystal_size else []
    return [*temperature, *size, *experiment.cards]
