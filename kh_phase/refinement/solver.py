"""Least squares by damped Gauss-Newton steps. Every refinement of the program is one of these."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from .._support.arrays import Array
from .._support.records import record
from ..crystal.structure import Structure
from ..crystal.structure_factors import ATOMS_PER_BLOCK, DirectSum, split_atoms
from .equations import BlockEquations, DiagonalEquations
from .fourier_sum import FourierSum, is_quicker_by_fft
from .parameters import U_RANGE, Parameters
from .restraints import Restraints
from .target import Prediction, Residuals, Target

DAMPING = 0.002
"""Marquardt's factor on the diagonal: enough for pseudo-symmetry, too little to slow convergence."""
DAMPING_AFTER_LOSS = 20
"""What it is multiplied by when a step makes the fit worse."""
BLOCK_SHARE = 0.85
"""Of the shifts, where there are several blocks. Each ignores what the others will do, and so overshoots."""


@record
class Fit:
    """A structure with how well it fits its target."""

    structure: Structure
    target: Target
    calculated: Array
    """Complex Fc for each of target.hkl, on the absolute scale."""
    prediction: Prediction

    @property
    def r1(self) -> float:
        return self.target.r1(self.prediction.amplitude)


@record
class Cycle:
    structure: Structure
    """After the shifts."""
    occupancy_sigma: Array
    """For each atom whose occupancy is free, with its U free to follow."""
    significance: Array
    """Each such occupancy over its σ with all else held: how surely something is there."""


@record
class LeastSquares:
    target: Target
    constraints: Callable[[Structure], Parameters]
    restraints: Callable[[Structure], Sequence[Restraints]] = lambda _: ()
    atoms_per_block: int = ATOMS_PER_BLOCK
    allows_diagonal: bool = False
    """Whether a large model may go atom by atom, through FFTs."""
    shifts_overall_u: bool = False
    """Whether each cycle begins with a change of every U, on which blocks and restrained U cannot agree."""

    def fit(self, structure: Structure) -> Fit:
        calculated = self._sum(structure, None).calculated
        return Fit(structure, self.target, calculated, self.target.predict(calculated))

    def cycle(self, structure: Structure, damping: float = DAMPING) -> Cycle:
        parameters = self.constraints(structure)
        systems, overall_u = self._equations(structure, parameters)
        shifts, shares, curvatures = *np.zeros((2, len(parameters))), np.zeros((2, len(structure)))
        for equations in systems:
            share = 1 if len(equations.atoms) == len(structure) <= self.atoms_per_block else BLOCK_SHARE
            shifts[equations.numbers] += share * equations.solve(damping)
            shares[equations.numbers] += 1  # a value that moves atoms of several blocks gets their mean
            curvatures[:, equations.atoms] = equations.occupancy_curvatures()
        moved = parameters.applied(structure, shifts / shares)
        if overall_u:
            moved = replace(moved, u_iso=np.clip(moved.u_iso + overall_u, *U_RANGE))
        sigma, held_sigma = np.maximum(curvatures, 1e-12) ** -0.5
        return Cycle(moved, sigma, moved.occupancy / held_sigma)

    def descend(self, structure: Structure, cycles: int) -> Fit:
        """Keeps only the cycles that lower R1, and damps the next one more if one does not."""
        best, damping = self.fit(structure), DAMPING
        for _ in range(cycles):
            if (fit := self.fit(self.cycle(best.structure, damping).structure)).r1 < best.r1:
                best = fit
            else:
                damping *= DAMPING_AFTER_LOSS
        return best

    def block_equations(self, structure: Structure) -> list[BlockEquations]:
        plain = replace(self, allows_diagonal=False, shifts_overall_u=False)
        systems = plain._equations(structure, self.constraints(structure))[0]
        return [equations for equations in systems if isinstance(equations, BlockEquations)]

    def _sum(self, structure: Structure, blocks: list[Array] | None) -> DirectSum | FourierSum:
        target = self.target
        if self.allows_diagonal and is_quicker_by_fft(structure):
            return FourierSum(structure, target)
        return DirectSum(structure, target.hkl, target.inverse_d_squared, target.factor, blocks)

    def _equations(
        self, structure: Structure, parameters: Parameters
    ) -> tuple[Iterator[BlockEquations | DiagonalEquations], float]:
        """Those of each block, and a shift of every U in Å² that they leave out."""
        blocks, restraints = split_atoms(len(structure), self.atoms_per_block), self.restraints(structure)
        terms = self._sum(structure, blocks)
        residuals, overall_u = self.target.residuals(terms.calculated), 0.0
        if self.shifts_overall_u:
            residuals, overall_u = self._without_overall_u(residuals)
        if isinstance(terms, FourierSum):
            return iter([DiagonalEquations(parameters, terms, residuals, restraints)]), overall_u
        given = (parameters, terms, self.target, residuals, restraints)
        return (BlockEquations(block, *given) for block in blocks), overall_u

    def _without_overall_u(self, residuals: Residuals) -> tuple[Residuals, float]:
        falloff = -2 * np.pi**2 * self.target.measured_inverse_d_squared
        slopes = np.array([residuals.overall[0], residuals.overall[0] * falloff])
        shifts = np.linalg.lstsq(slopes @ slopes.T, slopes @ residuals.values)[0]
        return replace(residuals, values=residuals.values - shifts @ slopes), float(shifts[1])
