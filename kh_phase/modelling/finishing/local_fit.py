"""Refining a few atoms of a model while the others stand still, which takes a small share of the time."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ..._support.arrays import Array
from ...crystal.structure import Structure
from ...crystal.structure_factors import U_ANISO, DirectSum
from ...refinement.driver import Goal, refine
from ...refinement.fit import Fit
from ...refinement.intensities import IntensityTarget
from ...refinement.model import Held, Model, Restraint
from ...refinement.ties.reparametrisation import Reparametrisation

_SETTLED_GAIN = 2.0
"""Cycles end once one would lower χ² by less than this. A parameter that fits noise gains 1."""


class LocalFit:
    """Atoms are told by their names. Riders stand still, and go on scattering if their parent goes."""

    def __init__(self, start: Fit, names: Collection[str]):
        """The named atoms may move or go, and any that a later model has more."""
        structure, target = start.model.structure, start.target
        self._standing = set(structure.labels()) - set(names) | {""}
        moving = structure.select(self.are_moving(structure))
        self._target = replace(
            target, mask=None, set_aside=start.calculated - _structure_factors(moving, target)
        )

    def are_moving(self, structure: Structure) -> Array:
        return np.array([name not in self._standing for name in structure.labels()])

    def moving(self, model: Model) -> Structure:
        return model.structure.select(self.are_moving(model.structure))

    def evaluated(self, moving: Structure) -> Fit:
        """With these in the place of the moving atoms."""
        return Fit(Model(moving), self._target)

    def refined(self, model: Model, most_cycles: int) -> Fit:
        structure, is_moving = model.structure, self.are_moving(model.structure)
        # Those that a distance restraint ties to the moving atoms must be there, though they are held.
        is_local = is_moving.copy()
        for restraint in model.ties_of(Restraint):
            if not restraint.outlives_an_atom and is_moving[list(restraint.atoms)].any():
                is_local[list(restraint.atoms)] = True
        local, held = model.select(is_local), np.flatnonzero(~is_moving[is_local])
        local = local.with_ties(Held((atom,), tuple(range(U_ANISO.stop))) for atom in held.tolist())
        aside = self._target.set_aside - _structure_factors(local.structure.select(held), self._target)
        constraints = Reparametrisation(local, holds_origin=False)
        target, goal = replace(self._target, set_aside=aside), Goal(most_cycles, _SETTLED_GAIN)
        fit = refine(local, target, goal, constraints)
        order = np.arange(len(structure))
        order[is_local] = len(structure) + np.arange(len(fit.structure))
        model = replace(model, structure=structure.joined(fit.structure).select(order))
        return Fit(model, target, summed=fit.of_atoms)


def _structure_factors(structure: Structure, target: IntensityTarget) -> Array | float:
    if not len(structure):
        return 0.0
    return DirectSum(structure, target.hkl, target.inverse_d_squared, target.factor).calculated
