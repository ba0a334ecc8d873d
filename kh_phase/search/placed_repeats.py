"""Whether the runs that placed a molecule agree. With few reflections, a good fit alone may be luck."""

from __future__ import annotations

import numpy as np

from ..modelling.checks.comparison import SOLVED_SHARE, compare_structures
from ..phasing.placing.placement import Placement
from ..phasing.prepared.space import SearchSpace
from .judged_model import JudgedModel

TIMES_NEEDED = 3
"""A better placement than one that came this often is unlikely to have been missed."""
FEWEST_RUNS = 12
"""Among fewer, the next best placement may not have come at all."""
_SAME_MISFIT = 1.2
"""One misplaced end atom raises the misfit by about this factor."""
_LEAST_LEAD = 8.0
"""The log-likelihood by which the leader must beat every other placement: the spare reflections, times the
logarithm of the ratio of the misfits."""


class PlacedRepeats:
    def __init__(self) -> None:
        self._runs: list[tuple[Placement, SearchSpace]] = []
        self._is_same: dict[tuple[Placement, JudgedModel], bool] = {}

    def add(self, placements: tuple[Placement, ...], space: SearchSpace) -> None:
        self._runs = sorted(
            [*self._runs, *((own, space) for own in placements)], key=lambda run: run[0].misfit
        )

    def bear_out(self, leader: JudgedModel) -> bool:
        """Whether it is the best of all runs, came again, and has no other placement close behind it."""
        if len(self._runs) < FEWEST_RUNS:
            return False
        best = self._runs[0][0]
        close = best.misfit * np.exp(_LEAST_LEAD / max(best.spare_reflections, 1))
        found = 0
        for placement, space in self._runs:
            if placement.misfit > close and (
                found >= TIMES_NEEDED or placement.misfit > _SAME_MISFIT * best.misfit
            ):
                break
            if self._is_like(placement, space, leader):
                found += 1
            elif placement.misfit <= close:
                return False
        return found >= TIMES_NEEDED

    def _is_like(self, placement: Placement, space: SearchSpace, leader: JudgedModel) -> bool:
        if (placement, leader) not in self._is_same:
            atoms = space.data.atoms_on_input_axes(placement.atoms)
            self._is_same[placement, leader] = (
                compare_structures(leader.on_input_axes(), atoms).matched >= SOLVED_SHARE
            )
        return self._is_same[placement, leader]
