"""SHELXL's weights, 1 / [σ² + (aP)² + bP] with P = (max(Fo², 0) + 2Fc²) / 3, all on the scale of Fc²."""

from __future__ import annotations

import numpy as np

from .._support.arrays import Array
from .._support.records import frozen_value

_BINS, _LEAST_PER_BIN = 10, 15
_LARGEST_A = 0.2
"""A model that misses by more than this is not mended by its weights. SHELXL stops here too."""
_STEPS = 12


@frozen_value
class Weights:
    a: float = 0.1
    b: float = 0.0

    def variance(self, observed: Array, sigma: Array, calculated: Array) -> Array:
        mean = _weighted_mean(observed, calculated)
        return np.asarray(sigma**2 + (self.a * mean) ** 2 + self.b * mean)

    def fitted(self, observed: Array, sigma: Array, calculated: Array, parameters: int) -> Weights:
        """The a and b that bring the goodness of fit nearest to 1 in each bin of Fc², starting from these."""
        count = int(np.clip(len(observed) // _LEAST_PER_BIN, 2, _BINS))
        bins = np.argsort(np.argsort(calculated, kind="stable")) * count // len(observed)
        freedom = np.bincount(bins) * max(1 - parameters / len(observed), 0.1)
        errors = (observed - calculated) ** 2 / freedom[bins]
        mean = _weighted_mean(observed, calculated)
        terms = np.array([mean**2, mean])

        def excess(values: Array) -> Array:
            return np.log(np.bincount(bins, errors / (sigma**2 + values @ terms)) + 1e-30)

        values = np.array([min(self.a, _LARGEST_A) ** 2, self.b])
        for _ in range(_STEPS):
            variance, current = sigma**2 + values @ terms, excess(values)
            slopes = np.array([np.bincount(bins, errors * term / variance**2) for term in terms]) / np.exp(
                current
            )
            trials = [values + share * step for step in _steps(slopes, current) for share in (1, 0.3)]
            trials = [np.clip(trial, 0, [_LARGEST_A**2, np.inf]) for trial in trials]
            best = min([values, *trials], key=lambda trial: float(np.sum(excess(trial) ** 2)))
            if np.allclose(best, values, rtol=1e-3):
                break
            values = best
        return Weights(round(float(np.sqrt(values[0])), 4), round(float(values[1]), 4))


def _weighted_mean(observed: Array, calculated: Array) -> Array:
    return np.asarray((np.maximum(observed, 0) + 2 * calculated) / 3)


def _steps(slopes: Array, excess: Array) -> list[Array]:
    """Gauss-Newton steps in both values, and in each alone, which is what is left at a limit."""
    alone = slopes @ excess / (np.sum(slopes**2, axis=1) + 1e-300)
    sizes = np.linalg.norm(slopes, axis=1) + 1e-300
    return [np.linalg.lstsq(slopes.T / sizes, excess)[0] / sizes, *np.diag(alone)]
