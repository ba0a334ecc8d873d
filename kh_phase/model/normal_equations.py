"""The normal equations of one block of isotropic atoms: the data, and what is known beside them."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..crystal.structure import Structure
from ..crystal.structure_factors import DirectSum
from .restraints import Restraints, is_restrained
from .target import outlier_variance

# Tables of shifts and derivatives have a row for each parameter of an atom, and a column for each atom.
XYZ, U, OCCUPANCY = slice(0, 3), 3, 4
PARAMETERS = 5

LONGEST_SHIFT = 0.3
"""Å per cycle. Over a third of d, the phase of the finest reflections is no longer linear in the shift."""
_DAMPING = 0.002
"""Marquardt's factor on the diagonal: enough for pseudo-symmetry, too little to slow convergence. Tuned."""
_HELD = 1e12
"""A parameter whose curvature is multiplied by this does not move."""
_OCCUPANCY_SIGMA = 0.3
"""With scarce data a light atom is drawn this loosely towards a full site, or it would share one. Tuned."""


class NormalEquations:
    """For one block of atoms. The last unknown is the scale, which takes part so that U can move with it."""

    def __init__(self, terms: DirectSum, atoms: Array, phase: Array, misfit: Array):
        self.atoms = atoms
        self._place = np.arange(PARAMETERS * len(atoms)).reshape(PARAMETERS, len(atoms))
        unknowns = self._place.size + 1
        self._matrix, self._gradient = np.zeros((unknowns, unknowns)), np.zeros(unknowns)
        for rows in terms.chunks:
            jacobian = _jacobian(terms, atoms, rows, phase[rows])
            self._matrix += jacobian @ jacobian.T
            self._gradient += jacobian @ misfit[rows]
        self._of_data = self._matrix.copy()

    def restrain(self, structure: Structure, usual_u: Array, u_sigma: Array) -> None:
        """Draws each U towards the usual one, and damps every shift."""
        stiffness = np.ones(len(self._gradient))
        u = self._place[U]
        stiffness[self._place[XYZ]] = np.diag(structure.cell.metric)[:, None] / LONGEST_SHIFT**2
        stiffness[u] = u_sigma**-2.0
        self._gradient[u] += stiffness[u] * (usual_u - structure.u_iso[self.atoms])
        self._matrix[np.diag_indices_from(self._matrix)] += stiffness + _DAMPING * np.diag(self._matrix)

    def restrain_distances(self, structure: Structure, restraints: Restraints) -> None:
        pairs = restraints.pairs
        along = pairs.offset @ structure.cell.metric / pairs.distance[:, None]
        turned = np.einsum("ri,rij->rj", along, structure.group.rotations[pairs.operator])
        of_all, rows = np.zeros((len(along), 3, len(structure))), np.arange(len(along))
        of_all[rows, :, pairs.first] -= along
        of_all[rows, :, pairs.second] += turned
        slopes = of_all[:, :, self.atoms].reshape(len(along), 3 * len(self.atoms))
        error = restraints.distance - pairs.distance
        presence = np.minimum(structure.occupancy, 1)
        # Halved, since each pair comes twice. A distance far off is taken for a real oddity, and let go.
        weight = 0.5 / outlier_variance(restraints.sigma**2, error)
        weight *= presence[pairs.first] * presence[pairs.second]
        xyz = slice(slopes.shape[1])
        self._matrix[xyz, xyz] += (slopes.T * weight) @ slopes
        self._gradient[xyz] += (weight * error) @ slopes

    def favour_full_sites(self, structure: Structure) -> None:
        place, stiffness = self._place[OCCUPANCY], is_restrained(structure)[self.atoms] / _OCCUPANCY_SIGMA**2
        self._matrix[place, place] += stiffness
        self._gradient[place] += stiffness * (1 - structure.occupancy[self.atoms])

    def leverage(self, free: Array) -> float:
        """Of the data on this block's atoms, without the scale."""
        used = np.concatenate([self._place[:OCCUPANCY].ravel(), self._place[OCCUPANCY, free]])
        block = np.ix_(used, used)
        return float(np.trace(np.linalg.solve(self._matrix[block], self._of_data[block])))

    def occupancy_sigmas(self) -> tuple[Array, Array]:
        matrix, u, occupancy = self._matrix, self._place[U], self._place[OCCUPANCY]
        curvature = matrix[occupancy, occupancy]
        taken_by_u = matrix[u, occupancy] ** 2 / matrix[u, u]
        return (curvature - taken_by_u) ** -0.5, curvature**-0.5

    def solve(self, free: Array) -> Array:
        """(parameters, atoms). The shift of the scale is dropped, since each cycle finds the scale afresh."""
        held = self._place[OCCUPANCY, ~free]
        self._matrix[held, held] *= _HELD
        return np.linalg.solve(self._matrix, self._gradient)[self._place]


def _jacobian(terms: DirectSum, atoms: Array, rows: slice, phase: Array) -> Array:
    """d|Fc|/dp as (parameters·atoms + the scale, reflections), each times the size of its phase."""
    size, cosine, sine = terms.waves(atoms, rows)
    real, imaginary = phase.real.astype(np.float32), phase.imag.astype(np.float32)
    value = cosine.sum(axis=0) * real
    slope = sine * -real
    if not terms.sines_cancel:
        value += sine.sum(axis=0) * imaginary
        slope += cosine * imaginary
    rotations = (2 * np.pi * terms.structure.group.rotations[terms.operators]).astype(np.float32)
    rotated = rotations.transpose(0, 2, 1) @ terms.hkl[rows].T
    whole = np.empty((PARAMETERS * len(size) + 1, size.shape[1]), dtype=np.float32)
    whole[-1] = (terms.calculated[rows] * phase.conj()).real
    jacobian = whole[:-1].reshape(PARAMETERS, *size.shape)
    np.einsum("oah,okh->kah", slope, rotated, out=jacobian[XYZ])
    np.multiply(value, terms.falloff[rows], out=jacobian[U])
    np.multiply(value, size, out=jacobian[OCCUPANCY])
    jacobian[:OCCUPANCY] *= size * terms.structure.occupancy[atoms, None].astype(np.float32)
    return whole
