"""Everything that the trials of one search share, on reduced primitive axes."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..crystal.absences import absence_scores
from ..crystal.dataset import Dataset
from ..crystal.expansion import Equivalents, find_equivalents
from ..crystal.group_enumeration import groups_in_laue_class
from ..crystal.group_names import conventional_origin, name_group
from ..crystal.merging import match_reflections
from ..crystal.normalisation import LARGEST_E, expected_intensity, positive_intensity
from ..crystal.statistics import usable_resolution
from ..crystal.symmetry import SpaceGroup
from ..density.grid import Grid
from ..density.recycling import Recycler
from ..density.symmetry_search import SymmetrySearch
from ..errors import MAX_GRID_POINTS, MIN_REFLECTIONS, InputError
from ..kh.amplitudes import Amplitudes, effective_atom_count
from ..model.target import Target
from .symmetry_guess import SymmetryGuess

WORKING_RESOLUTION = 0.8
"""Å. Finer data cost time and add little, except in a cell too small to have enough reflections."""
COARSEST_RESOLUTION = 4.0
ENOUGH_REFLECTIONS = 250
EXTRAPOLATED_TO = 0.85
"""Times the resolution of the data."""
MAP_SPACING = 0.33
BLUNTING = 0.35
"""Recycling uses E^(1 - q)·F^q with this q, which damps the ripples of the sharpest maps."""
_GIVEN_ODDS = 4.0
_RULED_OUT = -12.0
_MOST_HYPOTHESES = 3


class Setting:
    def __init__(
        self,
        dataset: Dataset,
        guess: SymmetryGuess,
        resolution: float | None,
        admits: Callable[[SpaceGroup], bool],
    ):
        self.dataset, self.guess = dataset, guess
        self.basis = dataset.cell.reduced_basis(guess.group.centring)
        self.cell = dataset.cell.transformed(self.basis)
        self.composition = dataset.composition.scaled(1 / len(guess.group.centring))
        group = guess.group.centred_on_inversion().transformed(self.basis)
        self.rotations = group.proper_rotations
        merged = guess.merged.transformed(self.basis, self.rotations)
        s2 = self.cell.inverse_d_squared(merged.hkl)
        enough = float(np.sort(s2)[:ENOUGH_REFLECTIONS][-1] ** -0.5)
        self.d_min = max(resolution or min(WORKING_RESOLUTION, enough), usable_resolution(merged, self.cell))
        self.merged = merged.select(s2 <= (1 + 1e-9) / self.d_min**2)
        if len(self.merged) < MIN_REFLECTIONS // 2:
            raise InputError(f"too few reflections to {self.d_min:g} Å", "Give a smaller --resolution")
        if self.d_min > COARSEST_RESOLUTION:
            raise InputError(
                f"the data reach only {self.d_min:.1f} Å, where no atom can be seen",
                "Check the cell and --resolution; about 1.2 Å is needed",
                dataset.path,
            )
        spacing = min(MAP_SPACING * max(self.d_min, 1), self.d_min / 2.4)
        if np.prod(self.cell.lengths / spacing) > MAX_GRID_POINTS:
            raise InputError(
                f"this cell needs more than {MAX_GRID_POINTS:,} grid points",
                "Check the cell, or lower the resolution with --resolution",
                dataset.path,
            )
        self.grid = Grid(self.cell, self.d_min * (EXTRAPOLATED_TO if self.d_min > 0.7 else 1), self.d_min / 2)
        self.map_grid = self.grid.with_spacing(spacing)
        self._laue = find_equivalents(self.grid.hkl, group)
        self._rows = match_reflections(self._laue.unique, self.merged.hkl, self.rotations)
        self.given, self.groups, self.hypotheses = self._rank_groups(group, admits)
        self._equivalents = {group: self._laue}
        self._conventional: dict[SpaceGroup, tuple[SpaceGroup, Array]] = {}
        self._normalise(self.hypotheses[0])
        self.symmetry_search = SymmetrySearch(self.grid, self.recycler.amplitudes**2, list(self.groups))

    def _rank_groups(
        self, group: SpaceGroup, admits: Callable[[SpaceGroup], bool]
    ) -> tuple[SpaceGroup | None, dict[SpaceGroup, float], list[SpaceGroup]]:
        """The given group; each possible one with the log odds of its absences; and the likeliest few."""
        if self.dataset.group_forced:
            return group, {group: 0.0}, [group]
        groups = [candidate for candidate in groups_in_laue_class(group) if admits(candidate)]
        if not groups:
            raise InputError("no space group of this Laue class is of the kind asked for", "Allow more kinds")
        intensity = positive_intensity(self.merged)
        e2 = intensity / expected_intensity(self.merged.hkl, intensity, self.cell, group)
        within = self.cell.inverse_d_squared(self._laue.unique) <= self.d_min**-2
        columns = (
            np.append(v, np.nan)[self._rows[within]] for v in (e2, self.merged.intensity / self.merged.sigma)
        )
        *scores, own = absence_scores([*groups, group], self._laue.unique[within], *columns)
        # <|E² - 1|> is 0.97 with an inversion centre and 0.74 without.
        centric_odds = np.clip(15 * (np.abs(np.minimum(e2, LARGEST_E**2) - 1).mean() - 0.84), -2, 2)
        odds = np.array(scores) + centric_odds * np.array(
            [candidate.is_centrosymmetric for candidate in groups]
        )
        given = None
        for number in np.flatnonzero(np.isclose(scores, own)) if self.guess.is_given else ():
            if groups[number].origin_matching(group) is not None:
                given = groups[number] = group
                odds[number] += _GIVEN_ODDS
                break
        likeliest = np.argsort(-odds, kind="stable")[:_MOST_HYPOTHESES]
        for number in likeliest:
            groups[number] = (
                groups[number] if groups[number] is given else groups[number].centred_on_inversion()
            )
        possible = {
            candidate: float(score - max(scores))
            for candidate, score in zip(groups, scores, strict=True)
            if score > _RULED_OUT or score == max(scores) or candidate is given
        }
        hypotheses = [groups[number] for number in likeliest if odds[number] > odds.max() - 3]
        return given, possible | {g: 0.0 for g in hypotheses if g not in possible}, hypotheses

    def _normalise(self, group: SpaceGroup) -> None:
        intensity, present = positive_intensity(self.merged), ~group.is_absent(self.merged.hkl)
        self.expected = expected_intensity(self.merged.hkl, intensity, self.cell, group, fitted=present)
        intensity = np.minimum(intensity, LARGEST_E**2 * self.expected)
        self.e = np.sqrt(intensity / self.expected)
        epsilon = group.epsilon(self.merged.hkl)
        blunted = (self.e * np.sqrt(epsilon)) ** (1 - BLUNTING) * intensity ** (BLUNTING / 2)
        rows = self._rows[self._laue.row]
        # Absences are often left out of a file; they are zero, not unknown.
        known = (rows >= 0) | group.is_absent(self._laue.unique)[self._laue.row]
        self.recycler = Recycler(self.grid, np.append(blunted / blunted.mean(), 0)[rows], known)

    @cached_property
    def amplitudes(self) -> Amplitudes:
        atoms = effective_atom_count(self.composition.non_hydrogen, self.dataset.scattering)
        return Amplitudes(self.merged.hkl, self.e, self.rotations, atoms)

    @cached_property
    def overall_u(self) -> float:
        """From the slope of the Wilson plot, in Å²."""
        s2, scattering = self.cell.inverse_d_squared(self.merged.hkl), self.dataset.scattering
        power = scattering.sum_of_squares(self.composition.counts, s2)
        slope = np.cov(s2, np.log(self.expected / power))[0, 1] / (s2.var() + 1e-12)
        return float(np.clip(-slope / (4 * np.pi**2), 0.005, 0.1))

    def equivalents(self, group: SpaceGroup) -> Equivalents:
        if group not in self._equivalents:
            self._equivalents[group] = find_equivalents(self.grid.hkl, group)
        return self._equivalents[group]

    def symmetriser(self, group: SpaceGroup) -> Callable[[Array], Array]:
        equivalents = self.equivalents(group)
        present, centric = ~group.is_absent(equivalents.unique), group.is_centric(equivalents.unique)
        allowed = np.exp(2j * group.centric_phase(equivalents.unique))

        def symmetrise(coefficients: Array) -> Array:
            unique = equivalents.average(coefficients) * present
            return equivalents.expand(np.where(centric, (unique + allowed * unique.conj()) / 2, unique))

        return symmetrise

    def on_conventional_origin(self, group: SpaceGroup) -> tuple[SpaceGroup, Array]:
        """The group as it will be written, and the origin for that. The given group stays as it is."""
        if group not in self._conventional:
            if group is self.given:
                self._conventional[group] = group, np.zeros(3)
            else:
                origin = np.linalg.solve(self.basis, conventional_origin(self.on_input_axes(group)))
                self._conventional[group] = group.shifted(origin), origin
        return self._conventional[group]

    def on_input_axes(self, group: SpaceGroup) -> SpaceGroup:
        return group.transformed(np.linalg.inv(self.basis), self.guess.group.centring)

    def notes(self, chosen: SpaceGroup, engine: str) -> tuple[str, ...]:
        """What the user should know of the way to a model in this group, which is on the input's axes."""
        notes, given = [self.guess.note] if self.guess.note else [], self.dataset.space_group
        if given is not None and chosen.origin_matching(given) is None:
            notes.append(f"The given space group, {name_group(given, self.dataset.cell)}, was not the best.")
        if engine == "conic" and not chosen.is_centrosymmetric:
            notes.append("The conic engine finds signs only, so the ascent gave the phases.")
        return tuple(notes)

    def target(self, group: SpaceGroup) -> Target:
        present = self.merged.select(~group.is_absent(self.merged.hkl))
        return Target(self.cell, group, present, self.dataset.scattering)
