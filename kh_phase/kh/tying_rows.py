"""Choosing rows that leave few variants.

A row that holds no reflection of the earlier matrix can be negated on its own, which adds a dimension. A row
with two such reflections removes one, if some earlier flip changes the product of their signs.
"""

from __future__ import annotations

import numpy as np

from .._support.arrays import Array
from ..crystal.lookup import MISSING, Lookup
from ..crystal.origins import origin_flips
from ..crystal.symmetry import SpaceGroup
from ..maxdet.parity import Span, impose, pack
from .amplitudes import Amplitudes
from .rows import RowChooser

NEARLY_AS_STRONG, SHORTLIST = 0.9, 12
"""A row may be preferred to the strongest if it has this share of its score and is among so many. Tuned."""
LEAST_TYING_E = 2.0
"""A tie through a weaker reflection removes a dimension, but says too little about which way. Tuned."""


class TyingRowChooser(RowChooser):
    """Of the rows nearly as strong as the best, takes the one that leaves the fewest spare dimensions."""

    def __init__(self, amplitudes: Amplitudes, group: SpaceGroup):
        self._group = group
        self._flips: list[int] = []
        """Whether each row is negated, as a sum of free bits: see maxdet/row_flips.py."""
        self._first_cell: dict[int, tuple[int, int]] = {}
        self._origins = Span()
        super().__init__(amplitudes)

    def _choose(self) -> int:
        shortlist = np.argsort(-self._scores, kind="stable")[:SHORTLIST]
        shortlist = shortlist[self._scores[shortlist] >= NEARLY_AS_STRONG * self._scores[shortlist[0]]]
        indices = self._candidate_indices[shortlist]
        cells = self._cells(indices)
        strong = np.where(cells.take(self._amplitudes.e) >= LEAST_TYING_E, cells.rows, MISSING)
        gained = [
            1 - len(Span(self._equations(reflections))) - (parity not in self._origins)
            for reflections, parity in zip(strong.tolist(), self._parities(indices), strict=True)
        ]
        return int(shortlist[np.argmin(gained)])

    def _add(self, hkl: Array, to_candidates: Lookup) -> None:
        reflections, row = self._cells(hkl).rows.tolist(), len(self._rows)
        # The equations ride along behind the rows, so that each is reduced by those before it.
        values = [*self._flips, 1 << row, *self._equations(reflections)]
        while len(values) > row + 1:
            if equation := values.pop():
                values = impose(values, equation)
        self._flips = values
        for column, reflection in enumerate(reflections):
            self._first_cell.setdefault(reflection, (column, row))
        self._origins.add(self._parities(hkl)[0])
        super()._add(hkl, to_candidates)

    def _equations(self, reflections: list[int]) -> list[int]:
        """The sums of bits that must be zero once a row with these reflections is added."""
        flips, own_bit = self._flips, 1 << len(self._flips)
        changes: dict[int, int] = {}
        equations = []
        for flip, reflection in zip(flips, reflections, strict=True):
            if reflection != MISSING:
                if reflection in self._first_cell:
                    one, other = self._first_cell[reflection]
                    changes[reflection] = flips[one] ^ flips[other]
                change = flip ^ own_bit
                equations.append(change ^ changes.setdefault(reflection, change))
        return equations

    def _parities(self, hkl: Array) -> list[int]:
        """A row whose parity is new adds a dimension too, but that one only fixes the origin."""
        return pack(origin_flips(hkl, self._group).T)
