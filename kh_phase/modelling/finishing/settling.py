"""Settling which atoms a refined model has: their elements, their parts, and those that are missing."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...refinement.maps import DifferenceMaps
from ...refinement.model import Model
from ..disorder.pool import NEARLY_WHOLE
from ..disorder.ties import Counterparts
from .atom_review import (
    Review,
    assembled,
    in_order,
    revised,
    with_missing_atoms,
    with_whole_atoms_renamed,
)
from .displacements import (
    LEAST_PER_PARAMETER,
    rounding_sigmas,
    with_ellipsoids,
)
from .hydrogen_placing import are_ours
from .refiner import Refiner
from .shared_sites import with_shared_sites
from .splitting import Splitter
from .stage import reweighted

_REVIEW_ROUNDS, _TOLERATED_LOSS = 4, 0.1
"""The second is a share of χ²: a whole atom fits a little worse than a site whose occupancy was free."""


class Settler:
    def __init__(self, refiner: Refiner, maps: DifferenceMaps, ratio: float):
        """ratio is the number of unique reflections for each parameter of an anisotropic model."""
        self._refiner, self._task, self._cycles, self._maps = refiner, refiner.task, refiner.cycles, maps
        self._ratio, self._radiation = ratio, refiner.task.dataset.scattering.radiation
        self._may_split = self._task.splits_disorder and ratio >= LEAST_PER_PARAMETER
        self.alternatives = dict(self._task.doubts)
        """The next likeliest element of each atom that is in doubt, by its name."""
        self.assumed = set(self._task.assumed)
        """The names of the atoms whose element a known molecule has decided."""
        self._powers: dict[str, float] = {}
        self._tried: set[object] = set()

    def run(self) -> None:
        """Disorder comes first, since the review takes its sites for atoms of their own. Right elements may
        then show more of it."""
        if self._radiation == "neutron":
            self._split_disorder({})
            return
        review = self.look_at_atoms()
        likeliest = dict(zip(review.frame.structure.labels(), review.naming.elements, strict=True))
        is_split = self._split_disorder({} if self._task.is_users else likeliest)
        self._review_atoms(_REVIEW_ROUNDS, None if is_split else review)
        if self._split_disorder({}):
            self._review_atoms(1)
        self._share_sites()

    def review_again(self) -> None:
        """For when a mask has taken away what misled the first review."""
        self._review_atoms(_REVIEW_ROUNDS)

    def _split_disorder(self, likeliest: dict[str, str]) -> bool:
        """Whether it changed the model."""
        if not self._may_split or not self._cycles.may_go_further():
            return False
        refiner, start = self._refiner, self._refiner.as_trial()
        frame = start.model.select(~are_ours(start.model.structure))
        splitter = Splitter(
            replace(start, model=frame, summed=start.of_atoms), self._maps, self._task, likeliest
        )
        splitter.run(self._tried, self._cycles.may_go_further)
        if (model := splitter.best.model) is frame:
            return False
        model = self._without_stale_riders(model) if self._task.is_users else in_order(model)
        refiner.stages.append(unrefined := self._cycles.none(model.with_riders_after_parents(), start.target))
        refiner.place_hydrogens(is_trial=True)
        if refiner.stage is unrefined:
            refiner.refine(unrefined.model, unrefined.target)
        return True

    def _without_stale_riders(self, model: Model) -> Model:
        """The user's hydrogen atoms on split atoms are placed anew, and then get their names back."""
        labels = model.structure.labels()
        is_stale = np.isin(model.parents, [tie.atoms[0] for tie in model.ties_of(Counterparts)])
        for atom in np.flatnonzero(is_stale).tolist():
            self._refiner.former_hydrogens.setdefault(labels[model.parents[atom]], []).append(labels[atom])
        return model.select(~is_stale)

    def _share_sites(self) -> None:
        if self._may_split and not self._task.is_users and self._cycles.may_go_further():
            start = self._refiner.as_trial()
            model = with_shared_sites(start, self._powers, self._task.dataset.composition)
            if model is not start.model:
                self._refiner.refine(model, start.target)

    def look_at_atoms(self) -> Review:
        review = Review.of(self._refiner.stage, self._cycles, self._task.dataset)
        self.alternatives, self._powers = review.naming.doubts_about(review.frame.structure), review.powers
        self.assumed = {review.frame.structure.labels()[atom] for atom in review.naming.assumed}
        if self._task.is_users:  # such an atom scatters as its occupancy says, whatever its element
            atoms = review.frame.structure
            for name in atoms.select((atoms.occupancy < NEARLY_WHOLE) | (atoms.part != 0)).labels():
                self.alternatives.pop(name, None)
        return review

    def _review_atoms(self, rounds: int, review: Review | None = None) -> None:
        """Each round's changes are refined, and stay only if the model then fits no worse."""
        for rounds_left in range(rounds, -1, -1):
            if self._cycles.is_stopped:
                return
            before, review = self._refiner.stage, review or self.look_at_atoms()
            frame, naming, sigma, review = review.frame, review.naming, review.sigma, None
            if self._task.is_users or not rounds_left:
                return
            model = revised(frame, naming, sigma, before.target.scattering)
            model = with_missing_atoms(model, before, self._maps)
            if model is frame or not self._cycles.may_go_further():
                return
            if not self._try_atoms(model):
                # One bad change among the partial sites must not cost the whole atoms their elements.
                renamed = with_whole_atoms_renamed(frame, naming)
                is_new = renamed is not frame and renamed.structure.elements != model.structure.elements
                if not is_new or self._cycles.is_stopped or not self._try_atoms(renamed):
                    return

    def _try_atoms(self, frame: Model) -> bool:
        """Refines these atoms with their hydrogen. They stay if the model fits no worse than before."""
        before, groups, model = self._refiner.stage, self._refiner.hydrogen_groups, assembled(frame)
        was_unsound = rounding_sigmas(model) < np.inf
        self._refiner.refine(
            with_ellipsoids(model, self._ratio, self._radiation, was_unsound), reweighted(before)
        )
        self._refiner.place_hydrogens(is_trial=True)
        if (
            np.sum(self._refiner.stage.residuals_under(before) ** 2)
            <= (1 + _TOLERATED_LOSS) * before.chi_squared
        ):
            return True
        self._refiner.stages.append(before)
        self._refiner.hydrogen_groups = groups
        return False
