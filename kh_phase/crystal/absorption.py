"""The bulk figures of a crystal that follow from its contents: density, F(000) and absorption."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache
from pathlib import Path

import gemmi
import numpy as np

from .._support.arrays import Array
from .composition import atomic_number
from .scattering import Scattering

_GRAMS_PER_DALTON = 1.66054
"""In units of 10⁻²⁴ g, which over Å³ gives g/cm³."""
TABLE_PATH = Path(__file__).with_name("attenuation.tsv")
"""data/tabulate_absorption.py makes it."""
_MM_PER_CM = 10


def mass_of(counts: Mapping[str, float]) -> float:
    """In daltons."""
    return float(sum(count * gemmi.Element(name).weight for name, count in counts.items()))


def density_of(contents: Mapping[str, float], volume: float) -> float:
    """In g/cm³, for the contents of a cell of so many Å³."""
    return _GRAMS_PER_DALTON * mass_of(contents) / volume


def forward_scattering(contents: Mapping[str, float], scattering: Scattering) -> float:
    """F(000). For X-rays it counts the electrons, and leaves out dispersion."""
    if scattering.radiation == "xray":
        return sum(count * atomic_number(name) for name, count in contents.items())
    return float(sum(count * scattering.factor(name, np.zeros(1))[0] for name, count in contents.items()))


def absorption_coefficient(
    contents: Mapping[str, float], volume: float, scattering: Scattering
) -> float | None:
    """μ in mm⁻¹. None unless the data are X-rays of a wavelength that the table has."""
    if scattering.radiation != "xray" or not scattering.wavelength:
        return None
    log_energy, total = np.log(gemmi.hc / scattering.wavelength), 0.0
    for name, count in contents.items():
        element = gemmi.Element(atomic_number(name)).name  # deuterium absorbs as hydrogen does
        energies, values = _table()[element]
        per_gram = np.exp(np.interp(log_energy, energies, values, left=np.nan, right=np.nan))
        total += per_gram * density_of({element: count}, volume) / _MM_PER_CM
    return float(total) if np.isfinite(total) else None


@cache
def _table() -> dict[str, Array]:
    """By element: the logarithms of (2, n) energies in eV and mass attenuation coefficients in cm²/g."""
    rows = (line.split() for line in TABLE_PATH.read_text("ascii").splitlines()[1:])
    return {name: np.log(np.array(numbers, dtype=float).reshape(-1, 2).T) for name, *numbers in rows}
