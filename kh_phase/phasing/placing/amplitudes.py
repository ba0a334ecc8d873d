"""The data as point atoms of the molecule would give them."""

from __future__ import annotations

import numpy as np

from ..._support.arrays import Array
from ..._support.records import record
from ...crystal.cell import Cell
from ...crystal.merging import Merged
from ...crystal.molecule import Component
from ...crystal.normalisation import positive_intensity
from ...crystal.scattering import Scattering
from ...crystal.symmetry import SpaceGroup
from .kernel import Amplitudes

_MODEL_ERROR = 0.2
"""In |E|: what a right placement misses by."""
_USUAL_U, _U_SPREAD = 0.04, 0.04
"""Å². With few reflections, each component of the overall U stays near that of an ordinary crystal."""
_PACKING_FROM = 4.5
"""Å. Coarser reflections depend on how the molecules pack, and say little of U."""
_LANES = 16
_HYDROGEN_REACH = 1.0
"""Å, from the parent."""


@record
class PointAmplitudes:
    """One row for each reflection, the innermost first."""

    waves: Array
    """(operators, n, 4), as in Amplitudes."""
    observed: Array
    weight: Array
    ripple: Array
    """The mean of observed²."""
    epsilon: Array
    is_centric: bool

    def __len__(self) -> int:
        return len(self.observed)

    def innermost(self, count: int) -> Amplitudes:
        """Padded with reflections of no weight, to a length that the processor takes in whole steps."""
        observed, weight, usual = self.observed[:count], self.weight[:count], np.sqrt(self.ripple[:count])
        mean = usual * np.average(observed / usual, weights=weight)
        weight = weight / (2 * weight @ (observed - mean) ** 2 + 1e-12)
        padding = (0, -len(observed) % _LANES)
        return Amplitudes(
            padded_waves(self.waves[:, :count]),
            np.pad(observed * np.sqrt(weight), padding).astype(np.float32),
            np.pad(np.sqrt(weight / self.epsilon[:count]), padding).astype(np.float32),
            self.is_centric,
        )


def waves_of(hkl: Array, cell: Cell, group: SpaceGroup) -> Array:
    """(operators, n, 4). About a centre at the origin, only the proper operators are listed."""
    turned = (hkl @ group.rotations) @ np.linalg.inv(cell.axes).T
    is_listed = (np.linalg.det(group.rotations) > 0) | (not group.has_centre_at_origin)
    return np.asarray(
        np.concatenate([turned, (group.translations @ hkl.T)[:, :, None] % 1], axis=2)[is_listed]
    )


def padded_waves(waves: Array) -> Array:
    """As in Amplitudes."""
    padding = ((0, 0), (0, 0), (0, -waves.shape[1] % _LANES))
    return np.ascontiguousarray(np.pad(waves.swapaxes(1, 2), padding), dtype=np.float32)


def atom_powers(component: Component, scattering: Scattering, resolution: float) -> Array:
    """(n,), where most reflections lie. Each atom takes in what its hydrogen atoms add there on average."""
    s2 = np.array([(0.8 / resolution) ** 2])
    of_hydrogen = scattering.factor("H", s2)[0] * np.sinc(2 * _HYDROGEN_REACH * np.sqrt(s2[0]))
    return (
        np.array([scattering.factor(name, s2)[0] for name in component.elements])
        + of_hydrogen * component.hydrogens
    )


def point_amplitudes(
    merged: Merged, cell: Cell, group: SpaceGroup, component: Component, scattering: Scattering
) -> PointAmplitudes:
    """The fall-off of the atoms and one anisotropic U are divided out. The ripple that bonds give stays."""
    merged = merged.select(np.argsort(cell.inverse_d_squared(merged.hkl), kind="stable"))
    hkl, s2 = merged.hkl.astype(float), cell.inverse_d_squared(merged.hkl)
    epsilon = group.epsilon(hkl)
    falloff = scattering.sum_of_squares(
        {name: count for name, count in component.formula.items() if name != "H"}, s2
    )
    intensity = positive_intensity(merged) / epsilon / falloff
    ripple = ripple_of(component, atom_powers(component, scattering, s2.max() ** -0.5), np.sqrt(s2))
    turned = (hkl @ group.rotations) @ np.linalg.inv(cell.axes).T
    expected = _wilson_fit(turned, intensity / ripple, np.where(s2 < _PACKING_FROM**-2, 0.2, 1))
    observed = np.sqrt(intensity / expected)
    variance = merged.sigma / epsilon / falloff / expected
    error = np.sqrt(observed**2 + variance) - observed
    weight = 1 / (error**2 + _MODEL_ERROR**2 * (1 + observed**2 / 4))
    waves = waves_of(hkl, cell, group)
    return PointAmplitudes(waves, observed, weight, ripple, epsilon, group.has_centre_at_origin)


def ripple_of(component: Component, powers: Array, inverse_d: Array) -> Array:
    """Debye's mean intensity of the molecule, over that of unrelated atoms."""
    one, other = np.nonzero(component.steps <= 3)
    distances = np.linalg.norm(component.points[one] - component.points[other], axis=1)
    ripple = np.sinc(2 * np.outer(inverse_d, distances)) @ (powers[one] * powers[other]) / (powers @ powers)
    return np.asarray(np.clip(ripple, 0.4, 2))


def _wilson_fit(vectors: Array, intensity: Array, trust: Array) -> Array:
    """The likeliest K·exp(-4π² s·U·s). vectors is (operators, n, 3): each s in Å⁻¹ with its equivalents."""
    squares = np.einsum("oni,onj->nij", vectors, vectors) / len(vectors)
    terms = np.column_stack([np.ones(len(intensity)), -4 * np.pi**2 * squares.reshape(-1, 9)])
    isotropic = np.eye(3).ravel() / np.sqrt(3)
    # The mean U is freer than its anisotropy.
    prior = np.zeros((10, 10))
    prior[1:, 1:] = (np.eye(9) - 0.9 * np.outer(isotropic, isotropic)) / _U_SPREAD**2 * 4
    usual = np.array([0, *_USUAL_U * np.eye(3).ravel()])
    values = usual + np.eye(10)[0] * np.log(np.mean(intensity / np.exp(terms @ usual)))
    for _ in range(8):
        excess = np.minimum(intensity / np.exp(terms @ values), 8) - 1
        values += np.linalg.solve(
            (terms.T * trust) @ terms + prior, terms.T @ (trust * excess) - prior @ (values - usual)
        )
    return np.asarray(np.exp(terms @ values))
