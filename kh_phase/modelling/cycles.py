"""A refined model, and the running of cycles that makes one."""

from __future__ import annotations

from ..refinement.driver import Goal, OutOfTime, refine
from ..refinement.fit import Fit
from ..refinement.intensities import IntensityTarget
from ..refinement.model import Model
from .watch import Watch

_ROUGH_GAIN = 0.02
"""Between decisions, cycles end once one would lower χ² by less than this share."""
_ROUGH_CYCLES = 6
FINAL_SHIFT = 0.01
"""In the end they go on until no shift exceeds this share of its uncertainty. Journals object from 0.05."""
_FINAL_CYCLES = 40


class Cycles:
    """Runs them, counts them, and tells whoever watches."""

    def __init__(self, watch: Watch):
        self._watch, self.count, self.is_stopped, self.has_skipped = watch, 0, False, False

    def may_go_further(self) -> bool:
        """For work that the model can do without. has_skipped remembers a refusal."""
        self.has_skipped = self.has_skipped or self.is_stopped or not self._watch.can_spare()
        return not self.has_skipped

    @property
    def was_hurried(self) -> bool:
        """Whether the work reached its end only by leaving some out."""
        return self.has_skipped and not self.is_stopped

    def rough(self, model: Model, target: IntensityTarget, most: int = _ROUGH_CYCLES) -> Fit:
        return self._run(model, target, Goal(most, _ROUGH_GAIN * len(target), most_in_matrix=900))

    def brief(self, model: Model, target: IntensityTarget) -> Fit:
        """For a model that has changed in a few atoms only."""
        return self.rough(model, target, most=2)

    def final(self, model: Model, target: IntensityTarget) -> Fit:
        return self._run(model, target, Goal(_FINAL_CYCLES, largest_shift=FINAL_SHIFT))

    def none(self, model: Model, target: IntensityTarget) -> Fit:
        """The model as it is. If time has run out, it has no equations and so no uncertainties."""
        goal = Goal(0, most_in_matrix=900)
        return refine(model, target, goal, check=self._check)

    def _run(self, model: Model, target: IntensityTarget, goal: Goal) -> Fit:
        """Raises OutOfTime if not even one cycle can be finished."""
        self._check()
        fit = refine(model, target, goal, None, self._after_cycle, self._check)
        if not fit.cycle.equations:
            raise OutOfTime
        return fit

    def _after_cycle(self, fit: Fit) -> bool:
        self.count += 1
        self.is_stopped = self._watch.after_cycle(self.count, fit.r1) or self.is_stopped
        return self.is_stopped

    def _check(self) -> None:
        if self._watch.must_stop():
            self.is_stopped = True
            raise OutOfTime


def reweighted(fit: Fit, parameters: int) -> IntensityTarget:
    """The fit's target, with the weights that suit a model with so many parameters."""
    return fit.target.changed(weights=fit.target.fitted_weights(fit.prediction, parameters))
