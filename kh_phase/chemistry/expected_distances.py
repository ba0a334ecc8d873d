"""The distances that light atoms are expected to keep, for data too few to fix them.

They are read off the model as it stands, so they follow its bonds as those form and break. Neither bond
orders nor hybridisation are known, and each σ spans them all.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from .._support.arrays import Array
from .._support.records import frozen
from ..crystal.neighbours import Contacts
from ..crystal.structure import Structure
from .bond_lengths import LIGHT_ELEMENTS, LONGEST_LIGHT_BOND, mean_length
from .bonds import find_neighbours

BOND_SIGMA = 0.07
"""Å: single bonds are this much longer than the middle, and aromatic ones shorter."""
_ANGLE, ACROSS_SIGMA = 114.0, 0.08
"""Degrees, between tetrahedral and trigonal; and in Å, the 6° that this misses either by."""
_STRAIGHT = 150.0
"""Degrees. Wider angles are those of nitriles and alkynes, and are left alone."""
CLOSEST_CONTACT, _CONTACT_SIGMA = 2.6, 0.15
"""Å. Only strong hydrogen bonds bring atoms that share no neighbour nearer than this."""
_FARTHEST = 2.9
"""Å: two single bonds at 140°."""
_MOST_BONDS = 6


@frozen
class ExpectedDistances:
    """Each pair is listed from both its ends."""

    pairs: Contacts
    distance: Array
    """Å, as is sigma."""
    sigma: Array
    steps: Array
    """The bonds between the two atoms: 1, 2, or 0 for atoms that are merely too close."""

    def without_bonds_among(self, is_known: Array) -> ExpectedDistances:
        """Without the bonds and angles between atoms that the (n,) mask marks."""
        rows = ~(is_known[self.pairs.first] & is_known[self.pairs.second]) | (self.steps == 0)
        return ExpectedDistances(
            self.pairs.select(rows), self.distance[rows], self.sigma[rows], self.steps[rows]
        )


def is_light(structure: Structure) -> Array:
    return np.array([name in LIGHT_ELEMENTS for name in structure.elements], dtype=bool)


def find_expected_distances(structure: Structure) -> ExpectedDistances:
    light = is_light(structure)
    kind = np.array(
        [LIGHT_ELEMENTS.index(name) if name in LIGHT_ELEMENTS else 0 for name in structure.elements]
    )
    contacts = find_neighbours(structure, _FARTHEST)
    is_heavy_or_light = np.array([name not in ("H", "D") for name in structure.elements], dtype=bool)
    bonds = contacts.select((contacts.distance < LONGEST_LIGHT_BOND) & is_heavy_or_light[contacts.second])
    pairs = contacts.select(light[contacts.first] & light[contacts.second])
    near, far, via_light = _ways_across(structure, pairs, bonds, light)
    is_bond = pairs.distance < LONGEST_LIGHT_BOND
    is_across = ~is_bond & (far < LONGEST_LIGHT_BOND)
    is_bent = is_across & via_light & (pairs.distance < _third_side(near, far, _STRAIGHT))
    is_bump = ~is_bond & ~is_across & (pairs.distance < CLOSEST_CONTACT)
    cases, used = [is_bond, is_bent], is_bond | is_bent | is_bump
    lengths = _mean_lengths()[kind[pairs.first], kind[pairs.second]]
    return ExpectedDistances(
        pairs=pairs.select(used),
        distance=np.select(cases, [lengths, _third_side(near, far, _ANGLE)], CLOSEST_CONTACT)[used],
        sigma=np.select(cases, [BOND_SIGMA, ACROSS_SIGMA], _CONTACT_SIGMA)[used],
        steps=np.select(cases, [1, 2], 0)[used],
    )


def _ways_across(
    structure: Structure, pairs: Contacts, bonds: Contacts, light: Array
) -> tuple[Array, Array, Array]:
    """For each pair, the neighbour of the first atom that is nearest the second.

    Gives its distance in Å from either, and whether it is light. Bonds must come grouped by atom.
    """
    place = np.arange(len(bonds.first)) - np.searchsorted(bonds.first, bonds.first)
    bonds, place = bonds.select(place < _MOST_BONDS), place[place < _MOST_BONDS]
    arms = np.full((len(structure), _MOST_BONDS, 3), 1e3)  # Cartesian; an empty place is far from everything
    arms[bonds.first, place] = bonds.offset @ structure.cell.axes
    ends_light = np.zeros(arms.shape[:2], dtype=bool)
    ends_light[bonds.first, place] = light[bonds.second]
    gaps = np.linalg.norm(arms[pairs.first] - (pairs.offset @ structure.cell.axes)[:, None], axis=2)
    nearest = gaps.argmin(axis=1)
    near = np.linalg.norm(arms[pairs.first, nearest], axis=1)
    return near, gaps.min(axis=1, initial=np.inf), ends_light[pairs.first, nearest]


def _third_side(one: Array, other: Array, degrees: float) -> Array:
    return np.asarray(np.sqrt(one**2 + other**2 - 2 * one * other * np.cos(np.radians(degrees))))


@cache
def _mean_lengths() -> Array:
    return np.array([[mean_length(one, other) for one in LIGHT_ELEMENTS] for other in LIGHT_ELEMENTS])
