"""How much of reciprocal space was measured, and how well, in the terms that journals ask for."""

from __future__ import annotations

import numpy as np

from .._support.arrays import Array
from .._support.records import record
from .cell import Cell
from .merging import Merged, laue_keys, merge_for_refinement, point_group_keys
from .observations import Observations
from .statistics import half_sphere
from .symmetry import SpaceGroup

FULL_RESOLUTION = 1 / 1.2
"""Å: sin θ/λ of 0.6 Å⁻¹, to which the IUCr's journals want complete data."""


@record
class Completeness:
    """The shares of the possible reflections that were measured, to one resolution."""

    laue: float
    point_group: float
    friedel: float | None
    """Of the Friedel pairs. None in a centrosymmetric group."""


@record
class Coverage:
    observations: int
    """Without the systematic absences."""
    limits: Array
    """(2, 3): the lowest and the highest h, k and l."""
    d_max: float
    d_min: float
    r_int: float | None
    """None if no reflection was measured twice, or the data are a twin's."""
    r_sigma: float
    to_d_min: Completeness
    to_full: Completeness
    """To FULL_RESOLUTION, or to d_min if the data end before that."""
    friedel_coverage: float
    """The measured Friedel pairs over the reflections that are unique in the Laue class."""


def measure_coverage(observations: Observations, used: Merged, cell: Cell, group: SpaceGroup) -> Coverage:
    """used has the measurements that the model was refined against."""
    r_int, measured = None, used.hkl
    if observations.component is None:
        observations = observations.select(~group.is_absent(observations.hkl))
        r_int, measured = merge_for_refinement(observations, group.rotations).r_int, observations.hkl
    s2, unique = cell.inverse_d_squared(used.hkl), used.hkl[~group.is_absent(used.hkl)]
    d_min = float(s2.max() ** -0.5)
    possible = half_sphere(cell, d_min)
    possible = possible[np.unique(laue_keys(possible, group.proper_rotations), return_index=True)[1]]
    possible = possible[~group.is_absent(possible)]
    keys = point_group_keys(unique, group.rotations)
    has_own, has_mate = (
        np.isin(point_group_keys(sign * possible, group.rotations), keys) for sign in (1, -1)
    )
    is_acentric = ~group.is_centric(possible)
    is_found, is_paired = has_own | has_mate, has_own & has_mate & is_acentric

    def completeness(resolution: float) -> Completeness:
        is_inside = cell.within(possible, resolution)
        count, pairs = max(is_inside.sum(), 1), np.sum(is_acentric & is_inside)
        found, paired = np.sum(is_found & is_inside), np.sum(is_paired & is_inside)
        return Completeness(
            found / count, (found + paired) / (count + pairs), paired / pairs if pairs else None
        )

    return Coverage(
        observations=len(measured),
        limits=np.array([measured.min(axis=0), measured.max(axis=0)]),
        d_max=float(s2.min() ** -0.5),
        d_min=d_min,
        r_int=r_int,
        r_sigma=float(used.sigma.sum() / max(used.intensity.sum(), 1e-30)),
        to_d_min=completeness(d_min),
        to_full=completeness(max(d_min, FULL_RESOLUTION)),
        friedel_coverage=float(is_paired.sum() / max(is_found.sum(), 1)),
    )
