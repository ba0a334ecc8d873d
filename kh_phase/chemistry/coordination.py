"""How well an element suits a site, by its distances from the atoms around it.

Costs are negative log-likelihoods, tuned on the routine benchmark.
"""

from __future__ import annotations

import numpy as np

from .._support.arrays import Array
from ..crystal.composition import is_metal
from ..crystal.structure import Structure
from .bond_lengths import LONGEST_LIGHT_BOND
from .bond_valence import SOFTNESS
from .direct_contacts import REACH, are_outward, are_side_on, direct_contacts
from .element_tables import MOST_BONDS, tables_for

_STRAY, _USUAL_BOND = 0.02, 0.3
"""The likelihood left for a length that matches nothing; and that of a usual bond, which costs nothing."""
_USUAL_ERROR = 0.035
"""Å. With this error, a length that matches has a likelihood of 1."""
_CONTACT_SPREAD, _MOST_CLASH = 0.12, 7.0
"""Å: how sharply the shortest contact holds. Disorder explains any clash at the second number's cost."""
_MAJOR = 0.6
"""A neighbour with a lower occupancy may be no atom, and counts for still less."""
_FULL_DONOR = 0.25
"""The valence from which a contact with a metal counts wholly as a bond."""
_VALENCE_SPREAD = (0.25, 0.17)
"""Of the logarithm of a metal's bond-valence sum: below its charge, since atoms may be missing, and above."""
_EXCESS_SPREAD, _NO_VALENCE = 0.15, 0.05
"""In valence units: the error of a non-metal's sum, and a sum that is as good as none."""
_LONE_COST = 4.0
"""For silicon or phosphorus that has no neighbour at all, not even a metal."""
_HYDROGEN_BONDED = (2.3, 2.5, 2.9, 3.15), (0, 1.5, 1.5, 0)
"""Å, and the cost of each carbon atom in a contact between molecules that is as short as a hydrogen bond."""
_HYDROGEN_BOND, _SHORT_FOR_AMMONIUM, _LONG_FOR_WATER = 3.2, 2.72, 2.88
"""Å. Water has up to four neighbours, of which one is near. An ammonium ion has more, and further away."""
_AMMINE = (0, 1 / 6), (0, 2.5)
"""Valence, and the cost of a lone nitrogen atom that has it. Metals bind water more often than ammonia."""
_LONGEST_TO_FLUORINE, _NO_FLUORINE_COST = 1.42, 4.0
"""Å, and a cost. Three end atoms as near as this to a carbon atom with four bonds are fluorine, even if
disorder weakens them: no stable compound has three such bonds to O, N or C."""


class Coordination:
    """For the atoms of one structure. Elements are given by their places in the palette."""

    def __init__(self, structure: Structure, palette: tuple[str, ...], length_error: Array):
        """length_error is each atom's share in the error of its bonds, in Å."""
        self.near = near = direct_contacts(structure)
        self._count, self.palette, self._tables = len(structure), palette, tables_for(palette)
        self._error = np.hypot(length_error[near.first], length_error[near.second])
        self._is_alloy = all(map(is_metal, structure.elements))
        own, other = np.minimum(structure.occupancy, 1)[[near.first, near.second]]
        is_side_on = are_side_on(structure, near)
        # Two partial sites may be alternatives, which are never there together.
        self._presence = np.clip(own + other - 1, 0, 1) ** 2 * ~is_side_on
        self._share = other * np.minimum(other / _MAJOR, 1)
        self._holds_ring = np.bincount(near.first, is_side_on, len(structure))[:, None] > 1
        self._hydrogen_bonding = np.interp(near.distance, *_HYDROGEN_BONDED) * are_outward(structure, near)
        is_closer_than_hydrogen_bond = near.distance < _HYDROGEN_BONDED[0][1]
        self.is_lone = self._sum(is_closer_than_hydrogen_bond[:, None])[:, 0] < 0.5

    def pair_costs(self, candidates: Array) -> Array:
        """(contacts, k, k): for the k candidates of the two atoms. candidates is (atoms, k)."""
        tables, near = self._tables, self.near
        pair = candidates[near.first][:, :, None], candidates[near.second][:, None]
        distance, error = near.distance[:, None, None], self._error[:, None, None, None]

        misses = (distance[..., None] - tables.lengths[pair]) / error
        matches = np.exp(-(misses**2) / 2) * _USUAL_ERROR / error + _STRAY
        likelihood = np.sum(tables.shares[pair] * matches, axis=-1)
        as_bond = np.where(
            distance < tables.longest_bond[pair], -np.log(likelihood / _USUAL_BOND + 1e-9), np.inf
        )
        overlap = np.maximum(tables.closest[pair] - distance, 0)
        as_contact = np.minimum((overlap / _CONTACT_SPREAD) ** 2 / 2, _MOST_CLASH)

        valence = np.exp((tables.unit_lengths[pair] - distance) / SOFTNESS)
        costs = np.minimum(as_bond, as_contact)
        costs += tables.donor_costs[pair] * np.minimum(valence / _FULL_DONOR, 1)
        costs += tables.carbons[pair] * self._hydrogen_bonding[:, None, None]
        return np.asarray(costs * self._presence[:, None, None])

    def site_costs(self, candidates: Array, current: Array) -> Array:
        """(atoms, k): from each atom's valence, with its neighbours as they are now named."""
        tables, near = self._tables, self.near
        own, other, distance = candidates[near.first], current[near.second, None], near.distance[:, None]
        valences = np.exp((tables.unit_lengths[own, other] - distance) / SOFTNESS)
        valence, by_anions = self._sum(valences), self._sum(valences * tables.is_anion[other])
        bonds = self._sum(distance < tables.longest_bond[own, other])
        costs = np.where(
            tables.is_metal[candidates],
            self._metal_costs(candidates, valence, by_anions),
            self._non_metal_costs(candidates, bonds, valence),
        )
        # Bond valences do not describe a ring that is held side-on.
        costs = np.where(self._holds_ring, np.minimum(costs, 1), costs)
        is_fluorine = np.array(self.palette)[candidates] == "F"
        costs += _NO_FLUORINE_COST * self._are_in_cf3(current)[:, None] * ~is_fluorine
        return np.asarray(costs + self._ammonium_costs(candidates, bonds, valence))

    def _are_in_cf3(self, current: Array) -> Array:
        """Marks the end atoms of what has the shape of a trifluoromethyl group."""
        near = self.near
        is_bond = near.distance < LONGEST_LIGHT_BOND
        bonds = self._sum(is_bond[:, None])[:, 0]
        is_to_end = (near.distance < _LONGEST_TO_FLUORINE) & (bonds[near.second] < 1.5)
        ends = np.bincount(near.first, is_to_end, self._count)
        is_centre = (np.array(self.palette)[current] == "C") & (ends >= 3) & (bonds > 3)
        return np.bincount(near.second, is_to_end & is_centre[near.first], self._count) > 0

    def _metal_costs(self, candidates: Array, valence: Array, by_anions: Array) -> Array:
        lowest, highest = self._tables.charges[:, candidates]
        shortfall = np.maximum(np.log(lowest / (valence + _NO_VALENCE)), 0) * (not self._is_alloy)
        excess = np.maximum(np.log((by_anions + 1e-9) / highest), 0)
        return np.asarray(
            _tail_cost(shortfall / _VALENCE_SPREAD[0]) + _tail_cost(excess / _VALENCE_SPREAD[1])
        )

    def _non_metal_costs(self, candidates: Array, bonds: Array, valence: Array) -> Array:
        """bonds counts those to non-metals, and may be a fraction. valence is that of the bonds to metals."""
        tables, whole = self._tables, np.minimum(bonds, MOST_BONDS).astype(int)
        below = tables.by_bonds[candidates, whole]
        above = tables.by_bonds[candidates, np.minimum(whole + 1, MOST_BONDS)]
        costs = below + (bonds - whole).clip(0, 1) * (above - below)
        excess = np.maximum(np.minimum(bonds, 2) + valence - tables.most_valence[candidates], 0)
        needs_neighbours = np.isin(self.palette, ("Si", "P"))[candidates]
        costs += _tail_cost(excess / _EXCESS_SPREAD) + _LONE_COST * self.is_lone[:, None] * needs_neighbours
        return np.asarray(costs)

    def _ammonium_costs(self, candidates: Array, bonds: Array, valence: Array) -> Array:
        """What tells water or hydroxyl from an ammonium ion or group. Each sign costs 1."""
        near, names = self.near, np.array(self.palette)[candidates]
        is_partner = (near.distance > LONGEST_LIGHT_BOND) & (near.distance < _HYDROGEN_BOND)
        nearest = np.full((self._count, 1), REACH)
        to_partners = np.where(is_partner & (self._share > 0.5), near.distance, REACH)
        np.minimum.at(nearest[:, 0], near.first, to_partners)
        is_lone, is_terminal = bonds < 0.5, bonds < 1.5
        is_remote = is_lone & (nearest > _LONG_FOR_WATER)
        is_crowded = is_terminal & (self._sum(is_partner[:, None]) + bonds > MOST_BONDS + 0.5)
        of_oxygen = (is_remote.astype(float) + is_crowded) * (valence < _NO_VALENCE)
        of_nitrogen = is_terminal * (nearest < _SHORT_FOR_AMMONIUM) + is_lone * np.interp(valence, *_AMMINE)
        return np.asarray((names == "N") * of_nitrogen + (names == "O") * of_oxygen)

    def _sum(self, values: Array) -> Array:
        """Over each atom's contacts, by the occupancy of the neighbour. values is (contacts, k)."""
        sums = np.zeros((self._count, values.shape[1]))
        np.add.at(sums, self.near.first, values * self._share[:, None])
        return sums


def _tail_cost(error: Array) -> Array:
    """Of Student's t with four degrees of freedom."""
    return np.asarray(2.5 * np.log1p(error**2 / 4))
