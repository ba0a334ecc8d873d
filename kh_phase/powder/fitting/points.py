"""The stretch of a pattern that is fitted, and its smooth background."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.ndimage import minimum_filter1d, uniform_filter1d

from ..._support.arrays import Array
from ..._support.records import record
from ..pattern import Pattern

_SHAPE_ERROR = 0.01
"""Of the count. No function fits a measured line better."""
_FLOOR_WINDOWS = 25
"""The floor may bend this often over the whole pattern."""
_KNOT_SPACING, _WIDTHS_PER_KNOT = 0.035, 8
"""In 1/d, Å⁻¹, and in line widths. The humps of glass and amorphous matter are twice as broad."""


@record
class Points:
    angles: Array
    """(n,): 2θ in degrees."""
    counts: Array
    noise: Array
    """The sigma of each count."""
    floor: Array
    """A rough background that runs under the lines."""
    wavelength: float
    second_wavelength: float | None

    @staticmethod
    def of(pattern: Pattern) -> Points:
        """Without the zeros that stand for angles that were not measured."""
        counts, typical = pattern.intensity, np.median(pattern.intensity / pattern.sigma)
        is_used = (pattern.two_theta > 0) & ((counts != 0) | (typical < 5))
        angles, counts, noise = (own[is_used] for own in (pattern.two_theta, counts, pattern.sigma))
        floor = _floor(counts, noise) if len(counts) else counts
        return Points(angles, counts, noise, floor, pattern.known_wavelength(), pattern.second_wavelength)

    def __len__(self) -> int:
        return len(self.angles)

    def between(self, first: float, last: float) -> Points:
        rows = slice(*np.searchsorted(self.angles, [first, last + 1e-9]))
        names = ("angles", "counts", "noise", "floor")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    @cached_property
    def sigma(self) -> Array:
        """The noise, with what a fit misses in any case."""
        return np.asarray(np.hypot(self.noise, _SHAPE_ERROR * np.maximum(self.counts - self.floor, 0)))

    @cached_property
    def step(self) -> float:
        """Degrees."""
        return float(
            np.ptp(self.angles) / (len(self) - 1) if self._has_repeats else np.median(np.diff(self.angles))
        )

    @property
    def _has_repeats(self) -> bool:
        return bool(np.median(np.diff(self.angles)) == 0)

    def inverse_d(self, angles: Array | float) -> Array:
        return np.asarray(2 * np.sin(np.radians(angles) / 2) / self.wavelength)

    def angle_of(self, inverse_d: Array | float) -> Array:
        return np.asarray(2 * np.degrees(np.arcsin(np.clip(inverse_d * self.wavelength / 2, 0, 0.9999))))

    def splines(self, width: float) -> Array:
        """(n, k): cubic B-splines for the background beneath lines of this width in degrees.

        The knots lie closer at low angles, where the direct beam falls off and lines are few.
        """
        reach = float(np.ptp(self.inverse_d(self.angles)))
        spans = min(reach / _KNOT_SPACING + 2, np.ptp(self.angles) / width / _WIDTHS_PER_KNOT)
        spans, roots = max(int(spans), 1), np.sqrt(self.angles)
        places = (roots - roots[0]) / np.ptp(roots) * spans
        gaps = np.abs(places[:, None] - np.arange(-1, spans + 2))
        return np.asarray((np.maximum(2 - gaps, 0) ** 3 - 4 * np.maximum(1 - gaps, 0) ** 3) / 6)

    def rwp(self, calculated: Array) -> float:
        return float(
            np.linalg.norm((self.counts - calculated) / self.noise) / np.linalg.norm(self.counts / self.noise)
        )


def _floor(counts: Array, noise: Array) -> Array:
    """Whatever stands out of the noise above the local mean is cut off, again and again."""
    window = max(len(counts) // _FLOOR_WINDOWS, 3) | 1
    lowest = minimum_filter1d(uniform_filter1d(counts, max(window // 20, 1)), window)
    floor, noise = uniform_filter1d(lowest, window), minimum_filter1d(noise, window)
    for _ in range(3):
        floor = uniform_filter1d(np.minimum(counts, floor + 2 * noise), window // 2 | 1)
    return np.asarray(floor)
