"""The interface of phasing: from starting phases to better ones."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from .._support.arrays import Array
from .._support.parallel.work import Stopped
from .._support.records import record
from ..crystal.symmetry import SpaceGroup
from .placing.placement import Placement
from .prepared.data import PreparedData

BY_RECYCLING, BY_RANK = "density recycling", "KH rank"


@record
class Task:
    """Coefficients are one complex value per reflection of data.grid.hkl, on the scale of data.recycler."""

    data: PreparedData
    group: SpaceGroup | None
    """The group to impose, on the data's axes; None to work in P1."""
    coefficients: Array
    """To start from."""
    cycles: int
    """The work allowed. It is a count, so that a run repeats."""
    rng: np.random.Generator
    """All randomness must come from it."""
    stopped: Stopped = lambda: False

    @property
    def symmetrise(self) -> Callable[[Array], Array] | None:
        return None if self.group is None else self.data.symmetry.symmetriser(self.group)


@record
class Phases:
    coefficients: Array
    merit: float
    """The correlation of the calculated amplitudes with the measured ones, as data.recycler gives it."""
    method: str = BY_RECYCLING
    """Its name, for the summary."""
    is_hopeful: bool = True
    """False if the method saw for itself that it failed, which spares the building of a model."""
    placements: tuple[Placement, ...] = ()
    """If the method placed the known molecule: the end of each run, best first."""


Method: TypeAlias = Callable[[Task], Phases]
