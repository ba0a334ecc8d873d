"""The one score that decides every change to a model. It is a negative log probability, so lower is better.

    score = misfit / temperature + price × parameters + prior

Only the difference between two models counts, and both are weighed with the weights of one fit.
"""

from __future__ import annotations

from collections.abc import Collection
from functools import cached_property
from typing import Any

import numpy as np

from .._support.arrays import Array, median
from .._support.records import record
from ..chemistry.bonds import WHOLE
from ..chemistry.guests import Template
from ..chemistry.prior.tables import U_RATIOS, tables
from ..crystal.composition import Composition, atomic_number
from ..crystal.structure import Structure
from ..refinement.fit import Fit
from ..refinement.model import Model
from ..refinement.parameters import U_RANGE
from .disorder.links import find_links
from .disorder.ties import Guest, are_guests
from .displacements import principal_values
from .naming.formula import FormulaPrior
from .naming.surroundings import surroundings_costs

PRICE = 1.2
"""Of each parameter that the data fix. See docs/method.md for its calibration."""
RESTRAINED_SHARE = 0.15
"""A parameter that restraints fix pays this share of the price, or restraints would be a gain in
themselves."""
_REFLECTIONS_PER_ERROR = 50.0
"""The errors of a model are shared by many reflections. Each atom's are worth so many independent ones."""
_TAIL_FREEDOM = 4.0
"""Residuals count as under Student's t with so many degrees of freedom, so that outliers decide nothing."""
DOUBT = 3.0
"""A move that loses by less than this, which is twenty to one, is reported as a doubt."""
_UNLISTED_IN_GUEST = 3.0
"""For each element of a guest that the formula lacks. Chemists often leave the solvent out."""
_UNLISTED_HEAVY_ATOM = 3.0
"""For each atom of those beyond neon, in each copy. A faint one could stand in for any light atom."""
_FURTHER_COPY = 2.0
"""Of a guest's second place, and twice this of its third."""
_PART_OF_NO_MOLECULE = 9.0
"""Of a partial site that is bonded, and in no part. That is as unsound as a broken valence."""
_USUAL_ELONGATION = 2.0
"""An ellipsoid's largest principal value over its middle one. Motion seldom gives more."""
_ELONGATION_SPREAD = 0.3
"""In the logarithm of that ratio."""


@record
class Score:
    """The change that a move makes in each term."""

    misfit: float = 0.0
    """In χ²/2, before it is tempered."""
    parameters: float = 0.0
    prior: float = 0.0
    temperature: float = 1.0

    @property
    def gain(self) -> float:
        """The log odds in favour of the move."""
        return -(self.misfit / self.temperature + PRICE * self.parameters + self.prior)

    def less(self, control: Score, temperature: float) -> Score:
        parameters = self.parameters - control.parameters
        return Score(self.misfit - control.misfit, parameters, self.prior - control.prior, temperature)


class Scorer:
    """Scores the models that lie near one refined fit."""

    def __init__(self, fit: Fit, composition: Composition, others: Collection[str] = ()):
        """others are elements that a move may bring, besides those of the formula and the common ones."""
        self._variance = fit.goodness**2
        self.fit = Fit(fit.model, fit.target, summed=fit.of_atoms, near=fit.prediction)
        self._formula = FormulaPrior(
            fit.structure.without_hydrogen(), composition, fit.target.scattering, others
        )
        self._usual_u = abs(median(fit.structure.without_hydrogen().u_iso)) + 1e-6

    def misfit(self, fit: Fit[Any]) -> float:
        """χ²/2, for a goodness of fit of 1. The restraints of its last cycle count too."""
        errors = fit.residuals_under(self.fit) / np.sqrt(self._variance)
        restraints = () if fit.last_cycle is None else fit.last_cycle.restraints
        strain = sum(own.residual @ own.residual for own in restraints)
        return float(self.outlier_costs(errors).sum() + strain / 2)

    @staticmethod
    def outlier_costs(errors: Array) -> Array:
        """Of residuals in units of their σ. It is half their square, while they are small."""
        return np.asarray((_TAIL_FREEDOM + 1) / 2 * np.log1p(errors**2 / _TAIL_FREEDOM))

    def temperature(self, names: Collection[str]) -> float:
        """By how much χ² overrates the evidence on the atoms with these names.

        Bonding density, absorption and anharmonic motion leave errors in proportion to an atom's own
        scattering. They do not average out as more reflections are measured, as counting errors do.
        """
        fit, shares = self.fit, self._shares_of_scattering
        counting = np.mean((fit.target.merged.sigma * fit.residuals.root_weight) ** 2)
        of_model = max(1 - counting / self._variance, 0)
        own = shares[np.isin(fit.structure.labels(), list(names))]
        share = max(own.sum() / max(len(own), 1), 1 / np.sum(~fit.structure.is_hydrogen))
        return float(1 + of_model * len(fit.target) * share / _REFLECTIONS_PER_ERROR)

    def prior(self, model: Model) -> float:
        """Of its bonds, angles, contacts, valences, displacements and formula.

        The atoms of a part count by its share. A guest pays for being that molecule, not for its elements.
        """
        is_heavy, guests = ~model.structure.is_hydrogen, model.ties_of(Guest)
        atoms = model.structure.select(is_heavy)
        costs, formula_cost = self.atom_costs(atoms)
        rarity = self._formula.rarity[[self._formula.palette.index(name) for name in atoms.elements]]
        costs += rarity * ~are_guests(model)[is_heavy]
        costs += partial_site_costs(atoms)
        of_guests = sum(self.guest_cost(own.template, own.copy) for own in guests)
        return float(costs @ np.where(atoms.part == 0, 1, atoms.occupancy) + formula_cost + of_guests)

    def atom_costs(self, atoms: Structure) -> tuple[Array, float]:
        """(n,): of each atom's surroundings and displacement. Also the cost of the formula."""
        costs, formula_cost = surroundings_costs(atoms, self._formula)
        return costs + self.displacement_costs(atoms), formula_cost

    def guest_cost(self, template: Template, copy: int = 0) -> float:
        listed = dict(zip(self._formula.palette, self._formula.is_listed, strict=True))
        unlisted = [name for name in template.elements if not listed[name]]
        of_atoms = _UNLISTED_HEAVY_ATOM * sum(atomic_number(name) > atomic_number("Ne") for name in unlisted)
        if copy:
            return of_atoms + _FURTHER_COPY * copy
        return of_atoms + template.rarity + _UNLISTED_IN_GUEST * len(set(unlisted))

    def formula_cost(self, structure: Structure, guest: Template, count: float) -> float:
        """Of the structure with so many of this guest in the cell."""
        contents = structure.contents()
        counts = [contents.get(name, 0) + count * guest.formula[name] for name in self._formula.palette]
        return float(self._formula.cost(np.array([*counts, np.nan])))

    def displacement_costs(self, atoms: Structure) -> Array:
        """(n,): for a U far above that of the other atoms, and for a long ellipsoid."""
        values = np.maximum(principal_values(atoms), U_RANGE[0])
        size = np.interp(np.log(values.mean(axis=1) / self._usual_u), U_RATIOS, tables().u_costs)
        excess = np.maximum(np.log(values[:, 2] / values[:, 1] / _USUAL_ELONGATION), 0)
        return np.asarray(size + (excess / _ELONGATION_SPREAD) ** 2 / 2)

    @cached_property
    def _shares_of_scattering(self) -> Array:
        """(n,): each atom's share of the intensity, halfway out in 1/d²."""
        structure, target = self.fit.structure, self.fit.target
        middle = np.array([target.inverse_d_squared.max() / 2])
        factors = {name: target.scattering.factor(name, middle)[0] for name in set(structure.elements)}
        sizes = np.array([factors[name] for name in structure.elements]) * structure.occupancy
        power = structure.site_fraction * sizes**2 * np.exp(-4 * np.pi**2 * np.abs(structure.u_iso) * middle)
        return np.asarray(power / power.sum())


def partial_site_costs(atoms: Structure) -> Array:
    """(n,): for the partial sites that are in no part. A lone one may well be water or an ion."""
    is_loose = (atoms.part == 0) & (atoms.occupancy < WHOLE)
    if not is_loose.any():
        return np.zeros(len(atoms))
    is_linked = np.bincount(find_links(atoms).first, minlength=len(atoms)) > 0
    return np.asarray(
        is_loose * np.where(is_linked, _PART_OF_NO_MOLECULE, tables().scalars["partial_lone_atom"])
    )
