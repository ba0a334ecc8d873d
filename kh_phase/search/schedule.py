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
# The turns that repeat after the first trial: the start, the recipe for fine and for coarse data, and
# whether the space group is kept. Keeping it wins where data are coarse or incomplete, and loses elsewhere.
# Some starts are random, so that no structure depends on one method.
TURNS = (
    ("one matrix", ATOMIC, ATOMIC, False),
    ("six matrices", COARSE, COARSE, False),
    ("random", GENTLE, GENTLE, True),
    ("extrapolating", HEAVY, COARSE, False),
    ("six matrices", GENTLE, GENTLE, True),
    ("random", ATOMIC, COARSE, False),
    ("extrapolating", GENTLE, GENTLE, True),
    ("one matrix", ATOMIC, COARSE, False),
    ("random", GENTLE, GENTLE, True),
)
FIRST_CYCLES, LATER_CYCLES = (24, 60, 100), 150
COARSE_FROM = 1.0


@dataclass(frozen=True)
class Plan:
    hypothesis: int
    """Which of the setting's likeliest groups the start assumes."""
    matrices: MatrixPlan | None
    recipe: Recipe
    cycles: int
    keeps_symmetry: bool = False


def plan_trial(setting: Setting, number: int) -> Plan:
    is_coarse, half = setting.d_min > COARSE_FROM, setting.amplitudes.atoms / 2
    cycles = FIRST_CYCLES[number] if number < len(FIRST_CYCLES) else LATER_CYCLES
    if number == 0:  # cheap, since it nearly always succeeds
        matrices = MatrixPlan(1, int(np.clip(half, 24, 60)), 3 if setting.composition.atom_count > 60 else 2)
        return Plan(0, matrices, COARSE if is_coarse else ATOMIC, cycles)
    round_, turn = divmod(number - 1, len(TURNS))
    start, fine, coarse, keeps_symmetry = TURNS[turn]
    order = int(np.clip(half, 40, 100))
    plans = {
        "one matrix": MatrixPlan(1, order, 4),
        "six matrices": MatrixPlan(6, 25, 2),
        "extrapolating": MatrixPlan(1, order, 3, extrapolate=True),
    }
    hypothesis = (turn + round_ + 1) % len(setting.hypotheses)
    return Plan(hypothesis, plans.get(start), coarse if is_coarse else fine, cycles, keeps_symmetry)
