"""How large the KH matrix of the rank engine is for a data set, and whether that can be afforded."""

from __future__ import annotations

import numpy as np

from .prepared.reduced import ReducedData

ROW_REACH = 0.62
"""The rows fill a sphere of this radius, in units of 1/d. Their differences then reach a quarter beyond the
data, in few enough cells for the others to fix them. Tuned; 0.5 and 0.78 both fail."""
FINEST_ROWS_FOR = 1.35
"""Å. Finer data get the rows of this resolution, which already number eight per atom."""
MOST_ORDER, MOST_ORDER_IF_LOW = 2000, 1400
"""A step then takes about 30 ms, and a process 350 MB. The second is for groups of under four operators,
whose blocks are larger."""
CHEAP_ORDER = 900
"""Up to this order, a run costs no more than a few of recycling, even in P1."""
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
    most = MOST_ORDER if len(data.guessed_group) >= 4 else MOST_ORDER_IF_LOW
    if order > most:
        return f"The rank engine would need a matrix of order {order:,}, and stops at {most:,}."
    if order < LEAST_ROWS_PER_ATOM * max(data.composition.atom_count, 4):
        return f"The rank engine's matrix would have only {order} rows, too few for these atoms."
    return None
