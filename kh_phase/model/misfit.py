"""How well calculated amplitudes match the measured ones, on a scale that is the same for any data set."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..crystal.normalisation import expected_intensity
from .target import Target

_MODEL_ERROR = 0.2
"""In E: what an isotropic model misses by, so that no reflection weighs more than that allows."""
_LARGEST_E = 3.5
"""A few very strong reflections must not decide."""


def e_errors(calculated: Array, target: Target) -> Array:
    """Each reflection's error in |E|. Their norm is 0 for a perfect model, and about 1 for an unrelated one.

    With normalised amplitudes, matching the fall-off earns nothing, and weak reflections count.
    """
    modelled = np.abs(calculated) * target.scale(calculated)
    observed_unit, modelled_unit = (
        np.sqrt(expected_intensity(target.merged.hkl, amplitude**2, target.cell, target.group))
        for amplitude in (target.amplitude, modelled)
    )
    observed, modelled = np.minimum([target.amplitude / observed_unit, modelled / modelled_unit], _LARGEST_E)
    weight = 1 / ((target.amplitude_sigma / observed_unit) ** 2 + _MODEL_ERROR**2)
    spread = weight @ (observed - target.shell_mean(observed)) ** 2
    return np.asarray((observed - modelled) * np.sqrt(weight / (2 * spread + 1e-30)))
