"""The least squares of a growing model: isotropic atoms, held to what is usual where the data say little."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..._support.arrays import Array
from ...chemistry.expected_distances import find_expected_distances, is_light
from ...crystal.scattering import Scattering
from ...crystal.structure import Structure
from ...crystal.structure_factors import U_ISO
from ...refinement.parameters import Parameters, free_displacements, free_occupancies, free_sites
from ...refinement.restraints import Restraints, restrain_distances, restrain_values
from ...refinement.solver import LeastSquares
from ...refinement.target import Target, outlier_variance

_U_SPREAD = 0.5
"""The standard deviation of U about that of like atoms, as a share of theirs."""
SHARED_U_SIGMA = 0.004
"""Å². With scarce data, the light atoms keep this close to their common U: the data could not tell more."""


def isotropic_least_squares(
    target: Target, is_restrained: bool, is_free: Array | bool, is_known: Array | None = None
) -> LeastSquares:
    """is_free says which occupancies are refined, and is_known which atoms get their bonds from elsewhere."""

    def constraints(structure: Structure) -> Parameters:
        return free_sites(structure) + free_displacements(structure) + free_occupancies(structure, is_free)

    restraints = partial(
        _restraints, scattering=target.scattering, is_restrained=is_restrained, is_known=is_known
    )
    return LeastSquares(
        target, constraints, restraints, allows_diagonal=not is_restrained, shifts_overall_u=True
    )


def _restraints(
    structure: Structure, scattering: Scattering, is_restrained: bool, is_known: Array | None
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
    variance = 2 * outlier_variance(expected.sigma**2, expected.distance - pairs.distance)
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
