"""Phasing by density recycling, from any start."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..crystal.symmetry import SpaceGroup
from ..density.recycling import SETTLING, Recipe
from ..prepared.data import PreparedData
from .method import Budget, Phases
from .starts import Starter

# The recipes were tuned on the routine benchmark.
ATOMIC = Recipe()
COARSE = Recipe(threshold=1.6, ceiling=5.0, memory=0.89, feedback=1.6, extrapolation=0.84)
"""For data that end near 1.2 Å, where more has to be extrapolated."""
HEAVY = Recipe(threshold=1.4, ceiling=12.0, memory=0.8, feedback=1.0, extrapolation=0.45)
"""For a few strong scatterers among many weak ones."""
GENTLE = Recipe(threshold=1.45, ceiling=6.0, memory=0.72, feedback=1.2, extrapolation=0.6)
"""For recycling within a space group, which needs less of a push."""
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
