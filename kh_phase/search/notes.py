"""What the user should know of a solution, in sentences."""

from __future__ import annotations

from collections.abc import Sequence

from ..crystal.cell_checks import constraint_note
from ..crystal.composition import Composition
from ..crystal.group_names import name_group
from ..crystal.structure import Structure
from ..modelling.checks.hand_choice import OWN_MIRROR_IMAGE
from ..phasing.model_start import ModelStart
from ..phasing.prepared.data import PreparedData
from ..phasing.rank_size import rank_obstacle
from .candidate import Candidate
from .options import Options

RESTRAINED_NOTE = "There are few reflections per atom, so distances and U values are restrained."
DETWINNED_NOTE = "The .fcf and any .mtz are detwinned with the model. Refine against the .hkl only."
_UNEQUAL_HANDS = 10
"""σ of Flack's x from a half. The atoms of a rival may have been chosen to fit these very pairs."""


def solution_notes(data: PreparedData, candidates: Sequence[Candidate], options: Options) -> tuple[str, ...]:
    dataset, guess, engine, best = data.dataset, data.guess, options.engine, candidates[0]
    chosen, given = best.structure.group, dataset.space_group
    warnings = guess.cell_check.given_normal_bonds() if best.verdict.solved else guess.cell_check.warnings
    notes = [guess.note, *warnings, constraint_note(dataset.cell, chosen)]
    if given is not None and chosen.origin_matching(given) is None:
        notes.append(f"The given space group, {name_group(given, dataset.cell)}, was not the best.")
    if dataset.twin_hint is not None and best.twinning is None and best.verdict.solved:
        notes.append("The law of the TWIN card does not improve the fit, so it is not written.")
    if best.hand is not None and best.hand.is_impossible and best.verdict.solved:
        notes.append(
            f"Flack x = {best.hand.flack:.2f} is far outside 0 to 1. Check the wavelength and the elements."
        )
    if best.verdict.solved:
        notes += [
            best.hand_note,
            missing_elements_note(best.structure, dataset.composition),
            _doubt_of_centre(candidates),
        ]
    if options.invert and not best.hand:
        notes.append(OWN_MIRROR_IMAGE)
    if engine == "conic" and not chosen.is_centrosymmetric:
        notes.append("The conic engine finds signs only, so the ascent gave the phases.")
    if engine == "rank" and (obstacle := rank_obstacle(data)):
        notes.append(f"{obstacle} Density recycling was used instead.")
    if best.twin_fractions:
        notes.append(DETWINNED_NOTE)
    if options.start is not None and not ModelStart(options.start).explains(data):
        notes.append("The given atoms fit the data no better than random ones, so they get no credit.")
    if best.restraints is not None and len(best.restraints.distance):
        notes.append(RESTRAINED_NOTE)
    return tuple(filter(None, notes))


def missing_elements_note(structure: Structure, composition: Composition) -> str | None:
    missing = [name for name in composition.non_hydrogen if name not in structure.elements]
    if not missing or not composition.elements_known:
        return None
    return (
        f"The formula has {', '.join(missing)}, but the model has none. "
        "Check the formula, and the atoms of about that weight."
    )


def _doubt_of_centre(candidates: Sequence[Candidate]) -> str | None:
    best = candidates[0]
    for rival in candidates[1:] if best.hand is None else ():
        hand = rival.hand
        if not rival.verdict.solved or hand is None or hand.flack is None or hand.flack_sigma is None:
            continue
        if 0.5 - hand.flack > _UNEQUAL_HANDS * hand.flack_sigma:
            return (
                f"The Friedel pairs differ, so the inversion centre of {best.space_group} may be false. "
                f"The rival in {rival.space_group} has Flack x = {hand.flack:.2f}: compare the two."
            )
    return None
