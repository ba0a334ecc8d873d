"""Barrier coordinate ascent on the dual (Montenegro, dissertation, TU Dortmund, 2017, chapter 5).

Maximises Σy + σ log det(Q - diag y). With W the inverse, the exact step along y_i is 1/W_ii - σ, and
Woodbury's formula updates W in O(n²). When σ falls, y is extrapolated along the central path.
"""

from __future__ import annotations

import numpy as np

from ..._support.arrays import Array
from .relaxation import Relaxation, Stop, make_valid, off_diagonal_scale, unit_rows

_BARRIER_FACTOR = 0.5
_CENTRED = 0.03
_STEPS_PER_CHECK = 5
"""Times n."""


def coordinate_ascent_bound(matrix: Array, stop: Stop, start: Relaxation | None = None) -> Relaxation:
    size, scale = len(matrix), off_diagonal_scale(matrix)
    barrier = scale * (0.5 if start is None else 0.05)
    best = make_valid(matrix, np.diag(matrix) if start is None else start.dual, np.eye(size))
    dual, previous = best.dual - barrier, None
    for _ in range(stop.iterations):
        inverse = np.linalg.inv(matrix - np.diag(dual))
        vectors = unit_rows(np.linalg.cholesky((inverse + inverse.T) / 2))
        current = make_valid(matrix, dual, vectors)
        best = current if current.value > best.value else Relaxation(best.value, best.dual, vectors)
        if (
            stop.reached(best.value, float(np.vdot(matrix @ vectors, vectors)), scale)
            or barrier < 1e-10 * scale
        ):
            break
        if _ascend(inverse, dual, barrier, min(_CENTRED, np.sqrt(barrier / scale) / 3)):
            barrier *= _BARRIER_FACTOR
            ahead = dual if previous is None else dual + _BARRIER_FACTOR * (dual - previous)
            previous, dual = dual, ahead.copy()
            lowest = np.linalg.eigvalsh(matrix - np.diag(dual))[0]
            dual += min(lowest - 0.5 * barrier / size, 0)
    return best


def _ascend(inverse: Array, dual: Array, barrier: float, tolerance: float) -> bool:
    """Exact steps along the steepest coordinate, in place. True once the gradient is within tolerance."""
    diagonal = inverse.diagonal()
    for _ in range(_STEPS_PER_CHECK * len(dual)):
        gradient = np.abs(1 - barrier * diagonal)
        index = gradient.argmax()
        if gradient[index] < tolerance:
            return True
        pivot = diagonal[index]
        step = 1 / pivot - barrier
        dual[index] += step
        inverse += (step / (barrier * pivot) * inverse[index])[:, None] * inverse[index]
    return False
