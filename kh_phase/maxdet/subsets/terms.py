"""What the relaxations share. Each is concave, and equals the log determinant wherever x is 0 or 1.

Each has a scale γ that changes it between those points only. docs/method.md gives the formulae.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np

from ..._support.arrays import Array
from ..._support.records import frozen

_LEAST_EIGENVALUE = 1e-7
"""Of the largest. A matrix is raised to this before it is inverted, which can only raise a determinant."""


@frozen
class Expansion:
    value: float
    gradient: Array
    hessian: Array


class Smooth(Protocol):
    """A relaxation in x alone. Its methods raise LinAlgError where rounding defeats them."""

    def first_scale(self) -> float:
        """A guess at the best log γ."""

    def expand(self, x: Array, log_scale: float) -> Expansion: ...

    def scale_derivatives(self, x: Array, log_scale: float) -> tuple[float, float]:
        """The first and second in log γ. The second is zero where it would not help."""


class Complement:
    """Choosing rows of a matrix is choosing the others of its inverse: det C[S] = det C · det C⁻¹[not S]."""

    def __init__(self, kind: Callable[[Array, int], Smooth], matrix: Array, size: int):
        inverse, self._log_determinant = invert(matrix)
        self._inner = kind(inverse, len(matrix) - size)

    def first_scale(self) -> float:
        return self._inner.first_scale()

    def expand(self, x: Array, log_scale: float) -> Expansion:
        inner = self._inner.expand(1 - x, log_scale)
        return Expansion(inner.value + self._log_determinant, -inner.gradient, inner.hessian)

    def scale_derivatives(self, x: Array, log_scale: float) -> tuple[float, float]:
        return self._inner.scale_derivatives(1 - x, log_scale)


def invert(matrix: Array) -> tuple[Array, float]:
    """The inverse and the log determinant of the matrix, or of one a little above it if it is singular."""
    values, vectors = np.linalg.eigh(matrix)
    values = np.maximum(values, _LEAST_EIGENVALUE * values[-1])
    return (vectors / values) @ vectors.T, float(np.log(values).sum())


def definite_inverse(matrix: Array) -> tuple[Array, float]:
    """The same for a matrix that must be positive definite."""
    log_determinant = 2 * float(np.log(np.diag(np.linalg.cholesky(matrix))).sum())
    return np.linalg.inv(matrix), log_determinant


def middle_eigenvalue(matrix: Array, size: int) -> float:
    """The logarithm of one between those that a subset of this size can keep and those that it loses."""
    values = np.linalg.eigvalsh(matrix)
    return float(np.log(np.maximum(values[[-size - 1, -size]], _LEAST_EIGENVALUE * values[-1])).mean())


def newton_derivatives(inverse: Array, x: Array, size: int) -> tuple[float, float]:
    """Of log det F - size·log γ in log γ, for F = γ·A + I - diag x (Chen et al., sections 2.3 and 4.2)."""
    unchosen = np.diag(inverse) @ (1 - x)
    return float(len(x) - size - unchosen), float(unchosen - (1 - x) @ inverse**2 @ (1 - x))
