"""Starting phases: from KH determinants, or at random."""

from __future__ import annotations

import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TypeAlias

import numpy as np

from .._support.arrays import Array
from .._support.parallel.work import Stopped
from .._support.records import record
from ..crystal.symmetry import SpaceGroup
from ..kh.matrix import tie_cells
from ..kh.rows import choose_rows
from ..maxdet.ascent import STEPS, Ascent
from ..maxdet.conic_settings import ConicSettings
from .prepared.data import PreparedData
from .probes import best_variant
from .spreading import random_coefficients, spread_phases

ORDERS = (24, 60)
"""A matrix has a row for every two atoms, within these limits. Its cost grows with the cube."""
CONIC_ORDERS = (8, 30)
"""A whole matrix is slow for the conic engine, but a row is quick, so a small matrix is grown."""
_CVXPY_LOCK = threading.Lock()
"""cvxpy keeps global state while it compiles a problem."""


@record
class StartingPhases:
    source: str
    """For the summary, such as "KH ascent"."""
    coefficients: Array
    log_determinant: float | None = None
    """Of the KH matrix that gave them: per row and on a unit diagonal, so that all orders compare."""


Starter: TypeAlias = Callable[[PreparedData, SpaceGroup, np.random.Generator, Stopped], StartingPhases]
"""The group is a likely one, on the data's axes."""


def random_start(
    data: PreparedData, group: SpaceGroup, rng: np.random.Generator, stopped: Stopped
) -> StartingPhases:
    return StartingPhases("random", random_coefficients(data, rng))


def ascent_start(
    data: PreparedData,
    group: SpaceGroup,
    rng: np.random.Generator,
    stopped: Stopped,
    orders: tuple[int, int] = ORDERS,
) -> StartingPhases:
    """The better of two maxima of one matrix. Recycling in P1 soon leaves a wrong variant, so any will do."""
    rows = choose_rows(data.amplitudes, int(np.clip(data.amplitudes.atoms / 2, *orders)), rng)
    tied = tie_cells(rows, data.amplitudes, group)
    if not tied.problem.variable_count:
        return random_start(data, group, rng, stopped)
    diagonal = tied.problem.safe_diagonal()
    ascent = Ascent(tied.problem.with_diagonal(diagonal))
    ends = ascent.run(2, rng, STEPS // 2 if tied.problem.is_real else STEPS)
    values = ascent.log_determinants(ends) / len(diagonal) - np.log(diagonal).mean()
    coefficients = spread_phases(data, group, tied.hkl, ends[values.argmax()] * tied.phasor, rng)
    return StartingPhases(
        "KH ascent", coefficients, float(values.max()) if np.isfinite(values.max()) else None
    )


@record
class ConicStart:
    """Signs from conic growth. Without an inversion centre there are none, and the ascent stands in."""

    settings: ConicSettings

    def __call__(
        self, data: PreparedData, group: SpaceGroup, rng: np.random.Generator, stopped: Stopped
    ) -> StartingPhases:
        if not group.is_centrosymmetric:
            return ascent_start(data, group, rng, stopped)
        from ..kh.growth import Growth, GrowthSettings, NoDefinitePatternError  # not needed by default

        first, last = CONIC_ORDERS
        rows = choose_rows(data.amplitudes, last, rng)
        settings = GrowthSettings(starts=2, seed=int(rng.integers(2**31)), conic=self.settings)
        choose = partial(best_variant, data, group, rng=rng, stopped=stopped)
        growth = Growth(
            data.amplitudes, group, (min(first, len(rows)), len(rows)), settings, choose, rows.tolist()
        )
        with _CVXPY_LOCK, suppress(NoDefinitePatternError):  # the last definite matrix still gives signs
            for _ in growth:
                if stopped():
                    break
        step = growth.step
        if step is None or not step.reflections:
            return random_start(data, group, rng, stopped)
        coefficients = spread_phases(data, group, np.array(step.reflections), np.array(step.signs), rng)
        return StartingPhases("KH conic", coefficients, step.log_determinant / step.order)
