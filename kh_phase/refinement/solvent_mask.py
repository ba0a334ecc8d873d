"""What smeared solvent adds to the structure factors."""

from __future__ import annotations

from dataclasses import dataclass

from ..arrays import Array
from ..crystal.expansion import Spreader, find_equivalents
from ..crystal.symmetry import SpaceGroup
from ..records import record


@dataclass(frozen=True)
class Void:
    """A space between the atoms, and the density in it that no atom explains."""

    centre: tuple[float, ...]
    """Fractional. For a channel it is only some point of it."""
    volume: float
    """Å³."""
    electrons: float


@record
class SolventMask:
    hkl: Array
    """(n, 3), unique in the Laue class."""
    factors: Array
    """(n,) complex, on the scale of the atoms' structure factors."""
    voids: tuple[Void, ...]
    """Those of the whole cell, the largest first."""

    def at(self, hkl: Array, group: SpaceGroup) -> Array:
        """For any indices. It is zero for a reflection that was not measured."""
        return Spreader(find_equivalents(hkl, group), self.hkl)(self.factors)
