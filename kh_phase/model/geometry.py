"""What distances say about elements. Costs are negative log-likelihoods, set from common valence rules."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..crystal.composition import HYDROGENS, atomic_number, covalent_radius, is_metal
from ..crystal.neighbours import Contacts, find_contacts
from ..crystal.structure import SAME_SITE, Structure

LIGHT_BOND = (1.08, 1.68)
"""Å: the range of bonds from B, C, N, O and F to each other, and from O to Si, P, S and Cl."""
BOND_SLACK = 0.4
LONGEST_BOND = 3.2
_LONGEST_CONTACT = 2.05
_LENGTH_ERROR, _MOST_LENGTH_COST = 0.035, 2.0
"""Å, for isotropic atoms; and a cap of two σ, since disorder gives any length."""
# Å, and the cost of the bond occurring at all (ranges from Allen et al., J. Chem. Soc. Perkin II, 1987).
_BONDS = {
    ("C", "C"): (1.34, 1.56, 0.0),
    ("C", "N"): (1.28, 1.50, 0.0),
    ("C", "O"): (1.19, 1.46, 0.0),
    ("C", "F"): (1.29, 1.39, 0.0),
    ("N", "N"): (1.12, 1.44, 1.2),
    ("N", "O"): (1.19, 1.42, 1.0),
    ("O", "O"): (1.42, 1.50, 3.5),
    ("F", "N"): (1.35, 1.42, 5.0),
    ("F", "O"): (1.40, 1.45, 5.0),
    ("F", "F"): (1.40, 1.45, 5.0),
}
_TRIPLE_BONDS = {("C", "N"): (1.11, 1.18, 0.0), ("C", "O"): (1.10, 1.18, 0.0), ("C", "C"): (1.17, 1.22, 0.7)}
"""Cyanides, carbonyls and alkynes, in the same form."""
# By the number of light bonds: 0, 1, 2, 3, 4 or more.
_VALENCE = {
    "B": (4.0, 3.0, 2.0, 0.0, 0.0),
    "C": (3.0, 0.5, 0.0, 0.0, 0.0),
    "N": (1.0, 0.7, 0.0, 0.0, 0.7),
    "O": (0.0, 0.0, 0.5, 4.0, 6.0),
    "F": (0.7, 0.0, 4.0, 6.0, 6.0),
    "Si": (0.0, 0.7, 0.7, 0.7, 0.0),
    "P": (0.0, 0.7, 0.7, 0.7, 0.0),
    "S": (0.0, 0.7, 0.7, 0.3, 0.0),
    "Cl": (0.0, 1.0, 1.5, 1.0, 0.0),
}
_OTHER_VALENCE = (0.0, 2.0, 3.5, 4.5, 5.0)


def find_neighbours(structure: Structure, radius: float = _LONGEST_CONTACT) -> Contacts:
    """Contacts between distinct atoms, each neighbour once even where it sits on a special position."""
    contacts = find_contacts(structure.cell, structure.group, structure.sites, structure.sites, radius)
    contacts = contacts.select(contacts.distance > SAME_SITE)
    special = np.flatnonzero(structure.site_fraction[contacts.second] < 1)
    if not len(special):
        return contacts
    places = np.column_stack([contacts.first[special], (contacts.offset[special] + 0.00013).round(3)])
    kept = structure.site_fraction[contacts.second] == 1
    kept[special[np.unique(places @ [1e12, 1e8, 1e4, 1.0], return_index=True)[1]]] = True
    return contacts.select(kept)


def are_bonded(structure: Structure, first: Array, second: Array, distance: Array) -> Array:
    radii = np.array([covalent_radius(name) for name in structure.elements])
    metal = np.array([is_metal(name) for name in structure.elements], dtype=bool)
    # Metals that share a bridge lie within the sum of their radii without being bonded.
    bridged = metal[first] & metal[second] & (not metal.all())
    return np.asarray(
        (distance > SAME_SITE) & (distance < radii[first] + radii[second] + BOND_SLACK) & ~bridged
    )


def find_bonds(structure: Structure) -> Contacts:
    contacts = find_neighbours(structure, LONGEST_BOND)
    return contacts.select(are_bonded(structure, contacts.first, contacts.second, contacts.distance))


def light_bonds(contacts: Contacts, solid: Array) -> Contacts:
    """The contacts of covalent length to atoms that are surely there."""
    within = (contacts.distance > LIGHT_BOND[0]) & (contacts.distance < LIGHT_BOND[1])
    return contacts.select(within & solid[contacts.second])


def site_costs(contacts: Contacts, solid: Array, palette: list[str]) -> Array:
    """(atoms, palette): from each atom's distances alone, whatever its neighbours are."""
    bonds = light_bonds(contacts, solid)
    count = np.bincount(bonds.first, minlength=len(solid))
    table = np.array(
        [(0.0,) * 5 if name in HYDROGENS else _VALENCE.get(name, _OTHER_VALENCE) for name in palette]
    )
    costs = table.T[np.minimum(count, 4)]
    numbers = np.array([atomic_number(name) for name in palette])
    # In a ring or chain of light atoms, nothing heavier than neon fits.
    chained = np.bincount(bonds.first, (count[bonds.second] > 1) & (bonds.distance < 1.56), len(solid))
    costs += np.outer(np.minimum(chained, 2), 1.5 * (numbers > 10) + 0.25 * (numbers > 6))
    # A carbon with no light bond is at home next to a heavier atom, as in SiMe3 or a thiolate.
    near = (contacts.distance > LIGHT_BOND[1]) & solid[contacts.second]
    anchored = (np.bincount(contacts.first, near, len(solid)) > 0) & (count == 0)
    return np.asarray(costs - 1.5 * np.outer(anchored, numbers == 6))


def _length_cost(distance: Array, shortest: float, longest: float, rarity: float) -> Array:
    outside = np.maximum(shortest - distance, distance - longest).clip(0) / _LENGTH_ERROR
    return np.asarray(rarity + np.minimum(outside**2 / 2, _MOST_LENGTH_COST))


def bond_costs(bonds: Contacts, palette: list[str]) -> Array:
    """(bonds, palette, palette): from the length of each light bond, for each pair of elements."""
    costs = np.zeros((len(bonds.distance), len(palette), len(palette)))
    for (one, other), usual in _BONDS.items():
        if one in palette and other in palette:
            kinds = (usual, _TRIPLE_BONDS.get((one, other), usual))
            i, j = palette.index(one), palette.index(other)
            costs[:, i, j] = costs[:, j, i] = np.minimum(
                *(_length_cost(bonds.distance, *kind) for kind in kinds)
            )
    for i, one in enumerate(palette):
        for j, other in enumerate(palette):
            if one in ("S", "P", "Cl", "Si") and other in ("B", "C", "N", "F"):
                costs[:, i, j] = costs[:, j, i] = np.where(bonds.distance < 1.53, 2.5, 0.3)
    return costs
