"""A sphere of reflections and the FFT grid that carries their density, in single precision."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..._support.arrays import Array
from ..cell import Cell
from ..statistics import half_sphere

_FAST_SIZES = np.array(sorted(2**a * 3**b * 5**c for a in range(13) for b in range(4) for c in range(3)))


def fast_size(least: float) -> int:
    return int(_FAST_SIZES[np.searchsorted(_FAST_SIZES, least)])


class Grid:
    """One of each Friedel pair to d_min, on a grid whose points are at most spacing Å apart."""

    def __init__(self, cell: Cell, d_min: float, spacing: float, hkl: Array | None = None):
        self.cell = cell
        self.d_min = d_min
        self.hkl = half_sphere(cell, d_min) if hkl is None else hkl
        reach = np.abs(self.hkl).max(axis=0, initial=0)
        self.shape = tuple(fast_size(least) for least in np.maximum(2 * reach + 1, cell.lengths / spacing))
        self._planes = int(reach[2]) + 1
        self._cells = self._flat(self.hkl)
        self._in_plane = np.flatnonzero(self.hkl[:, 2] == 0)
        self._mates = self._flat(-self.hkl[self._in_plane])

    def with_spacing(self, spacing: float) -> Grid:
        return Grid(self.cell, self.d_min, spacing, self.hkl)

    def _flat(self, hkl: Array) -> Array:
        return np.asarray(np.ravel_multi_index(tuple(hkl.T), (*self.shape[:2], self._planes), mode="wrap"))

    @cached_property
    def inverse_d_squared(self) -> Array:
        return self.cell.inverse_d_squared(self.hkl)

    def density(self, coefficients: Array) -> Array:
        """ρ(x) = Σ F(h) exp(-2πi h·x), scaled so that the transform is unitary."""
        spectrum: Array = np.zeros((*self.shape[:2], self._planes), dtype=np.complex64)
        flat = spectrum.reshape(-1)
        flat[self._cells] = coefficients.conj()
        flat[self._mates] = coefficients[self._in_plane]
        # Planes beyond the sphere are empty, so the two complex passes leave them out.
        for axis in (0, 1):
            np.fft.ifft(spectrum, axis=axis, norm="ortho", out=spectrum)
        return np.fft.irfft(spectrum, self.shape[2], norm="ortho")

    def coefficients(self, density: Array) -> Array:
        spectrum = np.fft.rfft(density, norm="ortho")[:, :, : self._planes]
        spectrum = np.fft.fft(spectrum, axis=1, norm="ortho")
        np.fft.fft(spectrum, axis=0, norm="ortho", out=spectrum)
        return np.asarray(spectrum.reshape(-1)[self._cells].conj())
