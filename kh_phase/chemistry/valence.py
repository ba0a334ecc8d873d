"""What an atom's bonds say of its element. Costs are negative log-likelihoods, from common valence rules."""

from __future__ import annotations

import itertools

import numpy as np

from .._support.arrays import Array
from ..crystal.composition import HYDROGENS
from ..crystal.neighbours import Contacts
from .bond_lengths import LIGHT_BOND, LIGHT_ELEMENTS, length_cost

# By the number of light bonds: 0, 1, 2, 3, 4 or more.
_VALENCE = {
    "B": (4.0, 3.0, 2.0, 0.0, 0.0),
    "C": (3.0, 0.5, 0.0, 0.0, 0.0),
    "N": (1.0, 0.7, 0.0, 0.0, 0.7),
    "O": (0.0, 0.0, 0.5, 4.0, 6.0),
    "F": (0.7, 0.0, 4.0, 6.0, 6.0),
    **dict.fromkeys(("Si", "P", "S"), (0.0, 0.7, 0.7, 0.5, 0.0)),
    "Cl": (0.0, 1.0, 1.5, 1.0, 0.0),
    **dict.fromkeys(HYDROGENS, (0.0,) * 5),
    "any other": (0.0, 2.0, 3.5, 4.5, 5.0),
}
_CARBONYL, _BESIDE_CARBONYL, _NOT_BESIDE_CARBONYL = 1.29, 1.40, 2.5
"""A carbon with an end atom within the first length has no carbon within the second, or pays the third."""
_USUAL_BOND_COST = 0.6
"""Taken off, so that an ordinary bond costs a light element nothing against a heavier one."""


def light_bonds(contacts: Contacts, is_solid: Array) -> Contacts:
    """The contacts of covalent length to atoms that are surely there."""
    within = (contacts.distance > LIGHT_BOND[0]) & (contacts.distance < LIGHT_BOND[1])
    return contacts.select(within & is_solid[contacts.second])


def site_costs(contacts: Contacts, is_solid: Array, palette: list[str]) -> Array:
    """(atoms, palette): from each atom's distances alone, whatever its neighbours are."""
    bonds = light_bonds(contacts, is_solid)
    count = np.bincount(bonds.first, minlength=len(is_solid))
    table = np.array([_VALENCE.get(name, _VALENCE["any other"]) for name in palette])
    costs = table.T[np.minimum(count, 4)]
    # A short bond beside a carbonyl group is that of an amide, an ester or an acid.
    to_end = (count[bonds.second] == 1) & (count[bonds.first] == 3) & (bonds.distance < _CARBONYL)
    is_short = np.isin(bonds.first, bonds.first[to_end]) & (bonds.distance < _BESIDE_CARBONYL)
    costs[bonds.second[is_short]] += _NOT_BESIDE_CARBONYL * (np.array(palette) == "C")
    return np.asarray(costs)


def bond_costs(bonds: Contacts, palette: list[str]) -> Array:
    """(bonds, palette, palette): from the length of each light bond, for each pair of elements."""
    costs = np.zeros((len(bonds.distance), len(palette), len(palette)))
    light = [(at, name) for at, name in enumerate(palette) if name in LIGHT_ELEMENTS]
    for (i, one), (j, other) in itertools.combinations_with_replacement(light, 2):
        costs[:, i, j] = costs[:, j, i] = length_cost(one, other, bonds.distance) - _USUAL_BOND_COST
    return costs
