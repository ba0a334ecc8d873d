"""One trial: a start, recycling without symmetry, the space group from the phases, and a model in it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..density.recycling import SETTLING
from ..density.symmetry_search import Placement
from .group_choice import Model, compare_groups, find_placements
from .options import Options
from .schedule import Plan, plan_trial
from .setting import Setting
from .starts import Start, ascent_start, conic_start, random_start

SETTLING_CYCLES = 4
LARGE_CELL = 1500
"""Atoms in the primitive cell."""
LEAST_AGREEMENT = 0.3
"""Phases with less symmetry than this are not worth a model."""


@dataclass(frozen=True, eq=False)
class Trial:
    setting: Setting
    start: str
    log_determinant: float | None
    models: tuple[Model, ...]
    """Best first; empty if the phases were not worth a model."""


def run_trial(
    setting: Setting,
    number: int,
    options: Options,
    stopped: Callable[[], bool],
    has_model: Callable[[], bool],
) -> Trial:
    rng, plan = np.random.default_rng([options.seed, number]), plan_trial(setting, number)
    start = _make_start(setting, plan, options, rng, stopped)
    recycler = setting.recycler
    hypothesis = setting.hypotheses[plan.hypothesis]
    symmetrise = setting.symmetriser(hypothesis) if plan.keeps_symmetry else None
    calculated = recycler.run(start.coefficients, plan.recipe, plan.cycles, symmetrise, stopped)
    calculated = recycler.run(recycler.with_amplitudes(calculated), SETTLING, SETTLING_CYCLES, symmetrise)
    if plan.keeps_symmetry:
        placements = [Placement.assumed(hypothesis)]
    else:
        placements = find_placements(setting, calculated)
    agreement = max(placement.agreement for placement in placements)
    # There must be a best attempt to write. A large model of wrong phases is slow, so it waits for the end.
    is_needed = number == 0 and setting.composition.atom_count < LARGE_CELL
    worthwhile = is_needed or (not has_model() if stopped() else agreement > LEAST_AGREEMENT)
    models = compare_groups(setting, calculated, placements, stopped) if worthwhile else []
    return Trial(setting, start.kind, start.log_determinant, tuple(models))


def _make_start(
    setting: Setting, plan: Plan, options: Options, rng: np.random.Generator, stopped: Callable[[], bool]
) -> Start:
    group = setting.hypotheses[plan.hypothesis]
    if options.engine == "random" or plan.matrices is None:
        return random_start(setting, rng)
    if options.engine == "conic" and group.is_centrosymmetric:
        return conic_start(setting, group, options.conic, rng, stopped)
    return ascent_start(setting, group, plan.matrices, rng)
