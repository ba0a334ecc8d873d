"""The primal-dual interior-point method of Helmberg, Rendl, Vanderbei and Wolkowicz (1994, section 6.1).

X keeps its unit diagonal and Z = Q - diag y stays positive definite, so every iterate is a bound.
"""

from __future__ import annotations

import numpy as np

from ..._support.arrays import Array
from .relaxation import Relaxation, Stop, make_valid, off_diagonal_scale

_MOST_ITERATIONS = 60


def interior_point_bound(matrix: Array, stop: Stop, start: Relaxation | None = None) -> Relaxation:
    """An interior point gains little from a start near the boundary, so start is not used."""
    size, scale = len(matrix), off_diagonal_scale(matrix)
    primal = factor = np.eye(size)
    dual = np.diag(matrix) - 1.1 * np.abs(matrix - np.diag(np.diag(matrix))).sum(axis=1) - 0.01 * scale
    centring = 0.3
    for _ in range(min(stop.iterations, _MOST_ITERATIONS)):
        upper, lower = float(np.vdot(matrix, primal)), float(dual.sum())
        if stop.reached(lower, upper, scale):
            break
        barrier = centring * (upper - lower) / size
        slack = matrix - np.diag(dual)
        try:
            inverse = np.linalg.inv(slack)
            dual_step = np.linalg.solve(inverse * primal, 1 - barrier * np.diag(inverse))
            primal_step = barrier * inverse - primal + (inverse * dual_step) @ primal
            primal_step = (primal_step + primal_step.T) / 2
            primal_length, factor = _longest_step(primal, primal_step)
            dual_length, _ = _longest_step(slack, -np.diag(dual_step))
        except np.linalg.LinAlgError:
            break
        primal, dual = primal + primal_length * primal_step, dual + dual_length * dual_step
        centring = (
            0.1 if primal_length + dual_length > 1.8 else 0.25 if primal_length + dual_length > 1.2 else 0.5
        )
    return make_valid(matrix, dual, factor)


def _longest_step(matrix: Array, step: Array) -> tuple[float, Array]:
    """A length that keeps matrix + length·step well inside the cone, and the Cholesky factor there."""
    for length in 0.8 ** np.arange(60):
        try:
            factor = np.linalg.cholesky(matrix + length * step)
        except np.linalg.LinAlgError:
            continue
        return (
            (1.0, factor) if length == 1 else (0.9 * length, np.linalg.cholesky(matrix + 0.9 * length * step))
        )
    raise np.linalg.LinAlgError
