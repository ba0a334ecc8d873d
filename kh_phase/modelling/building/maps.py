"""Difference maps of a model against its data, and the unique peaks in a map."""

from __future__ import annotations

import numpy as np

from ..._support.arrays import Array
from ...crystal.density.grid import Grid
from ...crystal.density.peaks import find_peaks
from ...crystal.density.sites import unique_peaks
from ...crystal.expansion import Equivalents, Spreader
from ...refinement.amplitudes import AmplitudeTarget, outlier_variance
from ...refinement.fit import Fit


class Maps:
    def __init__(self, target: AmplitudeTarget, grid: Grid, equivalents: Equivalents):
        """equivalents refers the grid's reflections to the target's group."""
        self.target, self._grid = target, grid
        self._spread = Spreader(equivalents, target.hkl)
        self._copies = self._spread.copies()

    def difference(self, fit: Fit[AmplitudeTarget], element: str, u_iso: float) -> Array:
        """The difference map, in units of the height that one missing atom of this element would have.

        Each coefficient is weighted as least squares would weight that atom: a matched filter.
        """
        target, predicted = self.target, fit.prediction.amplitude
        residual, slopes = target.amplitude - predicted, target.slopes(fit.calculated, fit.prediction)
        variance = target.error_variance(residual)
        weight = target.epsilon / outlier_variance(variance, residual)
        # The phase of a reflection that the model barely explains is unsure. This is the expected cosine of
        # its error if it is centric.
        merit = np.tanh(target.amplitude * predicted / (2 * variance))
        atom = target.factor(element) * np.exp(-2 * np.pi**2 * u_iso * target.inverse_d_squared)
        sizes = atom * target.gathered(slopes * weight * (merit * target.amplitude - predicted))
        phase_share = 1.0 if target.group.is_centrosymmetric else 0.5
        height = 2 * phase_share * self._copies @ (atom**2 * target.gathered(slopes**2 * weight))
        coefficients = sizes * fit.calculated / (np.abs(fit.calculated) + 1e-30)
        return self._grid.density(
            self._spread(coefficients * np.sqrt(np.prod(self._grid.shape)) / (height or 1))
        )

    def peaks(self, density: Array, threshold: float, most: float) -> tuple[Array, Array]:
        """Unique sites and heights from the highest peaks, of which the whole cell may give most."""
        cell, group = self.target.cell, self.target.group
        return unique_peaks(cell, group, *find_peaks(density, threshold, int(most) + len(group)))
