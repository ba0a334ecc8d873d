"""What the prior looks at around each atom. The script that fits its tables measures the same things."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import gemmi
import numpy as np

from ..._support.arrays import Array
from ...crystal.composition import covalent_radius, is_metal
from ...crystal.structure import Structure
from ..bond_lengths import CLOSEST_UNBONDED, LONGEST_LIGHT_BOND
from ..bond_valence import SOFTNESS, unit_length
from ..bonds import WHOLE, are_to_main_part, longest_bond
from .direct_contacts import find_direct_contacts

MOST_BONDS = 6
VALENCE_EDGES = (0.05, 0.2, 0.45, 0.8, 1.3)
"""The bins of the bond valence that an atom gives to metals: from none, through a ligand's, to an oxide's."""
_MOST_RIDING = 0.1
"""Å². A larger difference in U is that of a wrong element or a partial site."""
_FIRM_VALENCE = 0.3
"""That of a bond from a transition metal to an amine."""
_LEAST_SHARE = 0.3
"""Of an atom's own occupancy. A fainter neighbour is absent from most of the cells that hold the atom."""


class Environment:
    """The direct contacts of a structure without hydrogen, each with the neighbour's present element."""

    def __init__(self, structure: Structure):
        near, is_side_on, is_outward = find_direct_contacts(structure)
        occupancy = np.where(structure.part != 0, 1, np.minimum(structure.occupancy, 1))
        is_kept = occupancy[near.second] > _LEAST_SHARE * occupancy[near.first]
        if structure.parts is not None:
            is_kept &= are_to_main_part(structure, near, near.distance < LONGEST_LIGHT_BOND)
        self.structure, self.near = structure, near.select(is_kept)
        self.occupancy = occupancy
        """That of each atom within its own part."""
        self.is_side_on, self.is_outward = is_side_on[is_kept], is_outward[is_kept]
        whole = np.where(occupancy >= WHOLE, 1, occupancy)
        shares = whole[self.near.second] / np.maximum(whole[self.near.first], 1e-3)
        self.shares = np.where(shares < WHOLE, shares, 1)
        """By how much each neighbour counts towards the bonds of the first atom."""
        riding = np.abs(structure.u_iso[self.near.first] - structure.u_iso[self.near.second])
        self.bond_lengths = self.near.distance + np.minimum(riding, _MOST_RIDING) / self.near.distance
        """Å. An atom that swings about its neighbour seems nearer to it than it is, which this makes up
        for."""
        names, kind = np.unique(structure.elements, return_inverse=True)
        self.neighbour_names, self.neighbour_kind = tuple(names.tolist()), kind[self.near.second]

    def are_bonds(self, palette: Sequence[str], elements: Array) -> Array:
        """(contacts, k): whether each is a covalent bond, if its first atom is each of its k elements.

        elements is (atoms, k), as places in the palette.
        """
        limits = covalent_limits(tuple(palette), self.neighbour_names)
        return np.asarray(self.near.distance[:, None] < self._by_contact(limits, elements))

    def valences(self, palette: Sequence[str], elements: Array) -> Array:
        """(contacts, k): the bond valence of each between a metal and a non-metal, and otherwise zero."""
        lengths = self._by_contact(unit_lengths(tuple(palette), self.neighbour_names), elements)
        valences = np.exp((lengths - self.near.distance[:, None]) / SOFTNESS)
        return np.asarray(valences * (self.shares * ~self.is_side_on)[:, None])

    def summed(self, values: Array) -> Array:
        """(atoms, k): the sums of (contacts, k) values over each atom's contacts."""
        columns = [np.bincount(self.near.first, column, len(self.structure)) for column in values.T]
        return np.stack(columns, axis=1)

    def bonds_and_bends(self, palette: Sequence[str], elements: Array) -> tuple[Array, Array]:
        """(atoms, k): how many bonds each atom has as each of its k elements, and its bend in degrees.

        A firm bond to a metal counts for B, C and N, whose shape it completes. The bend of three bonds is how
        far they are from flat, and that of others is their narrowest angle. It is NaN if there is none.
        """
        is_covalent = ~np.array([*map(is_metal, self.neighbour_names)])[self.neighbour_kind]
        is_firm = self.valences(("N",), np.zeros((len(elements), 1), dtype=int))[:, 0] > _FIRM_VALENCE
        takes_metals = np.isin(palette, ("B", "C", "N"))[elements]
        is_bond = self.are_bonds(palette, elements) | (is_firm[:, None] & takes_metals[self.near.first])
        counted = self.summed(is_bond * self.shares[:, None])
        bonds, atoms = (
            np.rint(counted + 0.01).astype(int).clip(0, MOST_BONDS),
            np.arange(len(elements))[:, None],
        )
        bends = self._bends(is_covalent)[atoms, bonds]
        if is_firm.any():
            is_near = is_firm | (is_covalent & (self.near.distance < CLOSEST_UNBONDED))
            bends = np.where(
                takes_metals & (self.summed(is_firm[:, None]) > 0), self._bends(is_near)[atoms, bonds], bends
            )
        # Neighbours that take turns make no angle with each other.
        return bonds, np.where((bonds > 1) & (counted == self.summed(is_bond)), bends, np.nan)

    def _bends(self, is_used: Array) -> Array:
        """(atoms, MOST_BONDS + 1): for each number of bonds, which are the nearest of the marked contacts."""
        near = self.near.select(is_used)
        rank = np.arange(len(near.first)) - np.searchsorted(near.first, near.first)
        near, rank = near.select(rank < MOST_BONDS), rank[rank < MOST_BONDS]
        arms = np.zeros((len(self.structure), MOST_BONDS, 3))
        arms[near.first, rank] = near.offset @ self.structure.cell.axes / near.distance[:, None]
        cosines = np.where(np.tri(MOST_BONDS, k=-1) > 0, arms @ arms.swapaxes(1, 2), -1)
        bends = np.zeros((len(arms), MOST_BONDS + 1))
        bends[:, 1:] = np.arccos(np.maximum.accumulate(cosines.max(axis=2), axis=1).clip(-1, 1))
        bends[:, 3] = np.arcsin(np.abs(np.linalg.det(arms[:, :3])).clip(0, 1))
        return np.asarray(np.degrees(bends))

    def _by_contact(self, table: Array, elements: Array) -> Array:
        return np.asarray(table[elements[self.near.first], self.neighbour_kind[:, None]])


@cache
def covalent_limits(rows: tuple[str, ...], columns: tuple[str, ...]) -> Array:
    """Å: the longest bond between each pair of non-metals. It is zero if either is a metal."""
    one, other = (
        np.array([np.nan if is_metal(name) else covalent_radius(name) for name in names])
        for names in (rows, columns)
    )
    return np.nan_to_num(longest_bond(one[:, None], other))


@cache
def unit_lengths(rows: tuple[str, ...], columns: tuple[str, ...]) -> Array:
    """Å: the length of a bond of valence 1 between a metal and a non-metal, and otherwise minus infinity."""

    def length(one: str, other: str) -> float:
        donor, metal = sorted((one, other), key=is_metal)
        return unit_length(metal, donor) if is_metal(one) != is_metal(other) else -np.inf

    return np.array([[length(one, other) for other in columns] for one in rows]).reshape(len(rows), -1)


@cache
def contact_radius(element: str) -> float:
    """Å: that of van der Waals."""
    return float(gemmi.Element(element).vdw_r)
