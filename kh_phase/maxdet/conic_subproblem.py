"""The conic trust-region subproblem (AR_trust), compiled once by cvxpy and solved by Clarabel.

The Taylor model of -w log x² about x̄ is w (x/x̄ - 2)² plus a constant, which keeps the problem affine in
its parameters.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from .._support.arrays import Array
from .problem import Problem
from .row_quadratic import whitened_last_row


def solve_quietly(problem: cp.Problem, options: dict[str, Any], accepted: Sequence[str]) -> bool:
    """Whether Clarabel ends with an accepted status. Only then do the variables get values.

    These are the steps of Problem.solve, whose warning of inaccuracy cannot be silenced on one thread alone.
    """
    options = options | {"max_threads": 1}
    data, chain, inverse = problem.get_problem_data(cp.CLARABEL, solver_opts=options)
    # A fresh solver each time, so that a result does not depend on which start came before.
    solution = chain.invert(
        chain.solve_via_data(problem, data, warm_start=False, solver_opts=options), inverse
    )
    if solution.status in accepted:
        problem.unpack(solution)
    return solution.status in accepted


class Subproblem:
    def __init__(self, problem: Problem, trace: float | None):
        count = problem.variable_count
        self._is_row = trace is None and problem.frees_last_row_only
        self._x = cp.Variable(count)
        self._diagonal = None if trace is None else cp.Variable(problem.order)
        self._slope, self._offset, self._scale, self._centre = (cp.Parameter(count) for _ in range(4))
        self._radius = cp.Parameter(nonneg=True)
        constraints = [
            self._x >= -1,
            self._x <= 1,
            cp.norm(cp.multiply(self._scale, self._x) - self._centre) <= self._radius,
        ]
        if self._diagonal is not None:
            constraints.append(cp.sum(self._diagonal) == trace)
        repeller = cp.sum_squares(cp.multiply(self._slope, self._x) - self._offset)
        self._compiled = cp.Problem(cp.Minimize(repeller - self._log_determinant(problem)), constraints)

    def _log_determinant(self, problem: Problem) -> cp.Expression:
        if self._is_row:
            # det = det(A)·(d - aᵀA⁻¹a): a second-order cone instead of a semidefinite one.
            known, per_sign = whitened_last_row(problem)
            pivot = problem.base[-1, -1] - cp.sum_squares(known + per_sign @ self._x)
            return cp.sum(cp.log(cp.reshape(pivot, (1,), order="C")))
        order = problem.order
        cells = np.concatenate(
            [problem.rows * order + problem.columns, problem.columns * order + problem.rows]
        )
        placing = sparse.csr_array(
            (np.tile(problem.weights, 2), (cells, np.tile(problem.variables, 2))),
            shape=(order * order, problem.variable_count),
        )
        matrix = problem.base + cp.reshape(placing @ self._x, (order, order), order="C")
        if self._diagonal is not None:
            matrix = matrix + cp.diag(cp.multiply(np.diag(problem.base), self._diagonal - 1))
        return cp.log_det(matrix)

    def solve(
        self, x: Array, weights: Array, scale: Array, radius: float
    ) -> tuple[Array, Array | None] | None:
        """The model's minimum within ‖scale·(x' - x)‖ ≤ radius, and its diagonal of X. None on failure."""
        self._slope.value, self._offset.value = np.sqrt(weights) / x, 2 * np.sqrt(weights)
        self._scale.value, self._centre.value, self._radius.value = scale, scale * x, radius
        options = {
            # A row is well scaled as it is, and Clarabel's rescaling can stall its exponential cone.
            "equilibrate_enable": not self._is_row,
            **dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-6),
        }
        if not solve_quietly(self._compiled, options, [cp.OPTIMAL]):
            return None
        return np.clip(self._x.value, -1, 1), None if self._diagonal is None else self._diagonal.value
