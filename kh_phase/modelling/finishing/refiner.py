"""The model in hand during a refinement, and the two things that every step does to it."""

from __future__ import annotations

from collections import deque

import numpy as np

from ..._support.arrays import Array
from ...refinement.fit import Fit
from ...refinement.intensities import IntensityTarget
from ...refinement.model import Model
from ..disorder.parts import without_faded_parts
from .atom_review import (
    with_sound_occupancies,
)
from .displacements import (
    with_sound_ellipsoids,
)
from .hydrogen_choice import HydrogenGroup
from .hydrogen_placing import HydrogenPlacer, are_ours
from .stage import Cycles, reweighted
from .task import RefinementTask


class Refiner:
    """Each sound model becomes the latest stage, so that the work can be cut short anywhere."""

    def __init__(self, task: RefinementTask, cycles: Cycles, placer: HydrogenPlacer):
        self.task, self.cycles, self._placer = task, cycles, placer
        self.stages = deque[Fit](maxlen=1)
        self.hydrogen_groups: dict[str, HydrogenGroup] = {}
        """What was decided for each parent, by its name. Those that were not borne out are not in the
        model."""
        self.former_hydrogens: dict[str, list[str]] = {}
        """By the name of each atom of the user's that was split, those of the hydrogen atoms that it had."""

    @property
    def stage(self) -> Fit:
        return self.stages[-1]

    def refine(self, model: Model, target: IntensityTarget, is_final: bool = False) -> None:
        """Until every ellipsoid and occupancy is sound."""
        stage = (self.cycles.final if is_final else self.cycles.rough)(model, target)
        run = self.cycles.final if is_final else self.cycles.brief
        while (model := self._made_sound(stage.model)) is not stage.model:
            while self.cycles.is_stopped and (sounder := self._made_sound(model)) is not model:
                model = sounder  # no time is left to see whether a restraint would do
            stage = (self.cycles.none if self.cycles.is_stopped else run)(model, stage.target)
        self.stages.append(stage)

    def _made_sound(self, model: Model) -> Model:
        if self.task.is_as_given:
            return model
        model = without_faded_parts(model)
        return with_sound_ellipsoids(model if self.task.is_users else with_sound_occupancies(model))

    def place_hydrogens(self, is_trial: bool = False) -> None:
        model, self.hydrogen_groups = self._placer.place(self.stage, is_trial, self.former_hydrogens)
        if model is not self.stage.model:
            self.refine(model, reweighted(self.stage))

    def look_for_hydrogens(self) -> None:
        """Finds out which atoms lack some, and adds none."""
        self.hydrogen_groups = self._placer.place(self.stage, False, ())[1]

    def orient_hydrogens(self) -> None:
        """Those of the user's groups that came without coordinates."""
        if (model := self._placer.oriented(self.stage)) is not self.stage.model:
            self.refine(model, self.stage.target)

    def reweighted(self) -> IntensityTarget:
        return self.stage.target if self.task.is_as_given else reweighted(self.stage)

    def guessed_hydrogens(self, stage: Fit) -> Array:
        """(n,): marks those of the stage whose number or place the data do not settle."""
        structure = stage.structure
        groups = map(self.hydrogen_groups.get, structure.labels())
        is_doubted = [
            bool(group and group.is_guess(name))
            for group, name in zip(groups, structure.elements, strict=True)
        ]
        return np.asarray(are_ours(structure) & np.array(is_doubted)[stage.model.parents])

    def as_trial(self) -> Fit:
        """The latest stage, with its weights fitted again."""
        return self.stage.against(reweighted(self.stage))
