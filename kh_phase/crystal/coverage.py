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
    possible: Array
    """(n,): the 1/d² of each reflection to d_min that is unique in the Laue class."""
    mates: Array
    """(n,): 1 for each that is centric, and otherwise 2."""
    found: Array
    """(n,): how many of those were measured."""

    def completeness(self, resolution: float) -> Completeness:
        """Beyond d_min, the possible reflections are counted by the volume of their sphere."""
        is_inside = self.possible <= (1 + 1e-9) / resolution**2
        mates, found = self.mates[is_inside], self.found[is_inside]
        share = min(resolution / self.d_min, 1) ** 3
        return Completeness(
            laue=float(share * np.sum(found > 0) / max(len(found), 1)),
            point_group=float(share * found.sum() / max(mates.sum(), 1)),
            friedel=float(share * np.sum(found == 2) / np.sum(mates == 2)) if np.any(mates == 2) else None,
        )

    @property
    def inner_completeness(self) -> float:
        """In the Laue class, to FULL_RESOLUTION or as far as the data reach."""
        return self.completeness(max(self.d_min, FULL_RESOLUTION)).laue

    @property
    def friedel_coverage(self) -> float:
        """The measured Friedel pairs over the reflections that are unique in the Laue class."""
        return float(np.sum(self.found == 2) / max(np.sum(self.found > 0), 1))


def measure_coverage(observations: Observations, used: Merged, cell: Cell, group: SpaceGroup) -> Coverage:
    """used has the measurements that the model was refined against."""
    r_int, measured = None, used.hkl
    if observations.component is None:
        observations = observations.select(~group.is_absent(observations.hkl))
        r_int, measured = _r_int(observations, group), observations.hkl
    s2, keys = cell.inverse_d_squared(used.hkl), point_group_keys(used.hkl, group.rotations)
    possible = half_sphere(cell, d_min := float(s2.max() ** -0.5))
    possible = possible[np.unique(laue_keys(possible, group.proper_rotations), return_index=True)[1]]
    possible = possible[~group.is_absent(possible)]
    mates = 2 - group.is_centric(possible)
    found = np.sum(
        [np.isin(point_group_keys(sign * possible, group.rotations), keys) for sign in (1, -1)], axis=0
    )
    return Coverage(
        observations=len(measured),
        limits=np.array([measured.min(axis=0), measured.max(axis=0)]),
        d_max=float(s2.min() ** -0.5),
        d_min=d_min,
        r_int=r_int,
        r_sigma=float(used.sigma.sum() / max(used.intensity.sum(), 1e-30)),
        possible=cell.inverse_d_squared(possible),
        mates=mates,
        found=np.minimum(found, mates),
    )


def _r_int(observations: Observations, group: SpaceGroup) -> float | None:
    """As SHELXL has it: Friedel mates apart, and over the sum of the observations themselves."""
    merged = merge_for_refinement(observations, group.rotations)
    rows = np.unique(point_group_keys(observations.hkl, group.rotations), return_inverse=True)[1]
    total = observations.intensity[merged.multiplicity[rows] > 1].sum()
    return float(merged.deviation.sum() / total) if total > 0 else None
