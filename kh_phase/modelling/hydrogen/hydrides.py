"""Hydrogen on metals, by the map and by the charges. Costs are negative log probabilities."""

from __future__ import annotations

from collections.abc import Callable
from itertools import product

import numpy as np

from ..._support.arrays import Array
from ...chemistry.bond_valence import oxidation_states
from ...chemistry.bonds import WHOLE
from ...crystal.composition import is_metal
from ...crystal.structure import Structure
from .sites import HydrogenGroup, HydrogenSites

_RARITY = 4.0
"""About one complex in fifty with soft ligands is a hydride."""
_SOFT_DONORS = ("C", "N", "P", "Si", "B")
_MOST_METALS = 3
"""So many are decided together."""


def choose_hydrides(
    structure: Structure, sites: HydrogenSites, cost_of_charges: Callable[[dict[int, int]], float]
) -> dict[int, tuple[HydrogenGroup, dict[int, float]]]:
    """For each metal that may have some: its group, and what each other number of hydrogen atoms would cost.

    The function gives the cost of the charges, for so many hydrides on each metal.
    """
    options = {
        atom: sites.hydrides(atom) for atom in np.flatnonzero(_may_be_hydrides(structure, sites)).tolist()
    }
    hopeful = sorted((own for own in options if len(options[own]) > 1), key=lambda own: options[own][1].cost)
    metals = hopeful[:_MOST_METALS]
    costs = {
        counts: cost_of_charges(dict(zip(metals, counts, strict=True)))
        + _RARITY * any(counts)
        + sum(options[atom][count].cost for atom, count in zip(metals, counts, strict=True))
        for counts in product(*(range(len(options[own])) for own in metals))
        if metals
    }
    best, chosen = min(costs, key=costs.__getitem__, default=()), {}
    for place, atom in enumerate(metals):
        margins = {
            count: min(cost for counts, cost in costs.items() if counts[place] == count) - costs[best]
            for count in range(len(options[atom]))
            if count != best[place]
        }
        chosen[atom] = options[atom][best[place]], margins
    return chosen


def _may_be_hydrides(structure: Structure, sites: HydrogenSites) -> Array:
    """Whole metals with several oxidation states, of whose ligands most are soft."""
    may_be = np.zeros(len(structure), dtype=bool)
    for atom, name in enumerate(structure.elements):
        if is_metal(name) and oxidation_states(name)[1] and structure.occupancy[atom] >= WHOLE:
            own = sites.surroundings[atom]
            is_soft = [structure.elements[other] in _SOFT_DONORS for other in own.near.second[own.bonded]]
            may_be[atom] = 2 * sum(is_soft) > len(is_soft) and atom not in sites.placed
    return may_be
