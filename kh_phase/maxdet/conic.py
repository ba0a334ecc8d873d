"""Algorithm II of Sotirov and Terlaky: one start, alternating Algorithm I with an elementwise ascent."""

from __future__ import annotations

from collections import Counter

import numpy as np
from scipy.optimize import lsq_linear

from .._support.arrays import Array
from .conic_settings import ConicSettings
from .polish import flip_signs
from .problem import Maximum, Problem, log_determinant
from .row_quadratic import whitened_last_row
from .trust_region import Point, TrustRegion

_PAPER_STEP = 0.9
"""Its β."""
_LEAST_GAIN = 1e-6
"""In log det. The steps shrink with the gains, so without such a floor they would never end."""


class ConicSearch:
    def __init__(self, problem: Problem, settings: ConicSettings):
        self.problem, self.settings = problem, settings
        self._trust_region = TrustRegion(problem, settings)
        self._centre = _interior_point(problem)

    def run(self, seed: np.random.SeedSequence) -> tuple[Maximum | None, Counter[str]]:
        counts: Counter[str] = Counter(starts=1)
        point = self.random_feasible_point(np.random.default_rng(seed))
        for loop in range(self.settings.loops + 1):
            if point is None or not point.fractional.any():
                break
            if loop:
                point = newton_ascent(point) if self.settings.newton_ascent else steepest_ascent(point)
            point = self._trust_region.minimise(point, self._weights(loop), counts)
        if point is None:
            counts["dropped_starts"] += 1
            return None, counts
        if point.fractional.any() and not self.settings.round_result:
            counts["fractional_starts"] += 1
            return None, counts
        maximum = self._finish(point)
        counts["indefinite_starts"] += not np.isfinite(maximum.log_determinant)
        return maximum, counts

    def random_feasible_point(self, rng: np.random.Generator) -> Point | None:
        problem = self.problem
        if self.settings.trace is not None:
            problem = problem.with_diagonal(np.diag(problem.base) * self.settings.trace / problem.order)
        x = np.clip(rng.normal(0, 0.4, problem.variable_count), -0.95, 0.95)
        for shrink in 0.7 ** np.arange(30):
            step = shrink * (x - self._centre)
            if np.isfinite(problem.log_determinant(self._centre + 1.1 * step)):
                return Point(self._centre + step, problem)
        return None

    def _weights(self, loop: int) -> Array:
        """The repeller's weight on each variable, summed over both triangles."""
        problem = self.problem
        if self.settings.repeller is None:
            return 2.0 * np.bincount(problem.variables)
        diagonal = np.diag(problem.base) * (self.settings.trace or problem.order) / problem.order
        squares = problem.weights**2 / (diagonal[problem.rows] * diagonal[problem.columns])
        factor = np.geomspace(*self.settings.repeller, self.settings.loops + 1)[loop]
        return np.asarray(2 * factor * np.bincount(problem.variables, squares))

    def _finish(self, point: Point) -> Maximum:
        problem, x = point.problem, np.where(point.x < 0, -1.0, 1.0)
        if self.settings.polish:
            x = flip_signs(problem, x)
        if self.settings.trace is None:
            return Maximum(x, problem.log_determinant(x))
        problem = _with_best_diagonal(problem, x, np.diag(self.problem.base))
        return Maximum(x, problem.log_determinant(x), np.diag(problem.base))


def _interior_point(problem: Problem) -> Array:
    """Where random starts shrink to: zero, unless the signs already fixed in a new row rule that out."""
    zero = np.zeros(problem.variable_count)
    if np.isfinite(problem.log_determinant(zero)) or not problem.frees_last_row_only:
        return zero
    if not np.isfinite(log_determinant(problem.base[:-1, :-1])):
        return zero
    known, per_sign = whitened_last_row(problem)
    return np.asarray(lsq_linear(per_sign, -known, (-0.95, 0.95)).x)


def newton_ascent(point: Point) -> Point:
    """Each fractional entry in turn takes a Newton step on log det, halved until it gains."""
    problem, x, value = point.problem, point.x.copy(), point.log_determinant
    for variable in np.flatnonzero(point.fractional):
        cells = problem.variables == variable
        rows, columns, weights = problem.rows[cells], problem.columns[cells], problem.weights[cells]
        inverse = np.linalg.inv(problem.matrix(x))
        curvature = weights**2 @ (
            inverse[rows, rows] * inverse[columns, columns] + inverse[rows, columns] ** 2
        )
        start, step = x[variable], weights @ inverse[rows, columns] / curvature
        for fraction in (1, 0.5, 0.25, 0):
            x[variable] = np.clip(start + fraction * step, -1, 1)
            if (trial := problem.log_determinant(x)) >= value:
                value = trial
                break
    return Point(x, problem)


def steepest_ascent(point: Point) -> Point:
    """Each fractional entry in turn takes the paper's step, β·∂det/∂x, until no such step gains."""
    problem, x = point.problem, point.x.copy()
    matrix, value = problem.matrix(x), point.log_determinant
    inverse, has_gained = np.linalg.inv(matrix), True
    cells = {
        variable: np.flatnonzero(problem.variables == variable)
        for variable in np.flatnonzero(point.fractional)
    }
    while has_gained:
        has_gained = False
        for variable, own in cells.items():
            rows, columns, weights = problem.rows[own], problem.columns[own], problem.weights[own]
            slope = float(weights @ inverse[rows, columns])
            moved = min(max(x[variable] + _PAPER_STEP * np.exp(min(value, 50)) * slope, -1), 1)
            if 2 * slope * (moved - x[variable]) <= _LEAST_GAIN:  # log det is concave, and so gains no more
                continue
            trial = matrix.copy()
            trial[rows, columns] = trial[columns, rows] = matrix[rows, columns] + weights * (
                moved - x[variable]
            )
            if (raised := log_determinant(trial)) > value + _LEAST_GAIN:
                x[variable], matrix, value, inverse, has_gained = (
                    moved,
                    trial,
                    raised,
                    np.linalg.inv(trial),
                    True,
                )
    return Point(x, problem)


def _with_best_diagonal(problem: Problem, x: Array, unit: Array) -> Problem:
    """Damped Newton steps on the diagonal, keeping the trace of X = diagonal / unit."""
    for _ in range(50):
        if not np.isfinite(problem.log_determinant(x)):
            break
        inverse = np.linalg.inv(problem.matrix(x))
        free, across = np.linalg.solve(inverse**2, np.stack([np.diag(inverse), 1 / unit], axis=1)).T
        step = free - across * (free @ (1 / unit)) / (across @ (1 / unit))
        decrement = np.sqrt(max(step @ np.diag(inverse), 0))
        problem = problem.with_diagonal(np.diag(problem.base) + step / (1 + decrement))
        if decrement < 1e-7:
            break
    return problem
