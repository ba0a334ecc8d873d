"""Starting phases from the signs of a grown KH matrix."""

from __future__ import annotations

import numpy as np

from .._support.arrays import Array
from .._support.parallel.work import Stopped
from .._support.records import record
from ..crystal.expansion import find_equivalents
from ..crystal.symmetry import SpaceGroup
from .prepared.data import PreparedData
from .spreading import spread_phases
from .starts import StartingPhases, random_start

FROM_SIGNS = "grown signs"


@record
class SignStart:
    """All is on the input's axes."""

    hkl: Array
    signs: Array
    group: SpaceGroup
    """The one that the signs refer to, with an inversion centre at its origin."""
    log_determinant: float
    """Per row."""

    def __call__(
        self, data: PreparedData, group: SpaceGroup, rng: np.random.Generator, stopped: Stopped
    ) -> StartingPhases:
        if len(self.group.centring) != len(data.guess.group.centring):  # the data show another lattice
            return random_start(data, group, rng, stopped)
        own = self.group.transformed(data.basis)
        reduced = find_equivalents(np.rint(self.hkl @ data.basis).astype(np.int64), own)
        signs = np.sign(reduced.average(self.signs + 0j).real)
        coefficients = spread_phases(data, own, reduced.unique, signs, rng)
        return StartingPhases(FROM_SIGNS, coefficients, self.log_determinant)
