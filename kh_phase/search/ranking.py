"""The choice among models, and so of the space group: the lowest cost wins."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from .._support.arrays import Array
from ..crystal.structure import Structure
from ..crystal.symmetry import SpaceGroup
from ..modelling.checks.hand import measure_hand
from ..refinement.amplitudes import AmplitudeTarget
from ..refinement.driver import FIRM_DAMPING, Goal, refine
from ..refinement.misfit import e_errors
from ..refinement.model import FreeOccupancy, Model
from .judged_model import JudgedModel

SUBGROUP_GAIN = 0.85
"""Half the symmetry must lower the misfit by this factor to win, since it can mimic anisotropy. So must a
group that is to replace the given one."""
ABSENCE_WEIGHT = 0.02
"""Each unit of log odds against the absences costs this share."""
WORST_ABSENCE_ODDS = -20
"""Worse odds count no more, since multiple diffraction can fake any absence."""
PARTIAL_WEIGHT = 0.1
"""Too high a symmetry splits atoms in two, so a partial site costs this share of an impossible atom."""
CLOSE_COST = 1.4
"""Models within this factor of each other are rivals. One that the verdict refuses must be further ahead."""
PLACED_GAIN = 0.7
"""Free atoms were picked where they fit best, so they must fit this much better to oust the known
molecule."""
MOST_RIVALS = 2
_ANISOTROPIC_CYCLES = 5
_MOST_TERMS = 1_200_000
"""Atoms times reflections: about a second in all."""
_LEAST_GAIN = 1.0
"""In χ²: what one parameter gains by fitting noise."""
_HIGHEST_LEVERAGE = 0.9


def cost_of(model: JudgedModel, misfit: float | None = None) -> float:
    """The misfit, with handicaps for low symmetry, unexplained absences, odd bonds and a changed group."""
    space, group, verdict = model.space, model.group, model.verdict
    guess = space.data.guess
    halvings = np.log2(len(group) * len(guess.group.centring)) + model.is_in_given_group
    # Another domain's reflections may fall on the absences.
    absence_odds = 0 if model.twinning else max(space.odds.of_absences(group), WORST_ABSENCE_ODDS)
    handicap = SUBGROUP_GAIN**halvings * np.exp(-ABSENCE_WEIGHT * absence_odds)
    handicap *= 1 + verdict.implausible + PARTIAL_WEIGHT * verdict.partial
    handicap *= 1 if verdict.solved else CLOSE_COST
    handicap *= PLACED_GAIN if verdict.is_placed else 1
    return float((verdict.misfit if misfit is None else misfit) * handicap)


def best_of_each_group(models: Iterable[JudgedModel]) -> list[JudgedModel]:
    """Best first."""
    best: dict[SpaceGroup, JudgedModel] = {}
    for model in sorted(models, key=cost_of):
        best.setdefault(model.space.data.on_input_axes(model.group), model)
    return list(best.values())


def choose_finalists(models: list[JudgedModel], has_time: bool) -> list[JudgedModel]:
    """From the best of each group: the winner, its close rivals, and the given group if it is neither."""
    leader = models[0]
    rivals = [own for own in models[1:] if own.verdict.solved and cost_of(own) < CLOSE_COST * cost_of(leader)]
    finalists = [leader, *rivals[:MOST_RIVALS]]
    if rivals and leader.verdict.solved and has_time and not leader.verdict.is_placed:
        finalists = _by_closer_look(finalists)
    given = [model for model in models if model.is_in_given_group]
    distinct: list[JudgedModel] = []
    for model in finalists + given[:1]:
        # The searches in two Laue classes can end in one group.
        group = model.on_input_axes().group
        if all(group.origin_matching(other.on_input_axes().group) is None for other in distinct):
            distinct.append(model)
    return distinct


def _by_closer_look(models: list[JudgedModel]) -> list[JudgedModel]:
    """Best first, by anisotropic atoms if those can be afforded, and by the Friedel pairs."""
    is_affordable = all(len(own.structure) * len(own.draft.errors) < _MOST_TERMS for own in models)
    has_centre = any(model.group.is_centrosymmetric for model in models)

    def cost(model: JudgedModel) -> float:
        handicap = CLOSE_COST if has_centre and _lacks_its_hand(model) else 1
        return handicap * cost_of(model, left_out_misfit(model) if is_affordable else None)

    return sorted(models, key=cost)


def _lacks_its_hand(model: JudgedModel) -> bool:
    """Beside a centrosymmetric rival, two hands mean a missed centre or a blend more often than a twin."""
    if model.group.is_centrosymmetric:
        return False
    dataset = model.space.data.dataset
    return measure_hand(model.on_input_axes(), dataset.observations, dataset.scattering).is_inversion_twin


def left_out_misfit(model: JudgedModel) -> float:
    """Of anisotropic atoms, on measurements that they were not fitted to.

    Isotropic atoms in a subgroup can mimic anisotropic ones, and hide a real distortion in their errors.
    """
    target = model.draft.fit.target
    return float(np.linalg.norm(e_errors(left_out_amplitudes(model.structure, target), target)))


def left_out_amplitudes(structure: Structure, target: AmplitudeTarget) -> Array:
    """In least squares, the residual of a left-out measurement is the ordinary one over 1 - leverage."""
    structure = structure.made_anisotropic()
    model = Model(structure, tuple(FreeOccupancy((atom,)) for atom in range(len(structure))))
    fit = refine(model, target, Goal(_ANISOTROPIC_CYCLES, _LEAST_GAIN))
    fit = refine(fit.model, target, Goal(0))
    leverages = [own.leverages(FIRM_DAMPING) for own in fit.cycle.blocks]
    leverage = np.minimum(np.sum(leverages, axis=0), _HIGHEST_LEVERAGE)
    residual = (target.amplitude - fit.prediction.amplitude) / (1 - leverage)
    return np.asarray(np.maximum(target.amplitude - residual, 0))
