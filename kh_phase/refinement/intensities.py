"""Least squares on F², as SHELXL defines it (Sheldrick, Acta Cryst. C71, 3, 2015)."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._support.arrays import Array
from .._support.records import record
from ..crystal.merging import Merged, laue_keys, merge_for_refinement
from ..crystal.observations import Observations
from ..crystal.scattering import Scattering
from ..crystal.structure import Structure
from ..crystal.twin_laws import Twinning
from .amplitudes import AmplitudeTarget
from .overlaps import Overlaps, overlaps_of_domains
from .solvent_mask import SolventMask
from .target import Prediction, Residuals
from .weights import Weights

_MOST_STEPS = 20
_SETTLED = 1e-4
"""In χ². The scale and its like are fitted until a step gains less."""
_LEAST_FLACK = -0.5


@record
class IntensityPrediction(Prediction):
    intensity: Array
    """On the scale of the measurements, with extinction."""
    overall_scale: float
    """SHELXL's first free variable: Fo ≈ overall_scale·|Fc|."""
    extinction: float
    """The x of SHELXL's EXTI card."""


@record
class IntensityTarget(AmplitudeTarget):
    """Friedel mates are separate measurements here, and f'' counts.

    The scale, the fractions and the extinction are fitted afresh to each set of structure factors.
    """

    weights: Weights = Weights()
    fractions: tuple[float, ...] = (1.0,)
    """Where their fit starts, as is the extinction. That is None if it is not refined."""
    extinction: float | None = None
    refines_fractions: bool = True
    least_fraction: float = 0.0
    """The share of the other hand may refine to below zero, since it is Flack's x."""
    mask: SolventMask | None = None
    has_mates_merged: bool = False
    """If so, f'' only makes f larger, since the mean of two mates has no hand."""

    def thinned(self, d_min: float) -> IntensityTarget:
        """Without the measurements beyond d_min Å. Those of a single crystal are merged in the Laue class."""
        is_kept = self.measured_inverse_d_squared * d_min**2 <= 1
        merged = self.merged.select(is_kept)
        if self.overlaps is not None:
            return replace(self, merged=merged, overlaps=self.overlaps.select(is_kept).without_unused())
        _, first, row = np.unique(laue_keys(merged.hkl, self.group.proper_rotations), True, True)
        count, variance = np.bincount(row), np.bincount(row, merged.sigma**2)
        intensity = np.bincount(row, merged.intensity) / count
        merged = replace(merged.select(first), intensity=intensity, sigma=np.sqrt(variance) / count)
        return replace(self, merged=merged, has_mates_merged=True)

    @cached_property
    def fixed_part(self) -> Array | float:
        """What is added to the F of the model's atoms."""
        return 0.0 if self.mask is None else self.mask.at(self.hkl, self.group)

    def starting_from(self, prediction: IntensityPrediction) -> Self:
        extinction = None if self.extinction is None else prediction.extinction
        return self.changed(fractions=tuple(prediction.fractions.tolist()), extinction=extinction)

    def unit_variance(self, chi_squared: float, parameters: int) -> float:
        """As in SHELXL, restraints weigh as if the goodness of fit were 1."""
        return chi_squared / max(len(self) - parameters, 1)

    def factor(self, element: str) -> Array:
        """f + f' + if'' for each of hkl."""
        if element not in self._factors and (imaginary := self.scattering.dispersion(element)[1]):
            factor = super().factor(element) + np.complex64(1j * imaginary)
            self._factors[element] = (
                np.copysign(np.abs(factor), factor.real) if self.has_mates_merged else factor
            )
        return super().factor(element)

    def predict(self, calculated: Array) -> IntensityPrediction:
        return self._fitted(calculated, None)[0]

    def compare(self, calculated: Array, near: Any = None) -> tuple[Residuals, IntensityPrediction]:
        prediction, by_intensity, overall, root_weight = self._fitted(calculated, near)
        overlaps = self.overlaps
        terms = calculated[None]
        if overlaps is not None:
            terms = calculated[overlaps.row] * overlaps.weight * prediction.fractions[overlaps.domain]
        values = (self.merged.intensity - prediction.intensity) * root_weight
        slopes = 2 * by_intensity * root_weight * terms
        return Residuals(values, slopes, overall * root_weight, root_weight, self._term_rows), prediction

    def fitted_weights(self, prediction: IntensityPrediction, parameters: int) -> Weights:
        """Those under which weak and strong reflections fit equally well."""
        unit = prediction.overall_scale**2
        observed, sigma = self.merged.intensity / unit, self.merged.sigma / unit
        return self.weights.fitted(observed, sigma, prediction.intensity / unit, parameters)

    def _root_weight(self, prediction: IntensityPrediction) -> Array:
        unit = prediction.overall_scale**2
        observed, sigma = self.merged.intensity / unit, self.merged.sigma / unit
        return np.asarray(self.weights.variance(observed, sigma, prediction.intensity / unit) ** -0.5 / unit)

    def _fitted(
        self, calculated: Array, near: IntensityPrediction | None
    ) -> tuple[IntensityPrediction, Array, Array, Array]:
        """The prediction, its derivatives by the sum of |F|² and by the values that were fitted, and √w."""
        squares = calculated.real**2 + calculated.imag**2
        domains = squares[None] if self.overlaps is None else self.overlaps.by_domain(squares)
        fractions, extinction = np.array(self.fractions), self.extinction
        if near is None:
            scale = self.amplitude.sum() / (np.sqrt(np.abs(fractions @ domains)).sum() + 1e-30)
        else:
            fractions, extinction, scale = near.fractions, near.extinction, near.overall_scale
        if not self.refines_fractions:
            domains, fractions = (fractions @ domains)[None], np.ones(1)
        # The logarithm of the squared scale, the fractions after the first, and any extinction.
        values = np.array([2 * np.log(scale), *fractions[1:], *[extinction] * (self.extinction is not None)])
        lowest = np.zeros(len(values))
        lowest[1 : len(domains)] = self.least_fraction
        for _ in range(_MOST_STEPS):
            prediction, by_intensity, overall = self._predicted(domains, values)
            root_weight = self._root_weight(prediction)
            residuals = (self.merged.intensity - prediction.intensity) * root_weight
            step, gain = _bounded_step(overall * root_weight, residuals, values - lowest)
            if gain < _SETTLED:
                break
            values = values + step
            values[1 : len(domains)] /= max(values[1 : len(domains)].sum(), 1)
        if not self.refines_fractions:
            prediction = replace(prediction, fractions=np.array(self.fractions))
        return prediction, by_intensity, overall, root_weight

    def _predicted(self, domains: Array, values: Array) -> tuple[IntensityPrediction, Array, Array]:
        others, unit = values[1 : len(domains)], np.exp(values[0])
        fractions = np.append(1 - others.sum(), others)
        total, extinction = fractions @ domains, 0.0 if self.extinction is None else float(values[-1])
        loss = extinction * self.extinction_factor * total
        kept = unit / np.sqrt(1 + loss)
        intensity, by_intensity = kept * total, kept * (1 + loss / 2) / (1 + loss)
        overall = [intensity, *(by_intensity * (domains[1:] - domains[0]))]
        if self.extinction is not None:
            overall.append(-intensity * self.extinction_factor * total / (2 + 2 * loss))
        amplitude = np.sqrt(np.maximum(intensity, 0))
        prediction = IntensityPrediction(
            amplitude, np.sqrt(kept), fractions, 0.0, intensity, float(np.sqrt(unit)), extinction
        )
        return prediction, by_intensity, np.array(overall)

    @cached_property
    def extinction_factor(self) -> Array:
        """0.001·λ³ / sin 2θ. Fc is multiplied by (1 + x·Fc² times this) to the power of -1/4."""
        wavelength = self.scattering.wavelength or 0.0
        sine = np.clip(wavelength * np.sqrt(self.measured_inverse_d_squared) / 2, 1e-6, 0.999)
        return np.asarray(0.001 * wavelength**3 / (2 * sine * np.sqrt(1 - sine**2)))


def _bounded_step(slopes: Array, residuals: Array, values: Array) -> tuple[Array, float]:
    """A Gauss-Newton step in which no value but the first falls below zero, and its gain in χ²."""
    gradient, matrix = slopes @ residuals, slopes @ slopes.T
    is_free = (np.arange(len(values)) == 0) | (values > 0) | (gradient > 0)
    matrix = matrix * np.outer(is_free, is_free) + np.diag(1e-9 * np.diag(matrix) + 1e-20 + ~is_free)
    step = np.linalg.solve(matrix, gradient * is_free)
    step[1:] = np.maximum(step[1:], -values[1:])
    step[0] = np.clip(step[0], -1, 1)
    return step, float(abs(step @ gradient))


def intensity_target(
    structure: Structure,
    observations: Observations,
    scattering: Scattering,
    twinning: Twinning | None = None,
    merging: int = 2,
    floor: float = -1.0,
) -> IntensityTarget:
    """merging is the number of a MERG card: 0 or 1 for none, 2 in the point group, and more with Friedel
    mates.

    Data with domains or batch scales are not merged. An intensity below floor times its σ is raised to that.
    """
    group, overlaps = structure.group, None
    fractions: tuple[float, ...] = (1.0,)
    if observations.batch is not None and twinning is None:
        observations = replace(observations, component=observations.batch)
    if observations.component is not None:
        merged = _as_they_are(observations.select(observations.component > 0))
        overlaps = overlaps_of_domains(observations, np.arange(len(merged)), group, anomalous=True)
        domains = int(overlaps.domain.max()) + 1
        fractions = (1 / domains,) * domains
    elif merging < 2:
        merged = _as_they_are(observations)
    else:
        merged = merge_for_refinement(observations, (group if merging == 2 else group.laue_group()).rotations)
    if twinning is not None and overlaps is None:
        fractions = twinning.fractions
        domain = np.arange(len(fractions))[:, None].repeat(len(merged), axis=1)
        overlaps = Overlaps.of(twinning.indices(merged.hkl), domain, np.ones(domain.shape), group, True)
    is_present = ~group.is_absent(merged.hkl) if overlaps is None else np.asarray(overlaps.weight.any(axis=0))
    merged = replace(merged, intensity=np.maximum(merged.intensity, floor * merged.sigma)).select(is_present)
    overlaps = overlaps and overlaps.select(is_present)
    target = IntensityTarget(structure.cell, group, merged, scattering, overlaps, False, fractions=fractions)
    is_inversion_twin = twinning is not None and twinning.is_by_inversion
    return replace(target, least_fraction=_LEAST_FLACK) if is_inversion_twin else target


def _as_they_are(observations: Observations) -> Merged:
    once = np.ones(len(observations), dtype=int)
    return Merged(observations.hkl, observations.intensity, observations.sigma, once, 0.0 * once)
