"""Writing the density of a solution as a CCP4 map, through gemmi."""

from __future__ import annotations

import gemmi
import numpy as np

from ..._support.arrays import Array
from ...crystal.cell import Cell
from ...crystal.density.grid import Grid
from ...crystal.expansion import Spreader, find_equivalents
from ...crystal.symmetry import SpaceGroup
from ...search.candidate import Candidate

_SPACING = 0.25
_MOST_POINTS = 30_000_000


def format_map(candidate: Candidate) -> bytes:
    """The whole cell in P1: measured amplitudes with the model's phases, per Å³ and without F(000)."""
    structure, merged = candidate.structure, candidate.merged
    sizes = np.sqrt(np.maximum(merged.intensity, 0)) / candidate.scale
    observed = sizes * np.exp(1j * np.angle(candidate.calculated))
    return format_density(structure.cell, structure.group, merged.hkl, observed)


def format_density(cell: Cell, group: SpaceGroup, hkl: Array, coefficients: Array) -> bytes:
    """From one complex coefficient for each of these unique reflections."""
    spacing = max(_SPACING, float(cell.lengths.prod() / _MOST_POINTS) ** (1 / 3))
    grid = Grid(cell, max(float(cell.inverse_d_squared(hkl).max() ** -0.5), 2 * spacing), spacing)
    density = grid.density(Spreader(find_equivalents(grid.hkl, group), hkl)(coefficients))
    density *= np.sqrt(density.size) / cell.volume
    ccp4 = gemmi.Ccp4Map()
    ccp4.grid = gemmi.FloatGrid(density, gemmi.UnitCell(*cell.parameters), gemmi.SpaceGroup("P 1"))
    ccp4.update_ccp4_header()
    # gemmi writes maps only to files. After the header come the values, with x running fastest.
    return bytes(ccp4.ccp4_header) + density.astype(np.float32).tobytes(order="F")
