"""Writing the density of a solution as a CCP4 map, through gemmi."""

from __future__ import annotations

import gemmi
import numpy as np

from ...crystal.density.grid import Grid
from ...crystal.expansion import Spreader, find_equivalents
from ...search.candidate import Candidate

_SPACING = 0.25
_MOST_POINTS = 30_000_000


def format_map(candidate: Candidate) -> bytes:
    """The whole cell in P1: measured amplitudes with the model's phases, per Å³ and without F(000)."""
    cell, group, merged = candidate.structure.cell, candidate.structure.group, candidate.merged
    spacing = max(_SPACING, float(cell.lengths.prod() / _MOST_POINTS) ** (1 / 3))
    grid = Grid(cell, max(float(cell.inverse_d_squared(merged.hkl).max() ** -0.5), 2 * spacing), spacing)
    equivalents = find_equivalents(grid.hkl, group)
    observed = (
        np.sqrt(np.maximum(merged.intensity, 0))
        / candidate.scale
        * np.exp(1j * np.angle(candidate.calculated))
    )
    density = grid.density(Spreader(equivalents, merged.hkl)(observed))
    density *= np.sqrt(density.size) / cell.volume
    ccp4 = gemmi.Ccp4Map()
    ccp4.grid = gemmi.FloatGrid(density, gemmi.UnitCell(*cell.parameters), gemmi.SpaceGroup("P 1"))
    ccp4.update_ccp4_header()
    # gemmi writes maps only to files. After the header come the values, with x running fastest.
    return bytes(ccp4.ccp4_header) + density.astype(np.float32).tobytes(order="F")
