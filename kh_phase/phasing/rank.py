"""Phasing by the rank of the KH matrix.

The matrix of N point atoms has rank N, however large it is (Karle and Hauptman, Acta Cryst. 3, 1950). That
holds exactly where a map no longer shows separate peaks, so it reaches coarser data than recycling does.
"""

from __future__ import annotations

import threading
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from .._support.arrays import Array
from .._support.records import frozen
from ..crystal.merging import match_reflections
from ..crystal.symmetry import P1, SpaceGroup
from ..kh.ball import Ball
from ..maxdet.rank_projection import RankProjection
from ..maxdet.rank_search import Iterate, RankSearch
from .density.recycling import SETTLING
from .method import BY_RANK, Phases, Task
from .prepared.data import PreparedData
from .rank_settings import SETTLED, RankSettings
from .rank_size import row_resolution

SETTLING_STEPS = 20
EXTENDING_CYCLES = 8
"""Of recycling, to reach the reflections of fine data that are in no cell."""
_DIAGONAL_FREEDOM = 0.1
"""The diagonal goes with the root of the atom count, so this allows for a formula that is a fifth off."""
_MOST_KEPT_BALLS = 4
_BALLS: WeakKeyDictionary[PreparedData, dict[SpaceGroup, Ball]] = WeakKeyDictionary()
_BALLS_LOCK = threading.Lock()


def ball_of(data: PreparedData, group: SpaceGroup) -> Ball:
    """Setting one up costs as much as a hundred steps, so the last few are kept as long as the data."""
    with _BALLS_LOCK:
        balls = _BALLS.setdefault(data, {})
        balls[group] = balls.pop(group) if group in balls else Ball(data.cell, group, row_resolution(data))
        if len(balls) > _MOST_KEPT_BALLS:
            del balls[next(iter(balls))]
        return balls[group]


def search_low_rank(task: Task, settings: RankSettings) -> Phases:
    """The task's cycles are the steps of the search."""
    data, ball = task.data, ball_of(task.data, task.group or P1)
    # Each run takes another of the U that the data allow, since the wrong one can hide the solution.
    u_iso = task.rng.normal(data.point_atoms.u_iso, data.point_atoms.u_sigma)
    measured = Measured.of(data, ball, task.group or data.likeliest_group, u_iso)
    search = _search(data, ball, measured, settings)
    on_ball = match_reflections(ball.hkl, data.grid.hkl, P1.rotations).take(task.coefficients)
    start = ball.variables(
        measured.diagonal, measured.size * np.exp(1j * np.angle(ball.equivalents.average(on_ball)))
    )
    start = search.constrain(start * (ball.family.weights > 0))
    closest = search.closest(Iterate.at(ball.family, start), task.cycles, task.stopped)
    variables = _search(data, ball, measured, SETTLED).settled(closest, SETTLING_STEPS, task.stopped)
    coefficients = _on_grid(task, ball, variables)
    return Phases(coefficients, data.recycler.correlation(coefficients), BY_RANK)


def _on_grid(task: Task, ball: Ball, variables: Array) -> Array:
    recycler, rows = task.data.recycler, match_reflections(task.data.grid.hkl, ball.hkl, P1.rotations)
    coefficients = rows.take(ball.equivalents.expand(ball.unique_values(variables)))
    is_measured = recycler.measured > 0
    if not rows.found[is_measured].all() or task.data.grid.d_min < 0.9 * row_resolution(task.data) / 2:
        return recycler.run(coefficients, SETTLING, EXTENDING_CYCLES, task.symmetrise)
    scale = np.linalg.norm(recycler.amplitudes) / (np.linalg.norm(coefficients[is_measured]) + 1e-30)
    return np.asarray(coefficients * scale, dtype=np.complex64)


@frozen
class Measured:
    """What the data say of a ball's variables. The arrays have one value per unique reflection."""

    size: Array
    """|E|·√ε, and below it its σ."""
    sigma: Array
    is_known: Array
    diagonal: float
    """E(000), and below it how far that may be off."""
    diagonal_freedom: float

    @staticmethod
    def of(data: PreparedData, ball: Ball, group: SpaceGroup, u_iso: float) -> Measured:
        unique, weights = ball.equivalents.unique, data.point_atoms.weights
        rows = match_reflections(unique, data.merged.hkl, group.proper_rotations)
        is_absent = group.is_absent(unique)
        size, sigma = (
            (rows.take(column) * ~is_absent).astype(np.float32)
            for column in data.point_atoms.amplitudes(u_iso)
        )
        freedom = _DIAGONAL_FREEDOM * float(np.abs(weights).sum())
        return Measured(size, sigma, rows.found | is_absent, float(weights.sum()), freedom)

    def for_settings(self, settings: RankSettings) -> Measured:
        """With the settings' contrast, and in sigma its slack."""
        raised = self.size**settings.contrast
        raised *= np.linalg.norm(self.size) / (np.linalg.norm(raised) + 1e-30)
        return replace(self, size=raised, sigma=settings.slack * self.sigma)

    def nearest(self, variables: Array) -> Array:
        """The nearest variables whose amplitudes are within sigma of the known ones."""
        values = variables[1:].view(np.complex64)
        size = np.abs(values) + 1e-9
        allowed = np.minimum(np.maximum(size, self.size - self.sigma), self.size + self.sigma)
        nearest = np.empty_like(variables)
        nearest[0] = min(
            max(variables[0], self.diagonal - self.diagonal_freedom), self.diagonal + self.diagonal_freedom
        )
        nearest[1:] = (values * np.where(self.is_known, allowed / size, 1)).view(np.float32)
        return nearest


def _search(data: PreparedData, ball: Ball, measured: Measured, settings: RankSettings) -> RankSearch:
    # An atom far from all others gives one eigenvalue: its weight times the order.
    expected = []
    for sign in (1, -1):
        sizes = np.sort(sign * data.point_atoms.weights)[::-1]
        count = int(np.ceil(settings.rank_share * np.count_nonzero(sizes > 0)))
        expected.append(sign * len(ball.rows) * sizes[:count])
    lower_rank = RankProjection(ball.family, np.concatenate(expected), settings.ceiling)
    return RankSearch(ball.family, measured.for_settings(settings).nearest, lower_rank, settings.memory)
