"""A finished draft in one space group, with its verdict."""

from __future__ import annotations

import numpy as np

from .._support.arrays import Array
from .._support.records import record
from ..crystal.structure import Structure
from ..crystal.structure_factors import DirectSum
from ..crystal.symmetry import SpaceGroup
from ..crystal.twin_laws import Twinning
from ..modelling.building.builder import Draft
from ..modelling.checks.verdict import Verdict
from ..phasing.density.symmetry_search import GroupMatch
from ..phasing.prepared.space import SearchSpace


@record
class JudgedModel:
    """On the reduced axes of its space."""

    space: SearchSpace
    draft: Draft
    verdict: Verdict
    match: GroupMatch
    """Its group, and how well the phases that it was built from agreed with that."""
    twinning: Twinning | None = None

    @property
    def structure(self) -> Structure:
        return self.draft.fit.structure

    @property
    def group(self) -> SpaceGroup:
        """As the space lists it. That of the structure may be on another origin."""
        return self.match.group

    @property
    def is_in_given_group(self) -> bool:
        return self.space.odds.is_given(self.group)

    def on_input_axes(self) -> Structure:
        """In the input's cell, constrained to the group."""
        return self.space.data.atoms_on_input_axes(self.structure)

    def coefficients(self) -> Array:
        """The measured amplitudes with this model's phases, for each reflection of the grid.

        Scarce data are extended with the model's own structure factors.
        """
        data, fit = self.space.data, self.draft.fit
        phases = fit.calculated / (np.abs(fit.calculated) + 1e-30)
        spread = data.symmetry.spread(fit.target.group, fit.target.hkl, phases)
        coefficients = spread * data.recycler.amplitudes
        if self.verdict.is_restrained:
            equivalents = data.symmetry.equivalents(fit.target.group)
            points, is_measured = equivalents.expand(self.point_factors(equivalents.unique)), spread != 0
            scale = np.linalg.norm(coefficients) / (np.linalg.norm(points[is_measured]) + 1e-30)
            coefficients = np.where(is_measured, coefficients, scale * points)
        return np.asarray(coefficients)

    def point_factors(self, hkl: Array) -> Array:
        """E·√ε of the model's atoms, taken as points at rest."""
        structure, power = self.structure, self.space.data.dataset.scattering.power
        powers = np.array([power(name) for name in structure.elements]) * structure.occupancy
        total = np.sqrt(structure.group.order * structure.site_fraction @ powers**2)
        at_rest = np.zeros(len(hkl), dtype=np.float32)
        return np.asarray(
            DirectSum(structure, hkl, at_rest, lambda name: at_rest + power(name)).calculated / total
        )
