"""Isotropic least squares on amplitudes, by damped Gauss-Newton steps.

Weights are the inverse variance of the misfit in each shell, with outliers weighted down. Each U is loosely
restrained to that of atoms like it. Large models are refined in blocks.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..crystal.structure import Structure
from ..crystal.structure_factors import DirectSum
from .target import Target, outlier_variance

# Tables of shifts and derivatives have a row for each parameter of an atom, and a column for each atom.
_XYZ, _U, _OCCUPANCY = slice(0, 3), 3, 4
_PARAMETERS = 5

LOWEST_U, HIGHEST_U = 0.001, 0.3
"""Å²: from a hard oxide when cold, to an atom so smeared that it no longer scatters at 1.5 Å."""
LONGEST_SHIFT = 0.3
"""Å per cycle. Over a third of d, the phase of the finest reflections is no longer linear in the shift."""
# Limits on the other shifts of one cycle, tuned so that a wrong atom fades without swinging.
_U_FALL, _U_EXTRA_RISE = 0.6, 0.01
"""U may lose this share, or double and gain this many Å²."""
_OCCUPANCY_KEPT, _OCCUPANCY_EXTRA_RISE = 0.3, 0.2
"""An occupancy may fall to this share, or double and gain this much."""
_U_SPREAD, _LEAST_U_SPREAD = 0.45, 0.003
"""The standard deviation of U about that of like atoms: a share of their U, plus this many Å². Tuned."""
_U_OFFSET = 0.002
"""Å², added before logarithms are averaged, so that one U near zero does not drag the mean down."""
_LEAST_LIKENESS = 0.02
"""The weight of the most unlike atom in that mean. It gives a lone heavy atom something to lean on."""
_DAMPING = 0.002
"""Marquardt's factor on the diagonal: enough for pseudo-symmetry, too little to slow convergence. Tuned."""
_BLOCK_DAMPING = 0.85
"""Each block ignores what the others will do, so full shifts overshoot. Tuned."""
_HELD = 1e12
"""A parameter whose curvature is multiplied by this does not move."""


@dataclass(frozen=True, eq=False)
class Fit:
    """A structure after least squares, with how well it fits. It has not been judged."""

    structure: Structure
    calculated: Array
    """Complex Fc of the structure for each reflection of the target, on the absolute scale."""
    r1: float
    occupancy_sigma: Array
    """Per atom, with its U free to follow."""
    significance: Array
    """Each occupancy over its σ with all else held: how surely something is there."""


def refine(structure: Structure, target: Target, cycles: int, free: Array | bool) -> Fit:
    """free says which occupancies are refined."""
    structure, sigma, significance = adjust(structure, target, cycles, free)
    calculated = _direct_sum(structure, target, keep_waves=False).calculated
    return Fit(structure, calculated, target.r1(calculated), sigma, significance)


def adjust(
    structure: Structure, target: Target, cycles: int, free: Array | bool
) -> tuple[Structure, Array, Array]:
    """The structure, occupancy_sigma and significance of refine, without the cost of the last Fc."""
    free = np.broadcast_to(free, len(structure))
    sigma = held_sigma = np.ones(len(structure))
    for _ in range(cycles):
        structure, sigma, held_sigma = _step(structure, target, free)
    return structure, sigma, structure.occupancy / held_sigma


def _direct_sum(structure: Structure, target: Target, keep_waves: bool) -> DirectSum:
    return DirectSum(structure, target.merged.hkl, target.inverse_d_squared, target.factor, keep_waves)


def _step(structure: Structure, target: Target, free: Array) -> tuple[Structure, Array, Array]:
    """The structure after one cycle, and the σ of each occupancy with its U free and with its U held."""
    terms = _direct_sum(structure, target, keep_waves=True)
    scale, size = target.scale(terms.calculated), np.abs(terms.calculated)
    residual = target.amplitude - scale * size
    root_weight = outlier_variance(target.error_variance(residual), residual) ** -0.5
    phase = terms.calculated / (size + 1e-30) * root_weight * scale
    misfit, overall_u = residual * root_weight, 0.0
    if len(terms.blocks) > 1:
        # Blocks cannot agree among themselves on the scale and on a change of every U, so those go first.
        common = scale * size * root_weight * [np.ones(len(target)), -2 * np.pi**2 * target.inverse_d_squared]
        overall = np.linalg.solve(common @ common.T, common @ misfit)
        misfit, overall_u = misfit - overall @ common, overall[1]
    misfit = misfit.astype(np.float32)
    usual_u = _usual_u(structure, target)
    shifts = np.zeros((_PARAMETERS, len(structure)))
    sigma, held_sigma = np.zeros((2, len(structure)))
    for atoms in terms.blocks:
        equations = _NormalEquations(terms, atoms, phase, misfit)
        equations.restrain(structure, usual_u[atoms])
        sigma[atoms], held_sigma[atoms] = equations.occupancy_sigmas()
        shifts[:, atoms] = equations.solve(free[atoms])
    if len(terms.blocks) > 1:
        shifts *= _BLOCK_DAMPING
        shifts[_U] += overall_u
    return _shifted(structure, shifts, free), sigma, held_sigma


class _NormalEquations:
    """For one block of atoms. The last unknown is the scale, which takes part so that U can move with it."""

    def __init__(self, terms: DirectSum, atoms: Array, phase: Array, misfit: Array):
        self._atoms = atoms
        self._place = np.arange(_PARAMETERS * len(atoms)).reshape(_PARAMETERS, len(atoms))
        unknowns = self._place.size + 1
        self._matrix, self._gradient = np.zeros((unknowns, unknowns)), np.zeros(unknowns)
        for rows in terms.chunks:
            jacobian = _jacobian(terms, atoms, rows, phase[rows])
            self._matrix += jacobian @ jacobian.T
            self._gradient += jacobian @ misfit[rows]

    def restrain(self, structure: Structure, usual_u: Array) -> None:
        """Draws each U towards the usual one, and damps every shift."""
        stiffness = np.ones(len(self._gradient))
        u = self._place[_U]
        stiffness[self._place[_XYZ]] = np.diag(structure.cell.metric)[:, None] / LONGEST_SHIFT**2
        stiffness[u] = (_U_SPREAD * usual_u + _LEAST_U_SPREAD) ** -2.0
        self._gradient[u] += stiffness[u] * (usual_u - structure.u_iso[self._atoms])
        self._matrix[np.diag_indices_from(self._matrix)] += stiffness + _DAMPING * np.diag(self._matrix)

    def occupancy_sigmas(self) -> tuple[Array, Array]:
        matrix, u, occupancy = self._matrix, self._place[_U], self._place[_OCCUPANCY]
        curvature = matrix[occupancy, occupancy]
        taken_by_u = matrix[u, occupancy] ** 2 / matrix[u, u]
        return (curvature - taken_by_u) ** -0.5, curvature**-0.5

    def solve(self, free: Array) -> Array:
        """(parameters, atoms). The shift of the scale is dropped, since each cycle finds the scale afresh."""
        held = self._place[_OCCUPANCY, ~free]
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
    whole = np.empty((_PARAMETERS * len(size) + 1, size.shape[1]), dtype=np.float32)
    whole[-1] = (terms.calculated[rows] * phase.conj()).real
    jacobian = whole[:-1].reshape(_PARAMETERS, *size.shape)
    np.einsum("oah,okh->kah", slope, rotated, out=jacobian[_XYZ])
    np.multiply(value, terms.falloff[rows], out=jacobian[_U])
    np.multiply(value, size, out=jacobian[_OCCUPANCY])
    jacobian[:_OCCUPANCY] *= size * terms.structure.occupancy[atoms, None].astype(np.float32)
    return whole


def _usual_u(structure: Structure, target: Target) -> Array:
    """For each atom, the geometric mean U of the atoms that scatter about as strongly."""
    powers = {element: abs(target.scattering.power(element)) for element in set(structure.elements)}
    classes, member = np.unique(np.log([powers[name] for name in structure.elements]), return_inverse=True)
    alike = np.exp(-((classes[:, None] - classes) ** 2)) + _LEAST_LIKENESS
    weight = np.minimum(structure.occupancy, 1) ** 2 + 1e-6
    totals = alike @ np.bincount(member, weight * np.log(structure.u_iso + _U_OFFSET))
    return np.asarray(np.exp(totals / (alike @ np.bincount(member, weight)))[member])


def _shifted(structure: Structure, shifts: Array, free: Array) -> Structure:
    moves = shifts[_XYZ].T
    moves *= np.minimum(1, LONGEST_SHIFT / (structure.cell.length(moves) + 1e-12))[:, None]
    # Averaging over a site's own operators keeps it on its special position.
    moves = np.einsum(
        "oa,oij,aj->ai", structure.stabilisers * structure.site_fraction, structure.group.rotations, moves
    )
    u, occupancy = structure.u_iso, structure.occupancy
    new_u = u + np.clip(shifts[_U], -_U_FALL * u, u + _U_EXTRA_RISE)
    new_occupancy = np.clip(
        occupancy + shifts[_OCCUPANCY], _OCCUPANCY_KEPT * occupancy, 2 * occupancy + _OCCUPANCY_EXTRA_RISE
    )
    return replace(
        structure,
        sites=structure.sites + moves,
        u_iso=np.clip(new_u, LOWEST_U, HIGHEST_U),
        occupancy=np.where(free, new_occupancy, occupancy),
    )
