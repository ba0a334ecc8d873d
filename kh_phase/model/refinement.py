"""Isotropic least squares on amplitudes, by damped Gauss-Newton steps.

Weights are the inverse variance of the misfit in each shell, with outliers weighted down. Each U is loosely
restrained to that of atoms like it. Large models are refined in blocks.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..crystal.structure import Structure
from .target import Target

ATOMS_PER_BLOCK = 64
LOWEST_U, HIGHEST_U = 0.001, 0.3
LONGEST_SHIFT = 0.3
_TERMS_AT_ONCE = 60_000
_KEPT_DERIVATIVES = 40_000_000
_U_RESTRAINT = 0.45
"""The standard deviation of U about its like, as a share of their U."""
_PARAMETERS = 5
"""x, y, z, U and occupancy."""


@dataclass(frozen=True, eq=False)
class Fit:
    structure: Structure
    calculated: Array
    """Complex Fc of the structure, on the absolute scale."""
    r1: float
    occupancy_sigma: Array
    significance: Array
    """Each occupancy over its σ with all else held: how surely something is there."""


def refine(structure: Structure, target: Target, cycles: int, free: Array | bool) -> Fit:
    """free says which occupancies are refined."""
    free = np.broadcast_to(free, len(structure))
    sigma = np.ones((2, len(structure)))
    for _ in range(cycles):
        structure, sigma = _step(structure, target, free)
    calculated = _Terms(structure, target, keep=False).calculated
    return Fit(structure, calculated, target.r1(calculated), sigma[0], structure.occupancy / sigma[1])


class _Terms:
    """Each atom's share of Fc and of its gradient, in single precision."""

    def __init__(self, structure: Structure, target: Target, keep: bool):
        group = structure.group
        self._structure, self._target = structure, target
        # About an inversion centre at the origin, the operators pair off and Fc is real.
        self.is_real = group.has_centre_at_origin
        self._operators = np.flatnonzero((np.linalg.det(group.rotations) > 0) | (not self.is_real))
        self._images = (2 * np.pi * (group.images(structure.sites)[self._operators] % 1)).astype(np.float32)
        self._hkl = target.merged.hkl.astype(np.float32)
        self._falloff = (-2 * np.pi**2 * target.inverse_d_squared).astype(np.float32)
        self._weight = structure.site_fraction * group.order / len(self._operators)
        self._kept: dict[tuple[int, int], tuple[Array, Array, Array]] = {}
        keep = keep and len(structure) * len(target) * len(self._operators) < _KEPT_DERIVATIVES / 2
        count = -(-len(structure) // ATOMS_PER_BLOCK)
        self.blocks = np.array_split(np.arange(len(structure)), count)
        step = max(64, _TERMS_AT_ONCE // (len(self.blocks[0]) * min(len(self._operators), 4)))
        self.chunks = [slice(start, start + step) for start in range(0, len(target), step)]
        self.calculated = np.zeros(len(target), dtype=complex)
        for atoms in self.blocks:
            occupancy = structure.occupancy[atoms].astype(np.float32)
            for rows in self.chunks:
                size, cosine, sine = self._waves(atoms, rows, sines=keep or not self.is_real)
                self.calculated[rows] += occupancy @ (size * cosine.sum(axis=0))
                if not self.is_real:
                    self.calculated[rows] += 1j * (occupancy @ (size * sine.sum(axis=0)))
                if keep:
                    self._kept[atoms[0], rows.start] = size, cosine, sine

    def _waves(self, atoms: Array, rows: slice, sines: bool = True) -> tuple[Array, Array, Array]:
        """Scattering as (atoms, reflections); cosines and sines as (operators, atoms, reflections)."""
        structure = self._structure
        size = np.exp(np.outer(structure.u_iso[atoms].astype(np.float32), self._falloff[rows]))
        size *= np.array([self._target.factor(structure.elements[atom])[rows] for atom in atoms])
        size *= self._weight[atoms, None].astype(np.float32)
        angles = (self._images[:, atoms].reshape(-1, 3) @ self._hkl[rows].T).reshape(-1, *size.shape)
        return size, np.cos(angles), np.sin(angles, out=angles) if sines else angles

    def jacobian(self, atoms: Array, rows: slice, phase: Array) -> Array:
        """d|Fc|/dp as (parameters·atoms + the scale, reflections), each times the size of its phase."""
        size, cosine, sine = self._kept.get((atoms[0], rows.start)) or self._waves(atoms, rows)
        real, imaginary = phase.real.astype(np.float32), phase.imag.astype(np.float32)
        value = cosine.sum(axis=0) * real
        slope = sine * -real
        if not self.is_real:
            value += sine.sum(axis=0) * imaginary
            slope += cosine * imaginary
        rotations = (2 * np.pi * self._structure.group.rotations[self._operators]).astype(np.float32)
        rotated = rotations.transpose(0, 2, 1) @ self._hkl[rows].T
        whole = np.empty((_PARAMETERS * len(size) + 1, size.shape[1]), dtype=np.float32)
        whole[-1] = (self.calculated[rows] * phase.conj()).real
        jacobian = whole[:-1].reshape(_PARAMETERS, *size.shape)
        np.einsum("oah,okh->kah", slope, rotated, out=jacobian[:3])
        np.multiply(value, self._falloff[rows], out=jacobian[3])
        np.multiply(value, size, out=jacobian[4])
        jacobian[:4] *= size * self._structure.occupancy[atoms, None].astype(np.float32)
        return whole


def _step(structure: Structure, target: Target, free: Array) -> tuple[Structure, Array]:
    terms = _Terms(structure, target, keep=True)
    scale, size = target.scale(terms.calculated), np.abs(terms.calculated)
    residual = target.amplitude - scale * size
    variance = target.error_variance(residual)
    root_weight = (variance + residual**2 / 9) ** -0.5
    phase = terms.calculated / (size + 1e-30) * root_weight * scale
    misfit, overall_u = residual * root_weight, 0.0
    if len(terms.blocks) > 1:
        # Blocks cannot agree among themselves on the scale and on a change of every U, so those go first.
        common = scale * size * root_weight * [np.ones(len(target)), -2 * np.pi**2 * target.inverse_d_squared]
        overall = np.linalg.solve(common @ common.T, common @ misfit)
        misfit, overall_u = misfit - overall @ common, overall[1]
    misfit = misfit.astype(np.float32)
    usual_u = _usual_u(structure, target)
    shifts, sigma = np.zeros((_PARAMETERS, len(structure))), np.zeros((2, len(structure)))
    for atoms in terms.blocks:
        count = len(atoms)
        normal, gradient = np.zeros((_PARAMETERS * count + 1,) * 2), np.zeros(_PARAMETERS * count + 1)
        for rows in terms.chunks:
            jacobian = terms.jacobian(atoms, rows, phase[rows])
            normal += jacobian @ jacobian.T
            gradient += jacobian @ misfit[rows]
        stiffness = (_U_RESTRAINT * usual_u[atoms] + 0.003) ** -2.0
        gradient[3 * count : 4 * count] += stiffness * (usual_u - structure.u_iso)[atoms]
        prior = [
            np.repeat(np.diag(structure.cell.metric) / LONGEST_SHIFT**2, count),
            stiffness,
            np.ones(count + 1),
        ]
        normal[np.diag_indices_from(normal)] += np.concatenate(prior) + 0.002 * np.diag(normal)
        u, occupancy = np.arange(3 * count, 4 * count), np.arange(4 * count, 5 * count)
        sigma[1, atoms] = normal[occupancy, occupancy] ** -0.5
        sigma[0, atoms] = (normal[occupancy, occupancy] - normal[u, occupancy] ** 2 / normal[u, u]) ** -0.5
        normal[occupancy, occupancy] *= np.where(free[atoms], 1, 1e12)
        # The scale takes part so that U can move against it; its own shift is found afresh each cycle.
        shifts[:, atoms] = np.linalg.solve(normal, gradient)[:-1].reshape(_PARAMETERS, count)
    if len(terms.blocks) > 1:
        shifts *= 0.85  # each block ignores what the others will do
        shifts[3] += overall_u
    return _shifted(structure, shifts, free), sigma


def _usual_u(structure: Structure, target: Target) -> Array:
    """For each atom, the geometric mean U of the atoms that scatter about as strongly."""
    powers = {element: abs(target.scattering.power(element)) for element in set(structure.elements)}
    classes, member = np.unique(np.log([powers[name] for name in structure.elements]), return_inverse=True)
    alike = np.exp(-((classes[:, None] - classes) ** 2)) + 0.02
    weight = np.minimum(structure.occupancy, 1) ** 2 + 1e-6
    totals = alike @ np.bincount(member, weight * np.log(structure.u_iso + 0.002))
    return np.asarray(np.exp(totals / (alike @ np.bincount(member, weight)))[member])


def _shifted(structure: Structure, shifts: Array, free: Array) -> Structure:
    moves = shifts[:3].T
    moves *= np.minimum(1, LONGEST_SHIFT / (structure.cell.length(moves) + 1e-12))[:, None]
    # Averaging over a site's own operators keeps it on its special position.
    moves = np.einsum(
        "oa,oij,aj->ai", structure.stabilisers * structure.site_fraction, structure.group.rotations, moves
    )
    u, occupancy = structure.u_iso, structure.occupancy
    return replace(
        structure,
        sites=structure.sites + moves,
        u_iso=np.clip(u + np.clip(shifts[3], -0.6 * u, u + 0.01), LOWEST_U, HIGHEST_U),
        occupancy=np.where(
            free, np.clip(occupancy + shifts[4], 0.3 * occupancy, 2 * occupancy + 0.2), occupancy
        ),
    )
