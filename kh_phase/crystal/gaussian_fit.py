"""Fitting Σ aᵢ exp(-bᵢ x) + c to a curve, by least squares on the relative error.

The steps are Levenberg and Marquardt's. scipy.optimize.least_squares would do, and the tests compare with
it, but importing it takes as long as a routine solution.
"""

from __future__ import annotations

import numpy as np

from .._support.arrays import Array

_MOST_STEPS = 100
_LEAST_GAIN = 1e-4
"""The relative fall in the sum of squares below which the fit has converged."""
_FIRST_DAMPING = 1e-3


def fit_gaussians(x: Array, wanted: Array, widths: Array) -> tuple[Array, Array, float]:
    """The heights a, the widths b and the constant c, starting from these widths."""
    heights, design, error = _best_heights(x, wanted, widths)
    damping = _FIRST_DAMPING
    for _ in range(_MOST_STEPS):
        # Slopes in log b, which keeps each width positive, without the part that the heights can follow.
        slopes = -np.outer(x, widths) * design[:, :-1] * heights[:-1]
        slopes -= design @ np.linalg.lstsq(design, slopes)[0]
        normal = slopes.T @ slopes
        step = np.linalg.solve(normal + damping * np.diag(np.diag(normal)), -error @ slopes)
        new_widths = widths * np.exp(step.clip(-1, 1))
        new_heights, new_design, new_error = _best_heights(x, wanted, new_widths)
        gain = 1 - (new_error @ new_error) / (error @ error)
        if gain < 0:
            damping *= 10
            continue
        widths, heights, design, error = new_widths, new_heights, new_design, new_error
        damping /= 10
        if gain < _LEAST_GAIN:
            break
    return heights[:-1], widths, float(heights[-1])


def _best_heights(x: Array, wanted: Array, widths: Array) -> tuple[Array, Array, Array]:
    """For fixed widths: the heights and then the constant, the design matrix, and the relative errors."""
    design = np.column_stack([np.exp(-np.outer(x, widths)), np.ones(len(x))]) / wanted[:, None]
    heights = np.linalg.lstsq(design, np.ones(len(x)))[0]
    return heights, design, design @ heights - 1
