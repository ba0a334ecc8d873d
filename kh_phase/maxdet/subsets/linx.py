"""Anstreicher's linx bound: ½ log det(γ·C diag(x) C + I - diag x) - ½ s log γ. It is its own complement."""

from __future__ import annotations

import numpy as np

from ..._support.arrays import Array
from .terms import Expansion, definite_inverse, middle_eigenvalue, newton_derivatives

_LARGEST_ENTRY = 1e10
"""Of γ·C². Beyond this, rounding would swamp the I - diag x that is added to it."""


class Linx:
    def __init__(self, matrix: Array, size: int):
        self._matrix, self._size = matrix, size
        self._highest_scale = float(np.log(_LARGEST_ENTRY / np.vdot(matrix, matrix)))

    def first_scale(self) -> float:
        return min(-2 * middle_eigenvalue(self._matrix, self._size), self._highest_scale)

    def expand(self, x: Array, log_scale: float) -> Expansion:
        log_scale = min(log_scale, self._highest_scale)
        scaled, inverse, log_determinant = self._invert(x, log_scale)
        once = inverse @ scaled
        twice, mixed = scaled @ once, once**2
        return Expansion(
            (log_determinant - self._size * log_scale) / 2,
            (twice.diagonal() - inverse.diagonal()) / 2,
            (mixed + mixed.T - twice**2 - inverse**2) / 2,
        )

    def scale_derivatives(self, x: Array, log_scale: float) -> tuple[float, float]:
        inverse = self._invert(x, min(log_scale, self._highest_scale))[1]
        slope, curvature = newton_derivatives(inverse, x, self._size)
        return (max(slope, 0) if log_scale >= self._highest_scale else slope) / 2, curvature / 2

    def _invert(self, x: Array, log_scale: float) -> tuple[Array, Array, float]:
        scaled = np.exp(log_scale / 2) * self._matrix
        inner = (scaled * x) @ scaled
        inner.flat[:: len(x) + 1] += 1 - x
        return scaled, *definite_inverse(inner)
