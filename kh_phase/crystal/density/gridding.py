"""Fourier sums over sites that lie between grid points, by FFT.

Each site is spread over a few points with a smooth kernel, whose transform is then divided out. The kernel
is the exponential of a semicircle (Barnett, Magland and af Klinteberg, SIAM J. Sci. Comput. 41, 2019).
"""

from __future__ import annotations

import numpy as np

from ..._support.arrays import Array
from ..cell import Cell
from .grid import Grid

_WIDTH, _POINTS_PER_D = 6, 2.6
"""Grid points under the kernel along each axis, and per wave at the data's edge.
Sums are then good to a thousandth."""
_STEEPNESS = 0.97 * np.pi * _WIDTH * (1 - 1 / _POINTS_PER_D)


class Gridding:
    def __init__(self, cell: Cell, hkl: Array):
        """hkl is (reflections, 3), with no Friedel pair in it."""
        self._is_mate = hkl[:, 2] < 0
        d_min = float(cell.inverse_d_squared(hkl).max() ** -0.5)
        self.grid = Grid(cell, d_min, d_min / _POINTS_PER_D, np.where(self._is_mate[:, None], -hkl, hkl))
        self._sharpening = np.full(len(hkl), np.sqrt(np.prod(self.grid.shape)), dtype=np.float32)
        offsets = np.linspace(-_WIDTH / 2, _WIDTH / 2, 200)
        for indices, points in zip(np.abs(hkl).T, self.grid.shape, strict=True):
            waves = np.cos(2 * np.pi * np.outer(np.arange(indices.max() + 1) / points, offsets))
            self._sharpening /= (waves @ _kernel(offsets)[0] * (offsets[1] - offsets[0]))[indices]

    def sums(self, stencils: Stencils, weights: Array) -> Array:
        """Σ weight·exp(2πi h·x) over the sites, for each reflection."""
        spread = (stencils.products() * weights[:, None, None, None]).ravel()
        density = np.bincount(stencils.points.ravel(), spread, int(np.prod(self.grid.shape)))
        sums = self.grid.coefficients(density.astype(np.float32).reshape(self.grid.shape)) * self._sharpening
        return np.where(self._is_mate, sums.conj(), sums)

    def around(self, stencils: Stencils, coefficients: Array) -> Array:
        """(sites, width, width, width): what Stencils.read takes, for Re Σ c·exp(-2πi h·x)."""
        own = np.where(self._is_mate, coefficients.conj(), coefficients) * self._sharpening / 2
        return np.asarray(self.grid.density(own.astype(np.complex64)).ravel()[stencils.points])


class Stencils:
    """The grid points around each of (n, 3) fractional sites, and the kernel on them."""

    def __init__(self, sites: Array, shape: tuple[int, ...]):
        self._shape, scaled = np.array(shape), (sites % 1 * shape).T  # (3, sites)
        near = np.ceil(scaled - _WIDTH / 2).astype(int)[:, :, None] + np.arange(_WIDTH)
        self._heights, self._slopes = _kernel((scaled[:, :, None] - near).astype(np.float32))
        x, y, z = near % self._shape[:, None, None]
        self.points = (x[:, :, None, None] * shape[1] + y[:, None, :, None]) * shape[2] + z[:, None, None, :]

    def products(self) -> Array:
        x, y, z = self._heights
        return np.asarray(x[:, :, None, None] * y[:, None, :, None] * z[:, None, None, :])

    def read(self, around: Array, along: int | None = None) -> Array:
        """The function at each site, or its slope along one fractional axis."""
        x, y, z = (
            self._slopes[axis] * self._shape[axis] if axis == along else self._heights[axis]
            for axis in range(3)
        )
        return np.asarray(
            np.einsum("ni,ni->n", np.einsum("nij,nj->ni", np.einsum("nijk,nk->nij", around, z), y), x)
        )


def _kernel(offsets: Array) -> tuple[Array, Array]:
    """Its height and its slope, at offsets in grid steps."""
    reach = 2 * offsets / _WIDTH
    semicircle = np.sqrt(np.maximum(1 - reach**2, 1e-2))
    height = np.exp(_STEEPNESS * (semicircle - 1))
    return height, -height * _STEEPNESS * reach / semicircle * 2 / _WIDTH
