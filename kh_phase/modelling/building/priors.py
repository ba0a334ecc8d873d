"""The least squares of a growing model: isotropic atoms, held to what is usual where the data say little."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._support.arrays import Array
from ..._support.records import record
from ...chemistry.expected_distances import BOND_SIGMA, find_expected_distances, is_light
from ...crystal.scattering import Scattering
from ...crystal.structure import Structure
from ...crystal.structure_factors import U_ISO
from ...refinement.amplitudes import AmplitudeTarget, outlier_variance
from ...refinement.driver import FIRM_DAMPING, MOST_IN_FULL_MATRIX, Goal, refine
from ...refinement.fit import Fit
from ...refinement.fourier_sum import is_quicker_by_fft
from ...refinement.model import Model
from ...refinement.parameters import Parameters, free_displacements, free_occupancies, free_sites
from ...refinement.restraints import Restraints, restrain_distances, restrain_values

_U_SPREAD = 0.5
"""The standard deviation of U about that of like atoms, as a share of theirs."""
SHARED_U_SIGMA = 0.004
"""Å². With scarce data, the light atoms keep this close to their common U: the data could not tell more."""
_VALUES_PER_BLOCK = 320
"""Those of 64 atoms. Larger blocks cost more than they gain while the model still changes."""


@record
class IsotropicRefiner:
    """Quick cycles against amplitudes."""

    target: AmplitudeTarget
    is_restrained: bool
    """Whether distances are restrained, and the light atoms keep to one U."""
    is_free: Array | bool = False
    """Which occupancies are refined."""
    is_known: Array | None = None
    """Marks the atoms whose bonds are among the further restraints. The model is then one block."""
    bond_sigma: float = BOND_SIGMA
    """Å, of the usual bonds."""
    further_restraints: Callable[[Structure], list[Restraints]] = lambda _: []

    def refined(self, structure: Structure, cycles: int, checks_steps: bool = False) -> Fit[AmplitudeTarget]:
        """With no cycles, the fit of the structure as it is."""
        goal = self._goal(cycles, checks_steps)
        if not cycles:
            return Fit(
                Model(structure), self.target, is_by_fft=goal.allows_fft and is_quicker_by_fft(structure)
            )
        return refine(Model(structure), self.target, goal, self)

    def total_leverage(self, structure: Structure) -> float:
        """How many parameters the data fix, beside the restraints."""
        fit = refine(Model(structure), self.target, replace(self._goal(0, False), allows_fft=False), self)
        return sum(own.total_leverage(FIRM_DAMPING) for own in fit.cycle.blocks)

    def parameters(self, structure: Structure) -> Parameters:
        return (
            free_sites(structure) + free_displacements(structure) + free_occupancies(structure, self.is_free)
        )

    def restraints(self, structure: Structure) -> list[Restraints]:
        usual = _restraints(
            structure, self.target.scattering, self.is_restrained, self.is_known, self.bond_sigma
        )
        return usual + self.further_restraints(structure)

    def settled(self, moved: Structure, before: Structure) -> Structure:
        return moved

    def _goal(self, cycles: int, checks_steps: bool) -> Goal:
        return Goal(
            cycles,
            most_in_matrix=_VALUES_PER_BLOCK if self.is_known is None else MOST_IN_FULL_MATRIX,
            checks_steps=checks_steps,
            shifts_overall_u=True,
            allows_fft=not self.is_restrained,
        )


def _restraints(
    structure: Structure,
    scattering: Scattering,
    is_restrained: bool,
    is_known: Array | None,
    bond_sigma: float,
) -> list[Restraints]:
    usual, atoms = _usual_u(structure, scattering), np.arange(len(structure))
    is_shared = is_restrained & is_light(structure)
    sigma = np.where(is_shared, SHARED_U_SIGMA, _U_SPREAD * usual)
    restraints = [restrain_values(U_ISO, atoms, usual - structure.u_iso, sigma)]
    if not is_restrained:
        return restraints
    expected = find_expected_distances(structure)
    expected = expected if is_known is None else expected.without_bonds_among(is_known)
    pairs, presence = expected.pairs, np.minimum(structure.occupancy, 1)
    # Doubled, since each pair comes twice. A distance far off is taken for a real oddity, and let go.
    variance = 2 * outlier_variance(
        np.where(expected.steps == 1, bond_sigma, expected.sigma) ** 2, expected.distance - pairs.distance
    )
    sigma = np.sqrt(variance / (presence[pairs.first] * presence[pairs.second]))
    return [*restraints, restrain_distances(structure, pairs, expected.distance, sigma)]


def _usual_u(structure: Structure, scattering: Scattering) -> Array:
    """For each atom, the geometric mean U of the atoms that scatter about as strongly."""
    powers = {element: abs(scattering.power(element)) for element in set(structure.elements)}
    classes, member = np.unique(np.log([powers[name] for name in structure.elements]), return_inverse=True)
    alike = np.exp(-((classes[:, None] - classes) ** 2))
    weight = np.minimum(structure.occupancy, 1) ** 2 + 1e-6
    totals = alike @ np.bincount(member, weight * np.log(structure.u_iso))
    return np.asarray(np.exp(totals / (alike @ np.bincount(member, weight)))[member])
