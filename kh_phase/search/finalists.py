"""The end of a search: the last word on the space group, the last evidence, and which rivals to report."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from ..density.symmetry_search import Placement
from ..model.anisotropic import is_affordable
from ..model.hand import settle_hand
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
NO_HAND_WITHIN, NO_HAND_COST = 0.05, 1.3
"""A Flack parameter this near 0.5 is far more often a missed inversion centre than an exactly racemic twin.
The cost, against a close centrosymmetric rival, is tuned."""


def choose_finalists(outcome: Outcome, seed: int, stopped: Callable[[], bool]) -> list[Model]:
    """The best model, then its close rivals. The given group is among them whether or not it came close."""
    models = sorted(outcome.by_group.values(), key=lambda model: model.rank)
    leader = models[0]
    rivals = [
        model for model in models[1:] if model.verdict.solved and model.cost < CLOSE_RIVAL * leader.cost
    ]
    finalists = [leader, *rivals][:MOST_CLOSE_MODELS]
    if rivals and leader.verdict.solved and not stopped():
        finalists = _weighed_again(finalists, models, stopped)
    if not any(model.is_in_given_group for model in finalists):
        finalists += filter(None, [_in_given_group(models, stopped)])
    finalists = [model for at, model in enumerate(finalists) if not _is_repeat(model, finalists[:at])]
    decoy = decoy_misfit(finalists[0], seed, stopped) if needs_decoys(finalists[0]) else None
    is_borne_out = outcome.is_borne_out
    return [
        replace(model, verdict=replace(model.verdict, decoy_misfit=decoy, is_borne_out=is_borne_out))
        for model in finalists
    ]


def _weighed_again(finalists: list[Model], built: list[Model], stopped: Callable[[], bool]) -> list[Model]:
    is_anisotropic = all(map(_can_weigh, finalists))
    if is_anisotropic:
        finalists = finalists + _siblings(finalists, built, stopped)
    has_centre = any(model.target.group.is_centrosymmetric for model in finalists)

    def cost(model: Model) -> float:
        handicap = NO_HAND_COST if has_centre and _lacks_its_hand(model) else 1
        return handicap * (model.anisotropic_cost if is_anisotropic else model.cost)

    return sorted(finalists, key=cost)[:MOST_CLOSE_MODELS]


def _lacks_its_hand(model: Model) -> bool:
    """Whether the model predicts clear Friedel differences, and the data have none."""
    if model.target.group.is_centrosymmetric or model.is_in_given_group:
        return False
    dataset = model.space.data.dataset
    hand = settle_hand(model.on_input_axes(), dataset.observations, dataset.scattering)[1]
    return hand.is_inversion_twin and hand.flack is not None and abs(hand.flack - 0.5) < NO_HAND_WITHIN


def _can_weigh(model: Model) -> bool:
    return model.twinning is None and is_affordable(model.fit.structure, model.target)


def _siblings(finalists: list[Model], built: list[Model], stopped: Callable[[], bool]) -> list[Model]:
    """Models in the other groups as low as a subgroup that fits much better than the highest finalist."""
    leader = max(finalists, key=lambda model: len(model.target.group))
    space = leader.space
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


def _is_repeat(model: Model, earlier: list[Model]) -> bool:
    """The searches in two Laue classes can end in one group."""
    others = [other.on_input_axes().group for other in earlier if other.space is not model.space]
    return any(model.on_input_axes().group.origin_matching(group) is not None for group in others)


def _in_given_group(models: list[Model], stopped: Callable[[], bool]) -> Model | None:
    """The best model in that group, or else a new one from the best in its Laue class."""
    alike = [model for model in models if model.space.odds.given is not None]
    if not alike or any(model.is_in_given_group for model in alike):
        return next((model for model in alike if model.is_in_given_group), None)
    model, space = alike[0], alike[0].space
    coefficients = model.coefficients()
    placement = next(p for p in space.find_placements(coefficients) if space.odds.is_given(p.group))
    return build_model(space, coefficients, placement, stopped, is_rival=True)
