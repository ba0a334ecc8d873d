"""How space groups act on the reflections of a grid."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from ..arrays import Array
from ..crystal.expansion import Equivalents, Spreader, find_equivalents
from ..crystal.symmetry import SpaceGroup
from .grid import Grid


class GridSymmetry:
    """Remembers each group's equivalents, since every trial asks for the same few."""

    def __init__(self, grid: Grid, known: Mapping[SpaceGroup, Equivalents]):
        self._grid, self._equivalents = grid, dict(known)

    def equivalents(self, group: SpaceGroup) -> Equivalents:
        if group not in self._equivalents:
            self._equivalents[group] = find_equivalents(self._grid.hkl, group)
        return self._equivalents[group]

    def spread(self, group: SpaceGroup, hkl: Array, values: Array) -> Array:
        """One coefficient per reflection of the grid, from the values of some unique reflections."""
        return Spreader(self.equivalents(group), hkl)(values)

    def symmetriser(self, group: SpaceGroup) -> Callable[[Array], Array]:
        """A function that gives the nearest coefficients with this symmetry."""
        equivalents = self.equivalents(group)
        present, centric = ~group.is_absent(equivalents.unique), group.is_centric(equivalents.unique)
        allowed = np.exp(2j * group.centric_phase(equivalents.unique))

        def symmetrise(coefficients: Array) -> Array:
            unique = equivalents.average(coefficients) * present
            return equivalents.expand(np.where(centric, (unique + allowed * unique.conj()) / 2, unique))

        return symmetrise
