"""Recycling against a twin's amplitudes: only the sum over the domains is restored to its measured value."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..crystal.merging import match_reflections
from ..crystal.symmetry import P1
from ..crystal.twin_laws import Twinning
from .recycling import Recycler


class TwinRecycler(Recycler):
    def __init__(self, plain: Recycler, twinning: Twinning):
        super().__init__(plain.grid, plain.amplitudes, plain.measured)
        hkl, self._fractions = plain.grid.hkl, np.array(twinning.fractions, dtype=np.float32)
        lookups = [match_reflections(indices, hkl, P1.rotations) for indices in twinning.indices(hkl)]
        # At the rim of the sphere a reflection may have no partner, and stands in for it.
        self._partners = np.array([np.where(item.found, item.rows, np.arange(len(hkl))) for item in lookups])

    def observable(self, coefficients: Array) -> Array:
        return np.asarray(np.sqrt(self._fractions @ (np.abs(coefficients) ** 2)[self._partners]))
