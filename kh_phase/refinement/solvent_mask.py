"""What smeared solvent adds to the structure factors."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._support.arrays import Array
from .._support.records import frozen_value, record
from ..crystal.expansion import Spreader, find_equivalents
from ..crystal.symmetry import SpaceGroup


@frozen_value
class Void:
    """A space between the atoms, and the density in it that no atom explains."""

    centre: tuple[float, ...]
    """Fractional. For a channel it is only some point of it."""
    volume: float
    """Å³."""
    electrons: float
    solvents: tuple[str, ...] = ()
    """What would fit its electrons and its volume, the likeliest first, such as "2 THF"."""


@record
class SolventMask:
    hkl: Array
    """(n, 3), unique in the Laue class."""
    factors: Array
    """(n,) complex, on the scale of the atoms' structure factors."""
    voids: tuple[Void, ...]
    """Those of the whole cell, the largest first."""
    text: str | None = None
    """The user's .fab file, if the mask is that."""

    def inverted(self, centre: Array) -> SolventMask:
        """For a structure whose every site x has moved to centre - x."""
        factors = self.factors.conj() * np.exp(2j * np.pi * self.hkl @ centre)
        voids = tuple(
            replace(void, centre=tuple(((centre - void.centre) % 1).tolist())) for void in self.voids
        )
        return SolventMask(self.hkl, factors, voids)

    def at(self, hkl: Array, group: SpaceGroup) -> Array:
        """For any indices. It is zero for a reflection that was not measured."""
        return Spreader(find_equivalents(hkl, group), self.hkl)(self.factors)
