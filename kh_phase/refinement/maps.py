"""The maps of what a model leaves unexplained in a refinement on F²."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._support.arrays import Array, median
from .._support.records import record
from ..crystal.atoms import u_cartesian
from ..crystal.composition import are_light
from ..crystal.density.grid import Grid
from ..crystal.density.peaks import find_peaks
from ..crystal.density.sites import unique_peaks
from ..crystal.expansion import Equivalents, Spreader, find_equivalents
from ..crystal.merging import Merged, laue_keys, match_reflections
from ..crystal.structure import Structure
from ..crystal.symmetry import P1
from .fit import Fit
from .intensities import IntensityTarget
from .target import Residuals

_POINTS_PER_D = 3.0
_FINEST_SPACING = 0.22
"""Å. Finer data give no sharper peaks to speak of, since the atoms move."""
_MOST_POINTS = 30_000_000
_LEAST_U = 0.015
"""Å². A sharper map would ripple."""


@record
class PointMap:
    """A difference map in which a missing atom is close to a Gaussian."""

    density: Array
    """Over the whole cell, in units of the height of a missing carbon atom."""
    variance: float
    """Å²: of its Gaussian."""
    heights: Mapping[str, float]
    """Of each element in the map."""


class _Differences(NamedTuple):
    """What every map of one fit is made from."""

    hkl: Array
    phase: Array
    """The model's, as numbers of unit size."""
    difference: Array
    """Fo - |Fc|."""
    weight: Array
    """It falls where Fc is below the σ of Fo."""
    spread: Spreader
    seen: Array
    """The share of a missing atom's wave that shows."""


class DifferenceMaps:
    """It serves every target of one cell, group and resolution."""

    def __init__(self, target: IntensityTarget):
        cell = target.cell
        d_min = float(target.measured_inverse_d_squared.max() ** -0.5)
        coarsest = float(cell.lengths.prod() / _MOST_POINTS) ** (1 / 3)
        spacing = max(d_min / _POINTS_PER_D, _FINEST_SPACING, coarsest)
        self.grid = Grid(cell, max(0.999 * d_min, 2 * spacing), spacing)
        self._equivalents = find_equivalents(self.grid.hkl, target.group)
        self._latest: tuple[Residuals, _Differences] | None = None

    def in_electrons(self, fit: Fit) -> Array:
        """Fo - Fc with the model's phases, per Å³. As in SHELXL, each term weighs Fc⁴ / (Fc⁴ + σ²(Fo²))."""
        _, phase, difference, _, spread, _ = self._differences(fit)
        merged, calculated = single_crystal(fit)
        weight = 1 / (
            1 + (merged.sigma / (np.abs(calculated * fit.prediction.overall_scale) ** 2 + 1e-30)) ** 2
        )
        return self._density(spread(weight * difference * phase)) / fit.structure.cell.volume

    def in_atoms(self, fit: Fit, element: str, u_iso: float, omitted: Structure | None = None) -> Array:
        """The same, smoothed, in units of the height of one missing atom. Omitted atoms show as if missing.

        The weights of least squares would not do: they favour weak reflections, where the neighbours'
        ellipsoids take up most of a missing atom.
        """
        hkl, phase, difference, weight, spread, seen = self._without(fit, omitted)
        structure, scattering = fit.structure, fit.target.scattering
        s2 = structure.cell.inverse_d_squared(hkl)
        atom = scattering.factor(element, s2) * np.exp(-2 * np.pi**2 * u_iso * s2)
        weight = weight * atom
        return self._density(
            spread(weight * difference * phase / (2 * spread.copies() @ (weight * atom * seen)))
        )

    def of_point_atoms(
        self, fit: Fit, u_iso: float, elements: Collection[str] = (), omitted: Structure | None = None
    ) -> PointMap:
        """Sharpened until a missing atom with this U shows as if all its electrons were at its nucleus."""
        hkl, phase, difference, weight, spread, seen = self._without(fit, omitted)
        structure, scattering = fit.structure, fit.target.scattering
        s2 = structure.cell.inverse_d_squared(hkl)
        carbon, motion = scattering.factor("C", s2), np.exp(-2 * np.pi**2 * u_iso * s2)
        shares = spread.copies() * weight * motion**2 * seen
        heights = {
            name: float(shares @ (scattering.factor(name, s2) / carbon) / shares.sum()) for name in elements
        }
        density = self._density(spread(weight * motion / carbon * difference * phase / (2 * shares.sum())))
        return PointMap(density, float(3 / (4 * np.pi**2) * shares.sum() / (shares @ s2)), heights)

    def transform(self, hkl: Array) -> Transform:
        return Transform(self.grid, self._equivalents, hkl)

    def peaks(self, structure: Structure, density: Array, threshold: float, most: int) -> tuple[Array, Array]:
        """The sites and heights of at most so many unique peaks, highest first."""
        cell, group = structure.cell, structure.group
        sites, heights = find_peaks(density, threshold, 2 * most * group.order)
        if len(group.centring) > 1:  # the symmetry of a site is sought without the centring
            basis = cell.reduced_basis(group.centring)
            primitive = (cell.transformed(basis), group.transformed(basis), sites @ np.linalg.inv(basis).T)
            sites, heights = unique_peaks(*primitive, heights)
            return sites[:most] @ basis.T, heights[:most]
        sites, heights = unique_peaks(cell, group, sites, heights)
        return sites[:most], heights[:most]

    def _without(self, fit: Fit, omitted: Structure | None) -> _Differences:
        own = self._differences(fit)
        if omitted is None or not len(omitted):
            return own
        waves = omitted.structure_factors(own.hkl, fit.target.scattering) * own.phase.conj()
        return own._replace(difference=own.difference + _own_share(fit) * waves.real)

    def _differences(self, fit: Fit) -> _Differences:
        if self._latest is None or self._latest[0] is not fit.residuals:
            merged, calculated = single_crystal(fit)
            scale, size = fit.prediction.overall_scale, np.abs(calculated) + 1e-15
            observed = np.sqrt(np.maximum(merged.intensity, 0)) / scale
            sigma = np.sqrt(observed**2 + merged.sigma / scale**2) - observed
            weight, spread = size**2 / (size**2 + sigma**2), Spreader(self._equivalents, merged.hkl)
            seen = _seen_share(fit, merged.hkl)
            self._latest = (
                fit.residuals,
                _Differences(merged.hkl, calculated / size, observed - size, weight, spread, seen),
            )
        return self._latest[1]

    def _density(self, coefficients: Array) -> Array:
        density = self.grid.density(coefficients)
        return np.asarray(density * np.float32(np.sqrt(density.size)))


class Transform:
    """Between the F of some unique reflections and a density per Å³."""

    def __init__(self, grid: Grid, equivalents: Equivalents, hkl: Array):
        self._grid, self._equivalents, self._spread = grid, equivalents, Spreader(equivalents, hkl)
        self._rows = match_reflections(hkl, equivalents.unique, P1.rotations)
        self._unit = np.float32(np.sqrt(np.prod(grid.shape)) / grid.cell.volume)

    def density(self, factors: Array) -> Array:
        return np.asarray(self._grid.density(self._spread(factors)) * self._unit)

    def factors(self, density: Array) -> Array:
        """The mean over its equivalents gives each the symmetry that the grid may lack."""
        return self._rows.take(self._equivalents.average(self._grid.coefficients(density) / self._unit))


def single_crystal(fit: Fit) -> tuple[Merged, Array]:
    """The data as one crystal without extinction would give them, merged in the Laue class, and their Fc."""
    target, prediction = fit.target, fit.prediction
    kept = (prediction.scale / prediction.overall_scale) ** 2
    merged = replace(
        target.merged, intensity=target.merged.intensity / kept, sigma=target.merged.sigma / kept
    )
    single, calculated = replace(target, merged=merged).untwinned(fit.calculated, prediction)
    merged, listed = single.merged, find_equivalents(single.merged.hkl, target.group)
    weight = merged.sigma**-2.0
    total, count, deviation = (
        np.bincount(listed.row, own) for own in (weight, merged.multiplicity, merged.deviation)
    )
    mean = np.bincount(listed.row, weight * merged.intensity) / total
    # The mean of two Friedel mates' factors is free of f'', but too small by it. Their mean square is not.
    size = np.sqrt(np.bincount(listed.row, weight * np.abs(calculated) ** 2) / total)
    # A centric reflection is its own mate.
    phase = np.exp(1j * np.angle(target.group.with_allowed_phases(listed.unique, listed.average(calculated))))
    return Merged(listed.unique, mean, total**-0.5, count, deviation), size * phase


def _seen_share(fit: Fit, hkl: Array) -> Array:
    """Only the part of an atom's wave that is in phase with the model shows: half, unless it is centric."""
    group = fit.structure.group
    return _own_share(fit) * np.where(group.is_centric(hkl), 1, 0.5) * len(group.centring)


def _own_share(fit: Fit) -> float:
    """How much of a reflection's error comes back to it when a twin's measurements are shared out."""
    if (overlaps := fit.target.overlaps) is None:
        return 1.0
    keys = laue_keys(overlaps.hkl, fit.target.group.proper_rotations)[overlaps.row]
    shares = overlaps.weight * fit.prediction.fractions[overlaps.domain]
    shares /= shares.sum(axis=0) + 1e-30
    return float(np.mean(np.sum(shares * shares[:, None] * (keys == keys[:, None]), axis=(0, 1))))


def usual_u(structure: Structure) -> float:
    """Å²: that of the light atoms across their ellipsoids, which disorder leaves alone."""
    is_light = are_light(structure.elements)
    across = np.linalg.eigvalsh(u_cartesian(structure.tensors, structure.cell))[:, :2].mean(axis=1)
    return max(median(across[is_light] if is_light.any() else across), _LEAST_U)
