"""The regularised quotient method of Grippo, Palagi, Piacentini and Piccialli (ReQuA).

X = V Vᵀ with few columns. The merit function is <Q, X> on the normalised rows of V plus a penalty on their
lengths; non-monotone Barzilai-Borwein steps minimise it. The smallest eigenvalue of Q - diag y turns the
multipliers y into a valid bound, and its eigenvector becomes a new column when the rank is too low.
"""

from __future__ import annotations

import numpy as np

from ..._support.arrays import Array
from .relaxation import Relaxation, Stop, make_valid, off_diagonal_scale, unit_rows

_EPSILON = 1e3
_DELTA = 0.5
_STEPS_PER_CHECK = 30
_MEMORY = 10


def low_rank_bound(matrix: Array, stop: Stop, start: Relaxation | None = None) -> Relaxation:
    size, scale = len(matrix), off_diagonal_scale(matrix)
    scaled = (matrix - np.diag(np.diag(matrix))) / scale
    rank = min(size, max(4, round(np.sqrt(size) * 0.7)))
    if start is None or not start.vectors.size:
        vectors = np.random.default_rng(0).standard_normal((size, rank))
    else:
        vectors = start.vectors
    best = make_valid(matrix, np.diag(matrix), vectors)
    for _ in range(stop.iterations):
        vectors, slope = _descend(scaled, unit_rows(vectors))
        vectors = unit_rows(vectors)
        multipliers = np.einsum("ij,ij->i", matrix @ vectors, vectors)
        current, upper = make_valid(matrix, multipliers, vectors), float(multipliers.sum())
        best = current if current.value > best.value else Relaxation(best.value, best.dual, vectors)
        if stop.reached(best.value, upper, scale):
            break
        # A gap far larger than the gradient explains means a saddle of this rank.
        if (upper - current.value) / (scale * size) > 10 * slope:
            if vectors.shape[1] >= size:
                break
            direction = np.linalg.eigh(matrix - np.diag(multipliers))[1][:, :1]
            vectors = np.hstack([vectors, 0.1 * np.sqrt(size) * direction])
    return best


def _merit(matrix: Array, vectors: Array) -> tuple[float, Array]:
    squares = np.einsum("ij,ij->i", vectors, vectors)
    if squares.min() <= 1 - _DELTA:
        return np.inf, vectors
    lengths = np.sqrt(squares)[:, None]
    units = vectors / lengths
    pull = matrix @ units
    multipliers = np.einsum("ij,ij->i", pull, units)
    excess, short = squares - 1, np.maximum(1 - squares, 0)
    room = _DELTA**2 - short**2
    penalty_slope = 4 / _EPSILON * excess / room * (1 - excess * short / room)
    gradient = 2 * (pull - multipliers[:, None] * units) / lengths + penalty_slope[:, None] * vectors
    return float(multipliers.sum() + (excess**2 / room).sum() / _EPSILON), gradient


def _descend(matrix: Array, vectors: Array) -> tuple[Array, float]:
    """The vectors after some steps, and the rms length of a row of the gradient there."""
    value, gradient = _merit(matrix, vectors)
    recent, length = [value], 0.1
    for step in range(_STEPS_PER_CHECK):
        square = np.vdot(gradient, gradient)
        if square < 1e-24:
            break
        for _ in range(40):
            value, new_gradient = _merit(matrix, vectors - length * gradient)
            if value <= max(recent[-_MEMORY:]) - 1e-4 * length * square:
                break
            length /= 2
        else:
            break
        change = gradient - new_gradient
        curvature = np.vdot(gradient, change)
        vectors, gradient = vectors - length * gradient, new_gradient
        recent.append(value)
        if curvature > 0:
            length *= square / curvature if step % 2 else curvature / np.vdot(change, change)
    return vectors, float(np.sqrt(np.vdot(gradient, gradient) / len(vectors)))
