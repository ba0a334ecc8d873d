"""How space groups act on the reflections of a grid."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from ..._support.arrays import Array
from ..expansion import Equivalents, Spreader, find_equivalents
from ..symmetry import SpaceGroup
from .grid import Grid


class GridSymmetry:
    """Remembers each group's equivalents, since every trial asks for the same few."""

    def __init__(self, grid: Grid, known: Mapping[SpaceGroup, Equivalents]):
        self._grid, self._equivalents = grid, dict(known)
        self._symmetrisers: dict[SpaceGroup, _Symmetriser] = {}

    def equivalents(self, group: SpaceGroup) -> Equivalents:
        if group not in self._equivalents:
            self._equivalents[group] = find_equivalents(self._grid.hkl, group)
        return self._equivalents[group]

    def spread(self, group: SpaceGroup, hkl: Array, values: Array) -> Array:
        """One coefficient per reflection of the grid, from the values of some unique reflections."""
        return Spreader(self.equivalents(group), hkl)(values)

    def symmetriser(self, group: SpaceGroup) -> Callable[[Array], Array]:
        """A function that gives the nearest coefficients with this symmetry."""
        if group not in self._symmetrisers:
            self._symmetrisers[group] = _Symmetriser(self.equivalents(group), group)
        return self._symmetrisers[group]


class _Symmetriser:
    def __init__(self, equivalents: Equivalents, group: SpaceGroup):
        self._equivalents = equivalents
        self._present = ~group.is_absent(equivalents.unique)
        self._centric = group.is_centric(equivalents.unique)
        self._allowed = np.exp(2j * group.centric_phase(equivalents.unique))

    def __call__(self, coefficients: Array) -> Array:
        unique = self._equivalents.average(coefficients) * self._present
        unique = np.where(self._centric, (unique + self._allowed * unique.conj()) / 2, unique)
        return self._equivalents.expand(unique)
