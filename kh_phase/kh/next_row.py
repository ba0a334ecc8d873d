"""The signs of one new row, with all earlier signs fixed. The row a multiplies det A by 1 - aᵀA⁻¹a."""

from __future__ import annotations

import numpy as np

from .._support.arrays import Array
from .._support.records import frozen
from ..maxdet.problem import Problem
from ..maxdet.quadratic import minimize_quadratic
from ..maxdet.row_flips import find_row_flips
from ..maxdet.row_quadratic import whitened_last_row


@frozen
class RowProof:
    best: list[Array]
    proven: bool
    ceiling: float
    """No signs gain more log det than this."""


class NextRow:
    def __init__(self, problem: Problem):
        """problem has a unit diagonal, and variables in its last row only."""
        self.problem = problem
        self._fixed, self._per_sign = whitened_last_row(problem)

    def gain(self, x: Array) -> float:
        """The change in log det, which is never positive; -inf if the matrix does not stay definite."""
        pivot = 1 - np.sum((self._fixed + self._per_sign @ x) ** 2)
        return float(np.log(pivot)) if pivot > 0 else -np.inf

    def prove(
        self, start: list[Array], families: int, bound: str | None, time_limit: float | None
    ) -> RowProof:
        """Enough of the best signs to hold this many families."""
        exact = minimize_quadratic(
            self._per_sign.T @ self._per_sign,
            2 * self._fixed @ self._per_sign,
            keep=1 + (families - 1) * 2 ** find_row_flips(self.problem).dimension,
            bound=bound,
            start=start or None,
            time_limit=time_limit,
        )
        highest = np.clip(1 - self._fixed @ self._fixed - exact.lower_bound, 1e-300, 1)
        return RowProof(list(exact.signs), exact.proven_optimal, float(np.log(highest)))
