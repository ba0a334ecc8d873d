"""Density recycling on lines that overlap. Each cycle shares their sums out anew, as the map wants them."""

from __future__ import annotations

import numpy as np

from ..._support.arrays import Array
from ..._support.parallel.work import Stopped
from ...crystal.cell import Cell
from ...crystal.density.grid import Grid
from ...crystal.density.peaks import values_at
from ...crystal.expansion import find_equivalents, unit_phasors
from ...crystal.merging import match_reflections
from ...crystal.symmetry import P1, SpaceGroup
from ...phasing.density.recycling import COARSE, SETTLING, Recycler
from ...phasing.density.symmetry_search import SymmetrySearch
from .intensities import Intensities

_BEYOND = 0.85
"""The map's reflections reach this share of the last line's d."""
_POINTS_PER_D = 2.2
_FINE_SPACING = 0.3
"""Å, for the map that is read between its points."""
CYCLES, SETTLING_CYCLES = 60, 6


class OverlapRecycler(Recycler):
    """It works in the reduced primitive cell."""

    def __init__(self, intensities: Intensities, cell: Cell, group: SpaceGroup):
        self._intensities, self.basis = intensities, cell.reduced_basis(group.centring)
        self.group, lines = group.transformed(self.basis), intensities.lines
        d_min = _BEYOND / intensities.inverse_d.max()
        grid = Grid(cell.transformed(self.basis), d_min, d_min / _POINTS_PER_D)
        listed = match_reflections(grid.hkl, np.rint(lines.hkl @ self.basis).astype(int), P1.rotations)
        self._rows = np.flatnonzero(listed.found)
        self._line = lines.line[listed.rows[self._rows]]
        self._equivalents = find_equivalents(grid.hkl, self.group)
        self._is_present = ~self.group.is_absent(grid.hkl)
        squares = np.zeros(len(grid.hkl))
        squares[self._rows] = intensities.shared_out(np.ones(len(lines)))[self._line]
        self._origins = SymmetrySearch(grid, squares + 1e-6, [self.group])
        self._fine_grid = grid.with_spacing(_FINE_SPACING)
        super().__init__(grid, np.sqrt(squares[self._rows].mean()) * listed.found, listed.found)

    def observable(self, coefficients: Array) -> Array:
        """Its ratio to the amplitudes, which are all alike, is that of each line's size to its share."""
        lines = self._intensities.lines
        sums = np.bincount(self._line, np.abs(coefficients[self._rows]) ** 2, len(lines))
        squares = 2 * sums / lines.multiplicity  # the grid has one of each Friedel pair
        ratios = np.sqrt(squares / (self._intensities.shared_out(squares) + 1e-6)).astype(np.float32)
        sizes = np.ones(len(coefficients), np.float32)
        sizes[self._rows] = self.amplitudes[self._rows] * ratios[self._line]
        return sizes

    def symmetrise(self, coefficients: Array) -> Array:
        return self._equivalents.expand(self._equivalents.average(coefficients)) * self._is_present

    def random_start(self, rng: np.random.Generator, is_in_group: bool) -> Array:
        noise = rng.standard_normal(2 * len(self.grid.hkl), np.float32).view(np.complex64) * self.measured
        return self.with_amplitudes(self.symmetrise(noise) if is_in_group else noise)

    def phased(self, rng: np.random.Generator, is_in_group: bool, stopped: Stopped) -> Array:
        """The coefficients of one run from random phases, on an origin of the group.

        In the group, coarse data get further. Without it, no peak gets caught on a special position.
        """
        start = self.random_start(rng, is_in_group)
        found = self.run(start, COARSE, CYCLES, self.symmetrise if is_in_group else None, stopped)
        if not is_in_group:
            origin = self._origins.find(self.with_amplitudes(found), self.group)[0].origin
            found = self.symmetrise(found * unit_phasors(-self.grid.hkl @ origin))
        return self.with_amplitudes(self.run(found, SETTLING, SETTLING_CYCLES, self.symmetrise))

    def heights(self, coefficients: Array, sites: Array) -> Array:
        """The density at (n, 3) sites on the given axes."""
        return values_at(self._fine_grid.density(coefficients), sites @ np.linalg.inv(self.basis).T)
