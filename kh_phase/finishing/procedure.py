"""The order of work: ellipsoids, hydrogen atoms, extinction and the hand; then elements and disorder; then
solvent, weights and the last cycles."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..building.settings import settings_for
from ..chemistry.expected_distances import find_expected_distances
from ..constrained.model import ConstrainedModel, Restraint
from ..constrained.usual_geometry import usual_restraints
from ..crystal.merging import laue_keys
from ..crystal.twin_laws import SINGLE_CRYSTAL, Twinning
from ..identity.answer import find_molecule
from ..identity.geometry import known_restraints
from ..judging.hand import Hand, measure_hand
from ..judging.hand_choice import inverse_of
from ..refinement.convergence import Evaluation
from .displacements import (
    AMPLE_PER_PARAMETER,
    alike_displacements,
    reflections_per_parameter,
    with_ellipsoids,
)
from .hydrogen_placing import HydrogenPlacer
from .maps import DifferenceMaps
from .masking import masked
from .refiner import Refiner
from .settling import Settler
from .solvent import Voids, without_extinction
from .stage import Cycles, Stage
from .task import RefinementTask

SIGNIFICANT = 3.0
"""Standard uncertainties. Extinction, or the other hand, is kept only if it lies this far from zero."""
_LEAST_OTHER_HAND = 0.1
"""Errors in the data and the model move Flack's x by half as much, which its uncertainty does not show."""
_WEIGHT_ROUNDS, _SETTLED_WEIGHTS = 4, 0.03
"""The weights are fitted again until they change the goodness of fit by less than the second."""


class Procedure:
    def __init__(self, task: RefinementTask, cycles: Cycles):
        self.task, self._cycles = task, cycles
        self.first_target = target = task.target(task.model.structure, task.twinning)
        self.first_r1 = Evaluation.of(task.model.structure, target).r1
        self.maps, self._radiation = DifferenceMaps(target), target.scattering.radiation
        unique = np.unique(laue_keys(target.merged.hkl, target.group.proper_rotations), return_index=True)[1]
        self.ratio = reflections_per_parameter(task.model.structure, len(unique), self._radiation)
        """Unique reflections for each parameter of an anisotropic model."""
        single = replace(target, merged=target.merged.select(unique), overlaps=None)
        self.is_scarce = settings_for(single).is_restrained
        self.start_again()

    def start_again(self) -> None:
        self.refiner = Refiner(
            self.task, self._cycles, HydrogenPlacer(self.task.dataset, self.maps, self.is_scarce)
        )
        self.settler = Settler(self.refiner, self.maps, self.ratio)
        self.is_inverted, self.masked_atoms = False, 0

    @property
    def stage(self) -> Stage:
        return self.refiner.stage

    @property
    def was_hurried(self) -> bool:
        """Whether it reached its end only by leaving some work out."""
        return self._cycles.has_skipped and not self._cycles.is_stopped

    def run(self) -> None:
        self.refiner.refine(self._first_model(), self.first_target)
        for step in (
            lambda: self.refiner.place_hydrogens(is_trial=True),
            self._try_extinction,
            self._settle_hand,
            *([] if self.is_scarce else [self.settler.run]),
            self.refiner.place_hydrogens,
            self._mask_solvent,
            self._retry_extinction,
            self._converge,
        ):
            if not self._cycles.is_stopped:
                step()

    def twinning_of(self, stage: Stage) -> Twinning | None:
        """The law of the task, with the other hand if the stage has that too."""
        given, fractions = self.task.twinning, stage.target.fractions
        if not self.task.may_have_twin_law or len(fractions) == 1:
            return None
        twinning = given or SINGLE_CRYSTAL
        has_more = len(fractions) > len(twinning.fractions)
        return replace(twinning.with_inverses(0) if has_more else twinning, fractions=fractions)

    def measure_hand(self, stage: Stage) -> Hand:
        """As if the crystal had one hand."""
        twinning = self.twinning_of(stage)
        twinning = twinning and twinning.of_one_hand()
        return measure_hand(stage.structure, self.task.observations, self.task.dataset.scattering, twinning)

    def _first_model(self) -> ConstrainedModel:
        model, structure = self.task.model, self.task.model.structure
        keywords = {restraint.keyword for restraint in model.ties_of(Restraint)}
        if self.is_scarce and not keywords & {"DFIX", "SADI"}:
            if (matching := find_molecule(structure, self.task.dataset.molecule)) is not None:
                model = model.with_ties(known_restraints(structure, matching))
            else:
                model = model.with_ties(usual_restraints(structure, find_expected_distances(structure)))
        model = with_ellipsoids(model, 0 if self.is_scarce else self.ratio, self._radiation)
        light = np.flatnonzero(model.structure.is_anisotropic & ~structure.is_hydrogen)
        if self.ratio < AMPLE_PER_PARAMETER and len(light) and not keywords & {"DELU", "RIGU"}:
            model = model.with_ties(alike_displacements(light))
        return model

    def _mask_solvent(self) -> None:
        if not self.task.masks_solvent or self.is_scarce or self._radiation != "xray":
            return
        start = self.refiner.as_trial()
        if (trial := masked(start, self.maps, self.task.is_users)) is not None:
            self.masked_atoms = int(
                np.sum(~start.model.structure.is_hydrogen) - np.sum(~trial.model.structure.is_hydrogen)
            )
            self.refiner.refine(trial.model, trial.fit.target)
            self._refresh_mask()
            if self.masked_atoms and self._cycles.may_go_further():
                self._retry_extinction()
                self.settler.review_again()
                self.refiner.place_hydrogens()
                self._refresh_mask()

    def _refresh_mask(self) -> None:
        """The atoms have moved since it was made."""
        stage = self.stage
        plain = without_extinction(stage.structure, stage.target)
        mask = Voids(stage.structure, stage.fit, self.maps).mask(plain)
        self.refiner.refine(stage.model, replace(stage.reweighted(), mask=mask if mask.voids else None))

    def _try_extinction(self) -> None:
        target = self.stage.reweighted()
        stage = self._cycles.rough(self.stage.model, replace(target, extinction=target.extinction or 0.0))
        if stage.fit.prediction.extinction > SIGNIFICANT * stage.minimum.covariance.of_target[-1]:
            self.refiner.stages.append(stage)
        elif target.extinction is not None:
            self.refiner.refine(self.stage.model, replace(target, extinction=None))

    def _retry_extinction(self) -> None:
        """It stands in for missing parts and solvent, which weaken the strong reflections too."""
        target, covariance = self.stage.target, self.stage.minimum.covariance
        if target.mask is not None or (
            target.extinction is not None and target.extinction <= SIGNIFICANT * covariance.of_target[-1]
        ):
            self._try_extinction()

    def _settle_hand(self) -> None:
        """Inverts the model if the Friedel pairs demand it, and refines any share of the other hand."""
        model, target, twinning = (
            self.stage.model,
            self.stage.target,
            self.twinning_of(self.stage) or SINGLE_CRYSTAL,
        )
        if model.structure.group.is_centrosymmetric or twinning.of_one_hand() is not twinning:
            return
        hand, inverse = self.measure_hand(self.stage), inverse_of(model.structure)
        flack, sigma = hand.flack or 0.0, hand.flack_sigma or np.inf
        has_both_hands = min(flack, 1 - flack) > max(SIGNIFICANT * sigma, _LEAST_OTHER_HAND)
        is_other_hand = hand.of_inverse().determined or (has_both_hands and flack > 0.5)
        if is_other_hand and inverse.group == model.structure.group:
            model, flack, self.is_inverted = model.inverted(inverse), 1 - flack, True
        if has_both_hands and self.task.may_have_twin_law:
            twinned = self.task.target(model.structure, twinning.with_inverses(flack))
            target = replace(twinned, weights=target.weights, extinction=target.extinction)
        if model is not self.stage.model or target is not self.stage.target:
            self.refiner.refine(model, target)

    def _converge(self) -> None:
        target = self.stage.reweighted()
        for _ in range(_WEIGHT_ROUNDS):
            self.refiner.refine(self.stage.model, target, is_final=True)
            target = self.stage.reweighted()
            residuals = target.residuals(self.stage.fit.calculated).values
            change = np.sqrt(residuals @ residuals / self.stage.fit.chi_squared) - 1
            if abs(change) < _SETTLED_WEIGHTS or self._cycles.is_stopped:
                break
