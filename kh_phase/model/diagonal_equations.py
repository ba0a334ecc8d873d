"""Normal equations that treat each atom alone, for large models at atomic resolution.

There the atoms hardly overlap, and the curvature follows from sums over resolution without any phases
(Agarwal, Acta Cryst. A34, 1978). Only an atom's own U and occupancy are coupled.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..crystal.structure import Structure
from .fourier_sum import SAMPLES, FourierSum
from .normal_equations import LONGEST_SHIFT, OCCUPANCY, PARAMETERS, XYZ, U
from .target import Target


class DiagonalEquations:
    """It has the methods of NormalEquations that ample data need."""

    def __init__(self, terms: FourierSum, target: Target, phase: Array, misfit: Array):
        structure, group = terms.structure, target.group
        self.atoms, self._gradients = np.arange(len(structure)), terms.gradients(phase * misfit)
        self._u_gradient = self._gradients.u_iso
        # Of an atom's wave, only the part in phase with F changes the amplitude: half, unless it is centric.
        weight = np.abs(phase) ** 2 * target.epsilon * np.where(target.is_centric, 1, 0.5)
        sample = np.rint(target.inverse_d_squared / terms.samples[1]).astype(int)
        copies = structure.site_fraction * len(group) * len(group.centring) ** 2
        power = terms.sizes**2 * np.bincount(sample, weight, SAMPLES) * copies[:, None]
        falloff, occupancy = -2 * np.pi**2 * terms.samples, structure.occupancy
        self._of_occupancy = power.sum(axis=1)
        self._shared = power @ falloff * occupancy
        self._of_u = power @ falloff**2 * occupancy**2
        # Incomplete data fix some directions better than others, and alike for all atoms.
        weight *= np.mean(terms.sizes**2, axis=0)[sample]
        moments = (target.merged.hkl.T * weight) @ target.merged.hkl / (weight @ target.inverse_d_squared)
        shape = np.mean(group.rotations.transpose(0, 2, 1) @ moments @ group.rotations, axis=0)
        self._of_sites = (4 * np.pi**2 * power @ terms.samples * occupancy**2)[:, None, None] * shape

    def restrain(self, structure: Structure, usual_u: Array, u_sigma: Array) -> None:
        self._of_sites += structure.cell.metric / LONGEST_SHIFT**2
        self._of_u += u_sigma**-2.0
        self._u_gradient = self._u_gradient + (usual_u - structure.u_iso) / u_sigma**2

    def occupancy_sigmas(self) -> tuple[Array, Array]:
        return (self._of_occupancy - self._shared**2 / self._of_u) ** -0.5, self._of_occupancy**-0.5

    def solve(self, free: Array) -> Array:
        """(parameters, atoms)."""
        shifts = np.zeros((PARAMETERS, len(self.atoms)))
        shifts[XYZ] = np.linalg.solve(self._of_sites, self._gradients.sites.T[:, :, None])[:, :, 0].T
        unexplained = self._gradients.occupancy - self._shared / self._of_u * self._u_gradient
        shifts[OCCUPANCY] = free * unexplained * self.occupancy_sigmas()[0] ** 2
        shifts[U] = (self._u_gradient - self._shared * shifts[OCCUPANCY]) / self._of_u
        return shifts
