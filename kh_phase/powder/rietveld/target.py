"""The points of a pattern as a target for least squares (Rietveld, J. Appl. Cryst. 2, 65, 1969)."""

from __future__ import annotations

from copy import copy
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack

from ..._support.arrays import Array
from ..._support.records import record
from ...crystal.scattering import Scattering
from ...crystal.symmetry import SpaceGroup
from ...refinement.target import Residuals
from ..fitting.cell_fit import CellFit
from ..fitting.lines import Reflections, cell_of
from ..fitting.pawley import solve_scaled
from ..fitting.profile import RATIO, Profile, Shapes
from ..search.intensities import geometric_factor

SCALE, SLOPE, FALLOFF, MARCH = range(4)
"""The places of the corrections: the logarithm of the scale; the power of sin θ, for slits and absorption; a
U in Å² for all atoms, for absorption too; and the logarithm of March's r."""
_SPREADS = np.array([1e3, 0.1, 0.003, 0.5])
_LARGEST_SHIFTS = np.array([1.0, 0.3, 0.01, 0.15])


@record
class PatternPrediction:
    corrections: Array
    areas: Array
    """(lines,)"""
    calculated: Array
    """(points,), as is the background."""
    background: Array


@record
class RietveldTarget:
    """The profile is held. The corrections and the background are fitted afresh to each model."""

    pawley: CellFit
    """It gives the points, their weights, and the best fit that any atoms could have."""
    group: SpaceGroup
    scattering: Scattering
    profile: Profile
    axis: tuple[int, int, int] | None = None
    """The plane whose normal the grains prefer to align, if they do."""
    start: Array | None = None
    """The corrections."""
    fixed_part = 0.0

    @cached_property
    def shapes(self) -> Shapes:
        return Shapes(self.profile, self.pawley.fit.points)

    @cached_property
    def reflections(self) -> Reflections:
        return self.pawley.lines.reflections(self.group, joins_friedel_mates=False)

    @property
    def hkl(self) -> Array:
        return self.reflections.hkl

    @cached_property
    def inverse_d_squared(self) -> Array:
        return np.asarray(self.shapes.inverse_d[self.reflections.line] ** 2)

    @property
    def independent_count(self) -> int:
        return round(self.pawley.fit.independent_lines)

    def __len__(self) -> int:
        return len(self.pawley.fit.points) + len(_SPREADS)

    def factor(self, element: str) -> Array:
        factor = (
            self.scattering.factor(element, self.inverse_d_squared)
            + 1j * self.scattering.dispersion(element)[1]
        )
        return np.asarray(factor, dtype=np.complex64)

    def starting_from(self, prediction: PatternPrediction) -> Self:
        return self.with_axis(self.axis, prediction)

    def with_axis(self, axis: tuple[int, int, int] | None, prediction: PatternPrediction) -> Self:
        """It keeps all that was worked out from the profile."""
        target = copy(self)
        vars(target).update(axis=axis, start=prediction.corrections)
        vars(target).pop("_squared_cosines", None)
        return target

    def unit_variance(self, chi_squared: float, parameters: int) -> float:
        """What the atoms miss beyond the Pawley fit is shared among the lines, and not among the points.

        Otherwise a finer step would make the atoms seem surer, and would overrule their restraints.
        """
        fit = self.pawley.fit
        spare = max(self.independent_count - parameters, self.independent_count / 3, 1)
        return max((chi_squared - float(fit.trust @ fit.errors**2)) / spare, fit.variance)

    def compare(self, calculated: Array, near: Any = None) -> tuple[Residuals, PatternPrediction]:
        fit, intensity, corrections = self.pawley.fit, np.abs(calculated) ** 2, self.start
        corrections = corrections if near is None else near.corrections
        normal, right_side = self._line_equations
        if corrections is None:
            corrections = np.zeros(len(_SPREADS))
        areas = self._on_lines(intensity * self._corrected(corrections)[0])
        scale = max(areas @ right_side, 1e-9 * abs(areas) @ abs(right_side)) / (
            areas @ normal @ areas + 1e-300
        )
        corrections = corrections + np.log(scale + 1e-300) * (np.arange(len(_SPREADS)) == SCALE)
        stiffness = fit.variance / _SPREADS**2
        for cycle in range(3):
            factors, by_corrections = self._corrected(corrections)
            areas = self._on_lines(intensity * factors)
            slopes = np.array([self._on_lines(intensity * factors * own) for own in by_corrections])
            if cycle < 2:
                gradient = slopes @ (right_side - normal @ areas) - stiffness * corrections
                shifts = solve_scaled(slopes @ normal @ slopes.T + np.diag(stiffness), gradient, 1e-9)
                corrections = corrections + shifts / max(np.abs(shifts / _LARGEST_SHIFTS).max(), 1)
        of_lines = self.shapes.matrix @ areas
        background = fit.splines @ (self._to_background @ (fit.points.counts - of_lines))
        root = self._root_weight[: len(fit.points)]
        values = np.append(
            (fit.points.counts - of_lines - background) * root, -np.sqrt(stiffness) * corrections
        )
        overall = np.zeros((len(_SPREADS) + fit.splines.shape[1], len(values)))
        overall[:, : len(root)] = np.hstack([self.shapes.matrix @ slopes.T, fit.splines]).T * root
        overall[: len(_SPREADS), len(root) :] = np.diag(np.sqrt(stiffness))
        residuals = Residuals(
            values, (2 * calculated * factors)[None], overall, self._root_weight, None, self._overlap
        )
        return residuals, PatternPrediction(corrections, areas, of_lines + background, background)

    def profile_equations(self, residuals: Residuals, prediction: PatternPrediction) -> tuple[Array, Array]:
        """The normal matrix and right-hand side for the profile's values, with the target's own
        eliminated."""
        variance, count = self.pawley.fit.variance, len(self.pawley.fit.points)
        slopes = np.pad(
            self.shapes.slopes(prediction.areas) * self._root_weight[:count, None],
            ((0, len(self) - count), (0, 0)),
        )
        mixed = residuals.overall @ slopes
        matrix = slopes.T @ slopes - mixed.T @ solve_scaled(
            residuals.overall @ residuals.overall.T, mixed, 1e-9
        )
        gradient = slopes.T @ residuals.values / variance
        held = self.profile.at_limit(gradient) + (RATIO,) * bool(self.profile.instrument[RATIO] == 0)
        offsets, stiffness = self.profile.prior(held)
        return matrix / variance + np.diag(stiffness), gradient - stiffness * offsets

    def _on_lines(self, values: Array) -> Array:
        return np.bincount(self.reflections.line, values, len(self.pawley.lines))

    def _corrected(self, corrections: Array) -> tuple[Array, Array]:
        """(reflections,): from |F|² to area; and the (corrections, reflections) derivatives of its
        logarithm."""
        sines = np.sin(np.radians(self.shapes.bragg[self.reflections.line]) / 2)
        slopes = np.array(
            [1 + 0 * sines, np.log(sines / sines.max()), -4 * np.pi**2 * self.inverse_d_squared, 0 * sines]
        )
        factors = self._plain_factors * np.exp(corrections @ slopes)
        if self.axis is not None:  # March's function, as Dollase (1986) applies it
            ratio, cosines = np.exp(corrections[MARCH]), self._squared_cosines
            base = ratio**2 * cosines + (1 - cosines) / ratio
            density = np.mean(base**-1.5, axis=0)
            slopes[MARCH] = (
                -1.5
                * np.mean(base**-2.5 * (2 * ratio**2 * cosines - (1 - cosines) / ratio), axis=0)
                / density
            )
            factors = factors * density
        return factors, slopes

    @cached_property
    def _plain_factors(self) -> Array:
        return np.asarray(
            geometric_factor(self.pawley.fit)[self.reflections.line] * self.reflections.multiplicity
        )

    @cached_property
    def _squared_cosines(self) -> Array:
        """(rotations, reflections): of the angle between each one's equivalents and the axis."""
        metric, axis = (
            cell_of(self.pawley.lines.basis, self.profile.metric).reciprocal_metric,
            np.array(self.axis),
        )
        products = self.hkl @ self.group.proper_rotations @ metric @ axis
        return np.asarray(products**2 / (axis @ metric @ axis) / self.inverse_d_squared)

    @cached_property
    def _root_weight(self) -> Array:
        """Of the points, and then of the corrections' priors."""
        return np.append(np.sqrt(self.pawley.fit.weight), np.ones(len(_SPREADS)))

    @cached_property
    def _to_background(self) -> Array:
        fit = self.pawley.fit
        weighted = fit.splines.T * fit.weight
        return solve_scaled(weighted @ fit.splines, weighted, 1e-9)

    @cached_property
    def _line_equations(self) -> tuple[Array, Array]:
        """For the areas of the lines, with the background eliminated."""
        fit, lines = self.pawley.fit, self.shapes.matrix
        mixed, follows = lines.T @ (fit.splines * fit.weight[:, None]), self._to_background @ lines
        net = fit.points.counts - fit.splines @ (self._to_background @ fit.points.counts)
        return self.shapes.normal(np.sqrt(fit.weight)) - mixed @ follows, lines.T @ (fit.weight * net)

    @cached_property
    def _overlap(self) -> Any:
        count = len(self.pawley.fit.points)
        weighted = diags_array(self._root_weight[:count]) @ self.shapes.matrix[:, self.reflections.line]
        return vstack([weighted, csr_array((len(_SPREADS), len(self.hkl)))], format="csr")
