"""The quality of a merged data set, overall and by resolution shell."""

from __future__ import annotations

import numpy as np

from .._support.arrays import Array, median
from .._support.records import frozen_value
from ..errors import MAX_GRID_POINTS, InputError
from .cell import Cell
from .merging import Merged, laue_keys
from .normalisation import normalise
from .symmetry import SpaceGroup

WEAKEST_USEFUL_SIGNAL = 1.2
"""The mean I/σ below which a shell is taken for noise."""


@frozen_value
class Shell:
    d_max: float
    d_min: float
    unique: int
    completeness: float
    multiplicity: float
    i_over_sigma: float
    r_int: float | None


@frozen_value
class DataQuality:
    unique: int
    r_int: float | None
    resolution: float
    usable_resolution: float
    completeness: float
    """To the usable resolution."""
    mean_abs_e2_minus_1: float
    shells: tuple[Shell, ...]


def half_sphere(cell: Cell, d_min: float) -> Array:
    """Every index with d ≥ d_min, one of each Friedel pair, without 000."""
    h, k, l_ = (int(length / d_min + 1e-6) for length in cell.lengths)
    if (2 * h + 1) * (2 * k + 1) * (2 * l_ + 1) > MAX_GRID_POINTS:
        raise InputError(
            f"this cell at {d_min:.2f} Å needs more than {MAX_GRID_POINTS:,} grid points",
            "Check the cell and the indices, or lower the resolution with --resolution",
        )
    x, y, z = np.ogrid[-h : h + 1, -k : k + 1, 0 : l_ + 1]
    g = cell.reciprocal_metric
    s2 = (g[0, 0] * x * x + g[1, 1] * y * y + 2 * g[0, 1] * x * y) + z * (2 * g[0, 2] * x + 2 * g[1, 2] * y)
    inside = s2 + g[2, 2] * z * z <= (1 + 1e-9) / d_min**2
    inside[:, :, 0] &= ((x > 0) | ((x == 0) & (y > 0)))[:, :, 0]
    return np.argwhere(inside) - [h, k, 0]


def effective_resolution(hkl: Array, cell: Cell, group: SpaceGroup) -> float:
    """The d in Å at which complete data would have as many reflections. hkl is unique in the Laue group."""
    laue = group.laue_group()
    in_sphere = np.sum(laue.order / laue.epsilon(hkl))
    return float(np.cbrt(4 / 3 * np.pi * cell.volume / max(in_sphere, 1)))


def usable_resolution(merged: Merged, cell: Cell) -> float:
    """The d in Å to which the data hold signal, leaving out a thin tail of stray reflections."""
    s2 = cell.inverse_d_squared(merged.hkl)
    order = np.argsort(s2)
    shells = np.array_split(order, int(np.clip(len(order) // 100, 1, 30)))
    signal = np.array([np.mean(merged.intensity[shell] / merged.sigma[shell]) for shell in shells])
    strong = np.flatnonzero(signal >= min(WEAKEST_USEFUL_SIGNAL, 0.1 * signal.max()))
    last = s2[shells[strong[-1] if len(strong) else -1]]
    return float(min(last.max(), 1.5 * median(last) if len(shells) > 3 else 3 * median(last)) ** -0.5)


def assess(merged: Merged, cell: Cell, group: SpaceGroup) -> DataQuality:
    """Statistics of reflections from which the group's absences have been removed."""
    s2 = cell.inverse_d_squared(merged.hkl)
    usable = usable_resolution(merged, cell)
    # Counting what could have been measured stops a little past the signal, however far strays reach.
    counted_to = max(float(s2.max() ** -0.5), 0.7 * usable)
    sphere = half_sphere(cell, counted_to)
    sphere = sphere[np.unique(laue_keys(sphere, group.proper_rotations), return_index=True)[1]]
    possible = np.sort(cell.inverse_d_squared(sphere[~group.is_absent(sphere)]))
    count = int(np.clip(len(merged) // 40, 1, 10))
    edges = (1 + 1e-6) / counted_to**2 * (np.arange(count + 1) / count) ** (2 / 3)
    shells = []
    for low, high in zip(edges[:-1], edges[1:], strict=True):
        part = merged.select((s2 > low) & (s2 <= high))
        if len(part):
            expected = np.searchsorted(possible, high) - np.searchsorted(possible, low)
            shells.append(
                Shell(
                    d_max=float(max(low, s2.min()) ** -0.5),
                    d_min=float(high**-0.5),
                    unique=len(part),
                    completeness=min(1.0, len(part) / max(int(expected), 1)),
                    multiplicity=float(part.multiplicity.mean()),
                    i_over_sigma=float(np.mean(part.intensity / part.sigma)),
                    r_int=part.r_int,
                )
            )
    limit = (1 + 1e-6) / usable**2
    e = normalise(merged.select(s2 <= limit), cell, group)
    return DataQuality(
        unique=len(merged),
        r_int=merged.r_int,
        resolution=float(s2.max() ** -0.5),
        usable_resolution=usable,
        completeness=min(1.0, len(e) / max(int(np.searchsorted(possible, limit)), 1)),
        mean_abs_e2_minus_1=float(np.abs(e**2 - 1).mean()),
        shells=tuple(shells),
    )
