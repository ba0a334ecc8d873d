"""Structure factors of many isotropic atoms and their derivatives by FFT, in time that grows as n log n.

Atoms differ in how their scattering falls with resolution. A handful of curves span all those falls, for any
radiation, so each curve gets one transform, with the atoms as weighted points.
"""

from __future__ import annotations

import numpy as np

from .._support.arrays import Array
from ..crystal.density.gridding import Stencils
from ..crystal.structure import Structure
from ..crystal.structure_factors import OCCUPANCY, U_ISO, XYZ
from .amplitudes import AmplitudeTarget
from .target import Residuals

SAMPLES = 96
"""Values of 1/d² at which the curves are tabulated."""
_TOLERANCE = 2e-3
"""Curves are added until the rms error of the atoms' scattering is this share of it."""
_SLOPE_WEIGHT = 0.01
"""Å²: a change of U this large is spanned as well as the scattering itself."""

_FEWEST_ATOMS, _ATOMS_PER_COPY = 150, 60
"""From here on the FFT is quicker. High symmetry needs the second number for each rotation."""


def is_quicker_by_fft(structure: Structure) -> bool:
    """The transform covers the whole cell, and the direct sum only the unique reflections."""
    copies = len(structure.group.proper_rotations) * len(structure.group.centring)
    return len(structure) >= max(_FEWEST_ATOMS, _ATOMS_PER_COPY * copies)


class FourierSum:
    def __init__(self, structure: Structure, target: AmplitudeTarget):
        self.structure, self._target, self._gridding, group = (
            structure,
            target,
            target.gridding,
            structure.group,
        )
        self.samples = np.linspace(0, target.inverse_d_squared.max(), SAMPLES)
        factors = {name: target.scattering.factor(name, self.samples) for name in set(structure.elements)}
        falloff = -2 * np.pi**2 * self.samples
        self.sizes = np.array([factors[name] for name in structure.elements]) * np.exp(
            np.outer(structure.u_iso, falloff)
        )
        """(atoms, samples): each atom's scattering at full occupancy."""
        # Relative to the usual atom, so that the weak edge of the data is as exact as the middle.
        usual = np.sqrt(np.mean(self.sizes**2, axis=0)) + 1e-30
        relative = self.sizes / usual
        curves = _spanning_curves(np.concatenate([relative, _SLOPE_WEIGHT * relative * falloff]))
        self._weight = structure.site_fraction * len(group.centring)
        self._shares, self._u_shares = (
            np.tile((table @ curves.T).T * self._weight, len(group))
            for table in (relative, relative * falloff)
        )
        scale = np.exp(np.interp(target.inverse_d_squared, self.samples, np.log(usual)))
        self._curves = [
            (np.interp(target.inverse_d_squared, self.samples, c) * scale).astype(np.float32) for c in curves
        ]
        self._stencils = Stencils(group.images(structure.sites).reshape(-1, 3), self._gridding.grid.shape)
        occupancy = np.tile(structure.occupancy, len(group))
        self.calculated = np.zeros(len(target.hkl), dtype=complex)
        for curve, shares in zip(self._curves, self._shares, strict=True):
            self.calculated += curve * self._gridding.sums(self._stencils, shares * occupancy)

    def gradient(self, residuals: Residuals) -> Array:
        """(values, atoms): the right-hand side of the normal equations."""
        structure, stencils = self.structure, self._stencils
        coefficients = residuals.pull(len(self.calculated))
        of_size, of_u = np.zeros((2, *stencils.points.shape), dtype=np.float32)
        for curve, shares, u_shares in zip(self._curves, self._shares, self._u_shares, strict=True):
            around = self._gridding.around(stencils, coefficients * curve)
            of_size += around * shares[:, None, None, None]
            of_u += around * u_shares[:, None, None, None]
        by_image = (len(structure.group), len(structure))
        slopes = np.array([stencils.read(of_size, along=axis).reshape(by_image) for axis in range(3)])
        table = np.empty((U_ISO + 1, len(structure)))
        table[XYZ] = np.einsum("ioa,oij->ja", slopes, structure.group.rotations) * structure.occupancy
        table[U_ISO] = stencils.read(of_u).reshape(by_image).sum(axis=0) * structure.occupancy
        table[OCCUPANCY] = stencils.read(of_size).reshape(by_image).sum(axis=0)
        return table

    def curvature(self, residuals: Residuals) -> Array:
        """(atoms, values, values): each atom's own part of the normal matrix, which needs no phases."""
        structure, target, group = self.structure, self._target, self.structure.group
        weight = target.gathered(np.abs(residuals.slopes) ** 2) * target.wave_shares
        sample = np.rint(target.inverse_d_squared / self.samples[1]).astype(int)
        copies = structure.site_fraction * len(group) * len(group.centring) ** 2
        power = self.sizes**2 * np.bincount(sample, weight, SAMPLES) * copies[:, None]
        falloff, occupancy = -2 * np.pi**2 * self.samples, structure.occupancy
        matrices = np.zeros((len(structure), U_ISO + 1, U_ISO + 1))
        matrices[:, OCCUPANCY, OCCUPANCY] = power.sum(axis=1)
        matrices[:, OCCUPANCY, U_ISO] = matrices[:, U_ISO, OCCUPANCY] = power @ falloff * occupancy
        matrices[:, U_ISO, U_ISO] = power @ falloff**2 * occupancy**2
        # Incomplete data fix some directions better than others, and alike for all atoms.
        weight *= np.mean(self.sizes**2, axis=0)[sample]
        moments = (target.hkl.T * weight) @ target.hkl / (weight @ target.inverse_d_squared)
        shape = np.mean(group.rotations.transpose(0, 2, 1) @ moments @ group.rotations, axis=0)
        matrices[:, XYZ, XYZ] = (4 * np.pi**2 * power @ self.samples * occupancy**2)[:, None, None] * shape
        return matrices


def _spanning_curves(table: Array) -> Array:
    """(curves, samples), orthonormal: the fewest that span the rows."""
    powers, vectors = np.linalg.eigh(table.T @ table)
    return np.asarray(vectors[:, np.cumsum(powers) > _TOLERANCE**2 * powers.sum()].T)
