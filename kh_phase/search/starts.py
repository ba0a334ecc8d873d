"""Starting phases for recycling: from KH determinants, or at random."""

from __future__ import annotations

import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..crystal.expansion import unit_phasors
from ..crystal.merging import match_reflections
from ..crystal.symmetry import SpaceGroup
from ..density.recycling import Recipe
from ..kh.matrix import tie_cells
from ..kh.rows import choose_rows
from ..maxdet.ascent import Ascent
from ..maxdet.conic_settings import ConicSettings
from .setting import Setting

SPREADING = Recipe(threshold=1.3, ceiling=6.0, memory=0.0, feedback=0.0, extrapolation=0.5)
SPREADING_CYCLES = 3
SYMMETRY_BREAKING = 0.3
"""Noise that lets recycling leave the assumed space group if that is wrong."""
CONIC_ORDERS = (8, 30)
_CVXPY_LOCK = threading.Lock()
"""cvxpy keeps global state while it compiles a problem."""


@dataclass(frozen=True, eq=False)
class Start:
    kind: str
    coefficients: Array
    log_determinant: float | None = None
    """Per row and on a unit diagonal, so that matrices of different orders compare."""


@dataclass(frozen=True)
class MatrixPlan:
    """How many matrices of which order are maximised together, and from how many starts."""

    matrices: int
    order: int
    starts: int
    extrapolate: bool = False


def random_start(setting: Setting, rng: np.random.Generator) -> Start:
    return Start("random", setting.recycler.amplitudes * unit_phasors(rng.random(len(setting.grid.hkl))))


def ascent_start(setting: Setting, group: SpaceGroup, plan: MatrixPlan, rng: np.random.Generator) -> Start:
    rows = [choose_rows(setting.amplitudes, plan.order, rng) for _ in range(plan.matrices)]
    shortest = min(map(len, rows))
    tied = tie_cells(
        np.array([part[:shortest] for part in rows]), setting.amplitudes, group, plan.extrapolate
    )
    if not tied.problem.variable_count:
        return random_start(setting, rng)
    diagonal = tied.problem.safe_diagonal()
    ascent = Ascent(tied.problem.with_diagonal(diagonal))
    ends = ascent.run(plan.starts, rng)
    values = ascent.log_determinants(ends) / len(diagonal) - np.log(diagonal).mean()
    coefficients = _spread(setting, group, tied.hkl, ends[values.argmax()] * tied.phasor, rng)
    return Start("KH ascent", coefficients, float(values.max()) if np.isfinite(values.max()) else None)


def conic_start(
    setting: Setting,
    group: SpaceGroup,
    conic: ConicSettings,
    rng: np.random.Generator,
    stopped: Callable[[], bool],
) -> Start:
    """Signs from conic growth, which needs an inversion centre at the origin."""
    from ..kh.growth import Growth, GrowthSettings, NoDefinitePatternError  # not needed by default

    rows = choose_rows(setting.amplitudes, CONIC_ORDERS[1], rng)
    settings = GrowthSettings(starts=2, seed=int(rng.integers(2**31)), conic=conic)
    growth = Growth(
        setting.amplitudes, group, (min(CONIC_ORDERS[0], len(rows)), len(rows)), settings, rows.tolist()
    )
    with _CVXPY_LOCK, suppress(NoDefinitePatternError):  # the last definite matrix still gives signs
        next((step for step in growth if stopped()), None)
    step = growth.step
    if step is None or not step.reflections:
        return random_start(setting, rng)
    coefficients = _spread(setting, group, np.array(step.reflections), np.array(step.signs), rng)
    return Start("KH conic", coefficients, step.log_determinant / step.order)


def _spread(
    setting: Setting, group: SpaceGroup, hkl: Array, phases: Array, rng: np.random.Generator
) -> Array:
    """From the phases of a few unique reflections to all, by density modification in the group."""
    equivalents, recycler = setting.equivalents(group), setting.recycler
    known = np.append(phases, 0)[match_reflections(equivalents.unique, hkl, setting.rotations)]
    coefficients = equivalents.expand(known.astype(np.complex64)) * recycler.amplitudes
    coefficients = recycler.run(coefficients, SPREADING, SPREADING_CYCLES, setting.symmetriser(group))
    noise = random_start(setting, rng).coefficients
    return np.asarray(recycler.with_amplitudes(coefficients) + SYMMETRY_BREAKING * noise)
