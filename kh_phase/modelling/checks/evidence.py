"""Measuring what the verdict needs to know of a model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...chemistry.plausibility import examine, holds_together, odds_of_cell
from ...crystal.cell import Cell
from ...crystal.composition import Composition, atomic_number
from ...crystal.index_shape import stretch_between
from ...crystal.scattering import Scattering
from ...crystal.structure import Structure
from ...refinement.amplitudes import AmplitudeTarget
from ...refinement.fit import Fit
from ..building.builder import Draft
from ..building.priors import IsotropicRefiner
from ..building.settings import settings_for
from ..naming.formula import FormulaPrior, are_foreign
from ..naming.surroundings import surroundings_costs
from .verdict import (
    DYNAMICAL_EXCESS,
    LEAST_FILLED,
    MANY_ATOMS,
    MOST_STRAIN,
    OTHER_FORMULA,
    SURE_MISFIT,
    WRONG_MISFIT,
    Verdict,
)

_MOST_EXAMINED = 400
"""Atoms. The prior of a larger model would take a noticeable part of a second."""
_SIGNIFICANT = 4.0
"""An atom counts towards filling the cell if its occupancy is this many σ."""
_ODDS_FOR_DENSE_PHASE = -1.0
"""Log odds that the given cell needs in an alloy, whose distances can only disprove a cell."""
_ODDS_FOR_MOLECULE = 2.0
"""The same where chains and rings can prove it."""
_ODDS_FOR_FAIR_FIT = 5.0
"""The same for a model whose fit is not sure."""
_USUAL_ANISOTROPY = 1 / 3
"""The σ of the share by which real data reach further one way than another. More needs higher odds."""
_MOST_ODD_ATOMS = 0.2
"""A share. Nine right models in ten have fewer, and nearly every model on another crystal's cell has more."""
_ODDS_PER_FORMULA_COST = 0.5
"""Another crystal hardly ever has the given formula, but formulae are often wrong."""
_FOREIGN_SHARE = 0.5
"""Of the scattering. A model that owes so much to heavy elements beyond the formula is another compound."""
_ATOMIC_VOLUMES = (9, 17, 53), (22, 30, 40)
"""Atomic numbers, and their Å³ in loose packing: from an organic atom with its hydrogens to iodide."""


def judge(
    draft: Draft,
    composition: Composition,
    absences: int = 0,
    cell_of_indices: Cell | None = None,
    as_molecule: IsotropicRefiner | None = None,
    conformation: Structure | None = None,
) -> Verdict:
    """absences counts the measured reflections that the group forbids, which are evidence too.

    cell_of_indices is the cell that the index range suggests, if that is not the given one. as_molecule is
    what refined the draft, if it is held to a known molecule. conformation stands for the bonds of a draft
    that has alternative parts.
    """
    structure, target = draft.fit.structure, draft.fit.target
    conformation = structure if conformation is None else conformation
    is_restrained, chemistry = settings_for(target).is_restrained, examine(conformation)
    parameters = count_parameters(draft.fit, is_restrained, as_molecule)
    # Leaving a reflection out raises its error by 1/(1 - leverage), and the mean leverage is p/n.
    misfit = float(np.linalg.norm(draft.errors)) * len(target) / max(len(target) - parameters, 0.5)
    filled, is_molecular = _filled(draft, composition)
    may_be_open = (
        filled < LEAST_FILLED and is_molecular and not composition.counts_known and misfit < WRONG_MISFIT
    )
    strain = formula_cost = None
    if misfit < WRONG_MISFIT + DYNAMICAL_EXCESS:
        strain, formula_cost = _costs_by_the_prior(conformation, composition, target.scattering)
    verdict = Verdict(
        misfit=misfit,
        implausible=chemistry.implausible,
        filled=filled,
        partial=_partial_share(conformation),
        reflections=len(target) + absences,
        parameters=parameters,
        irregular=chemistry.irregular,
        bond_scale=chemistry.bond_scale,
        is_framework=may_be_open and holds_together(structure.select(draft.significance > _SIGNIFICANT)),
        is_dynamical=target.scattering.radiation == "electron",
        is_restrained=is_restrained,
        is_placed=as_molecule is not None,
        resolution=float(target.inverse_d_squared.max() ** -0.5),
        light_share=_light_share(structure, target.scattering),
        strain=strain,
        formula_cost=formula_cost,
    )
    is_misshapen = cell_of_indices is not None and not _proves_its_cell(
        conformation, verdict, cell_of_indices
    )
    return replace(verdict, is_misshapen=is_misshapen)


def _costs_by_the_prior(
    structure: Structure, composition: Composition, scattering: Scattering
) -> tuple[float | None, float | None]:
    """The strain of a Verdict, and its formula cost."""
    atoms = structure.without_hydrogen()
    if not 0 < len(atoms) <= _MOST_EXAMINED:
        return None, None
    costs, of_formula = surroundings_costs(atoms, FormulaPrior(atoms, composition, scattering))
    amounts = atoms.site_fraction * atoms.occupancy + 1e-9
    strain = float(np.average(costs, weights=amounts))
    power = amounts * np.array([scattering.power(name) for name in atoms.elements]) ** 2
    foreign_share = float(np.average(are_foreign(atoms.elements, composition), weights=power))
    of_formula += OTHER_FORMULA * foreign_share / _FOREIGN_SHARE
    return strain, of_formula if composition.counts_known and not composition.is_of_molecule else None


def _light_share(structure: Structure, scattering: Scattering) -> float:
    atoms = structure.without_hydrogen()
    if not len(atoms):
        return 1.0
    power = np.abs([scattering.power(name) for name in atoms.elements]) * atoms.occupancy
    order = np.argsort(power)
    count = np.cumsum(atoms.site_fraction[order])
    median_power = power[order[np.searchsorted(count, count[-1] / 2)]]
    levelled = atoms.site_fraction @ np.minimum(power, median_power) ** 2
    return float(np.sqrt(levelled / (atoms.site_fraction @ power**2)))


def _partial_share(structure: Structure) -> float:
    return float(np.average(structure.occupancy < 1, weights=structure.site_fraction))


def _proves_its_cell(structure: Structure, verdict: Verdict, other: Cell) -> bool:
    """Data may end on an ellipsoid by nature, so the distances and the formula choose between two cells."""
    # Atoms are named and bonded to suit the given cell, so even a nonsensical model can favour it.
    is_strained = verdict.strain is None or verdict.strain > MOST_STRAIN
    has_odd_atoms = verdict.implausible + verdict.irregular >= _MOST_ODD_ATOMS
    if (is_strained and has_odd_atoms) or verdict.partial >= MANY_ATOMS:
        return False
    needed = _ODDS_FOR_DENSE_PHASE if verdict.bond_scale is None else _ODDS_FOR_MOLECULE
    needed = needed if verdict.misfit < SURE_MISFIT else _ODDS_FOR_FAIR_FIT
    if verdict.formula_cost is not None:
        needed += _ODDS_PER_FORMULA_COST * (verdict.formula_cost - OTHER_FORMULA / 2)
    anisotropy = stretch_between(structure.cell, other.metric) - 1
    needed += (anisotropy / _USUAL_ANISOTROPY) ** 2 / 2
    return odds_of_cell(structure, other) >= needed


def count_parameters(
    fit: Fit[AmplitudeTarget], is_restrained: bool, given: IsotropicRefiner | None = None
) -> int:
    """Under restraints, those that the data fix: the sum of the leverages of the reflections."""
    structure = fit.structure
    refiner = given or IsotropicRefiner(fit.target, is_restrained, structure.occupancy < 1)
    count = len(refiner.parameters(structure)) + 1
    return min(count, 1 + round(refiner.total_leverage(structure))) if is_restrained else count


def _filled(draft: Draft, composition: Composition) -> tuple[float, bool]:
    """The share of the cell that significant atoms fill, and whether most of them are light."""
    structure = draft.fit.structure
    numbers = np.array([atomic_number(name) for name in structure.elements])
    is_counted = (draft.significance > _SIGNIFICANT) & (numbers > 1)
    atoms = (
        is_counted
        * np.minimum(1.5 * structure.occupancy, 1)
        * structure.site_fraction
        * structure.group.order
    )
    by_volume = float(atoms @ np.interp(numbers, *_ATOMIC_VOLUMES)) / structure.cell.volume
    is_molecular = bool(atoms @ (numbers <= 9) > 0.5 * atoms.sum())
    if not composition.counts_known:
        return by_volume, is_molecular
    # A wrong formula must not veto a cell full of molecules. Heavy atoms alone can fill an oxide's volume.
    return max(by_volume * is_molecular, float(atoms.sum()) / composition.atom_count), is_molecular
