"""Starting phases for recycling: from KH determinants, or at random."""

from __future__ import annotations

import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ..arrays import Array
from ..crystal.expansion import unit_phasors
from ..crystal.symmetry import SpaceGroup
from ..density.recycling import Recipe
from ..kh.matrix import tie_cells
from ..kh.rows import choose_rows
from ..maxdet.ascent import Ascent
from ..maxdet.conic_settings import ConicSettings
from ..prepared.data import PreparedData
from .method import Budget

SPREADING = Recipe(threshold=1.3, ceiling=6.0, memory=0.0, feedback=0.0, extrapolation=0.5)
SPREADING_CYCLES = 3
"""Plain density modification, without the feedback that would shake off the start. Tuned."""
SYMMETRY_BREAKING = 0.3
"""Noise, as a share of each amplitude, that lets recycling leave the assumed group if that is wrong."""
CONIC_ORDERS = (8, 30)
"""A whole matrix is slow for the conic engine, but a row is quick, so a small matrix is grown."""
_CVXPY_LOCK = threading.Lock()
"""cvxpy keeps global state while it compiles a problem."""


@dataclass(frozen=True, eq=False)
class Start:
    kind: str
    coefficients: Array
    log_determinant: float | None = None


Starter: TypeAlias = Callable[[PreparedData, SpaceGroup, np.random.Generator, Budget], Start]


def random_start(data: PreparedData, group: SpaceGroup, rng: np.random.Generator, budget: Budget) -> Start:
    return Start("random", _random_coefficients(data, rng))


@dataclass(frozen=True)
class AscentStart:
    """Several matrices of one order that share their variables, maximised together from several starts."""

    matrices: int
    order: int
    starts: int
    extrapolate: bool = False

    def __call__(
        self, data: PreparedData, group: SpaceGroup, rng: np.random.Generator, budget: Budget
    ) -> Start:
        rows = [choose_rows(data.amplitudes, self.order, rng) for _ in range(self.matrices)]
        shortest = min(map(len, rows))
        tied = tie_cells(
            np.array([part[:shortest] for part in rows]), data.amplitudes, group, self.extrapolate
        )
        if not tied.problem.variable_count:
            return random_start(data, group, rng, budget)
        diagonal = tied.problem.safe_diagonal()
        ascent = Ascent(tied.problem.with_diagonal(diagonal))
        ends = ascent.run(self.starts, rng)
        values = ascent.log_determinants(ends) / len(diagonal) - np.log(diagonal).mean()
        coefficients = _spread(data, group, tied.hkl, ends[values.argmax()] * tied.phasor, rng)
        return Start("KH ascent", coefficients, float(values.max()) if np.isfinite(values.max()) else None)


@dataclass(frozen=True)
class ConicStart:
    """Signs from conic growth. Without an inversion centre there are none, and another start stands in."""

    settings: ConicSettings
    otherwise: Starter

    def __call__(
        self, data: PreparedData, group: SpaceGroup, rng: np.random.Generator, budget: Budget
    ) -> Start:
        if not group.is_centrosymmetric:
            return self.otherwise(data, group, rng, budget)
        from ..kh.growth import Growth, GrowthSettings, NoDefinitePatternError  # not needed by default

        first, last = CONIC_ORDERS
        rows = choose_rows(data.amplitudes, last, rng)
        settings = GrowthSettings(starts=2, seed=int(rng.integers(2**31)), conic=self.settings)
        growth = Growth(data.amplitudes, group, (min(first, len(rows)), len(rows)), settings, rows.tolist())
        with _CVXPY_LOCK, suppress(NoDefinitePatternError):  # the last definite matrix still gives signs
            for _ in growth:
                if budget.stopped():
                    break
        step = growth.step
        if step is None or not step.reflections:
            return random_start(data, group, rng, budget)
        coefficients = _spread(data, group, np.array(step.reflections), np.array(step.signs), rng)
        return Start("KH conic", coefficients, step.log_determinant / step.order)


def _random_coefficients(data: PreparedData, rng: np.random.Generator) -> Array:
    return np.asarray(data.recycler.amplitudes * unit_phasors(rng.random(len(data.grid.hkl))))


def _spread(
    data: PreparedData, group: SpaceGroup, hkl: Array, phases: Array, rng: np.random.Generator
) -> Array:
    """From the phases of a few unique reflections to all, by density modification in the group."""
    recycler = data.recycler
    coefficients = data.symmetry.spread(group, hkl, phases) * recycler.amplitudes
    coefficients = recycler.run(coefficients, SPREADING, SPREADING_CYCLES, data.symmetry.symmetriser(group))
    noise = _random_coefficients(data, rng)
    return np.asarray(recycler.with_amplitudes(coefficients) + SYMMETRY_BREAKING * noise)
