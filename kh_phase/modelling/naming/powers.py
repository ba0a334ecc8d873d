"""How strongly each atom scatters, and what that says of its element. Costs are negative log likelihoods."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._support.arrays import SIGMA_PER_MEDIAN, Array, median
from ..._support.records import record
from ...chemistry.bonds import WHOLE
from ...crystal.composition import atomic_number
from ...crystal.scattering import Scattering
from ...crystal.structure import Structure

_SHELLS = 16
_ERROR_PER_U = 0.3
"""Per Å²: an atom that moves much is no Gaussian, and its occupancy errs by this much more."""
_HEAVY_ERROR = 0.025
"""Of the occupancy of an atom beyond neon, by absorption and its charge."""
_FEWEST_FOR_SCATTER = 8
_PARTIAL = 0.1
"""The prior density, per unit of log occupancy, of a partly occupied site whose U is the usual one."""
_OVERFULL = 0.01
"""The same for a site that scatters more than its element, since it shares it with a heavier one."""
_OVERFULL_FALL = 9
"""The power of the excess by which that density falls."""


@record
class Powers:
    """The occupancies that least squares gives the atoms as they are named, each with a free U."""

    occupancy: Array
    sigma: Array
    error: float
    """What the model's own faults add to each sigma."""
    inverse_d_squared: Array
    """A few values, as is the next: how much the reflections near each count."""
    weight: Array

    @staticmethod
    def of(occupancy: Array, sigma: Array, error: float, inverse_d_squared: Array, weight: Array) -> Powers:
        """From the 1/d² of every reflection, and its weight in the least squares."""
        shell = (inverse_d_squared / inverse_d_squared.max() * _SHELLS).astype(int)
        total = np.bincount(shell, weight) + 1e-300
        return Powers(occupancy, sigma, error, np.bincount(shell, weight * inverse_d_squared) / total, total)

    def select(self, atoms: Array) -> Powers:
        return replace(self, occupancy=self.occupancy[atoms], sigma=self.sigma[atoms])


def occupancies_as(
    structure: Structure, powers: Powers, palette: tuple[str, ...], current: Array, scattering: Scattering
) -> Array:
    """(atoms, palette): the occupancy that each atom would have as each element, with its U adapted."""
    s2 = powers.inverse_d_squared
    factors = np.array(
        [np.hypot(scattering.factor(name, s2), scattering.dispersion(name)[1]) for name in palette]
    )
    # Another element's factors differ by a constant and a slope in their logarithm, and U takes up the slope.
    weight = (
        powers.weight * factors[current] ** 2 * np.exp(-4 * np.pi**2 * np.outer(np.abs(structure.u_iso), s2))
    )
    weight /= weight.sum(axis=1, keepdims=True)
    mean = weight @ s2
    spread = np.sum(weight * (s2 - mean[:, None]) ** 2, axis=1) + 1e-12
    at_zero = weight * (1 - (mean / spread)[:, None] * (s2 - mean[:, None])) @ np.log(factors.T + 1e-9)
    ratio = np.exp(at_zero[np.arange(len(current)), current, None] - at_zero)
    logarithm = np.log(np.maximum(powers.occupancy, 0.02))
    # Absorption and bonding density shift the light atoms together against the heavy ones.
    is_light = np.array([atomic_number(name) <= atomic_number("Ne") for name in structure.elements])
    for is_alike in (is_light, ~is_light):
        known = logarithm[is_alike & (structure.occupancy >= WHOLE)]
        logarithm[is_alike] -= median([*known, 0, 0])
    return np.asarray(np.exp(logarithm)[:, None] * ratio)


def power_errors(structure: Structure, powers: Powers) -> Array:
    """(atoms,): the relative error of each power, with what least squares does not know of.

    Beside heavy atoms the light ones scatter widely about their elements, and show by how much.
    """
    is_heavy = np.array([atomic_number(name) > atomic_number("Ne") for name in structure.elements])
    own = np.maximum(powers.error + _ERROR_PER_U * np.abs(structure.u_iso), _HEAVY_ERROR * is_heavy)
    errors = np.hypot(powers.sigma / np.maximum(powers.occupancy, 0.1), own)
    is_known = ~is_heavy & (structure.occupancy >= WHOLE)
    logarithms = np.log(np.maximum(powers.occupancy[is_known], 0.02))
    if len(logarithms) >= _FEWEST_FOR_SCATTER:
        scatter = SIGMA_PER_MEDIAN * median(np.abs(logarithms - median(logarithms)) / errors[is_known])
        errors[~is_heavy] *= max(scatter, 1)
    return errors


def scattering_costs(structure: Structure, errors: Array, occupancy: Array, rarity: Array) -> Array:
    """For (atoms, k) occupancies: a heavy-tailed error about a full site, or else a partial site.

    rarity is (atoms, k): the factor by which a partial site is rarer than usual.
    """
    u_iso, spread, error = np.abs(structure.u_iso), errors[:, None], np.log(occupancy)
    # Student's t with five degrees of freedom.
    full = 0.38 / spread * (1 + (error / spread) ** 2 / 5) ** -3
    looseness = np.clip(u_iso / median(u_iso), 0.5, 3)[:, None] * rarity
    stray = np.where(
        error < 0, _PARTIAL * occupancy**2, _OVERFULL / np.maximum(occupancy, 1) ** _OVERFULL_FALL
    )
    return np.asarray(-np.log(full + looseness * stray + 1e-12))
