"""The weighted maps that protein crystallographers build into (Read, Acta Cryst. A42, 1986)."""

from __future__ import annotations

import numpy as np

from .._support.arrays import Array
from .._support.records import record
from .amplitudes import AmplitudeTarget


@record
class MapCoefficients:
    """One value per reflection of the target, on the scale of the measurements."""

    merit: Array
    """m, the expected cosine of the phase error."""
    density: Array
    """2mFo - DFc, or mFo for a centric reflection; complex, as is the next."""
    difference: Array
    """mFo - DFc."""


def map_coefficients(target: AmplitudeTarget, calculated: Array) -> MapCoefficients:
    observed, size = target.amplitude, target.predict(calculated).amplitude
    is_centric = target.group.is_centric(target.merged.hkl)
    measured, modelled = observed**2 / target.epsilon, size**2 / target.epsilon
    mean_measured, mean_modelled = target.shell_mean(measured) + 1e-30, target.shell_mean(modelled) + 1e-30
    one, other = measured - mean_measured, modelled - mean_modelled
    # The correlation of the intensities is σA², for centric and acentric reflections alike.
    correlation = target.shell_mean(one * other) / np.sqrt(
        target.shell_mean(one**2) * target.shell_mean(other**2) + 1e-60
    )
    sigma_a = np.sqrt(np.clip(correlation, 0.01, 0.99))
    product = sigma_a / (1 - sigma_a**2) * np.sqrt(measured * modelled / (mean_measured * mean_modelled))
    merit = np.where(is_centric, np.tanh(product), _bessel_ratio(2 * product))
    explained = sigma_a * np.sqrt(mean_measured / mean_modelled) * size
    phase = np.exp(1j * np.angle(calculated))
    density = np.where(is_centric, merit * observed, 2 * merit * observed - explained)
    return MapCoefficients(merit, density * phase, (merit * observed - explained) * phase)


def _bessel_ratio(x: Array) -> Array:
    """I₁(x)/I₀(x), by its continued fraction from a tail that is right for large x."""
    ratio = x / (8.5 + np.sqrt(9.5**2 + x**2))
    for order in range(8, 0, -1):
        ratio = x / (2 * order + x * ratio)
    return np.asarray(ratio)
