"""The order of work: ellipsoids, hydrogen atoms, extinction and the hand; then elements and disorder; then
solvent, weights and the last cycles."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._support.arrays import Array
from ..._support.text.uncertain_numbers import with_uncertainty
from ...chemistry.expected_distances import find_expected_distances
from ...crystal.merging import laue_keys
from ...crystal.twin_laws import SINGLE_CRYSTAL, Twinning
from ...crystal.twins import mirrored_domains
from ...refinement.fit import Fit
from ...refinement.maps import DifferenceMaps
from ...refinement.model import Model, Restraint
from ...refinement.solvent import Voids, without_extinction
from ..building.settings import settings_for
from ..building.usual_geometry import usual_restraints
from ..checks.hand import Hand, measure_hand, measure_hand_of_fit, refined_hand
from ..checks.hand_choice import inverse_of
from ..identity.answer import find_molecule
from ..identity.geometry import known_restraints
from .displacements import (
    AMPLE_PER_PARAMETER,
    alike_displacements,
    reflections_per_parameter,
    with_ellipsoids,
)
from .hydrogen_placing import HydrogenPlacer, are_ours
from .hydrogens import with_free_hydrogens
from .labelling import labelled
from .masking import masked
from .refiner import Refiner
from .settling import Settler
from .stage import Cycles, reweighted
from .task import RefinementTask

SIGNIFICANT = 3.0
"""Standard uncertainties. Extinction, or the other hand, is kept only if it lies this far from zero."""
_LEAST_OTHER_HAND = 0.1
"""Errors in the data and the model move Flack's x by half as much, which its uncertainty does not show."""
_WEIGHT_ROUNDS, _SETTLED_WEIGHTS = 4, 0.03
"""The weights are fitted again until they change the goodness of fit by less than the second."""
_MASK_ROUNDS = 2
"""A mask is made, and made again once the atoms have followed it."""


class Procedure:
    def __init__(self, task: RefinementTask, cycles: Cycles):
        self.task, self._cycles = task, cycles
        self.first_target = target = task.target(task.model.structure, task.twinning)
        self.first_r1 = Fit(task.model, target).r1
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
        self.masked_atoms, self.mirrorings = 0, tuple[Array, ...]()
        self.advice: list[str] = []
        """What the data ask for, and the model was not given."""

    @property
    def stage(self) -> Fit:
        return self.refiner.stage

    @property
    def was_hurried(self) -> bool:
        """Whether it reached its end only by leaving some work out."""
        return self._cycles.has_skipped and not self._cycles.is_stopped

    @property
    def settled(self) -> frozenset[str]:
        """What was sought to the end, now or by an earlier refinement of the same model."""
        task = self.task
        if task.is_as_given:
            return task.settled
        sought = {"hydrogen": True, "disorder": task.splits_disorder, "mask": task.masks_solvent}
        return frozenset(name for name, is_sought in sought.items() if is_sought and not self.was_hurried)

    def run(self) -> None:
        if self.task.is_as_given:
            steps = [self._mask_solvent, self._converge, self.refiner.look_for_hydrogens, self._look_at_atoms]
        else:
            steps = [
                lambda: self.refiner.place_hydrogens(is_trial=True),
                self._try_extinction,
                self._settle_hand,
                *([] if self.is_scarce else [self.settler.run]),
                self.refiner.place_hydrogens,
                self._free_hydrogens,
                self._mask_solvent,
                self._retry_extinction,
                self._converge,
            ]
        first = (
            lambda: self.refiner.refine(self._first_model(), self.first_target),
            self.refiner.orient_hydrogens,
        )
        for step in (*first, *steps):
            try:
                step()
            except np.linalg.LinAlgError:  # the stages before this step are sound
                self.advice.append(
                    "One step of the refinement failed, so the model may lack what it would add."
                )
            if self._cycles.is_stopped or not self.refiner.stages:
                break

    def twinning_of(self, stage: Fit) -> Twinning | None:
        """The law of the task, with the other hand if the stage has that too."""
        given, fractions = self.task.twinning, stage.target.fractions
        if not self.task.may_have_twin_law or len(fractions) == 1:
            return None
        twinning = given or SINGLE_CRYSTAL
        has_more = len(fractions) > len(twinning.fractions)
        return replace(twinning.with_inverses(0) if has_more else twinning, fractions=fractions)

    def measure_hand(self, stage: Fit) -> Hand:
        """Flack's x: the refined share of the other hand if the stage has one, or else by the quotients."""
        twinning, observations = self.twinning_of(stage), self.task.observations
        if twinning is None or twinning.of_one_hand() is twinning:
            hands = mirrored_domains(observations)
        else:
            hands = np.arange(len(twinning.fractions)).reshape(2, -1)
        if hands is None:
            return measure_hand_of_fit(stage, observations, twinning)
        if not stage.target.refines_fractions:
            return measure_hand(
                stage.structure, observations, self.task.scattering, twinning and twinning.of_one_hand()
            )
        return refined_hand(stage, hands)

    def _first_model(self) -> Model:
        model, structure = self.task.model, self.task.model.structure
        if self.task.is_as_given:
            return model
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
        task = self.task
        may_mask = (
            task.masks_solvent
            and not task.is_as_given
            and task.mask is None
            and not self.is_scarce
            and self._radiation == "xray"
        )
        if task.forces_mask:
            self._force_mask()
        elif may_mask and (trial := masked(start := self.refiner.as_trial(), self.maps, task.is_users)):
            self.masked_atoms = int(
                np.sum(~start.model.structure.is_hydrogen) - np.sum(~trial.model.structure.is_hydrogen)
            )
            self.refiner.refine(trial.model, trial.target)
            self._refresh_mask()
            if self.masked_atoms and self._cycles.may_go_further():
                self._retry_extinction()
                self.settler.review_again()
                self.refiner.place_hydrogens()
                self._refresh_mask()

    def _force_mask(self) -> None:
        """Of every void that holds any electrons.

        One that came with the model stays unless this fits better.
        """
        before = self.stage
        for _ in range(_MASK_ROUNDS):
            self._refresh_mask(spares_atoms=False)
        if self.stage.target.mask is None:
            self.advice.append("No mask is made, since the model leaves no void with electrons in it.")
        if before.target.mask is not None and self.stage.r1 > before.r1:
            self.refiner.stages.append(before)
            self.advice[:] = ["A new mask would fit no better than the given one, which is kept."]

    def _refresh_mask(self, spares_atoms: bool = True) -> None:
        """The atoms have moved since it was made."""
        stage = self.stage
        plain = without_extinction(stage.structure, stage.target)
        mask = Voids(stage.structure, stage, self.maps, spares_atoms).mask(plain)
        self.refiner.refine(
            stage.model, replace(self.refiner.reweighted(), mask=mask if mask.voids else None)
        )

    def _look_at_atoms(self) -> None:
        if not self.is_scarce and self._radiation != "neutron":
            self.settler.look_at_atoms()

    def _free_hydrogens(self) -> None:
        """Neutrons show them as well as any other atom."""
        is_ours = are_ours(self.stage.structure)
        if self._radiation != "neutron" or not is_ours.any() or self.is_scarce:
            return
        model = with_free_hydrogens(labelled(self.stage.model, True, {}), is_ours)
        # While the hydrogen was missing or held, it bent the other atoms' ellipsoids.
        model = model.without_ties(
            own for own in model.ties_of(Restraint) if own.keyword == "ISOR" and not own.is_given
        )
        self.refiner.refine(with_ellipsoids(model, self.ratio, self._radiation), reweighted(self.stage))

    def _try_extinction(self) -> None:
        if self.task.is_users and self.first_target.extinction is not None:
            return  # the user's card stays
        target = reweighted(self.stage)
        stage = self._cycles.rough(self.stage.model, replace(target, extinction=target.extinction or 0.0))
        value, sigma = stage.prediction.extinction, stage.covariance.of_target[-1]
        if value > SIGNIFICANT * sigma and self.task.adds_corrections:
            self.refiner.stages.append(stage)
        elif value > SIGNIFICANT * sigma:
            figure = with_uncertainty(value, sigma, 4)
            self.advice.append(f"The data show extinction, about {figure}. To refine it, add an EXTI card.")
        elif target.extinction is not None:
            self.refiner.refine(self.stage.model, replace(target, extinction=None))

    def _retry_extinction(self) -> None:
        """It stands in for missing parts and solvent, which weaken the strong reflections too."""
        target, covariance = self.stage.target, self.stage.covariance
        is_weak = (
            target.extinction is not None and target.extinction <= SIGNIFICANT * covariance.of_target[-1]
        )
        if self.task.adds_corrections and (target.mask is not None or is_weak):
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
            centre = inverse.sites[0] + model.structure.sites[0]
            self.mirrorings = (centre,)
            model, flack = model.inverted(inverse), 1 - flack
            target = replace(target, mask=target.mask and target.mask.inverted(centre))
        if has_both_hands and self.task.may_have_twin_law and self.task.adds_corrections:
            twinned = self.task.target(model.structure, twinning.with_inverses(flack))
            target = replace(twinned, weights=target.weights, extinction=target.extinction, mask=target.mask)
        elif has_both_hands and self.task.may_have_twin_law:
            self.advice.append(
                "The crystal seems to have both hands. To refine their shares, add TWIN and BASF."
            )
        if model is not self.stage.model or target is not self.stage.target:
            self.refiner.refine(model, target)

    def _converge(self) -> None:
        target = self.refiner.reweighted()
        for _ in range(_WEIGHT_ROUNDS):
            self.refiner.refine(self.stage.model, target, is_final=True)
            target = self.refiner.reweighted()
            residuals = self.stage.against(target).residuals.values
            change = np.sqrt(residuals @ residuals / self.stage.chi_squared) - 1
            if abs(change) < _SETTLED_WEIGHTS or self._cycles.is_stopped:
                break
