"""How large the KH matrix of the rank engine is for a data set, and whether that can be afforded."""

from __future__ import annotations

import numpy as np

from ..prepared.reduced import ReducedData

ROW_REACH = 0.62
"""The rows fill a sphere of this radius, in units of 1/d. Their differences then reach a quarter beyond the
data, in few enough cells for the others to fix them. Tuned; 0.5 and 0.78 both fail."""
FINEST_ROWS_FOR = 1.35
"""Å. Finer data get the rows of this resolution, which already number eight per atom."""
MOST_ORDER = 2000
"""A step then takes about 20 ms in a group of four operators, and the matrix some 300 MB."""
MOST_ORDER_IN_P1 = 800
"""Without blocks, the same order costs several times as much."""
LEAST_ROWS_PER_ATOM = 1.5
"""With fewer, any phases give a matrix of nearly that rank."""


def row_resolution(data: ReducedData) -> float:
    """The d in Å to which the rows reach."""
    return max(data.d_min, FINEST_ROWS_FOR) / ROW_REACH


def matrix_order(data: ReducedData) -> int:
    """From the volume of the sphere, so to within a few rows."""
    return round(4 / 3 * np.pi * data.cell.volume / row_resolution(data) ** 3)


def rank_obstacle(data: ReducedData) -> str | None:
    """Why the rank engine cannot be used on these data; None if it can."""
    order = matrix_order(data)
    if order > MOST_ORDER:
        return f"The rank engine would need a matrix of order {order:,}, and stops at {MOST_ORDER:,}."
    if order < LEAST_ROWS_PER_ATOM * max(data.composition.atom_count, 4):
        return f"The rank engine's matrix would have only {order} rows, too few for these atoms."
    return None
