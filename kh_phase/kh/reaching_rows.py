"""Choosing rows that reach many different reflections.

The strongest rows keep to a few reflections, often of one sublattice. Their signs are sure, but too alike
to show the structure in a map.
"""

from __future__ import annotations

import numpy as np

from .._support.arrays import Array
from ..crystal.lookup import Lookup
from .amplitudes import Amplitudes
from .rows import RowChooser

REPEAT_WORTH = 0.5
"""A reflection that the matrix already holds counts for this share of its E². Tuned."""
TIE_WORTH = 8.0
"""Up to this sum of E², such reflections count once more, since they tie the row to the others. Tuned."""


class ReachingRowChooser(RowChooser):
    def __init__(self, amplitudes: Amplitudes):
        self._is_held = np.zeros(len(amplitudes.e), dtype=bool)
        self._to_candidates: list[Array] = []
        super().__init__(amplitudes)

    def _choose(self) -> int:
        repeated = Lookup(np.array(self._to_candidates)).take(self._worth * self._is_held).sum(axis=0)
        return int(np.argmax(self._scores - (1 - REPEAT_WORTH) * repeated + np.minimum(repeated, TIE_WORTH)))

    def _add(self, hkl: Array, to_candidates: Lookup) -> None:
        cells = self._cells(hkl)
        self._is_held[cells.rows[cells.found]] = True
        self._to_candidates.append(to_candidates.rows)
        super()._add(hkl, to_candidates)
