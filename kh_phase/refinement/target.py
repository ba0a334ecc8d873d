"""What least squares needs to know of the measurements, whatever they are."""

from __future__ import annotations

from typing import Any, Protocol, Self

import numpy as np

from .._support.arrays import Array
from .._support.records import record


@record
class Prediction:
    """What some structure factors predict for each measurement, on its scale."""

    amplitude: Array
    scale: Array
    """The k in amplitude = k·|Fc|. It includes the damping by any solvent."""
    fractions: Array
    """Of the domains. They add up to 1."""
    solvent: float
    """Its mean density over that of the atoms; zero if the data show none."""


@record
class Residuals:
    """The measurements less their prediction, and its derivatives, all divided by their σ."""

    values: Array
    """(measurements,)"""
    slopes: Array
    """(terms, measurements), complex: the prediction changes by Re(conj(slope)·dF) for each of its terms."""
    overall: Array
    """(k, measurements): the derivatives by the target's own parameters, the logarithm of the scale first."""
    root_weight: Array
    """(measurements,): the 1/σ that was used."""
    rows: Array | None = None
    """(terms, measurements): the reflection of each term. None if each measurement is one reflection."""
    overlap: Any = None
    """A sparse (measurements, reflections) matrix, for a pattern. There is then one term for each reflection,
    and the measurements are these sums of the terms."""

    def pull(self, reflections: int) -> Array:
        """(reflections,), complex: χ²/2 falls by Re(conj(pull)·dF), summed over the reflections."""
        terms = self.slopes * (self.values if self.overlap is None else self.overlap.T @ self.values)
        if self.rows is None:
            return np.asarray(terms[0])
        real, imaginary = (
            np.bincount(self.rows.ravel(), part.ravel(), reflections) for part in (terms.real, terms.imag)
        )
        return np.asarray(real + 1j * imaginary)


class Target(Protocol):
    """Measurements that depend on structure factors: merged reflections, twins, or the points of a pattern.

    A target fits its own parameters, such as the scale, afresh to each set of structure factors.
    """

    @property
    def hkl(self) -> Array:
        """(reflections, 3): those whose structure factors are needed."""

    @property
    def inverse_d_squared(self) -> Array:
        """(reflections,) in Å⁻²."""

    @property
    def fixed_part(self) -> Array | float:
        """What is added to the structure factors of the model's atoms."""

    @property
    def independent_count(self) -> int:
        """How many independent measurements the uncertainties rest on."""

    def __len__(self) -> int:
        """The number of measurements."""

    def factor(self, element: str) -> Array:
        """(reflections,): the scattering factor of this element."""

    def compare(self, calculated: Array, near: Any = None) -> tuple[Residuals, Any]:
        """The residuals of these structure factors, and the prediction in the target's own terms.

        near is the prediction of like structure factors, where the fit of the target's parameters may start.
        """

    def starting_from(self, prediction: Any) -> Self:
        """The target with this prediction's values as the start of later fits."""

    def unit_variance(self, chi_squared: float, parameters: int) -> float:
        """The variance of a weighted residual, against which the restraints are weighed."""
