"""From phases to a judged model in one space group."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..crystal.expansion import unit_phasors
from ..crystal.symmetry import SpaceGroup
from ..density.recycling import GENTLE, SETTLING
from ..density.symmetry_search import Placement
from ..model.building import Builder
from ..model.maps import Maps
from ..model.refinement import Fit
from ..model.target import Target
from ..model.verdict import Verdict, judge
from ..prepared.data import PreparedData
from .detwinning import detwinned
from .space import SearchSpace

# Tuned on the routine benchmark.
SUBGROUP_GAIN = 0.85
"""Half the symmetry must lower the misfit by this factor to win, since it can mimic anisotropy."""
GIVEN_ADVANTAGE, LOW_GIVEN_ADVANTAGE = 0.85, 0.92
"""The second is too small to hold off a supergroup that fits as well: that is missed symmetry."""
ABSENCE_WEIGHT, WORST_ABSENCE_ODDS = 0.02, -20
"""Each unit of log odds costs 2 %, up to half again: multiple diffraction can fake any absence."""
MISFIT_FLOOR = 0.02
"""Added to each misfit, so that between two nearly perfect models the handicaps decide."""
UNBLENDING_CYCLES, UNBLENDING_NUDGE = 12, 0.05
"""The nudge is the rms change of phase, in turns."""
DETWINNING_ROUNDS, DETWINNING_R1 = 2, 0.3
"""A model above this R1 would share a twin's measurements no better than equal parts do."""


@dataclass(frozen=True, eq=False)
class Model:
    """A Fit on the reduced axes, with its verdict and what it costs among its rivals."""

    fit: Fit
    target: Target
    verdict: Verdict
    placement: Placement
    cost: float
    """The misfit, with handicaps for low symmetry, unexplained absences, odd bonds and a changed group."""

    @property
    def rank(self) -> tuple[bool, float]:
        return not self.verdict.solved, self.cost

    def coefficients(self, data: PreparedData) -> Array:
        """The measured amplitudes with this model's phases, for each reflection of the grid."""
        phases = self.fit.calculated / (np.abs(self.fit.calculated) + 1e-30)
        spread = data.symmetry.spread(self.target.group, self.target.merged.hkl, phases)
        return np.asarray(spread * data.recycler.amplitudes)


def build_model(
    space: SearchSpace,
    coefficients: Array,
    placement: Placement,
    stopped: Callable[[], bool],
    is_rival: bool = False,
) -> Model | None:
    """None if the map has no peaks."""
    data = space.data
    group, shift = space.on_conventional_origin(placement.group)
    moved = coefficients * unit_phasors(-data.grid.hkl @ (placement.origin + shift))
    density = _density_in_group(data, group, moved, unblend=is_rival and not group.is_centrosymmetric)
    present = data.merged.select(~group.is_absent(data.merged.hkl))
    builder = _builder(data, Target(data.cell, group, present, data.dataset.scattering), stopped)
    first = builder.start(density, data.overall_u)
    if first is None:
        return None
    fit = builder.complete(first)
    if data.dataset.observations.component is not None and fit.r1 < DETWINNING_R1:
        for _ in range(DETWINNING_ROUNDS):
            builder = _builder(data, detwinned(data, fit.structure), stopped)
            fit = builder.complete(fit.structure)
    fit = builder.finish(fit)
    verdict = judge(fit, builder.target, data.composition, len(data.merged) - len(builder.target))
    return Model(fit, builder.target, verdict, placement, _cost(space, placement.group, verdict))


def _density_in_group(data: PreparedData, group: SpaceGroup, coefficients: Array, unblend: bool) -> Array:
    recycler, symmetrise = data.recycler, data.symmetry.symmetriser(group)
    coefficients = symmetrise(coefficients)
    if unblend:
        # Phases that suit a supergroup show both hands at once, a saddle that refinement would not leave.
        nudge = unit_phasors(np.random.default_rng(0).normal(0, UNBLENDING_NUDGE, len(coefficients)))
        coefficients = recycler.run(
            recycler.with_amplitudes(coefficients * nudge), GENTLE, UNBLENDING_CYCLES, symmetrise
        )
    coefficients = recycler.run(recycler.with_amplitudes(coefficients), SETTLING, 2, symmetrise)
    return data.map_grid.density(recycler.with_amplitudes(coefficients))


def _builder(data: PreparedData, target: Target, stopped: Callable[[], bool]) -> Builder:
    maps = Maps(target, data.map_grid, data.symmetry.equivalents(target.group))
    return Builder(target, maps, data.composition, stopped)


def _cost(space: SearchSpace, group: SpaceGroup, verdict: Verdict) -> float:
    guess = space.data.guess
    handicap = SUBGROUP_GAIN ** np.log2(len(group) * len(guess.group.centring))
    if space.odds.is_given(group):
        may_be_too_low = guess.is_doubted or not group.is_centrosymmetric
        handicap *= LOW_GIVEN_ADVANTAGE if may_be_too_low else GIVEN_ADVANTAGE
    absence_odds = max(space.odds.of_absences(group), WORST_ABSENCE_ODDS)
    handicap *= np.exp(-ABSENCE_WEIGHT * absence_odds) * (1 + verdict.implausible)
    return float((verdict.misfit + MISFIT_FLOOR) * handicap)
