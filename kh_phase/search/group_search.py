"""Which space groups get a model from a set of phases. ranking.py chooses among those."""

from __future__ import annotations

from .._support.arrays import Array
from .._support.parallel.work import Stopped
from ..phasing.density.symmetry_search import GroupMatch
from ..phasing.prepared.space import SearchSpace
from .judged_model import JudgedModel
from .model_building import build_model
from .ranking import best_of_each_group

# Agreement is that of the phases with a group: 1 at best, 0 by chance.
CLEAR_SHARE = 0.8
"""Of the best agreement. Groups above it are tried before their subgroups."""
CLEAR_LEAD = 0.1
"""In agreement."""
MOST_GROUPS = 4
"""Each model takes about as long as the phasing did."""


def build_in_groups(
    space: SearchSpace, coefficients: Array, matches: list[GroupMatch], stopped: Stopped
) -> list[JudgedModel]:
    """Models in the groups worth refining, best first."""
    models = _with_rivals([], space, coefficients, matches, stopped)
    if not models or not models[0].verdict.is_promising or stopped():
        return models
    if not models[0].verdict.convincing:
        # Heavy atoms on special positions give the phases more symmetry than the light ones have.
        matches = space.find_matches(coefficients, subgroups=True)
        models = _with_rivals(models, space, coefficients, matches, stopped)
    is_plain = models[0].is_in_given_group and len(matches) == 1
    is_highest = len(models[0].group) == max(map(len, space.odds.possible))
    if models[0].verdict.convincing and (is_plain or is_highest):
        return models
    return best_of_each_group([*models, *_in_supergroups(models, stopped)])


def in_subgroups(leader: JudgedModel, stopped: Stopped) -> list[JudgedModel]:
    """With the leader, best first. Its split atoms may be whole in a lower group."""
    if leader.verdict.convincing or stopped():
        return [leader]
    space, coefficients = leader.space, leader.coefficients()
    return _with_rivals(
        [leader], space, coefficients, space.find_matches(coefficients, subgroups=True), stopped
    )


def in_given_group(models: list[JudgedModel], stopped: Stopped) -> JudgedModel | None:
    """A model in that group from the best in its Laue class, unless there is one already."""
    alike = [model for model in models if model.space.odds.given is not None]
    if not alike or any(model.is_in_given_group for model in alike):
        return None
    space, coefficients = alike[0].space, alike[0].coefficients()
    match = next(match for match in space.find_matches(coefficients) if space.odds.is_given(match.group))
    return build_model(space, coefficients, match, stopped, is_rival=True)


def _with_rivals(
    models: list[JudgedModel],
    space: SearchSpace,
    coefficients: Array,
    matches: list[GroupMatch],
    stopped: Stopped,
) -> list[JudgedModel]:
    clear = CLEAR_SHARE * max(match.agreement for match in matches)
    for match in sorted(matches, key=lambda own: (own.agreement < clear, -len(own.group), -own.agreement)):
        is_new = all(model.group != match.group for model in models)
        if not models or (is_new and not stopped() and _may_beat(match, models)):
            model = build_model(space, coefficients, match, stopped, is_rival=bool(models))
            models = best_of_each_group([*models, *filter(None, [model])])
    return models


def _may_beat(match: GroupMatch, models: list[JudgedModel]) -> bool:
    leader, verdict = models[0], models[0].verdict
    lead = match.agreement - leader.match.agreement
    if leader.space.odds.is_given(match.group):
        return lead > -CLEAR_LEAD or not verdict.convincing
    if not verdict.is_promising or len(models) >= MOST_GROUPS:
        return False
    # A given group that is no more than its Laue class may have been a stand-in.
    is_stand_in = len(leader.group) > 2 and leader.group == leader.group.laue_group()
    is_trusted = verdict.solved if leader.is_in_given_group and not is_stand_in else verdict.convincing
    if len(match.group) < len(leader.group):
        return lead > CLEAR_LEAD or (not is_trusted and lead > -2 * CLEAR_LEAD)
    return lead > (0 if leader.is_in_given_group and is_trusted else -CLEAR_LEAD)


def _in_supergroups(models: list[JudgedModel], stopped: Stopped) -> list[JudgedModel]:
    """A refined model has far better phases than the map it came from, and may show more symmetry."""
    leader, space = models[0], models[0].space
    coefficients = leader.coefficients()
    matches = [
        match
        for match in space.find_matches(coefficients)
        if match.agreement > CLEAR_SHARE
        and match.group != leader.group
        and (len(match.group) > len(leader.group) or space.odds.is_given(match.group))
    ]
    matches = sorted(matches, key=lambda match: -len(match.group))[: MOST_GROUPS // 2]
    return list(
        filter(
            None, (build_model(space, coefficients, match, stopped, leader.structure) for match in matches)
        )
    )
