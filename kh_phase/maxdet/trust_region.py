"""Algorithm I of Sotirov and Terlaky: a sequential conic trust-region method for the repeller model."""

from __future__ import annotations

from collections import Counter

import numpy as np

from .._support.arrays import Array
from .._support.records import frozen
from .conic_settings import ConicSettings
from .conic_subproblem import Subproblem
from .problem import Problem

SMALLEST_RADIUS = 1e-6
LARGEST_RADIUS_FACTOR = 4.0
INTEGRAL = 1e-3
"""An entry this close to ±1 counts as a sign."""
_NEAREST_TO_ZERO = 1e-3
_MOST_FAILURES = 3


@frozen
class Point:
    x: Array
    problem: Problem
    """With the current diagonal, where that is free."""

    @property
    def log_determinant(self) -> float:
        return self.problem.log_determinant(self.x)

    @property
    def fractional(self) -> Array:
        return np.asarray(np.abs(self.x) < 1 - INTEGRAL)


class TrustRegion:
    def __init__(self, problem: Problem, settings: ConicSettings):
        self.problem, self.settings = problem, settings
        self._subproblem = Subproblem(problem, settings.trace)
        self._cells = 2 * np.bincount(problem.variables)

    def minimise(self, point: Point, weights: Array, counts: Counter[str]) -> Point | None:
        """A local minimum of -log det - Σ weights·log x². None if the solver keeps failing."""
        settings = self.settings
        point = _off_zero(point)
        radius, accepted, idle, failures = settings.first_radius, 0, 0, 0
        while SMALLEST_RADIUS < radius <= LARGEST_RADIUS_FACTOR * settings.first_radius:
            counts["subproblems"] += 1
            candidate = self._candidate(point, weights, radius)
            if candidate is None:
                counts["solver_failures"] += 1
                failures += 1
                if failures == _MOST_FAILURES:
                    return point if accepted else None
                radius *= settings.shrink_factor
                continue
            log_det_gain = candidate.log_determinant - point.log_determinant
            change = candidate.x / point.x - 1
            predicted = log_det_gain + weights @ (2 * change - change**2)
            if np.isfinite(predicted) and predicted < 1e-7:
                break
            actual = log_det_gain + weights @ np.log((1 + change) ** 2 + 1e-300)
            ratio = actual / predicted if np.isfinite(predicted) else -1.0
            if ratio < settings.shrink_below:
                radius *= settings.shrink_factor
                continue
            if ratio > settings.grow_above:
                radius *= settings.grow_factor
            if settings.least_determinant and candidate.log_determinant <= np.log(settings.least_determinant):
                break
            point, accepted = candidate, accepted + 1
            idle = idle + 1 if actual < settings.least_gain else 0
            if (
                idle == settings.patience
                or accepted == settings.most_iterations
                or not point.fractional.any()
            ):
                break
        return point

    def _candidate(self, point: Point, weights: Array, radius: float) -> Point | None:
        scale = np.sqrt(self._cells)
        if self.settings.dikin:
            # Remark 4 bounds the sum of squares by Δ, not Δ². The floor lets an entry reach ±1.
            scale, radius = scale / np.maximum(1 - np.abs(point.x), 0.05), np.sqrt(radius)
        elif self.settings.repeller is not None:
            scale = scale / np.sqrt(self._cells.sum())  # the radius is an rms step, whatever the order
        solution = self._subproblem.solve(point.x, weights, scale, radius)
        if solution is None:
            return None
        x, diagonal = solution
        if diagonal is None or self.settings.trace is None:
            return Point(x, self.problem)
        diagonal = diagonal * self.settings.trace / diagonal.sum()
        return Point(x, self.problem.with_diagonal(np.diag(self.problem.base) * diagonal))


def _off_zero(point: Point) -> Point:
    """The repeller has a pole at zero."""
    x = np.where(np.abs(point.x) < _NEAREST_TO_ZERO, np.copysign(_NEAREST_TO_ZERO, point.x), point.x)
    return Point(x, point.problem)
