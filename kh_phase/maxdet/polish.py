"""Single sign flips until none raises the determinant."""

from __future__ import annotations

import numpy as np

from .._support.arrays import Array
from .problem import Problem

_RIDGE_STAGES = 6


def flip_signs(problem: Problem, x: Array) -> Array:
    """A local maximum near x. An indefinite start is first improved under a ridge that is then withdrawn."""
    diagonal = np.diag(problem.base)
    for stage in range(_RIDGE_STAGES):
        if np.isfinite(problem.log_determinant(x)):
            return _climb(problem, x)
        lowest = np.linalg.eigvalsh(problem.matrix(x) / np.sqrt(np.outer(diagonal, diagonal)))[0]
        x = _climb(problem.with_diagonal(diagonal * (1 - lowest + 0.3 * 0.4**stage)), x)
    return x


def _climb(problem: Problem, x: Array) -> Array:
    x, value = x.copy(), problem.log_determinant(x)
    rows, columns = problem.rows, problem.columns
    while True:
        inverse = np.linalg.inv(problem.matrix(x))
        change = -2 * problem.cell_values(x)
        slopes = change * inverse[rows, columns]
        # The exact gain of each cell alone; summed over a variable's cells it is an estimate.
        gains = 2 * slopes + slopes**2 - change**2 * inverse[rows, rows] * inverse[columns, columns]
        estimates = np.bincount(problem.variables, gains, len(x))
        # log det is concave, so only a flip along the gradient can gain.
        hopeful = np.bincount(problem.variables, slopes, len(x)) > 0
        hopeful &= (estimates > 0) | (np.bincount(problem.variables, minlength=len(x)) > 1)
        start = value
        for variable in np.flatnonzero(hopeful)[np.argsort(-estimates[hopeful])]:
            x[variable] *= -1
            if (trial := problem.log_determinant(x)) > value + 1e-12:
                value = trial
            else:
                x[variable] *= -1
        if value == start:
            return x
