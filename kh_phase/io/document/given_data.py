"""What a model's files say of the data: its solvent mask, and the cards and items on the experiment."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..._support.text.decoding import read_text
from ...crystal.composition import parse_element
from ...crystal.dataset import Dataset
from ...crystal.merging import match_reflections
from ...crystal.twins import whole_measurements
from ...errors import InputError, located
from ...refinement.solvent_mask import SolventMask
from ..file_names import find_beside, stem_of
from ..formats.cif_syntax import Block
from ..formats.shelx_cards import Card
from ..formats.shelx_experiment import omitted_by_cards
from ..formats.shelx_fab import read_fab
from .given_model import GivenModel

_FAB_TAG = "_shelx_fab_file"
_SAME_TABLE = 0.3
"""Electrons, or a tenth of the value. Tables of f' and f'' agree this well, except at an absorption edge."""


def read_given_mask(
    given: GivenModel, path: Path, dataset: Dataset, is_needed: bool
) -> tuple[SolventMask | None, Dataset, tuple[str, ...]]:
    """That of an ABIN card, the data set with its file among the sources, and any notes.

    The .fab is in the model's CIF, or has the name of the model or of the reflections. If there is none,
    that is an error only if the mask is needed.
    """
    card, block = next((card for card in given.cards if card.keyword == "ABIN"), None), given.files.cif
    group = given.model.structure.group
    source: Path | None
    if block is not None and block.first(_FAB_TAG) and (card is not None or given.files.res is None):
        source, mask = path, read_fab(block.text(_FAB_TAG), path, group, block.line(_FAB_TAG) + 1)
    elif card is None:
        return None, dataset, ()
    else:
        found = (find_beside(own.parent, stem_of(own), [".fab"]) for own in (path, *dataset.sources))
        if (source := next(filter(None, found), None)) is None:
            cause = f"ABIN needs {stem_of(path)}.fab, which is missing"
            if is_needed:
                raise InputError(cause, "Put it beside the model, or remove the card", card.path, card.line)
            return (
                None,
                dataset,
                (f"{cause}. So the card is not applied, and a mask is made if the voids need one.",),
            )
        mask = read_fab(read_text(source), source, group)
    notes = (
        [] if card is None or not card.text else ["The free variables of ABIN are applied, but not refined."]
    )
    hkl = dataset.observations.hkl
    listed = match_reflections(hkl[~group.is_absent(hkl)], mask.hkl, group.proper_rotations).found
    if not listed.all():
        notes.append(
            f"The mask in {source.name} lacks {1 - listed.mean():.1%} of the reflections, which get none."
        )
    dataset = replace(dataset, sources=tuple(dict.fromkeys((*dataset.sources, source))))
    return mask if card is None else _scaled(mask, card, given, dataset), dataset, tuple(notes)


def _scaled(mask: SolventMask, card: Card, given: GivenModel, dataset: Dataset) -> SolventMask:
    """ABIN may name a free variable for the mask's scale, and another for its U."""
    free = () if given.files.res is None else given.files.res.atom_list.free
    with located(card.path, card.line):
        numbers = [round(number) for number in card.numbers()]
        if len(numbers) > 2 or not all(0 <= number <= len(free) for number in numbers):
            raise InputError("ABIN names a free variable that is not defined", "Add it to FVAR")
    scale, u_iso = (
        free[number - 1] if number > 1 else usual
        for number, usual in zip((*numbers, 0, 0), (1.0, 0.0), strict=False)
    )
    damping = np.exp(-2 * np.pi**2 * u_iso * dataset.cell.inverse_d_squared(mask.hkl))
    return replace(mask, factors=mask.factors * scale * damping)


def as_the_model_has_it(dataset: Dataset, given: GivenModel) -> Dataset:
    """With the model's own cards on the data, such as OMIT and EXTI, and with the f' and f'' of its CIF.

    The data may have been read through another file, which has other cards or none.
    """
    experiment, block = dataset.experiment, given.files.cif
    if given.files.res is not None:
        header = given.files.res.atom_list.header
        experiment = replace(
            experiment, cards=tuple(dict.fromkeys((*experiment.cards, *(header.cards or ()))))
        )
        if header.temperature is not None and experiment.temperature is None:
            experiment = replace(experiment, temperature=header.temperature)
    elif block is not None and not experiment.numbers_of("EXTI"):
        with suppress(InputError):
            given_extinction = (
                block.numbers(tag)[0] if (tag := block.first("_refine_ls_extinction_coef")) else 0
            )
            if 0 < given_extinction < 10 and "shelx" in block.text("_refine_ls_extinction_method").lower():
                experiment = replace(
                    experiment, cards=(*experiment.cards, ("EXTI", (float(given_extinction),)))
                )
    observations, scattering = dataset.observations, dataset.scattering
    if experiment.cards != dataset.experiment.cards:
        group = given.model.structure.group
        omitted = omitted_by_cards(experiment, observations.hkl, dataset.cell, group, scattering.wavelength)
        is_omitted = np.any([np.zeros(len(observations), dtype=bool), *omitted.values()], axis=0)
        observations = whole_measurements(observations, ~is_omitted)
    if block is not None and scattering.radiation == "xray":
        known = _dispersion_in(block, dataset)
        scattering = replace(scattering, given_dispersion={**known, **scattering.given_dispersion})
    # The records stay whole, since the cards say what is left out.
    return replace(
        dataset, experiment=experiment, observations=observations, scattering=scattering, pairing=None
    )


def _dispersion_in(block: Block, dataset: Dataset) -> dict[str, tuple[float, ...]]:
    """The values of its table of atom types, unless they are those of another wavelength."""
    tags = ["_atom_type_symbol", "_atom_type_scat_dispersion_real", "_atom_type_scat_dispersion_imag"]
    found: dict[str, tuple[float, ...]] = {}
    if not all(map(block.first, tags)):
        return found
    with suppress(InputError):
        for symbol, *values in zip(block.words(tags[0]), *map(block.numbers, tags[1:]), strict=False):
            usual = np.array(dataset.scattering.dispersion(element := parse_element(symbol)))
            if any(values) and np.all(np.abs(values - usual) <= np.maximum(_SAME_TABLE, np.abs(usual) / 10)):
                found[element] = tuple(map(float, values))
    return found
