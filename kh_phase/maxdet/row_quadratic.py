"""When only the last row a is free, det = det(A)·(d - aᵀA⁻¹a): a quadratic in the signs."""

from __future__ import annotations

import numpy as np

from .._support.arrays import Array
from .problem import Problem


def whitened_last_row(problem: Problem) -> tuple[Array, Array]:
    """known and per_sign such that aᵀA⁻¹a = ‖known + per_sign @ x‖²."""
    row = np.zeros((problem.order - 1, problem.variable_count + 1))
    row[:, 0] = problem.base[:-1, -1]
    row[problem.rows, problem.variables + 1] = problem.weights
    whitened = np.linalg.solve(np.linalg.cholesky(problem.base[:-1, :-1]), row)
    return whitened[:, 0], whitened[:, 1:]
