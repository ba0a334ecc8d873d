"""Which of the space groups that a set of phases supports get a model, and in what order."""

from __future__ import annotations

from collections.abc import Callable

from ..arrays import Array
from ..density.symmetry_search import Placement
from ..prepared.group_odds import GroupOdds
from .modelling import Model, build_model
from .space import SearchSpace

# Tuned on the routine benchmark. Agreement is that of the phases with a group: 1 at best, 0 by chance.
CLEAR_SHARE = 0.8
"""A group with this share of the best agreement is tried before its subgroups."""
SCARCE_SHARE = 0.5
"""A supergroup is tried on a restrained model if its phases agree this well."""
RIVAL_SHARE = 0.6
"""A group below this share of the best agreement gets no model."""
CLEAR_LEAD, NEAR_TIE = 0.1, 0.08
"""Differences in agreement."""
UNLIKELY_ODDS = -10.0
"""A group whose absences have log odds below this is tried after the others."""
ODDS_PER_AGREEMENT = 100
"""So large that the absences only break ties."""
WELL_TRIED = 1.3
"""A group whose model costs less than this times the best is not built again, unless it alone was refused."""
MOST_GROUPS, MOST_SUPERGROUPS = 4, 2
"""Each model takes about as long as the phasing did."""
PROMISING_MISFIT, PROMISING_IF_SCARCE = 0.55, 0.35
"""A model above this is wrong in any group. With few reflections per atom, wrong models fit better."""


def compare_groups(
    space: SearchSpace, coefficients: Array, placements: list[Placement], stopped: Callable[[], bool]
) -> list[Model]:
    """Models in the groups worth refining, best first."""
    models = _add_models([], space, coefficients, placements, stopped)
    if not models or not _is_promising(models[0]) or stopped():
        return models
    if not models[0].verdict.convincing:
        placements = space.find_placements(coefficients, subgroups=True)
        models = _add_models(models, space, coefficients, placements, stopped)
    leader = models[0]
    is_highest = len(leader.placement.group) == max(map(len, space.odds.possible))
    is_plain = space.odds.is_given(leader.placement.group) and len(placements) == 1
    if leader.verdict.convincing and (is_highest or is_plain):
        return models
    return _add_missed_symmetry(models, space, stopped)


def _is_promising(model: Model) -> bool:
    return model.verdict.misfit <= (PROMISING_IF_SCARCE if model.target.is_scarce else PROMISING_MISFIT)


def _add_missed_symmetry(models: list[Model], space: SearchSpace, stopped: Callable[[], bool]) -> list[Model]:
    """A refined model has far better phases than the map it came from, and may show more symmetry."""
    leader = models[0]
    coefficients = leader.coefficients()
    # With scarce data, low symmetry lets the phases drift, and atoms are surer than the peaks of their map.
    least, atoms = (SCARCE_SHARE, leader.fit.structure) if leader.target.is_scarce else (CLEAR_SHARE, None)
    well_tried = [
        model.placement.group
        for model in models
        if model.cost < WELL_TRIED * leader.cost and model.verdict.solved >= leader.verdict.solved
    ]
    others = [
        placement
        for placement in space.find_placements(coefficients)
        if placement.agreement > least
        and (len(placement.group) > len(leader.placement.group) or space.odds.is_given(placement.group))
        and placement.group not in well_tried
    ]
    for placement in sorted(others, key=lambda placement: -len(placement.group))[:MOST_SUPERGROUPS]:
        models = _with(models, build_model(space, coefficients, placement, stopped, atoms=atoms))
    return models


def _add_models(
    models: list[Model],
    space: SearchSpace,
    coefficients: Array,
    placements: list[Placement],
    stopped: Callable[[], bool],
) -> list[Model]:
    best = max(placement.agreement for placement in placements)

    def priority(placement: Placement) -> tuple[bool, bool, int, float]:
        odds = space.odds.of_absences(placement.group)
        unclear = placement.agreement < CLEAR_SHARE * best
        return (
            unclear,
            odds < UNLIKELY_ODDS,
            -len(placement.group),
            -placement.agreement - odds / ODDS_PER_AGREEMENT,
        )

    for placement in sorted(placements, key=priority):
        is_done = any(model.placement.group == placement.group for model in models)
        if is_done or placement.agreement < min(RIVAL_SHARE * best, best):
            continue
        if not models or (not stopped() and _may_beat(placement, models, space.odds)):
            models = _with(
                models, build_model(space, coefficients, placement, stopped, is_rival=bool(models))
            )
    return models


def _with(models: list[Model], new: Model | None) -> list[Model]:
    """The best model of each group, best first."""
    ranked = sorted(models + ([new] if new else []), key=lambda model: model.rank, reverse=True)
    return sorted({model.placement.group: model for model in ranked}.values(), key=lambda model: model.rank)


def _may_beat(placement: Placement, models: list[Model], odds: GroupOdds) -> bool:
    group, verdict = models[0].placement.group, models[0].verdict
    lead = placement.agreement - models[0].placement.agreement
    if odds.is_given(placement.group):
        return lead > -CLEAR_LEAD or not verdict.convincing
    if not _is_promising(models[0]):
        return lead > CLEAR_LEAD and len(models) < 2
    if len(models) >= MOST_GROUPS:
        return False
    if len(placement.group) >= len(group):
        return lead > (0 if odds.is_given(group) and verdict.convincing else -NEAR_TIE)
    # A given group that is no more than its Laue class may have been a stand-in.
    is_stand_in = len(group) > 2 and group.is_centrosymmetric and not group.translations.any()
    is_trusted = verdict.solved if odds.is_given(group) and not is_stand_in else verdict.convincing
    return lead > CLEAR_LEAD or not is_trusted
