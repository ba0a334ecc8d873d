"""What the three bounds share: their arguments, their result, and the step that makes any dual valid."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ..._support.arrays import Array
from ..._support.records import frozen, frozen_value


@frozen
class Relaxation:
    value: float
    """A valid lower bound, however early the method stopped."""
    dual: Array
    vectors: Array
    """Unit rows V of a feasible X = V Vᵀ."""


@frozen_value
class Stop:
    tolerance: float = 1e-5
    """The relative gap between <Q, X> and the bound that counts as converged."""
    cutoff: float | None = None
    """Stop once the bound reaches this, or once it is clear that it never will."""
    iterations: int = 100_000
    deadline: float = np.inf

    def reached(self, lower: float, upper: float, scale: float) -> bool:
        if self.cutoff is not None and lower >= self.cutoff:
            return True
        if self.cutoff is not None and upper < self.cutoff - 0.5 * (upper - lower):
            return True
        converged = upper - lower <= self.tolerance * max(abs(upper), 1e-3 * scale)
        return converged or time.monotonic() > self.deadline


Bound: TypeAlias = Callable[[Array, Stop, Relaxation | None], Relaxation]
"""(Q, when to stop, a nearby solution to start from) -> Relaxation"""


def make_valid(matrix: Array, dual: Array, vectors: Array) -> Relaxation:
    """For any y, xᵀQx ≥ Σy + n·λmin(Q - diag y) on every sign vector."""
    dual = dual + np.linalg.eigvalsh(matrix - np.diag(dual))[0]
    return Relaxation(float(dual.sum()), dual, unit_rows(vectors))


def unit_rows(vectors: Array) -> Array:
    return np.asarray(vectors / np.sqrt(np.einsum("ij,ij->i", vectors, vectors))[:, None])


def off_diagonal_scale(matrix: Array) -> float:
    """The rms length of a row without its diagonal entry, which no sign can change."""
    return float(np.linalg.norm(matrix - np.diag(np.diag(matrix))) / np.sqrt(len(matrix))) or 1.0
