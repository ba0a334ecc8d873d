"""The tally of a search: its best models so far, and whether they settle the matter."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._support.parallel.work import Stopped
from .._support.records import frozen_value
from ..crystal.merging import match_reflections
from ..modelling.checks.verdict import FEW_ATOMS, Verdict
from .judged_model import JudgedModel
from .placed_repeats import PlacedRepeats
from .ranking import best_of_each_group, cost_of
from .trial import Trial

SAME_COST, SAME_ERRORS = 1.06, 0.5
"""A model is found again if the cost is within this factor, and its errors correlate this well. Two
unrelated models share the errors of the data alone."""
MOST_EXTRA_TRIALS = 8
"""A model that so many further trials do not improve on is the best that the search will find."""
TIMES_WITHOUT_CENTRE, LARGE_MODEL = 4, 300
"""Without an inversion centre, trials often end in a blend of both hands that fits fairly. So a fair model
must be found this often, unless it has as many atoms as the second number."""
FAR_AHEAD = 0.7
"""A model found only once is borne out if its misfit is below this share of nearly every other trial's."""
REPETITIONS = 12
"""A model that cannot be claimed ends the search once it has come this often, and in half of all trials."""


@frozen_value
class TrialRecord:
    start: str
    log_determinant: float | None
    """Per row of the start's matrix; None for a random start."""
    r1: float | None
    """None if the phases were not worth a model."""
    solved: bool
    method: str = "density recycling"


class Tally:
    def __init__(self) -> None:
        self.records: list[TrialRecord] = []
        self.models: list[JudgedModel] = []
        """The best that any trial gave in each group, best first."""
        self._trial_numbers: dict[JudgedModel, int] = {}
        self._likeliest: tuple[int, Trial] | None = None
        """The trial whose phases have the most merit."""
        self._placed = PlacedRepeats()
        self._misfits: list[float] = []
        self._close_behind: list[JudgedModel] = []
        """The best model of each trial, while it fits about as well as the leader."""

    @property
    def leader(self) -> JudgedModel | None:
        return self.models[0] if self.models else None

    def __len__(self) -> int:
        return len(self.records)

    def standing(self) -> tuple[float | None, bool]:
        leader = self.leader
        return (None, False) if leader is None else (leader.draft.fit.r1, leader.verdict.solved)

    def add(self, trial: Trial) -> None:
        if self._likeliest is None or trial.phases.merit > self._likeliest[1].phases.merit:
            self._likeliest = len(self.records), trial
        self.records.append(_record(trial))
        self._placed.add(trial.phases.placements, trial.space)
        self._add_models(len(self.records) - 1, trial)

    def ensure_model(self, stopped: Stopped) -> None:
        """There must be a best attempt to write, even if no phases were worth a model."""
        if not self.models and self._likeliest is not None:
            number, trial = self._likeliest[0], self._likeliest[1].as_best_attempt(stopped)
            self.records[number] = _record(trial)
            self._add_models(number, trial)

    def record_of(self, model: JudgedModel) -> TrialRecord:
        """For a model that was built from another at the end, that of the leader."""
        return self.records[self._trial_numbers.get(model, self._trial_numbers[self.models[0]])]

    def with_repeats(self, verdict: Verdict) -> Verdict:
        """The verdict, once it knows whether the leader was found again, or other trials fell far short."""
        if self.models[0].verdict.is_placed:
            return replace(verdict, is_borne_out=self._placed.bear_out(self.models[0]))
        close = sum(self.models[0].verdict.misfit > FAR_AHEAD * misfit for misfit in self._misfits) - 1
        is_far_ahead = close <= 1 and len(self.records) > MOST_EXTRA_TRIALS
        return replace(verdict, is_borne_out=is_far_ahead or self._times_found() > 1)

    def reason_to_end(self) -> str | None:
        """A convincing model ends the search. A fair one must be found again, or not be improved on."""
        leader = self.leader
        if leader is None or not leader.verdict.is_promising:
            return None
        # A perfect twin mimics a higher Laue class than the given one, in which its atoms are split.
        is_class_changed = (
            leader.space.odds.given is None and leader.space.data.dataset.space_group is not None
        )
        if leader.verdict.convincing and not (is_class_changed and leader.verdict.partial > FEW_ATOMS):
            return "solution"
        found, trials = self._times_found(), len(self.records)
        if not leader.verdict.solved:
            return "repetition" if found >= max(REPETITIONS, trials / 2) else None
        if leader.verdict.is_placed:
            return "solution" if self._placed.bear_out(leader) else None
        may_be_blend = not leader.group.is_centrosymmetric and len(leader.structure) < LARGE_MODEL
        needed = TIMES_WITHOUT_CENTRE if may_be_blend else 2
        first_solved = next(number for number, record in enumerate(self.records, 1) if record.solved)
        is_enough = found >= needed or trials - first_solved >= MOST_EXTRA_TRIALS
        return "solution" if is_enough and self.with_repeats(leader.verdict).solved else None

    def _add_models(self, number: int, trial: Trial) -> None:
        if not trial.models:
            return
        self.models = best_of_each_group([*self.models, *trial.models])
        self._trial_numbers = {model: self._trial_numbers.get(model, number) for model in self.models}
        self._misfits.append(trial.models[0].verdict.misfit)
        alike = [
            model for model in (*self._close_behind, trial.models[0]) if _fits_like(model, self.models[0])
        ]
        self._close_behind = alike[-4 * REPETITIONS :]

    def _times_found(self) -> int:
        return sum(
            model is self.leader or _share_errors(model, self.models[0]) for model in self._close_behind
        )


def _fits_like(model: JudgedModel, leader: JudgedModel) -> bool:
    """Within one group the misfit decides, since a single atom can change the handicap for odd bonds."""
    if model.group == leader.group:
        return model.verdict.misfit < SAME_COST * leader.verdict.misfit
    return cost_of(model) < SAME_COST * cost_of(leader)


def _share_errors(one: JudgedModel, other: JudgedModel) -> bool:
    """The same atoms miss the same reflections, whatever their origin, hand or space group."""
    if one.space is not other.space:
        return False
    own, others = one.draft.errors, other.draft.errors
    if len(own) != len(others) or one.group != other.group:
        hkl, table = (model.draft.fit.target.merged.hkl for model in (one, other))
        others = match_reflections(hkl, table, one.group.proper_rotations).take(others)
    return bool(own @ others > SAME_ERRORS * np.linalg.norm(own) * np.linalg.norm(other.draft.errors))


def _record(trial: Trial) -> TrialRecord:
    model = trial.models[0] if trial.models else None
    r1, solved = (model.draft.fit.r1, model.verdict.solved) if model else (None, False)
    return TrialRecord(trial.source, trial.log_determinant, r1, solved, trial.phases.method)
