"""The ridge: what is added to the unit diagonal so that a measured KH matrix can be positive definite."""

from __future__ import annotations

from .._support.arrays import Array
from ..crystal.symmetry import SpaceGroup
from .amplitudes import Amplitudes
from .matrix import tie_cells

RIDGE_HORIZON = 60
"""The ridge suits this order at least, so that it does not depend on where a short run stops."""


def safe_ridge(rows: Array, amplitudes: Amplitudes, group: SpaceGroup) -> float:
    """For the matrix on these (n, 3) indices. It is rounded, so that the printed value repeats a run."""
    diagonal = tie_cells(rows, amplitudes, group).problem.safe_diagonal()
    return round(float(diagonal[0]) - 1, 3)
