"""Building models in the space groups that a set of phases supports, and ranking them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..crystal.expansion import unit_phasors
from ..crystal.merging import match_reflections
from ..crystal.symmetry import SpaceGroup
from ..density.recycling import SETTLING
from ..density.symmetry_search import Placement
from ..model.building import Builder
from ..model.maps import Maps
from ..model.refinement import Fit
from ..model.target import Target
from ..model.verdict import Verdict, judge
from .detwinning import detwinned
from .schedule import GENTLE
from .setting import Setting

CLEAR_SHARE = 0.8
"""A group with this share of the best agreement is tried before its subgroups."""
RIVAL_SHARE = 0.6
CLEAR_LEAD, NEAR_TIE = 0.1, 0.08
"""Differences in agreement."""
UNLIKELY_ODDS = -10.0
WELL_TRIED = 1.3
"""A group whose model costs less than this times the best is not built again."""
MOST_GROUPS = 4
PROMISING_MISFIT = 0.55
SUBGROUP_GAIN = 0.85
"""Half the symmetry must lower the misfit by this factor to win, since it can mimic anisotropy."""
GIVEN_ADVANTAGE, LOW_GIVEN_ADVANTAGE = 0.85, 0.92
"""The second is too small to hold off a supergroup that fits as well: that is missed symmetry."""
ABSENCE_WEIGHT = 0.02
UNBLENDING_CYCLES = 12
DETWINNING_ROUNDS = 2


@dataclass(frozen=True, eq=False)
class Model:
    """A model on the axes of its setting."""

    fit: Fit
    target: Target
    verdict: Verdict
    placement: Placement
    cost: float
    """The misfit, with handicaps for low symmetry, unexplained absences, odd bonds and a changed group."""

    @property
    def rank(self) -> tuple[bool, float]:
        return not self.verdict.solved, self.cost


def find_placements(setting: Setting, coefficients: Array, subgroups: bool = False) -> list[Placement]:
    return setting.symmetry_search.find(coefficients, setting.given or setting.hypotheses[0], subgroups)


def compare_groups(
    setting: Setting, coefficients: Array, placements: list[Placement], stopped: Callable[[], bool]
) -> list[Model]:
    """Models in the groups worth refining, best first."""
    models = _add_models([], setting, coefficients, placements, stopped)
    if not models or models[0].verdict.misfit > PROMISING_MISFIT or stopped():
        return models
    if not models[0].verdict.convincing:
        placements = find_placements(setting, coefficients, subgroups=True)
        models = _add_models(models, setting, coefficients, placements, stopped)
    leader = models[0]
    is_highest = len(leader.placement.group) == max(map(len, setting.groups))
    is_plain = leader.placement.group is setting.given and len(placements) == 1
    if leader.verdict.convincing and (is_highest or is_plain):
        return models
    return _add_missed_symmetry(models, setting, stopped)


def _add_missed_symmetry(models: list[Model], setting: Setting, stopped: Callable[[], bool]) -> list[Model]:
    """A refined model has far better phases than the map it came from, and may show more symmetry."""
    leader = models[0]
    coefficients = _model_coefficients(setting, leader)
    others = [
        placement
        for placement in find_placements(setting, coefficients)
        if placement.agreement > CLEAR_SHARE
        and (len(placement.group) > len(leader.placement.group) or placement.group is setting.given)
        and not any(
            m.placement.group is placement.group and m.cost < WELL_TRIED * leader.cost for m in models
        )
    ]
    for placement in sorted(others, key=lambda placement: -len(placement.group))[:2]:
        models = _with(models, _build(setting, coefficients, placement, stopped))
    return models


def _add_models(
    models: list[Model],
    setting: Setting,
    coefficients: Array,
    placements: list[Placement],
    stopped: Callable[[], bool],
) -> list[Model]:
    best = max(placement.agreement for placement in placements)

    def priority(placement: Placement) -> tuple[bool, bool, int, float]:
        odds = setting.groups[placement.group]
        unclear = placement.agreement < CLEAR_SHARE * best
        return unclear, odds < UNLIKELY_ODDS, -len(placement.group), -placement.agreement - odds / 100

    for placement in sorted(placements, key=priority):
        is_done = any(model.placement.group is placement.group for model in models)
        if is_done or placement.agreement < min(RIVAL_SHARE * best, best):
            continue
        if not models or (not stopped() and _may_beat(placement, models, setting)):
            models = _with(models, _build(setting, coefficients, placement, stopped, is_rival=bool(models)))
    return models


def _with(models: list[Model], new: Model | None) -> list[Model]:
    """The best model of each group, best first."""
    ranked = sorted(models + ([new] if new else []), key=lambda model: model.rank, reverse=True)
    return sorted({model.placement.group: model for model in ranked}.values(), key=lambda model: model.rank)


def _may_beat(placement: Placement, models: list[Model], setting: Setting) -> bool:
    group, verdict = models[0].placement.group, models[0].verdict
    lead = placement.agreement - models[0].placement.agreement
    if placement.group is setting.given:
        return lead > -CLEAR_LEAD or not verdict.convincing
    if verdict.misfit > PROMISING_MISFIT:
        return lead > CLEAR_LEAD and len(models) < 2
    if len(models) >= MOST_GROUPS:
        return False
    if len(placement.group) >= len(group):
        return lead > (0 if group is setting.given and verdict.convincing else -NEAR_TIE)
    # A given group that is no more than its Laue class may have been a stand-in.
    is_stand_in = len(group) > 2 and group.is_centrosymmetric and not group.translations.any()
    is_trusted = verdict.solved if group is setting.given and not is_stand_in else verdict.convincing
    return lead > CLEAR_LEAD or not is_trusted


def _model_coefficients(setting: Setting, model: Model) -> Array:
    equivalents = setting.equivalents(model.target.group)
    rows = match_reflections(equivalents.unique, model.target.merged.hkl, setting.rotations)
    phases = np.append(model.fit.calculated / (np.abs(model.fit.calculated) + 1e-30), 0)[rows]
    return np.asarray(equivalents.expand(phases.astype(np.complex64)) * setting.recycler.amplitudes)


def _build(
    setting: Setting,
    coefficients: Array,
    placement: Placement,
    stopped: Callable[[], bool],
    is_rival: bool = False,
) -> Model | None:
    group, shift = setting.on_conventional_origin(placement.group)
    recycler, symmetrise = setting.recycler, setting.symmetriser(group)
    coefficients = symmetrise(coefficients * unit_phasors(-setting.grid.hkl @ (placement.origin + shift)))
    if is_rival and not group.is_centrosymmetric:
        # Phases that suit a supergroup show both hands at once, a saddle that refinement would not leave.
        nudge = unit_phasors(np.random.default_rng(0).normal(0, 0.05, len(coefficients)))
        coefficients = recycler.run(
            recycler.with_amplitudes(coefficients * nudge), GENTLE, UNBLENDING_CYCLES, symmetrise
        )
    coefficients = recycler.run(recycler.with_amplitudes(coefficients), SETTLING, 2, symmetrise)
    builder = _builder(setting, setting.target(group), stopped)
    first = builder.start(setting.map_grid.density(recycler.with_amplitudes(coefficients)), setting.overall_u)
    if first is None:
        return None
    fit = builder.complete(first)
    if setting.dataset.observations.component is not None and fit.r1 < 0.3:
        for _ in range(DETWINNING_ROUNDS):
            builder = _builder(setting, detwinned(setting, fit.structure), stopped)
            fit = builder.complete(fit.structure)
    fit = builder.finish(fit)
    verdict = judge(fit, builder.target, setting.composition, len(setting.merged) - len(builder.target))
    return Model(fit, builder.target, verdict, placement, _cost(setting, placement.group, verdict))


def _builder(setting: Setting, target: Target, stopped: Callable[[], bool]) -> Builder:
    maps = Maps(target, setting.map_grid, setting.equivalents(target.group))
    return Builder(target, maps, setting.composition, stopped)


def _cost(setting: Setting, group: SpaceGroup, verdict: Verdict) -> float:
    order = len(group) * len(setting.guess.group.centring)
    handicap = SUBGROUP_GAIN ** np.log2(order)
    if group is setting.given:
        may_be_too_low = setting.guess.is_doubted or not group.is_centrosymmetric
        handicap *= LOW_GIVEN_ADVANTAGE if may_be_too_low else GIVEN_ADVANTAGE
    handicap *= np.exp(ABSENCE_WEIGHT * min(-setting.groups[group], 20)) * (1 + verdict.implausible)
    return float((verdict.misfit + 0.02) * handicap)
