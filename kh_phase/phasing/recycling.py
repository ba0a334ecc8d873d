"""Phasing by density recycling: in short runs, and in long ones that are watched for their success."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from .._support.arrays import Array, median
from .._support.records import record
from .density.recycling import SETTLING, Recycler, RecyclingSettings
from .method import Phases, Task
from .spreading import random_coefficients

SETTLING_CYCLES = 4
FIRST_LOOK, CYCLES_PER_LOOK = 8, 30
"""By the first look, wrong phases fit about as well as they ever will. The looks take a tenth of the time."""
HOPEFUL_RISE = 0.07
"""In merit since the first look. Wrong phases creep up by less, and most solutions jump twice as far."""


@record
class Recycling:
    settings: RecyclingSettings

    def __call__(self, task: Task) -> Phases:
        run = task.data.recycler.run(
            task.coefficients, self.settings, task.cycles, task.symmetrise, task.stopped
        )
        return _settled(task, run)


@record
class WatchedSettings:
    """Tuned by an evolution strategy, on light-atom structures and peptides that short runs miss."""

    recycling: RecyclingSettings
    """Its ceiling is a share of the height that an atom would have with the true phases."""
    contrast: float
    """|E| is raised to this power. The search then minds the strong reflections and the emptiness of the weak
    ones, and succeeds several times as often."""
    blur: float
    """The amplitudes at the data's edge are damped by the exponential of this."""


FINE = WatchedSettings(RecyclingSettings(1.37, 0.51, 0.937, 1.21, 0.635), contrast=1.65, blur=0.5)
"""For data to 1.3 Å or better."""
ROUGH = WatchedSettings(RecyclingSettings(1.3, 0.75, 0.92, 1.63, 0.75, gain=1.08), contrast=1.33, blur=0.2)
"""For coarser data, and within a space group."""
TWINNED = WatchedSettings(RecyclingSettings(1.67, 0.51, 0.95, 1.21, 0.635), contrast=1.65, blur=0.5)
"""For a nearly perfect twin. With half the information, only a sparser map tells one domain from a blend."""


@record
class WatchedRecycling:
    """A solution arrives suddenly, after any number of cycles, and on coarse data it may be left again. The
    run's own residual need not even fall then. So at intervals a copy of the phases is settled and judged."""

    settings: WatchedSettings
    has_head_start: bool = False
    """Whether its start may be solved by the first look. Random phases then show how well wrong ones fit."""

    def __call__(self, task: Task) -> Phases:
        searching, recycling = _contrasted(task, self.settings), _with_ceiling(task, self.settings.recycling)
        cycles = searching.cycles(searching.with_amplitudes(task.coefficients), recycling, task.symmetrise)
        hopeful_rise = HOPEFUL_RISE + len(task.data.merged) ** -0.5 / 2  # few reflections correlate by chance
        first = _look_at_random_phases(task, searching, recycling) if self.has_head_start else None
        best = None
        for cycle, calculated in enumerate(itertools.islice(cycles, task.cycles), 1):
            if cycle % CYCLES_PER_LOOK == FIRST_LOOK or cycle == task.cycles or task.stopped():
                look = _settled(task, calculated)
                first, best = first or look, max(best or look, look, key=lambda own: own.merit)
                has_peaked = best is not look and best.merit > first.merit + 2 * hopeful_rise
                if has_peaked or task.stopped():
                    break
        assert first is not None and best is not None
        return replace(best, is_hopeful=best.merit > first.merit + hopeful_rise)


def _look_at_random_phases(task: Task, searching: Recycler, recycling: RecyclingSettings) -> Phases:
    start = searching.with_amplitudes(random_coefficients(task.data, task.rng))
    return _settled(task, searching.run(start, recycling, FIRST_LOOK, task.symmetrise, task.stopped))


def _settled(task: Task, calculated: Array) -> Phases:
    recycler = task.data.recycler
    settled = recycler.run(
        recycler.with_amplitudes(calculated), SETTLING, SETTLING_CYCLES, task.symmetrise, task.stopped
    )
    return Phases(settled, recycler.correlation(settled))


def _with_ceiling(task: Task, settings: RecyclingSettings) -> RecyclingSettings:
    """It is set by an atom of random weight, nearer to the heaviest than to the typical one."""
    weights = np.abs(task.data.point_atoms.weights)
    typical = median(weights)
    atom = typical * (weights.max() / typical) ** task.rng.uniform(0.5, 1)
    # In σ of the map, a point atom's peak is its weight times the root of the number of reflections.
    top = settings.ceiling * atom * np.sqrt(2 * task.data.recycler.measured.sum())
    return replace(settings, ceiling=max(float(top) - settings.threshold, 1))


def _contrasted(task: Task, settings: WatchedSettings) -> Recycler:
    data = task.data
    e = data.point_atoms.amplitudes(data.point_atoms.u_iso)[0]
    reach = data.cell.inverse_d_squared(data.merged.hkl) * data.d_min**2
    raised = data.on_grid(e**settings.contrast * np.exp(-settings.blur * reach))
    scale = np.linalg.norm(data.recycler.amplitudes) / (np.linalg.norm(raised) + 1e-30)
    return Recycler(data.grid, scale * raised, data.recycler.measured, data.recycler.twinning)
