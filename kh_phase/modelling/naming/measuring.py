"""How strongly each atom of a refined model scatters, by the data."""

from __future__ import annotations

import numpy as np

from ...crystal.structure_factors import OCCUPANCY, U_ANISO
from ...refinement.fit import Fit
from ...refinement.model import FreeOccupancy, FreeVariable, Model, Restraint
from ..cycles import Cycles
from ..disorder.ties import Counterparts
from .powers import Powers

_MODEL_ERROR = 0.01
"""Spherical atoms give the occupancies of a right model about this scatter."""
_RIGID_BOND_SIGMAS = (0.003, 0.01)
"""Å², along a bond and across an angle. A wrong element hides in its U, unless that must suit its
neighbours."""


def measure_powers(refined: Fit, cycles: Cycles) -> Powers:
    """From one step of least squares in which every occupancy is free. There is a row for each atom.

    A split atom counts as one, with all its sites and their images.
    """
    model, structure, target = _with_split_atoms_free(refined.model), refined.structure, refined.target
    whole = np.where(structure.part != 0, np.maximum(structure.occupancy, 0.01), 1)
    tied = {
        atom for tie in (*model.ties_of(FreeOccupancy), *model.ties_of(FreeVariable)) for atom in tie.atoms
    }
    atoms = np.flatnonzero(model.parents < 0)
    freed = tuple(atom for atom in atoms.tolist() if atom not in tied)
    # The scale does what all the occupancies do together, so their mean is held.
    shares = np.array([target.scattering.power(structure.elements[atom]) ** 2 for atom in freed])
    shares /= shares.sum() + 1e-30
    mean = Restraint(
        freed, "SUMP", (float(shares @ structure.occupancy[list(freed)]), 1e-4, *shares.tolist())
    )
    ties = [FreeOccupancy((atom,)) for atom in freed] + [mean] * bool(freed)
    rigid = Restraint(tuple(atoms.tolist()), "DELU", _RIGID_BOND_SIGMAS)
    fit = cycles.none(model.with_ties([*ties, rigid]), target)
    shifts = fit.cycle.parameters.expanded(fit.cycle.shifts, (U_ANISO.stop, len(structure)))[OCCUPANCY]
    everything = np.arange(len(structure))[:, None]
    sigma = fit.covariance.of_sums(
        np.full(everything.shape, OCCUPANCY), everything, np.ones(everything.shape)
    )
    weight = target.gathered(np.abs(refined.residuals.slopes) ** 2)
    occupancy = (structure.occupancy + shifts) / whole
    return Powers.of(occupancy, sigma / whole, _MODEL_ERROR, target.inverse_d_squared, weight)


def _with_split_atoms_free(model: Model) -> Model:
    """The sites of each rise and fall together."""
    splits, occupancy = [tie.atoms for tie in model.ties_of(Counterparts)], model.structure.occupancy
    firsts = {atoms[0] for atoms in splits}
    shares = [tie for tie in model.ties_of(FreeVariable) if tie.atoms[0] in firsts]
    return model.without_ties(shares).with_ties(
        FreeVariable(atoms, (OCCUPANCY,) * len(atoms), tuple(occupancy[list(atoms)]), (0.0,) * len(atoms))
        for atoms in splits
    )
