"""The prior of elements alone, summed over their types: quick, and lenient with a model that lacks atoms."""

from __future__ import annotations

from functools import cache
from math import comb

import numpy as np

from ..._support.arrays import Array
from ...crystal.composition import HYDROGENS, is_metal
from ...crystal.neighbours import Contacts
from ..bond_lengths import LIGHT_BOND, LONGEST_LIGHT_BOND
from .environment import MOST_BONDS, VALENCE_EDGES
from .labels import bin_shares, element_odds
from .tables import LENGTHS, nearest_bin, tables

_MISSING = 0.1
"""The chance that a growing model lacks any one neighbour."""
_SEEN = np.array(
    [
        [comb(true, found) * _MISSING ** abs(true - found) for true in range(MOST_BONDS + 1)]
        for found in range(MOST_BONDS + 1)
    ]
)
"""How likely each number of bonds is to be found, by the true number."""
_LENGTH_ERROR = 0.04
"""Å, between isotropic atoms that are still being refined."""
_STRAY = 0.1
"""The odds of a length that matches nothing, as a false peak gives."""
_METAL_COST = 2.0
"""For each neighbour of a metal that is as near as light atoms are to each other."""


def firm_bonds(contacts: Contacts, is_firm: Array) -> Contacts:
    """The contacts of covalent length to atoms that are surely there."""
    is_bond = (contacts.distance > LIGHT_BOND[0]) & (contacts.distance < LONGEST_LIGHT_BOND)
    return contacts.select(is_bond & is_firm[contacts.second])


def site_costs(bonds: Contacts, atoms: int, palette: tuple[str, ...]) -> Array:
    """(atoms, palette): from the number of each atom's bonds."""
    counts = np.bincount(bonds.first, minlength=atoms).clip(0, MOST_BONDS)
    short = np.bincount(bonds.first, bonds.distance < LIGHT_BOND[1], atoms).clip(0, 3)
    of_non_metals = np.array([*map(_costs_by_bonds, palette)]).T[counts]
    return np.where([*map(is_metal, palette)], _METAL_COST * short[:, None], of_non_metals)


def bond_costs(bonds: Contacts, palette: tuple[str, ...]) -> Array:
    """(bonds, palette, palette): from the length of each bond, for each pair of elements."""
    return np.asarray(_costs_by_length(palette)[nearest_bin(bonds.distance, LENGTHS)])


@cache
def _costs_by_bonds(element: str) -> Array:
    """(MOST_BONDS + 1,): where metals favour each number most, and beside the commonest."""
    fitted, shares = tables(), np.zeros((MOST_BONDS + 1, len(VALENCE_EDGES) + 1))
    for number in fitted.types_of(element).tolist():
        shares[fitted.types[number].bonds] += np.exp(-fitted.type_costs[number])
    shares = np.max(_SEEN @ shares, axis=1) + 1e-9
    return np.asarray(np.log(shares.max() / shares))


@cache
def _costs_by_length(palette: tuple[str, ...]) -> Array:
    """(LENGTHS, palette, palette). A pair with a metal or with hydrogen costs nothing."""
    odds = bin_shares(LENGTHS, LENGTHS[:, None], np.array(_LENGTH_ERROR)) @ element_odds(palette)
    odds = odds.reshape(len(LENGTHS), len(palette), -1)
    is_covalent = np.array([not is_metal(name) and name not in HYDROGENS for name in palette])
    costs = -np.log(
        2 * odds / tables().scalars["bond_scale"] + _STRAY * np.minimum(odds.sum(axis=0), 1) + 1e-9
    )
    return np.asarray(costs * np.outer(is_covalent, is_covalent))
