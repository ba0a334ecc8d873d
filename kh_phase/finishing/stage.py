"""A refined model, and the running of cycles that makes one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from ..constrained.model import ConstrainedModel
from ..constrained.reparametrisation import Reparametrisation
from ..crystal.structure import Structure
from ..records import record
from ..refinement.convergence import Evaluation, Minimum, converge
from ..refinement.intensities import IntensityTarget

_ROUGH_GAIN, _ROUGH_CYCLES = 0.02, 6
"""Between decisions, cycles end once one would lower χ² by less than this share."""
_FINAL_SHIFT, _FINAL_CYCLES = 0.2, 25
"""In the end they go on until no shift can exceed this share of its uncertainty."""


@record
class Stage:
    model: ConstrainedModel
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

    def __init__(self, watch: Callable[[int, float], bool], can_spare: Callable[[], bool] = lambda: True):
        """watch gets the number of cycles and R1, and ends the refinement by returning True. can_spare says
        whether there is more time than the last steps need."""
        self._watch, self._can_spare, self.count, self.is_stopped = watch, can_spare, 0, False
        self.has_skipped = False

    def may_go_further(self) -> bool:
        """For work that the model can do without. has_skipped remembers a refusal."""
        self.has_skipped = self.has_skipped or self.is_stopped or not self._can_spare()
        return not self.has_skipped

    def rough(self, model: ConstrainedModel, target: IntensityTarget, most: int = _ROUGH_CYCLES) -> Stage:
        return self._run(model, target, _ROUGH_GAIN * len(target), most, is_rough=True)

    def brief(self, model: ConstrainedModel, target: IntensityTarget) -> Stage:
        """For a model that has changed in a few atoms only."""
        return self.rough(model, target, most=2)

    def final(self, model: ConstrainedModel, target: IntensityTarget) -> Stage:
        return self._run(model, target, _FINAL_SHIFT**2, _FINAL_CYCLES, is_rough=False)

    def none(self, model: ConstrainedModel, target: IntensityTarget) -> Stage:
        """The model as it is."""
        return Stage(model, converge(model.structure, Reparametrisation(model), target, 0, 0, is_rough=True))

    def _run(
        self, model: ConstrainedModel, target: IntensityTarget, tolerance: float, most: int, is_rough: bool
    ) -> Stage:
        constraints = Reparametrisation(model)
        start = constraints.settled(model.structure, model.structure)
        minimum = converge(start, constraints, target, tolerance, most, self._after_cycle, is_rough)
        return Stage(replace(model, structure=minimum.fit.structure), minimum)

    def _after_cycle(self, fit: Evaluation) -> bool:
        self.count += 1
        self.is_stopped = self._watch(self.count, fit.r1) or self.is_stopped
        return self.is_stopped
