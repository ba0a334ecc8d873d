"""The data as point atoms at rest would give them, which is the form in which a KH matrix has rank N.

Normalising shell by shell would also flatten the ripple that bonds put on the Wilson plot. So only the
scattering factors and one U are divided out. Coarse data end within that ripple, which therefore has to be
allowed for when U is fitted.
"""

from __future__ import annotations

import numpy as np

from ..._support.arrays import Array
from ..._support.records import record
from ...crystal.composition import HYDROGENS, VOLUME_PER_ATOM, atomic_number
from ...crystal.normalisation import LARGEST_E, expected_intensity, positive_intensity
from ...crystal.symmetry import SpaceGroup
from .reduced import ReducedData

_NEIGHBOURS = ((2.1, 1.41, 0.08), (2.9, 2.42, 0.08), (1.3, 2.87, 0.12))
"""Our sketch of an organic atom's surroundings: a count, at a distance in Å, with its spread."""
_CLEAR_RADIUS, _CLEAR_EDGE = 3.25, 0.35
"""Å. No other atom comes nearer than this, give or take the second number."""
_LEAST_RIPPLE = 0.3
"""The sketch is too rough to be trusted with a deeper dip."""
USUAL_U, USUAL_U_SIGMA = 0.04, 0.03
"""Å²: what is expected of a molecular crystal before its data are seen."""
_INTENSITY_VARIANCE = 2.0
"""Of a normalised centric intensity. It is taken for acentric ones too, since the sketch adds its own."""


@record
class PointAtoms:
    weights: Array
    """Each atom of the primitive cell, with squares that add up to 1. Hydrogen counts for neutrons only."""
    u_iso: float
    """Å², as is u_sigma. A few hundred reflections fix it poorly."""
    u_sigma: float
    _intensity: Array
    """I/Σf² of each merged reflection, and its σ, both without their anisotropy."""
    _sigma: Array
    _expected: Array
    """The mean |E|² that ε and the ripple give each; zero for an absence."""
    _falloff: Array

    def amplitudes(self, u_iso: float) -> tuple[Array, Array]:
        """|E|·√ε of each merged reflection for this U, and its σ."""
        sharpening, present = np.exp(self._falloff * u_iso), self._expected > 0
        scale = sharpening / np.mean((self._intensity * sharpening)[present] / self._expected[present])
        size = np.sqrt(np.minimum(scale * self._intensity, LARGEST_E**2 * self._expected))
        return size, np.sqrt(size**2 + scale * self._sigma) - size


def as_point_atoms(data: ReducedData, group: SpaceGroup) -> PointAtoms:
    merged, scattering = data.merged, data.dataset.scattering
    counts = data.composition.counts if scattering.radiation == "neutron" else data.composition.non_hydrogen
    powers = np.array([scattering.power(name) for name in counts])
    numbers = np.diff(np.rint(np.cumsum([0, *counts.values()]))).astype(int)
    weights = np.repeat(powers, numbers) if numbers.any() else np.ones(1)
    is_organic = np.array([name not in HYDROGENS and atomic_number(name) <= 9 for name in counts])
    s2 = data.cell.inverse_d_squared(merged.hkl)
    ripple = 1 + (_organic_ripple(np.sqrt(s2)) - 1) * np.average(
        is_organic, weights=numbers * powers**2 + 1e-9
    )
    at_rest = scattering.sum_of_squares(data.composition.counts, s2)
    intensity, present = positive_intensity(merged) / at_rest, ~group.is_absent(merged.hkl)
    epsilon, falloff = group.epsilon(merged.hkl), 4 * np.pi**2 * s2
    smooth = expected_intensity(merged.hkl, intensity / ripple, data.cell, group, present) / epsilon
    fitted_u = -np.cov(falloff, np.log(smooth))[0, 1] / (falloff.var(ddof=1) + 1e-12)
    precisions = np.array([present.sum() * falloff.var() / _INTENSITY_VARIANCE, USUAL_U_SIGMA**-2])
    rescaling = np.exp(-falloff * fitted_u) / smooth
    return PointAtoms(
        weights=weights / np.linalg.norm(weights),
        u_iso=float(np.average([fitted_u, USUAL_U], weights=precisions)),
        u_sigma=float(precisions.sum() ** -0.5),
        _intensity=intensity * rescaling,
        _sigma=merged.sigma / at_rest * rescaling,
        _expected=epsilon * ripple * present,
        _falloff=falloff,
    )


def _organic_ripple(inverse_d: Array) -> Array:
    """The mean |E|² by Debye's formula (Ann. Phys. 351, 1915)."""
    q = 2 * np.pi * inverse_d
    total = np.ones(len(q))
    for count, distance, spread in _NEIGHBOURS:
        total += count * np.sin(q * distance) / (q * distance) * np.exp(-((q * spread) ** 2) / 2)
    angle = q * _CLEAR_RADIUS
    hole = 4 * np.pi * (np.sin(angle) - angle * np.cos(angle)) / q**3 / VOLUME_PER_ATOM
    return np.maximum(total - hole * np.exp(-((q * _CLEAR_EDGE) ** 2) / 2), _LEAST_RIPPLE)
