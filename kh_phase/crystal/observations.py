"""Intensities as they were measured."""

from __future__ import annotations

from .._support.arrays import Array
from .._support.records import frozen


@frozen
class Observations:
    """Unmerged intensities on the axes of the cell."""

    hkl: Array
    intensity: Array
    sigma: Array
    component: Array | None = None
    """For a twin, each row's domain; negative if the next row belongs to the same measurement."""
    batch: Array | None = None
    """Each row's batch, from 1, if the batches have scales to be refined."""

    def __len__(self) -> int:
        return len(self.hkl)

    def select(self, rows: Array) -> Observations:
        component, batch = (
            None if column is None else column[rows] for column in (self.component, self.batch)
        )
        return Observations(self.hkl[rows], self.intensity[rows], self.sigma[rows], component, batch)
