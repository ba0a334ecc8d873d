"""Dual-space recycling: density that is sparse and positive, against the measured amplitudes.

Each cycle keeps only the density above a threshold and clips its peaks, which stops the collapse into one
giant atom. The difference from the measured amplitudes is remembered and fed back, as in the relaxed
averaged alternating reflections of Luke (Inverse Problems 21, 2005), so that false solutions are left
again. Unmeasured reflections take a damped share of their calculated value.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from ..._support.arrays import Array
from ..._support.records import record
from ...crystal.density.grid import Grid
from ...crystal.merging import match_reflections
from ...crystal.symmetry import P1
from ...crystal.twin_laws import Twinning


@record
class RecyclingSettings:
    threshold: float = 1.45
    """In standard deviations of the map, as is the ceiling above it."""
    ceiling: float = 5.0
    memory: float = 0.9
    """The share of the error in the amplitudes that is carried to the next cycle."""
    feedback: float = 1.25
    """The multiple of that remembered error which is subtracted from the next map."""
    extrapolation: float = 0.62
    """The share of its calculated value that an unmeasured reflection keeps."""
    gain: float = 1.0
    """The modified density is scaled to this multiple of the size of the measured amplitudes."""


# These were tuned on the routine benchmark.
ATOMIC = RecyclingSettings()
COARSE = RecyclingSettings(threshold=1.6, ceiling=5.0, memory=0.89, feedback=1.6, extrapolation=0.84)
"""For data that end near 1.2 Å, where more has to be extrapolated."""
IN_GROUP = RecyclingSettings(threshold=1.45, ceiling=6.0, memory=0.72, feedback=1.2, extrapolation=0.6)
"""For recycling within a space group, which needs less of a push."""
SETTLING = RecyclingSettings(threshold=1.0, ceiling=np.inf, memory=0.0, feedback=0.0, extrapolation=0.8)
"""Plain low-density elimination, which takes the noise out of a solution."""


class Recycler:
    def __init__(self, grid: Grid, amplitudes: Array, measured: Array, twinning: Twinning | None = None):
        """For a twin, only the sum over the domains is restored to its measured value."""
        self.grid, self.twinning = grid, twinning
        self.amplitudes = amplitudes.astype(np.float32)
        self.measured = measured.astype(np.float32)
        self._power = float(self.amplitudes @ self.amplitudes)

    def run(
        self,
        coefficients: Array,
        settings: RecyclingSettings,
        cycles: int,
        symmetrise: Callable[[Array], Array] | None = None,
        stopped: Callable[[], bool] = lambda: False,
        held: Array | None = None,
    ) -> Array:
        """The result of the last of so many cycles."""
        calculated = coefficients.astype(np.complex64)
        for calculated in itertools.islice(self.cycles(coefficients, settings, symmetrise, held), cycles):  # noqa: B007
            if stopped():
                break
        return calculated

    def cycles(
        self,
        coefficients: Array,
        settings: RecyclingSettings,
        symmetrise: Callable[[Array], Array] | None = None,
        held: Array | None = None,
    ) -> Iterator[Array]:
        """The coefficients of the modified density after each cycle, on the scale of the amplitudes.

        Where held is not zero, it fixes a reflection's phase as well as its amplitude.
        """
        fixed = None if held is None else np.flatnonzero(held)
        coefficients = coefficients.astype(np.complex64)
        remembered = np.zeros_like(coefficients)
        unmeasured = settings.extrapolation * (1 - self.measured)
        while True:
            density = self.grid.density(coefficients)
            deviation = float(np.sqrt(2 * np.vdot(coefficients, coefficients).real / density.size))
            threshold = settings.threshold * deviation
            np.clip(density, threshold, threshold + settings.ceiling * (deviation or 1), out=density)
            calculated = self.grid.coefficients(density)
            if symmetrise is not None:
                calculated = symmetrise(calculated).astype(np.complex64)
            power = float(np.vdot(calculated * (self.measured + 1e-3), calculated).real)
            calculated *= np.float32(settings.gain * np.sqrt(self._power / (power + 1e-12)))
            yield calculated
            current = calculated + remembered
            projected = current * (self.amplitudes / (self.observable(current) + 1e-12) + unmeasured)
            if held is not None:
                projected[fixed] = held[fixed]
            remembered = settings.memory * (current - projected)
            coefficients = projected - settings.feedback * remembered

    def observable(self, coefficients: Array) -> Array:
        """The amplitudes that would be measured on this density."""
        if self.twinning is None:
            return np.asarray(np.abs(coefficients))
        fractions = np.array(self.twinning.fractions, dtype=np.float32)
        return np.asarray(np.sqrt(fractions @ (np.abs(coefficients) ** 2)[self._twin_partners]))

    @cached_property
    def _twin_partners(self) -> Array:
        """(domains, reflections). At the rim a reflection may have no partner, and stands in for it."""
        assert self.twinning is not None
        hkl = self.grid.hkl
        lookups = [match_reflections(indices, hkl, P1.rotations) for indices in self.twinning.indices(hkl)]
        return np.array([np.where(item.found, item.rows, np.arange(len(hkl))) for item in lookups])

    def correlation(self, calculated: Array) -> float:
        """Of the sizes of these coefficients with the amplitudes, where those are known."""
        known = self.measured > 0
        one, other = (
            size - size.mean() for size in (self.amplitudes[known], self.observable(calculated)[known])
        )
        return float(one @ other / (np.linalg.norm(one) * np.linalg.norm(other) + 1e-30))

    def with_amplitudes(self, calculated: Array) -> Array:
        """The measured amplitudes with these phases; unmeasured reflections at half their calculated size."""
        return np.asarray(
            calculated * (self.amplitudes / (self.observable(calculated) + 1e-12) + 0.5 * (1 - self.measured))
        )
