"""The intensities of the inner lines with their correlations, in the form that a search needs.

They are normalised, so that their mean is 1. Their covariance is that of the Pawley fit, plus the error that
even a right model makes. Its Cholesky factor turns them into independent values, the innermost first.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular

from ..._support.arrays import Array
from ..._support.records import record
from ...crystal.molecule import Component
from ...crystal.scattering import Scattering
from ...crystal.symmetry import SpaceGroup
from ...phasing.placing.amplitudes import atom_powers, ripple_of
from ..fitting.cell_fit import CellFit
from ..fitting.lines import Lines, Reflections
from ..fitting.pawley import LineFit, lorentz_factor

_MODEL_ERROR, _ERROR_FLOOR = 0.4, 0.3
"""A right model misses E² by 0.4·√(E² + 0.3), which is 0.2 in |E|. Strong inner lines then do not rule."""
_WILSON_SPREAD, _WIDE_SPREAD = 1.5, 10.0
"""Of E²: as it really varies, and a spread that only keeps the covariance of coinciding lines finite."""
_LEAST_INFORMATION = 0.03
"""Of an independent value. One with less is nearly all noise."""
_FINEST = {True: 1.5, False: 1.0}
_MOST_LINES = {True: 500, False: 400}
_USUAL_U = {True: (0.04, 0.02), False: (0.012, 0.015)}
"""For a molecule, and for free atoms: d in Å; lines; and the mean U with its spread, in Å²."""


@record
class Intensities:
    lines: Lines
    inverse_d: Array
    """(lines,) in Å⁻¹."""
    unit: Array
    """(lines,): the area of each for an E² of 1."""
    whitening: Array
    """(values, lines): from the E² of the lines to the independent values."""
    observed: Array
    """(values,)"""
    information: Array
    """(values,), from 0 to 1: the share of each one's variance that is the model's, and not noise."""
    u_iso: float
    """Å²: the U that was divided out."""
    model_variance: Array
    """(lines,): of the E² of a right model."""

    @property
    def count(self) -> float:
        """Of independent intensities."""
        return float(self.information.sum())

    def innermost(self, count: float) -> Intensities:
        rows = slice(int(np.searchsorted(np.cumsum(self.information), count)) + 1)
        lines = np.arange(np.flatnonzero(self.whitening[rows].any(axis=0))[-1] + 1)
        return replace(
            self,
            lines=self.lines.select(lines),
            inverse_d=self.inverse_d[lines],
            unit=self.unit[lines],
            model_variance=self.model_variance[lines],
            whitening=self.whitening[rows, lines],
            observed=self.observed[rows],
            information=self.information[rows],
        )

    def shared_out(self, calculated: Array) -> Array:
        """(lines,): the likeliest E², given the pattern and these of a model.

        A line that stands alone gets its measured value. Lines that overlap get their measured sum, and keep
        the model's differences.
        """
        errors = self.observed - self.whitening @ calculated
        return np.asarray(np.maximum(calculated + self.model_variance * (errors @ self.whitening), 0))

    def without_mean(self, values: Array) -> Array:
        """(values, ...) less as much as equal intensities can explain."""
        equal = self.whitening.sum(axis=1)
        return np.asarray(values - np.multiply.outer(equal, equal @ values) / (equal @ equal))

    def misfit(self, lines: Lines, areas: Array) -> float:
        """Of the areas of some lines of the same cell: their rms error beyond the noise, over that of
        equal E²."""
        rows = self.lines.containing(lines)
        predicted = self.whitening @ (np.bincount(rows + 1, areas, len(self.lines) + 1)[1:] / self.unit)
        squares = []
        for own in (predicted, self.whitening.sum(axis=1)):
            errors = self.observed - own * (own @ self.observed) / (own @ own + 1e-30)
            squares.append(max(self.information @ (errors**2 - 1 + self.information), 0))
        return float(np.sqrt(squares[0] / (squares[1] + 1e-30)))

    def overlap(self, group: SpaceGroup) -> tuple[Reflections, Array]:
        """The group's reflections, and the (values, reflections) matrix that their E² are seen through."""
        own = self.lines.reflections(group)
        return own, self.whitening[:, own.line] * (own.multiplicity / self.lines.multiplicity[own.line])


def geometric_factor(fit: LineFit) -> Array:
    """(lines,): that of Lorentz, with the polarisation of a tube. A synchrotron's beam and neutrons have
    none."""
    angles = fit.shapes.bragg
    is_from_tube = fit.points.second_wavelength is not None
    return np.asarray(lorentz_factor(angles) * (1 - is_from_tube * np.sin(np.radians(angles)) ** 2 / 2))


def extract_intensities(
    pawley: CellFit,
    is_absent: Array,
    formula: Mapping[str, float],
    scattering: Scattering,
    component: Component | None,
) -> Intensities:
    """Without the lines that the mask marks. component is the main molecule, if there is one."""
    fit, rows, is_molecular = pawley.fit, np.flatnonzero(~is_absent), component is not None
    inverse_d = fit.shapes.inverse_d[rows]
    unit = (geometric_factor(fit) * pawley.lines.multiplicity)[rows]
    unit *= scattering.sum_of_squares(formula, inverse_d**2)
    ripple = np.ones(len(rows))
    if component is not None:
        ripple = ripple_of(component, atom_powers(component, scattering, _FINEST[True]), inverse_d)
    count = min(max(int(np.sum(inverse_d <= 1 / _FINEST[is_molecular])), 1), _MOST_LINES[is_molecular])
    known = 1 - fit.prior_shares
    relative = (np.maximum(fit.areas[rows], 0) / unit / ripple)[:count]
    scale, u_iso = _wilson_fit(inverse_d[:count], relative, known[rows][:count], *_USUAL_U[is_molecular])
    unit *= scale * np.exp(-4 * np.pi**2 * u_iso * inverse_d**2)
    normal = fit.normal[np.ix_(rows, rows)] * np.outer(unit, unit) / fit.variance
    right_side = fit.right_side[rows] * unit / fit.variance

    def posterior(spread: float) -> tuple[Array, Array]:
        covariance = np.linalg.inv(normal + np.diag(spread**-2 + 1e-10 * np.diag(normal)))
        return (covariance @ (right_side + ripple / spread**2))[:count], covariance[:count, :count]

    of_model = _MODEL_ERROR**2 * (np.maximum(posterior(_WILSON_SPREAD)[0], 0) + _ERROR_FLOOR)
    estimate, covariance = posterior(_WIDE_SPREAD)
    factor = np.linalg.cholesky((covariance + covariance.T) / 2 + np.diag(of_model))
    whitening = solve_triangular(factor, np.eye(count), lower=True)
    information = whitening**2 @ of_model
    is_kept = information >= min(_LEAST_INFORMATION, information.max())
    whitening, lines = whitening[is_kept], pawley.lines.select(rows[:count])
    observed, information = whitening @ estimate, information[is_kept]
    return Intensities(
        lines, inverse_d[:count], unit[:count], whitening, observed, information, u_iso, of_model
    )


def _wilson_fit(
    inverse_d: Array, intensity: Array, trust: Array, usual: float, spread: float
) -> tuple[float, float]:
    """The likeliest K and U in K·exp(-4π²U/d²)."""
    terms = np.column_stack([np.ones(len(inverse_d)), -4 * np.pi**2 * inverse_d**2])
    mean = np.average(intensity / np.exp(terms[:, 1] * usual), weights=trust + 1e-9)
    values, stiffness = np.array([np.log(mean + 1e-30), usual]), np.diag([1e-6, spread**-2])
    for _ in range(8):
        excess = np.minimum(intensity / np.exp(terms @ values), 8) - 1
        gradient = terms.T @ (trust * excess) - stiffness[1] * (values[1] - usual)
        values += np.linalg.solve((terms.T * trust) @ terms + stiffness, gradient)
    return float(np.exp(values[0])), float(values[1])
