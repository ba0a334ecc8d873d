"""Which atoms are neighbours, and which are bonded."""

from __future__ import annotations

import numpy as np

from .._support.arrays import Array
from ..crystal.atoms import SAME_SITE
from ..crystal.composition import covalent_radius, is_metal
from ..crystal.neighbours import Contacts, find_contacts
from ..crystal.structure import Structure
from .bond_lengths import CLOSEST_UNBONDED, LONGEST_LIGHT_BOND

WHOLE = 0.78
"""An atom with at least this occupancy counts as whole. Motion alone takes a refined one nearly so low."""
BOND_SLACK = 0.4
"""Å: by how much a bond may exceed the sum of the covalent radii."""
LONGEST_BOND = 3.2
"""Å, between any two elements."""
_LONGEST_HYDRIDE = 1.85
"""Å."""


def find_neighbours(structure: Structure, radius: float = CLOSEST_UNBONDED) -> Contacts:
    """Contacts between distinct atoms that are present together, grouped by their first atom.

    Each neighbour comes once, even where it sits on a special position.
    """
    contacts = find_contacts(structure.cell, structure.group, structure.sites, structure.sites, radius)
    contacts = contacts.select(contacts.distance > SAME_SITE)
    if structure.parts is not None:
        one, other = structure.parts[contacts.first], structure.parts[contacts.second]
        is_own_copy = (one > 0) | ~is_image(structure, contacts)
        contacts = contacts.select((one == 0) | (other == 0) | ((one == other) & is_own_copy))
    special = np.flatnonzero(structure.site_fraction[contacts.second] < 1)
    if not len(special):
        return contacts
    # An atom may be a hair off its special position, and its images there are still one neighbour.
    to_exact = (structure.symmetrised().sites - structure.sites)[contacts.second[special]]
    to_exact = np.einsum("nij,nj->ni", structure.group.rotations[contacts.operator[special]], to_exact)
    places = _place_keys(contacts.first[special], contacts.offset[special] + to_exact)
    kept = structure.site_fraction[contacts.second] == 1
    kept[special[np.unique(places, return_index=True)[1]]] = True
    return contacts.select(kept)


def translations(structure: Structure, contacts: Contacts) -> Array:
    """(n, 3): with the rotation of its operator, this takes each second atom to its place beside the
    first."""
    rotations = structure.group.rotations[contacts.operator]
    turned = np.einsum("nij,nj->ni", rotations, structure.sites[contacts.second])
    return np.asarray(structure.sites[contacts.first] + contacts.offset - turned)


def is_image(structure: Structure, contacts: Contacts) -> Array:
    """Whether each second atom is met elsewhere than at its listed site."""
    listed = structure.sites[contacts.second] - structure.sites[contacts.first]
    return np.asarray(np.abs(contacts.offset - listed).max(axis=1, initial=0) > 1e-4)


def longest_bond(radius: Array | float, other_radius: Array | float) -> Array:
    """Å: how far apart two atoms with these covalent radii may be and still be bonded. Neither is hydrogen.

    Light atoms all have one limit, so that their bonds do not depend on telling them apart.
    """
    return np.asarray(np.maximum(radius + other_radius + BOND_SLACK, LONGEST_LIGHT_BOND))


def are_bonded(structure: Structure, first: Array, second: Array, distance: Array) -> Array:
    """Whether each of these pairs of atoms is bonded, at this distance in Å."""
    radii = np.array([covalent_radius(name) for name in structure.elements])
    metal = np.array([is_metal(name) for name in structure.elements], dtype=bool)
    hydrogens = structure.is_hydrogen[first].astype(int) + structure.is_hydrogen[second]
    # A hydrogen atom beside a metal belongs to a ligand, unless it is as near as in a hydride.
    to_hydrogen = np.minimum(radii[first] + radii[second] + BOND_SLACK, _LONGEST_HYDRIDE)
    longest = np.where(hydrogens, to_hydrogen, longest_bond(radii[first], radii[second]))
    # Metals that share a bridge lie within the sum of their radii without being bonded.
    is_bridged = metal[first] & metal[second] & (not metal.all())
    return np.asarray((distance > SAME_SITE) & (distance < longest) & ~is_bridged & (hydrogens < 2))


def are_to_main_part(structure: Structure, contacts: Contacts, is_bond: Array) -> Array:
    """Marks the contacts that hold in one conformation of the first atom's surroundings.

    An atom that all parts share keeps those to the main part alone. One that is bonded to a negative part
    as it is listed keeps none to that part's images.
    """
    part, occupancy = structure.part[contacts.second], structure.occupancy[contacts.second]
    main = np.ones(len(structure), dtype=int)
    rows = np.flatnonzero(part != 0)
    rows = rows[np.lexsort((-np.abs(part[rows]), occupancy[rows], is_bond[rows]))]
    main[contacts.first[rows]] = part[rows]  # the last, which is bonded and the most occupied, stays
    is_listed = ~is_image(structure, contacts)
    has_listed = np.bincount(contacts.first, is_bond & (part < 0) & is_listed, len(structure)) > 0
    is_other_image = (part < 0) & ~is_listed & has_listed[contacts.first] & is_bond
    return np.asarray(((part == 0) | (part == main[contacts.first])) & ~is_other_image)


def find_bonds(structure: Structure) -> Contacts:
    contacts = find_neighbours(structure, LONGEST_BOND)
    return contacts.select(are_bonded(structure, contacts.first, contacts.second, contacts.distance))


def within_bonds(structure: Structure, contacts: Contacts, bonds: Contacts, most: int) -> Array:
    """Whether a path of at most so many of these bonds joins the two ends of each contact."""
    starts = np.searchsorted(bonds.first, np.arange(len(structure) + 1))
    first, last, offset = bonds.first, bonds.second, bonds.offset
    rotation, reached = structure.group.rotations[bonds.operator], [_place_keys(bonds.first, bonds.offset)]
    for _ in range(most - 1):
        count = np.diff(starts)[last]
        path = np.repeat(np.arange(len(last)), count)
        bond = np.arange(len(path)) - (np.cumsum(count) - count)[path] + starts[last[path]]
        offset = offset[path] + np.einsum("nij,nj->ni", rotation[path], bonds.offset[bond])
        rotation = rotation[path] @ structure.group.rotations[bonds.operator[bond]]
        first, last = first[path], bonds.second[bond]
        reached.append(_place_keys(first, offset))
    return np.isin(_place_keys(contacts.first, contacts.offset), np.concatenate(reached))


def _place_keys(first: Array, offset: Array) -> Array:
    """A number that is shared by equal offsets from one atom."""
    return np.asarray(
        np.column_stack([first, np.rint(1000 * offset + 0.13)]).astype(np.int64)
        @ 10 ** np.array([12, 8, 4, 0])
    )
