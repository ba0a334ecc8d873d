"""Which atoms touch each other, and how. It is read off the geometry alone, whatever their elements are."""

from __future__ import annotations

import numpy as np

from ..._support.arrays import Array
from ...crystal.neighbours import Contacts
from ...crystal.structure import Structure
from ..bond_lengths import LIGHT_BOND, LONGEST_LIGHT_BOND
from ..bonds import find_neighbours

REACH = 3.3
"""Å."""
_CLOSEST = 1.0
"""Å. Nearer sites are alternatives of each other."""
_SCREENING_COSINE = 0.2
"""An atom that is nearer to two others than they are to each other, and sees them at an angle wider than this
cosine's 78°, stands between them."""


def find_direct_contacts(structure: Structure) -> tuple[Contacts, Array, Array]:
    """Bonds and contacts with no third atom in the way, grouped by their first atom, nearest first.

    Also two masks: of those that are side-on, and of those that point outward.
    """
    near = find_neighbours(structure, REACH)
    near = near.select(near.distance > _CLOSEST)
    near = near.select(np.lexsort((near.distance, near.first)))
    longer, shorter, gap = _pairs_of_contacts(structure, near)
    short, long = near.distance[shorter], near.distance[longer]
    is_wide = short**2 + gap**2 - long**2 < 2 * _SCREENING_COSINE * short * gap
    is_between = (gap < long) & (gap > _CLOSEST) & is_wide
    near = near.select(np.bincount(longer, is_between, len(near.first)) == 0)
    pairs = _pairs_of_contacts(structure, near)
    return near, _are_side_on(structure, near, *pairs), _are_outward(structure, near, *pairs)


def _are_side_on(structure: Structure, near: Contacts, longer: Array, shorter: Array, gap: Array) -> Array:
    """Marks the contacts from an atom to a ring or a double bond, which it holds as one."""
    are_ends_bonded = (gap > LIGHT_BOND[0]) & (gap < LIGHT_BOND[1])
    is_pair = are_ends_bonded & (near.distance[shorter] > LONGEST_LIGHT_BOND)
    rows = np.concatenate([longer[is_pair], shorter[is_pair]])
    forth, back = _links(structure, near)
    return np.isin(forth, np.append(forth[rows], back[rows]))


def _are_outward(structure: Structure, near: Contacts, longer: Array, shorter: Array, gap: Array) -> Array:
    """Marks the contacts that point away from every bond of both their atoms, as between molecules."""
    short, long = near.distance[shorter], near.distance[longer]
    is_acute = (short < LONGEST_LIGHT_BOND) & (gap**2 < short**2 + long**2)
    # Both directions of a contact get one key: its atoms in the tens, and its length below them.
    keys = 10 * np.minimum(*_links(structure, near)) + np.round(near.distance, 4)
    return ~np.isin(keys, keys[longer[is_acute]])


def _links(structure: Structure, near: Contacts) -> tuple[Array, Array]:
    """A number for each contact's pair of atoms, and one for the same pair the other way round."""
    count = len(structure)
    return near.first * count + near.second, near.second * count + near.first


def _pairs_of_contacts(structure: Structure, near: Contacts) -> tuple[Array, Array, Array]:
    """The rows of each contact and of every shorter one of its atom, and the distance between their ends."""
    rank = np.arange(len(near.first)) - np.searchsorted(near.first, near.first)
    longer = np.repeat(np.arange(len(rank)), rank)
    steps_back = np.arange(len(longer)) - (np.cumsum(rank) - rank)[longer] + 1
    shorter = longer - steps_back
    return longer, shorter, structure.cell.length(near.offset[longer] - near.offset[shorter])
