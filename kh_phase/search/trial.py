"""One trial: starting phases, a method, the space groups that its phases support, and models in those.

A trial depends only on the data, the options and its number, so it comes out the same wherever it is run.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._support.parallel.work import Stopped, Work
from .._support.records import record
from ..crystal.dataset import Dataset
from ..modelling.building.settings import SCARCE_FROM
from ..phasing.density.symmetry_search import GroupMatch
from ..phasing.method import Phases, Task
from ..phasing.placement import check_placeable
from ..phasing.prepared.data import PreparedData
from ..phasing.prepared.space import SearchSpace, make_space
from ..phasing.prepared.symmetry_guess import guess_symmetry
from .group_search import build_in_groups
from .judged_model import JudgedModel
from .options import Options
from .schedule import step_of_trial

LEAST_AGREEMENT, TELLING_AGREEMENT = 0.3, 0.6
"""Of phases with a group. Below the first they are not worth a model. Wrong ones stay below the second."""
COSTLY_FROM = 600
"""Atoms. A model of more takes as long as a long run, so it is built only if the method reports success."""


@record
class Trial:
    space: SearchSpace
    source: str
    """Of the starting phases, as is the log determinant."""
    log_determinant: float | None
    phases: Phases
    matches: list[GroupMatch]
    models: tuple[JudgedModel, ...] = ()
    """Best first; empty if the phases were not worth a model."""

    def with_models(self, stopped: Stopped) -> Trial:
        if self.phases.placements:
            from .placed_model import model_from_placement  # a plain solution does not wait for it

            if model := model_from_placement(
                self.space, self.matches[0], self.phases.placements[0].atoms, stopped
            ):
                return replace(self, models=(model,))
        models = build_in_groups(self.space, self.phases.coefficients, self.matches, stopped)
        return replace(self, models=tuple(models))

    def as_best_attempt(self, stopped: Stopped) -> Trial:
        """With a model at any price. Wrong phases show chance symmetry, which must not oust the user's."""
        odds = self.space.odds
        kept = [own for own in self.matches if own.agreement > TELLING_AGREEMENT or odds.is_given(own.group)]
        return replace(self, matches=kept or self.matches).with_models(stopped)


class Trials(Work[int, Trial]):
    """Runs a trial from its number. The trials take turns among the Laue classes that the data may have."""

    def __init__(self, dataset: Dataset, options: Options):
        self._dataset, self.options = dataset, options

    def __reduce__(self) -> tuple[Any, ...]:
        """Without the spaces, which are larger than the data and quick to make again."""
        return Trials, (self._dataset, self.options)

    @cached_property
    def spaces(self) -> list[SearchSpace]:
        dataset, options = self._dataset, self.options
        return [
            make_space(dataset, guess, options.resolution, options.admits)
            for guess in guess_symmetry(dataset)
        ]

    def prepare_molecule(self) -> None:
        """Where it will be placed from the start: checks it, and makes its shapes before any worker needs
        them."""
        space, molecule = self.spaces[-1], self._dataset.molecule
        if molecule is not None and space.data.effective_resolution > SCARCE_FROM:
            check_placeable(space.data, space.odds.likeliest)
            for component in molecule.components:
                component.make_shapes()

    def shared(self) -> list[SearchSpace]:
        return self.spaces

    def run(self, item: int, stopped: Stopped) -> Trial:
        number, which = divmod(item, len(self.spaces))
        space, rng = self.spaces[which], np.random.default_rng([self.options.seed, number])
        step, group = step_of_trial(space, self.options, number)
        data = space.data.as_twin() if step.as_twin else space.data
        start = step.start(data, group, rng, stopped)
        phases = step.method(
            Task(data, group if step.in_group else None, start.coefficients, step.cycles, rng, stopped)
        )
        matches = [GroupMatch.assumed(group)] if step.in_group else space.find_matches(phases.coefficients)
        trial = Trial(space, start.source, start.log_determinant, phases, matches)
        is_hopeful = phases.is_hopeful or self.options.start is not None
        is_promising = step.always_builds or _show_symmetry(matches, is_hopeful, data)
        return trial.with_models(stopped) if is_promising and not stopped() else trial


def _show_symmetry(matches: list[GroupMatch], is_hopeful: bool, data: PreparedData) -> bool:
    """Well enough to be worth a model. is_hopeful is the method's own opinion."""
    if not is_hopeful and data.composition.atom_count >= COSTLY_FROM:
        return False
    least = LEAST_AGREEMENT if is_hopeful else TELLING_AGREEMENT
    return any(is_hopeful if match.is_assumed else match.agreement > least for match in matches)
