"""Scattering factors for X-rays, electrons and neutrons, from gemmi's tables."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import field
from functools import cache

import gemmi
import numpy as np

from .._support.arrays import Array
from .._support.records import frozen_value
from .gaussian_fit import fit_gaussians

RADIATIONS = ("xray", "electron", "neutron")
USUAL_WAVELENGTHS = {"xray": 0.71073, "electron": 0.02508, "neutron": 1.0}
"""Å. A .res file needs a wavelength even when none is known."""
LONGEST_ELECTRON_WAVELENGTH = 0.1
"""Å, that of 15 kV electrons. X-rays for diffraction are longer."""
_LAST_WITH_DISPERSION = 92
"""The tables of Cromer and Liberman end at uranium."""
FITTED_REACH = 2.5
"""1/d in Å⁻¹ to which electron factors are refitted: 0.4 Å, past any routine data."""


@frozen_value
class Scattering:
    radiation: str = "xray"
    wavelength: float | None = None
    custom: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    """The 14 numbers of a long SFAC card, by element: a1 b1 ... a4 b4 c f' f'' mu radius weight."""
    given_dispersion: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    """The numbers of the user's DISP cards, by element: f', f'' and perhaps mu."""
    _powers: dict[str, float] = field(default_factory=dict, init=False, repr=False, compare=False)

    def factor(self, element: str, inverse_d_squared: Array) -> Array:
        """f + f' at each 1/d², for an atom at rest."""
        heights, widths, constant = self._gaussians(element)
        gaussians = np.tensordot(heights, np.exp(np.multiply.outer(-widths / 4, inverse_d_squared)), 1)
        return np.asarray(gaussians + constant + self.dispersion(element)[0])

    def sum_of_squares(self, counts: Mapping[str, float], inverse_d_squared: Array) -> Array:
        """Σf² over these atoms at each 1/d²: Wilson's expected intensity for atoms at rest."""
        return np.asarray(sum(n * self.factor(name, inverse_d_squared) ** 2 for name, n in counts.items()))

    def power(self, element: str) -> float:
        """The factor at 2 Å, where a typical data set weighs an atom."""
        if element not in self._powers:
            self._powers[element] = float(self.factor(element, np.array(0.25)))
        return self._powers[element]

    def dispersion(self, element: str) -> tuple[float, float]:
        """f' and f''; zero unless the data are X-rays of known wavelength."""
        if element in self.given_dispersion and self.radiation == "xray":
            return self.given_dispersion[element][0], self.given_dispersion[element][1]
        if element in self.custom:
            return self.custom[element][9], self.custom[element][10]
        if self.radiation != "xray" or not self.wavelength:
            return 0.0, 0.0
        return _dispersion(element, self.wavelength)

    def knows_dispersion(self, element: str) -> bool:
        is_given = element in self.given_dispersion or element in self.custom
        return is_given or gemmi.Element(element).atomic_number <= _LAST_WITH_DISPERSION

    def four_gaussians(self, element: str) -> tuple[float, ...]:
        """a1 b1 ... a4 b4 c, the form that SHELX takes. The five Gaussians for electrons are refitted."""
        heights, widths, constant = self._gaussians(element)
        if len(heights) == 5:
            s2 = np.linspace(0, FITTED_REACH, 100) ** 2
            ordered = np.sort(widths)
            between = np.sqrt(ordered[:-1] * ordered[1:])
            heights, widths, constant = fit_gaussians(s2 / 4, self.factor(element, s2), between)
        pairs = np.zeros((4, 2))
        pairs[: len(heights)] = np.column_stack([heights, widths])
        return (*pairs.ravel().tolist(), float(constant))

    def _gaussians(self, element: str) -> tuple[Array, Array, float]:
        if element in self.custom:
            numbers = np.array(self.custom[element])
            return numbers[0:8:2], numbers[1:8:2], numbers[8]
        return _tabulated(element, self.radiation)


@cache
def _tabulated(element: str, radiation: str) -> tuple[Array, Array, float]:
    entry = gemmi.Element(element)
    if radiation == "neutron":
        return np.zeros(0), np.zeros(0), entry.neutron92.get_coefs()[0]
    if radiation == "electron":
        numbers = np.array(entry.c4322.get_coefs())
        return numbers[:5], numbers[5:], 0.0
    numbers = np.array(entry.it92.get_coefs())
    return numbers[:4], numbers[4:8], numbers[8]


@cache
def _dispersion(element: str, wavelength: float) -> tuple[float, float]:
    real, imaginary = gemmi.cromer_liberman(
        z=gemmi.Element(element).atomic_number, energy=gemmi.hc / wavelength
    )
    return (round(real, 4), round(imaginary, 4)) if np.isfinite(real + imaginary) else (0.0, 0.0)
