"""The elements of all the atoms together, from their scattering, their surroundings and the formula.

Costs are negative log probabilities.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..._support.arrays import Array, median
from ..._support.records import record
from ...chemistry.bond_lengths import LONGEST_LIGHT_BOND
from ...chemistry.bond_valence import usual_charges
from ...chemistry.bonds import WHOLE
from ...chemistry.prior.environment import Environment
from ...chemistry.prior.labels import IMPOSSIBLE, MOST_TYPES, LabelPrior, Labels, site_errors
from ...crystal.composition import Composition, is_metal
from ...crystal.scattering import Scattering
from ...crystal.structure import Structure
from .formula import FormulaPrior
from .powers import Powers, occupancies_as, power_errors, scattering_costs
from .search import LabelSearch

_ELEMENTS = 5
"""Those that are tried for each atom."""
_LABELS = 8
"""So many of their labels are kept."""
_LISTED_LEAD = 8.0
"""An element of the formula stays a candidate at this further cost, which its surroundings may make up."""
_DYNAMICAL_TIE = 7.0
"""Log odds. Electrons scatter more than once, so they seem to tell C, N and O apart by this much
when they do not."""
_MOST_EXCESS = 1.4
"""No surroundings rename an atom as an element if it scatters so many times as much."""
_EXCESS_SIGMAS = 3.0
_ENCLOSED = 0.2
"""By this factor a partial site is rarer amid a whole molecule."""
_SELDOM_PARTIAL = 0.05
"""The same for a highly charged metal, which ligands hold in place, and for a foreign element."""
_FOREIGN_IF_LOOSE = 5.0
"""The cost of a foreign element for each factor e in its U, beyond the usual one."""
_POWER_PER_HYDROGEN = 0.012
"""The share that an atom seems to scatter more for each of its hydrogen atoms that the model lacks."""
_INERTIA = 1.2
"""In favour of an atom's present element, so that a toss-up does not swing to and fro."""
_USUAL_STRAIN = 3.0
"""Few atoms of a right model cost more."""


@record
class Naming:
    elements: tuple[str, ...]
    occupancy: Array
    """What least squares would give each atom as its element."""
    is_partial: Array
    alternatives: dict[int, str]
    """The next likeliest element of each atom that is in doubt."""
    leads: Array
    """The log odds of each atom's element against the next likeliest."""
    gains: Array
    """The log odds of each atom's element against the one that it had, if that is another."""
    assumed: tuple[int, ...] = ()
    """The atoms whose element a known molecule has decided."""

    def applied_to(self, structure: Structure) -> Structure:
        is_same = (np.array(self.elements) == structure.elements) & (structure.occupancy < 1)
        occupancy = np.minimum(np.where(is_same, structure.occupancy, self.occupancy), 1)
        return replace(structure, elements=self.elements, occupancy=np.where(self.is_partial, occupancy, 1.0))

    def doubts_about(self, structure: Structure) -> dict[str, str]:
        """By label: another element for each atom whose own is in doubt, or is not the likeliest."""
        pairs = enumerate(zip(self.elements, structure.elements, strict=True))
        others = self.alternatives | {atom: likeliest for atom, (likeliest, own) in pairs if likeliest != own}
        labels = structure.labels()
        return {labels[atom]: others[atom] for atom in sorted(others)}


def name_atoms(
    structure: Structure,
    powers: Powers,
    composition: Composition,
    scattering: Scattering,
    doubt: float,
    expected: Mapping[int, str] | None = None,
    hydrogens: Array | int = 0,
) -> Naming:
    """For a structure without hydrogen. An element is in doubt unless the next costs doubt more.

    expected has the elements that a known molecule gives some atoms. They count only where there is doubt.
    hydrogens says how many each atom carried when its power was measured.
    """
    expected = expected or {}
    formula = FormulaPrior(structure, composition, scattering, expected.values())
    given = structure, powers, formula, scattering, doubt, np.broadcast_to(hydrogens, len(structure))
    unaided = _likeliest_naming(*given, {})
    if all(unaided.elements[atom] == name for atom, name in expected.items()):
        return unaided
    aided = _likeliest_naming(*given, expected)
    changed = {atom: own for atom, own in enumerate(unaided.elements) if own != aided.elements[atom]}
    assumed = tuple(atom for atom in changed if atom in expected)
    return replace(aided, alternatives=unaided.alternatives | changed, assumed=assumed)


def _likeliest_naming(
    structure: Structure,
    powers: Powers,
    formula: FormulaPrior,
    scattering: Scattering,
    doubt: float,
    hydrogens: Array,
    expected: Mapping[int, str],
) -> Naming:
    rows, palette = np.arange(len(structure)), formula.palette
    current = np.array([palette.index(name) for name in structure.elements])
    occupancy = occupancies_as(structure, powers, palette, current, scattering)
    environment = Environment(structure)
    is_to_whole = (environment.near.distance < LONGEST_LIGHT_BOND) & (
        environment.occupancy[environment.near.second] >= WHOLE
    )
    is_enclosed = environment.summed(is_to_whole[:, None])[:, 0] > 1
    is_current = np.arange(len(palette)) == current[:, None]
    errors, is_foreign = power_errors(structure, powers), formula.is_foreign
    is_too_light = occupancy > _MOST_EXCESS * np.exp(_EXCESS_SIGMAS * errors[:, None])
    priors = formula.rarity + IMPOSSIBLE * (~is_current & is_too_light)
    looseness = np.log(np.maximum(structure.u_iso / median(np.abs(structure.u_iso)), 1))
    priors += _FOREIGN_IF_LOOSE * looseness[:, None] * is_foreign
    is_firm = is_foreign | [is_metal(name) and usual_charges(name)[0] > 2 for name in palette]
    partial_rarity = np.where(is_enclosed, _ENCLOSED, 1)[:, None] * np.where(is_firm, _SELDOM_PARTIAL, 1)
    priors -= _INERTIA * is_current
    for atom, name in expected.items():
        priors[atom, palette.index(name)] -= _DYNAMICAL_TIE if scattering.radiation == "electron" else doubt
    costs = (
        scattering_costs(structure, errors, occupancy, partial_rarity)
        + priors
        - _LISTED_LEAD * formula.is_listed
    )
    elements = np.argsort(np.where(is_current, -np.inf, costs), axis=1)[:, :_ELEMENTS]

    prior = LabelPrior(environment, palette, site_errors(structure, powers.sigma), formula.rarity)
    labels = prior.labels(
        elements, np.where(structure.part[:, None] == 0, occupancy[rows[:, None], elements], 1)
    )
    unseen = labels.hydrogens - hydrogens[:, None]
    unseen = unseen - np.mean(
        np.take_along_axis(unseen, labels.cost[:, :MOST_TYPES].argmin(axis=1)[:, None], 1)
    )
    occupancy = occupancy[rows[:, None], labels.element] / (1 + _POWER_PER_HYDROGEN * unseen)
    by_label = rows[:, None], labels.element
    of_data = scattering_costs(structure, errors, occupancy, partial_rarity[by_label]) + priors[by_label]
    # An element that is unlike any in the formula must suit its site twice as well.
    labels = replace(labels, cost=labels.cost + is_foreign[labels.element] * labels.cost.clip(0) + of_data)
    kept = _most_hopeful(labels, current)
    labels, occupancy, of_data = (
        labels.select(kept),
        occupancy[rows[:, None], kept],
        of_data[rows[:, None], kept],
    )

    multiplicity = (structure.site_fraction * structure.group.order)[:, None]
    search = LabelSearch(
        prior, labels, formula, np.where(occupancy > WHOLE, 1, occupancy) * multiplicity, False
    )
    search.start_among(labels.element == current[:, None])
    search.run()
    search.shake()
    chosen = rows, search.choice
    margins = np.where(labels.element == labels.element[chosen][:, None], np.inf, search.margins())
    # Where even the best element suits its surroundings badly, its lead over the others means less.
    leads = margins.min(axis=1) - np.maximum(search.atom_costs() - of_data[chosen] - _USUAL_STRAIN, 0)
    leads -= _INERTIA * np.where(labels.element[chosen] == current, 1, -1)
    names, occupancy = np.array(palette)[labels.element], occupancy[chosen]
    sigma = occupancy * powers.sigma / np.maximum(powers.occupancy, 0.02)
    doubted = np.flatnonzero(leads < doubt).tolist()
    return Naming(
        elements=tuple(names[chosen].tolist()),
        occupancy=occupancy,
        is_partial=occupancy < np.minimum(WHOLE, 1 - 2 * sigma),
        alternatives={atom: str(names[atom, margins[atom].argmin()]) for atom in doubted},
        leads=leads,
        gains=np.where(labels.element == current[:, None], margins, np.inf)
        .min(axis=1)
        .clip(1e-3, IMPOSSIBLE),
    )


def _most_hopeful(labels: Labels, current: Array) -> Array:
    """(atoms, _LABELS): the columns of the cheapest labels, with the best of each element among them."""
    by_element = labels.cost.reshape(len(current), -1, MOST_TYPES)
    is_best = (by_element == by_element.min(axis=2, keepdims=True)).reshape(len(current), -1)
    leads = _LISTED_LEAD * is_best + IMPOSSIBLE / 2 * (labels.element == current[:, None])
    return np.argsort(labels.cost - leads, axis=1, kind="stable")[:, :_LABELS]
