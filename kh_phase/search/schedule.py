"""What each trial does. A trial depends only on its number and the seed, never on timing."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..density.recycling import Recipe
from .setting import Setting
from .starts import MatrixPlan

ATOMIC = Recipe()
COARSE = Recipe(threshold=1.6, ceiling=5.0, memory=0.89, feedback=1.6, extrapolation=0.84)
"""For data that end near 1.2 Å, where more has to be extrapolated."""
HEAVY = Recipe(threshold=1.4, ceiling=12.0, memory=0.8, feedback=1.0, extrapolation=0.45)
"""For a few strong scatterers among many weak ones."""
GENTLE = Recipe(threshold=1.45, ceiling=6.0, memory=0.72, feedback=1.2, extrapolation=0.6)
"""For recycling within a space group, which needs less of a push."""
# Recipes in turn, and whether the space group is kept. That wins where data are coarse or incomplete.
ATOMIC_TURNS = [(ATOMIC, False), (ATOMIC, False), (COARSE, False), (GENTLE, True), (HEAVY, False)]
COARSE_TURNS = [(COARSE, False), (ATOMIC, False), (GENTLE, True), (GENTLE, True), (COARSE, False)]
RANDOM_EVERY = 4
"""Some starts are random, so that no structure depends on one method."""


@dataclass(frozen=True)
class Plan:
    hypothesis: int
    """Which of the setting's likeliest groups the start assumes."""
    matrices: MatrixPlan | None
    recipe: Recipe
    cycles: int
    keeps_symmetry: bool = False


def plan_trial(setting: Setting, number: int) -> Plan:
    hypothesis = (number - number // RANDOM_EVERY) % len(setting.hypotheses)
    atoms = setting.composition.atom_count
    if number == 0:
        order = int(np.clip(setting.amplitudes.atoms / 2, 24, 60))
        matrices = MatrixPlan(1, order, 3 if atoms > 60 else 2)
    elif number % 2:
        matrices = MatrixPlan(1, int(np.clip(setting.amplitudes.atoms / 2, 40, 100)), 4)
    else:
        matrices = MatrixPlan(6, 25, 2)
    coarse = setting.d_min > 1.0
    recipe, keeps_symmetry = (COARSE_TURNS if coarse else ATOMIC_TURNS)[number % len(ATOMIC_TURNS)]
    return Plan(
        hypothesis=hypothesis,
        matrices=None if number % RANDOM_EVERY == RANDOM_EVERY - 1 else matrices,
        recipe=recipe,
        cycles=(24, 60, 100)[number] if number < 3 else 150,
        keeps_symmetry=keeps_symmetry,
    )
