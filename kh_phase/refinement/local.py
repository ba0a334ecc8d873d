"""Refining a few atoms of a model while the others stand still, which takes a small share of the time."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from .._support.arrays import Array
from .._support.records import record
from ..crystal.structure import Structure
from ..crystal.structure_factors import U_ANISO
from .driver import Goal, refine
from .fit import Fit
from .intensities import IntensityTarget
from .model import Held, Model, Restraint
from .target import Residuals
from .ties.reparametrisation import Reparametrisation

_SETTLED_GAIN = 4.0
"""Cycles end once one would lower χ² by less than this. A parameter that fits noise gains 1."""


@record
class HeldTarget:
    """The target of a fit, with its weights, its twin fractions and its extinction held.

    Only the scale follows.
    """

    source: IntensityTarget
    root_weight: Array
    shares: Array
    """(terms, measurements): each weighted prediction is the sum of these times the terms' |F|²."""
    observed: Array
    """Weighted too."""
    fixed_part: Array
    """The structure factors of all that stands still."""

    @staticmethod
    def of(fit: Fit) -> HeldTarget:
        target, prediction, root_weight = fit.target, fit.prediction, fit.residuals.root_weight
        shares = (prediction.scale**2 * root_weight)[None]
        if (overlaps := target.overlaps) is not None:
            shares = shares * overlaps.weight * prediction.fractions[overlaps.domain]
        return HeldTarget(target, root_weight, shares, target.merged.intensity * root_weight, fit.calculated)

    @property
    def hkl(self) -> Array:
        return self.source.hkl

    @property
    def inverse_d_squared(self) -> Array:
        return self.source.inverse_d_squared

    @property
    def independent_count(self) -> int:
        return self.source.independent_count

    def __len__(self) -> int:
        return len(self.observed)

    def factor(self, element: str) -> Array:
        return self.source.factor(element)

    def compare(self, calculated: Array, near: Any = None) -> tuple[Residuals, None]:
        rows = None if self.source.overlaps is None else self.source.overlaps.row
        terms = calculated[None] if rows is None else calculated[rows]
        predicted = np.sum(self.shares * (terms.real**2 + terms.imag**2), axis=0)
        scale = predicted @ self.observed / (predicted @ predicted + 1e-30)
        predicted *= scale
        slopes = 2 * scale * self.shares * terms
        return Residuals(self.observed - predicted, slopes, predicted[None], self.root_weight, rows), None

    def starting_from(self, prediction: Any) -> HeldTarget:
        return self

    def unit_variance(self, chi_squared: float, parameters: int) -> float:
        return self.source.unit_variance(chi_squared, parameters)

    def without(self, atoms: Structure) -> HeldTarget:
        """For a model that has these atoms of its own."""
        if not len(atoms):
            return self
        return replace(self, fixed_part=self.fixed_part - Fit(Model(atoms), self).of_atoms)


class LocalRefiner:
    """Atoms are told by their names. Riders stand still, and go on scattering if their parent goes."""

    def __init__(self, start: Fit, names: Collection[str]):
        """The named atoms may move or go, and so may any that a later model has more."""
        self._standing = set(start.structure.labels()) - set(names) | {""}
        self._target = HeldTarget.of(start).without(self.moving(start.model))

    def moving(self, model: Model) -> Structure:
        return model.structure.select(self.are_moving(model.structure))

    def are_moving(self, structure: Structure) -> Array:
        return np.array([name not in self._standing for name in structure.labels()])

    def refined(self, model: Model, most_cycles: int) -> Fit[HeldTarget]:
        """The fit has the whole model, but its cycle is that of the moving atoms alone."""
        structure, is_moving = model.structure, self.are_moving(model.structure)
        if not is_moving.any():
            return Fit(model, self._target, summed=np.zeros(len(self._target.hkl)))
        # Those that a distance restraint ties to the moving atoms must be there, though they are held.
        is_local = is_moving.copy()
        for restraint in model.ties_of(Restraint):
            if not restraint.outlives_an_atom and is_moving[list(restraint.atoms)].any():
                is_local[list(restraint.atoms)] = True
        local, held = model.select(is_local), np.flatnonzero(~is_moving[is_local])
        local = local.with_ties(Held((atom,), tuple(range(U_ANISO.stop))) for atom in held.tolist())
        target, goal = self._target.without(local.structure.select(held)), Goal(most_cycles, _SETTLED_GAIN)
        fit = refine(local, target, goal, Reparametrisation(local, holds_origin=False))
        order = np.arange(len(structure))
        order[is_local] = len(structure) + np.arange(len(fit.structure))
        return replace(fit, model=replace(model, structure=structure.joined(fit.structure).select(order)))
