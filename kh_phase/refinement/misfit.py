"""How well predicted amplitudes match the measured ones, on a scale that is the same for any data set."""

from __future__ import annotations

import numpy as np

from .._support.arrays import Array
from .amplitudes import AmplitudeTarget

_MODEL_ERROR = 0.2
"""In E: what an isotropic model misses by, so that no reflection weighs more than that allows."""
_LARGEST_E = 3.5
"""A few very strong reflections must not decide."""


def e_errors(predicted: Array, target: AmplitudeTarget) -> Array:
    """Each measurement's error in |E|. Their norm is 0 for a perfect model, and about 1 for an unrelated one.

    With normalised amplitudes, matching the fall-off earns nothing, and weak reflections count.
    """
    unit = np.sqrt(target.smoother(predicted**2))
    observed, modelled = np.minimum(
        [target.amplitude / target.expected_amplitude, predicted / unit], _LARGEST_E
    )
    weight = 1 / ((target.amplitude_sigma / target.expected_amplitude) ** 2 + _MODEL_ERROR**2)
    spread = weight @ (observed - target.shell_mean(observed)) ** 2
    return np.asarray((observed - modelled) * np.sqrt(weight / (2 * spread + 1e-30)))
