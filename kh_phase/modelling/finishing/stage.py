"""A refined model, and the running of cycles that makes one."""

from __future__ import annotations

from dataclasses import replace

from ..._support.records import record
from ...crystal.structure import Structure
from ...refinement.convergence import Evaluation, Goal, Minimum, OutOfTime, converge
from ...refinement.intensities import IntensityTarget
from ...refinement.model import Model
from ...refinement.ties.reparametrisation import Reparametrisation
from .watch import Watch

_ROUGH_GAIN, _ROUGH_CYCLES = 0.02, 6
"""Between decisions, cycles end once one would lower χ² by less than this share."""
FINAL_SHIFT = 0.01
"""In the end they go on until no shift exceeds this share of its uncertainty. Journals object from 0.05."""
_FINAL_CYCLES = 40


@record
class Stage:
    model: Model
    minimum: Minimum

    @property
    def structure(self) -> Structure:
        return self.model.structure

    @property
    def fit(self) -> Evaluation:
        return self.minimum.fit

    @property
    def target(self) -> IntensityTarget:
        return self.minimum.fit.target

    def reweighted(self) -> IntensityTarget:
        return replace(
            self.target, weights=self.target.fitted_weights(self.fit.prediction, self.minimum.parameter_count)
        )


class Cycles:
    """Runs them, counts them, and tells whoever watches."""

    def __init__(self, watch: Watch):
        self._watch, self.count, self.is_stopped, self.has_skipped = watch, 0, False, False

    def may_go_further(self) -> bool:
        """For work that the model can do without. has_skipped remembers a refusal."""
        self.has_skipped = self.has_skipped or self.is_stopped or not self._watch.can_spare()
        return not self.has_skipped

    def rough(self, model: Model, target: IntensityTarget, most: int = _ROUGH_CYCLES) -> Stage:
        return self._run(model, target, Goal(most, _ROUGH_GAIN * len(target), is_rough=True))

    def brief(self, model: Model, target: IntensityTarget) -> Stage:
        """For a model that has changed in a few atoms only."""
        return self.rough(model, target, most=2)

    def final(self, model: Model, target: IntensityTarget) -> Stage:
        return self._run(model, target, Goal(_FINAL_CYCLES, largest_shift=FINAL_SHIFT))

    def none(self, model: Model, target: IntensityTarget) -> Stage:
        """The model as it is. If time has run out, it has no equations and so no uncertainties."""
        goal = Goal(0, is_rough=True)
        return Stage(
            model, converge(model.structure, Reparametrisation(model), target, goal, check=self._check)
        )

    def _run(self, model: Model, target: IntensityTarget, goal: Goal) -> Stage:
        """Raises OutOfTime if not even one cycle can be finished."""
        self._check()
        constraints = Reparametrisation(model)
        start = constraints.settled(model.structure, model.structure)
        minimum = converge(start, constraints, target, goal, self._after_cycle, self._check)
        if not minimum.equations:
            raise OutOfTime
        return Stage(replace(model, structure=minimum.fit.structure), minimum)

    def _after_cycle(self, fit: Evaluation) -> bool:
        self.count += 1
        self.is_stopped = self._watch.after_cycle(self.count, fit.r1) or self.is_stopped
        return self.is_stopped

    def _check(self) -> None:
        if self._watch.must_stop():
            self.is_stopped = True
            raise OutOfTime
