"""Anderson's acceleration of Gauss-Newton steps."""

from __future__ import annotations

import numpy as np

from .._support.arrays import Array

_REMEMBERED_STEPS = 4
_LONGEST_STRIDE = 8.0
"""In Gauss-Newton steps."""


class History:
    """Steps creep or swing where the model misses the data, in blocks, and under a matrix that is kept.

    The last few steps show by how much, and the next is corrected for that.
    """

    def __init__(self) -> None:
        self.steps: list[tuple[Array, Array, Array]] = []

    def add(self, shifts: Array, gradient: Array, taken: Array) -> None:
        self.steps = [*self.steps, (shifts, gradient, taken)][-_REMEMBERED_STEPS:]

    def accelerated(self, shifts: Array, gradient: Array) -> Array:
        if self.steps and shifts @ gradient < 0.1 * self.steps[-1][0] @ self.steps[-1][1]:
            self.steps = []  # the steps converge quickly, and older ones would only mislead
        if not self.steps:
            return shifts
        earlier, gradients, taken = (np.array(part) for part in zip(*self.steps, strict=True))
        change = np.diff([*earlier, shifts], axis=0)
        response = np.diff([*gradients, gradient], axis=0)
        mix = np.linalg.lstsq(response @ change.T, response @ shifts, rcond=1e-6)[0]
        step = shifts - mix @ (taken + change)
        if step @ gradient > 0:
            return np.asarray(step)
        # The steps grow as they leave a saddle, and the correction would lead back to it.
        stride = max(taken[-1] @ gradient / (shifts @ gradient + 1e-30), 1)
        return np.asarray(shifts * min(2 * stride, _LONGEST_STRIDE))
