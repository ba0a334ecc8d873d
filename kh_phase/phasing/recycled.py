"""Phasing by density recycling, from any start."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..crystal.symmetry import SpaceGroup
from ..density.recycling import SETTLING, Recipe
from ..prepared.data import PreparedData
from .method import Budget, Phases
from .starts import Starter

SETTLING_CYCLES = 4


@dataclass(frozen=True)
class Recycled:
    starter: Starter
    recipe: Recipe
    keeps_symmetry: bool = False
    """Recycle in the group instead of P1. That wins where data are coarse or incomplete, and only there."""

    def __call__(
        self, data: PreparedData, group: SpaceGroup, rng: np.random.Generator, budget: Budget
    ) -> Phases:
        start, recycler = self.starter(data, group, rng, budget), data.recycler
        symmetrise = data.symmetry.symmetriser(group) if self.keeps_symmetry else None
        calculated = recycler.run(start.coefficients, self.recipe, budget.cycles, symmetrise, budget.stopped)
        calculated = recycler.run(recycler.with_amplitudes(calculated), SETTLING, SETTLING_CYCLES, symmetrise)
        merit = recycler.correlation(calculated)
        return Phases(calculated, merit, start.kind, self.keeps_symmetry, start.log_determinant)
