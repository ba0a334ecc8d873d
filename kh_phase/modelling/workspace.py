"""The model in hand during a refinement, with all that the proposers may ask about it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar, cast

import numpy as np

from .._support.arrays import Array
from ..crystal.dataset import Dataset
from ..crystal.merging import laue_keys
from ..crystal.twin_laws import SINGLE_CRYSTAL, Twinning
from ..refinement.fit import Fit
from ..refinement.intensities import IntensityTarget
from ..refinement.maps import DifferenceMaps
from ..refinement.model import FreeOccupancy, Model
from ..refinement.solvent import Voids
from .building.settings import settings_for
from .cycles import Cycles, reweighted
from .disorder.ties import Counterparts, with_part_restraints
from .displacements import reflections_per_parameter, rounding_sigmas, with_ellipsoids, with_sound_ellipsoids
from .hydrogen.adding import are_placed
from .move import Decision
from .order import assembled
from .score import Scorer
from .task import RefinementTask

Result = TypeVar("Result")

_USUAL_RESOLUTION = 0.8
"""Å. Journals ask for about this, and it shows all that a move can change."""
_CUT_FROM_RATIO = 12.0
"""Reflections per parameter. With fewer, the outer ones are needed."""
_WORTH_THINNING = 0.85
"""A quick target must have under this share of the measurements."""


class Workspace:
    """A change is refined only when a proposer needs that, so several may share one refinement."""

    def __init__(self, task: RefinementTask, cycles: Cycles):
        self.task, self.cycles = task, cycles
        self.first_target = target = task.target(task.model.structure, task.twinning)
        self.maps, self.radiation = DifferenceMaps(target), target.scattering.radiation
        unique = np.unique(laue_keys(target.merged.hkl, target.group.proper_rotations), return_index=True)[1]
        self.ratio = reflections_per_parameter(task.model.structure, len(unique), self.radiation)
        """Unique reflections for each parameter of an anisotropic model."""
        single = replace(target, merged=target.merged.select(unique), overlaps=None)
        self.is_scarce = settings_for(single).is_restrained
        self.fit = Fit(task.model, target)
        """The latest model, which may not have been refined since its last change."""
        self.sound: Fit | None = None
        """The latest refined model. It is the result, wherever the work is cut short."""
        self.is_final = False
        """Whether that is from the last cycles, on all the data."""
        self.former_hydrogens: dict[str, list[str]] = {}
        """By the name of each atom of the user's that was split, those of the hydrogen atoms that it had."""
        self.memory: set[object] = set()
        """What the proposers have tried, so that they need not try it again."""
        self._looks: list[tuple[object, list[Decision]]] = []
        self._sound_looks, self._cache = 0, dict[object, Any]()

    @property
    def frame(self) -> Model:
        """The model without the hydrogen atoms that this refinement placed."""
        model = self.fit.model
        return self.remembered("frame", lambda: model.select(~are_placed(model.structure)))

    @property
    def scorer(self) -> Scorer:
        fit, dataset = self.refined(), self.task.dataset
        named = (
            [name for own in dataset.molecule.components for name in own.elements] if dataset.molecule else []
        )
        return self.remembered("scorer", lambda: Scorer(fit, dataset.composition, named))

    @property
    def atom_costs(self) -> Array:
        """By the prior, for each atom of the refined model that is not hydrogen."""
        scorer = self.scorer
        return self.remembered("costs", lambda: scorer.atom_costs(self.frame.structure.without_hydrogen())[0])

    def remembered(self, key: object, compute: Callable[[], Result]) -> Result:
        """What compute gives, until the model changes."""
        if key not in self._cache:
            self._cache[key] = compute()
        return cast(Result, self._cache[key])

    @property
    def quick_target(self) -> IntensityTarget:
        """Fewer measurements, for judging moves: Friedel mates together, and none beyond the usual
        resolution."""
        may_cut = self.ratio > _CUT_FROM_RATIO and not self.is_scarce
        quick = self.first_target.thinned(_USUAL_RESOLUTION if may_cut else 0.0)
        return quick if len(quick) < _WORTH_THINNING * len(self.first_target) else self.first_target

    def with_all_data(self, target: IntensityTarget) -> IntensityTarget:
        """A target of all the measurements, with the corrections of this one."""
        if len(target) == len(self.first_target):
            return target
        kept = {name: getattr(target, name) for name in ("weights", "extinction", "mask", "fractions")}
        return self.first_target.changed(**kept)

    @property
    def parameter_count(self) -> int:
        """That of the latest refined model."""
        return 0 if self.sound is None else self.sound.parameter_count

    def keep(self, model: Model, target: IntensityTarget) -> None:
        fit = self.fit
        if model is not fit.model or target.hkl is not fit.target.hkl:
            self._advance(Fit(model, target))
        elif target is not fit.target:
            self._advance(fit.against(target))

    def use(self, dataset: Dataset) -> None:
        """Refines against these measurements from now on. If that fails, the former ones stay."""
        before, old = (self.task, self.first_target), self.fit.target
        is_quick = len(old) < len(self.first_target)
        self.task = replace(self.task, dataset=dataset)
        self.first_target = self.task.target(self.fit.structure, self.task.twinning)
        target = self.quick_target if is_quick else self.first_target
        try:
            self.refine(
                self.fit.model, target.changed(weights=old.weights, extinction=old.extinction, mask=old.mask)
            )
        except BaseException:
            self.task, self.first_target = before
            raise

    def go_back(self) -> None:
        """To the sound model, on all the data."""
        if self.sound is not None:
            del self._looks[self._sound_looks :]
            self._advance(Fit(self.sound.model, self.with_all_data(self.sound.target)))

    def refined(self) -> Fit:
        """The latest model, after enough cycles to judge moves by."""
        if self.fit is not self.sound:
            if self.has_own_mask:
                self.renew_mask()
            self.refine(self.fit.model, self.fit.target)
        return self.fit

    def refine(self, model: Model, target: IntensityTarget, is_final: bool = False) -> None:
        """The last cycles go on until every ellipsoid and occupancy is sound.

        After others the weights follow.
        """
        cycles = self.cycles
        self._cache.clear()
        fit = (cycles.final if is_final else cycles.rough)(model, target)
        if is_final:
            while not cycles.is_stopped and (model := self._made_sound(fit.model)) is not fit.model:
                fit = cycles.final(model, fit.target)
        elif not self.task.is_as_given and not cycles.is_stopped:
            fit = fit.against(reweighted(fit, fit.parameter_count))
            # New restraints take effect in the next refinement.
            model = self._made_sound(fit.model)
            fit = (
                replace(fit, model=model)
                if model.structure is fit.structure
                else cycles.brief(model, fit.target)
            )
        self.accept(fit, is_final and not cycles.is_stopped)

    def accept(self, fit: Fit, is_final: bool = False) -> None:
        """Takes it as the sound model."""
        self._advance(fit)
        self.sound, self._sound_looks, self.is_final = fit, len(self._looks), is_final

    def last_sound_fit(self, fit: Fit) -> Fit:
        """For work that was cut short: on all the data, and with no time to see whether a restraint would
        do."""
        model, target = fit.model, self.with_all_data(fit.target)
        while (sounder := self._made_sound(model)) is not model:
            model = sounder
        return fit if model is fit.model and target is fit.target else self.cycles.none(model, target)

    @property
    def has_own_mask(self) -> bool:
        return self.fit.target.mask is not None and self.task.mask is None

    def renew_mask(self, spares_atoms: bool = True) -> None:
        """Makes the mask afresh for the atoms as they now are."""
        fit = self.fit
        plain = fit.against(fit.target.changed(extinction=None))  # or extinction would take a share
        mask = Voids(fit.structure, fit, self.maps, spares_atoms).mask(plain)
        self.keep(fit.model, fit.target.changed(mask=mask if mask.voids else None))

    def tidied(self, frame: Model) -> Model:
        """A changed frame with its restraints, its ellipsoids, and its atoms in order."""
        frame = with_part_restraints(frame)
        if not self.task.is_users:
            frame = assembled(frame)
            return with_ellipsoids(frame, self.ratio, self.radiation, rounding_sigmas(frame) < np.inf)
        # The user's hydrogen atoms on split atoms are placed anew, and then get their names back.
        labels, parents = frame.structure.labels(), frame.parents
        is_stale = np.isin(parents, [tie.atoms[0] for tie in frame.ties_of(Counterparts)])
        for atom in np.flatnonzero(is_stale).tolist():
            self.former_hydrogens.setdefault(labels[parents[atom]], []).append(labels[atom])
        return frame.select(~is_stale).with_riders_after_parents()

    def record(self, proposer: object, decisions: list[Decision]) -> None:
        self._looks.append((proposer, decisions))
        if self.fit is self.sound:
            self._sound_looks = len(self._looks)

    @property
    def log(self) -> list[Decision]:
        """Every decision that led to the sound model, in order."""
        return [own for _, decisions in self._looks[: self._sound_looks] for own in decisions]

    def last_look(self, proposer: object) -> list[Decision] | None:
        """The decisions on this proposer's latest moves. None if it was never asked."""
        looks = reversed(self._looks[: self._sound_looks])
        return next((decisions for asked, decisions in looks if asked is proposer), None)

    def twinning_of(self, fit: Fit) -> Twinning | None:
        """The law of the task, with the other hand if the fit has that too."""
        fractions = fit.target.fractions
        if not self.task.may_have_twin_law or len(fractions) == 1:
            return None
        twinning = self.task.twinning or SINGLE_CRYSTAL
        has_more = len(fractions) > len(twinning.fractions)
        return replace(twinning.with_inverses(0) if has_more else twinning, fractions=fractions)

    def _advance(self, fit: Fit) -> None:
        self.fit, self._cache = fit, {}

    def _made_sound(self, model: Model) -> Model:
        if self.task.is_as_given:
            return model
        return with_sound_ellipsoids(model if self.task.is_users else _with_sound_occupancies(model))


def _with_sound_occupancies(model: Model) -> Model:
    """A free occupancy that has passed 1 is held there. The same object if none has."""
    structure = model.structure
    overfull = [tie for tie in model.ties_of(FreeOccupancy) if structure.occupancy[tie.atoms[0]] > 1]
    if not overfull:
        return model
    return replace(
        model.without_ties(overfull),
        structure=replace(structure, occupancy=np.minimum(structure.occupancy, 1)),
    )
