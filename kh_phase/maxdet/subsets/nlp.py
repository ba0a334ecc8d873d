"""The NLP bound of Anstreicher, Fampa, Lee and Williams (Math. Program. 85, 1999), with their Trace choice.

It is log det(γ·X^(p/2) (C - D) X^(p/2) + (γD)^x) - s log γ, for X = diag x. That is concave if D - C is
semidefinite, p ≥ 1 and log γd ≤ p - √p. D has the least trace, and p is as low as that allows.
"""

from __future__ import annotations

import numpy as np

from ..._support.arrays import Array
from ..bounds.interior_point import interior_point_bound
from ..bounds.relaxation import Stop
from .terms import Expansion, definite_inverse

_LEAST_DIAGONAL = 1e-9
"""Of the largest, so that a row of zeros has a logarithm."""
_SCALE_PROBE = 1e-3


class Nlp:
    def __init__(self, matrix: Array, size: int):
        # The least trace is the dual of the max-cut relaxation.
        diagonal = -interior_point_bound(-matrix, Stop()).dual
        self._diagonal, self._size = np.maximum(diagonal, _LEAST_DIAGONAL * diagonal.max()), size
        self._deficit = matrix - np.diag(self._diagonal)

    def first_scale(self) -> float:
        return float(-np.log(np.sort(self._diagonal)[-self._size]))

    def expand(self, x: Array, log_scale: float) -> Expansion:
        logarithm = np.log(self._diagonal) + log_scale
        power = (1 + np.sqrt(1 + 4 * np.maximum(logarithm, 0))) ** 2 / 4
        # With (γD)^x taken out on both sides, what is left stays near the identity as x goes to zero.
        root = np.exp((power * np.log(x) - x * logarithm + log_scale) / 2)
        inverse, log_determinant = definite_inverse(np.eye(len(x)) + self._deficit * np.outer(root, root))
        rate, excess = logarithm - power / x, np.diag(inverse) - 1
        hessian = -(inverse**2) * np.outer(rate, rate)
        np.fill_diagonal(hessian, excess * (power / x**2 - (1 + excess) * rate**2))
        value = float(x @ logarithm) + log_determinant - self._size * log_scale
        return Expansion(value, logarithm + rate * excess, hessian)

    def scale_derivatives(self, x: Array, log_scale: float) -> tuple[float, float]:
        """It is not convex in the scale, so only the slope is of use."""
        below, above = (self.expand(x, log_scale + side * _SCALE_PROBE).value for side in (-1, 1))
        return (above - below) / (2 * _SCALE_PROBE), 0.0
