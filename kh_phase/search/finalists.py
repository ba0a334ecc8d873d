"""The end of a search: the last word on the space group, the last evidence, and which rivals to report."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from ..density.symmetry_search import Placement
from ..model.anisotropic import is_affordable
from .decoys import decoy_misfit, needs_decoys
from .modelling import Model, build_model
from .outcome import Outcome

MOST_CLOSE_MODELS = 3
CLOSE_RIVAL = 1.4
"""Another space group is weighed again, and reported, if its cost is within this factor of the best."""
TELLING_GAIN = 0.75
"""If one subgroup lowers the anisotropic misfit to this share, the symmetry is lower, and its siblings are
tried too."""
LIKELY_ODDS = -5.0
"""Of a sibling's absences, as a logarithm."""


def choose_finalists(outcome: Outcome, seed: int, stopped: Callable[[], bool]) -> list[Model]:
    """The best model, then its close rivals. The given group is among them whether or not it came close."""
    models = sorted(outcome.by_group.values(), key=lambda model: model.rank)
    leader = models[0]
    rivals = [
        model for model in models[1:] if model.verdict.solved and model.cost < CLOSE_RIVAL * leader.cost
    ]
    finalists = [leader, *rivals][:MOST_CLOSE_MODELS]
    if rivals and leader.verdict.solved and all(map(_can_weigh, finalists)) and not stopped():
        finalists += _siblings(finalists, models, stopped)
        finalists = sorted(finalists, key=lambda model: model.anisotropic_cost)[:MOST_CLOSE_MODELS]
    if not any(model.is_in_given_group for model in finalists):
        given = next((model for model in models if model.is_in_given_group), None)
        finalists += filter(None, [given or _in_given_group(finalists[0], stopped)])
    decoy = decoy_misfit(finalists[0], seed, stopped) if needs_decoys(finalists[0]) else None
    is_borne_out = outcome.is_borne_out
    return [
        replace(model, verdict=replace(model.verdict, decoy_misfit=decoy, is_borne_out=is_borne_out))
        for model in finalists
    ]


def _can_weigh(model: Model) -> bool:
    return model.twinning is None and is_affordable(model.fit.structure, model.target)


def _siblings(finalists: list[Model], built: list[Model], stopped: Callable[[], bool]) -> list[Model]:
    """Models in the other groups as low as a subgroup that fits much better than the leader."""
    leader, space = finalists[0], finalists[0].space
    orders = {
        len(model.target.group)
        for model in finalists
        if model.space is space and model.anisotropic_misfit < TELLING_GAIN * leader.anisotropic_misfit
    }
    if not orders:
        return []
    tried, coefficients = [model.placement.group for model in built], leader.coefficients()

    def is_sibling(placement: Placement) -> bool:
        group = placement.group
        return len(group) in orders and group not in tried and space.odds.of_absences(group) > LIKELY_ODDS

    placements = list(filter(is_sibling, space.find_placements(coefficients, subgroups=True)))
    placements.sort(key=lambda placement: -space.odds.of_absences(placement.group))
    models = [
        build_model(space, coefficients, p, stopped, is_rival=True) for p in placements[:MOST_CLOSE_MODELS]
    ]
    return [model for model in models if model and model.verdict.solved and _can_weigh(model)]


def _in_given_group(model: Model, stopped: Callable[[], bool]) -> Model | None:
    space = model.space
    if space.odds.given is None:
        return None
    coefficients = model.coefficients()
    placement = next(p for p in space.find_placements(coefficients) if space.odds.is_given(p.group))
    return build_model(space, coefficients, placement, stopped, is_rival=True)
