"""Telling C, N and O apart by the formula and the bonds, for electrons, which they scatter almost alike.

Costs are negative log probabilities. The lengths are the usual ones of each kind of bond; the shares are our
rough guess at how common each kind is.
"""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..crystal.composition import Composition
from ..crystal.neighbours import Contacts
from ..crystal.structure import Structure
from .geometry import find_neighbours, light_bonds, site_costs

LIGHT = ["C", "N", "O"]
_LENGTHS = {
    ("C", "C"): {1.39: 0.45, 1.52: 0.45, 1.47: 0.06, 1.33: 0.03, 1.19: 0.01},
    ("C", "N"): {1.34: 0.45, 1.39: 0.2, 1.46: 0.3, 1.14: 0.05},
    ("C", "O"): {1.22: 0.35, 1.26: 0.1, 1.35: 0.2, 1.43: 0.35},
    ("N", "N"): {1.25: 0.05, 1.38: 0.2},
    ("N", "O"): {1.22: 0.2, 1.40: 0.1},
    ("O", "O"): {1.47: 0.02},
}
"""Å, each with its share. Shares add up to less than 1 for pairs that seldom bond."""
_LENGTH_ERROR, _STRAY = 0.035, 0.01
"""Å, for isotropic atoms on electron data; and the likelihood left for a length that matches nothing."""
_CARBONYL, _BESIDE_CARBONYL, _BESIDE_CARBONYL_COST = 1.29, 1.40, 2.5
"""A carbon with an end atom nearer than the first length has no bond to carbon shorter than the second."""
_END_NITROGEN_COST = 1.0
"""Such an end atom is more often oxygen than nitrogen."""
_FORMULA_COST = 2.0
"""For each atom of the asymmetric unit by which an element misses the formula."""
_CHANGE_COST = 0.3
"""The refined scattering power still says a little, so a name changes only for a reason."""
_MOST_SWEEPS = 20
_MOST_SWAPPED = 12
"""Pairs are tried among this many atoms of each element, those that are nearest to changing."""


def rename_light_atoms(structure: Structure, composition: Composition) -> Structure:
    is_light = np.isin(structure.elements, LIGHT) & (structure.occupancy == 1)
    if not is_light.any():
        return structure
    naming = _Naming(structure, is_light, composition)
    names = naming.first
    for _ in range(_MOST_SWEEPS + int(is_light.sum())):
        best = min(naming.changes(names), key=naming.cost, default=names)
        if naming.cost(best) > naming.cost(names) - 1e-6:
            break
        names = best
    elements = [
        LIGHT[at] if light else old
        for at, light, old in zip(names, is_light, structure.elements, strict=True)
    ]
    return replace(structure, elements=tuple(elements))


class _Naming:
    """A naming is one index into LIGHT for each atom. Those of the other atoms are never looked at."""

    def __init__(self, structure: Structure, is_light: Array, composition: Composition):
        self.first = np.array([LIGHT.index(name) if name in LIGHT else 0 for name in structure.elements])
        self._is_light, self._size = is_light, structure.site_fraction * is_light
        contacts, solid = find_neighbours(structure), structure.occupancy == 1
        bonds = light_bonds(contacts, solid)
        self._bonds = bonds.select(is_light[bonds.first] & is_light[bonds.second])
        self._pairs = _pair_costs(self._bonds) / 2  # each bond is listed from both its ends
        self._sites = site_costs(contacts, solid, LIGHT) + _carbonyl_costs(self._bonds, len(structure))
        self._sites += _CHANGE_COST * (np.arange(len(LIGHT)) != self.first[:, None])
        counts = np.array([composition.counts.get(name, 0) for name in LIGHT])
        is_usable = composition.counts_known and counts.any()
        self._wanted = counts / counts.sum() * self._size.sum() if is_usable else None

    def cost(self, names: Array) -> float:
        bonds = self._bonds
        total = self._size @ self._sites[np.arange(len(names)), names]
        total += (
            self._size[bonds.first]
            @ self._pairs[np.arange(len(bonds.first)), names[bonds.first], names[bonds.second]]
        )
        if self._wanted is not None:
            total += (
                _FORMULA_COST * np.abs(np.bincount(names, self._size, len(LIGHT)) - self._wanted).sum() / 2
            )
        return float(total)

    def changes(self, names: Array) -> list[Array]:
        """Each atom renamed alone, and pairs of atoms that exchange their names."""
        singles = {}
        for atom, name in itertools.product(np.flatnonzero(self._is_light), range(len(LIGHT))):
            if name != names[atom]:
                singles[atom, name] = np.where(np.arange(len(names)) == atom, name, names)
        readiest = sorted(singles, key=lambda change: self.cost(singles[change]))
        swaps = []
        for one, other in itertools.combinations(range(len(LIGHT)), 2):
            ones = [atom for atom, name in readiest if (names[atom], name) == (one, other)][:_MOST_SWAPPED]
            others = [atom for atom, name in readiest if (names[atom], name) == (other, one)][:_MOST_SWAPPED]
            for first, second in itertools.product(ones, others):
                swaps.append(np.where(np.arange(len(names)) == second, one, singles[first, other]))
        return [*singles.values(), *swaps]


def _pair_costs(bonds: Contacts) -> Array:
    """(bonds, LIGHT, LIGHT)"""
    costs = np.zeros((len(bonds.distance), len(LIGHT), len(LIGHT)))
    for (one, other), kinds in _LENGTHS.items():
        errors = (bonds.distance[:, None] - list(kinds)) / _LENGTH_ERROR
        likelihood = np.exp(-(errors**2) / 2) @ list(kinds.values()) + _STRAY * sum(kinds.values())
        i, j = LIGHT.index(one), LIGHT.index(other)
        costs[:, i, j] = costs[:, j, i] = -np.log(likelihood)
    return costs


def _carbonyl_costs(bonds: Contacts, atoms: int) -> Array:
    """(atoms, LIGHT): a short bond beside a carbonyl group is that of an amide, an ester or an acid."""
    degree = np.bincount(bonds.first, minlength=atoms)
    to_end = (degree[bonds.second] == 1) & (degree[bonds.first] == 3) & (bonds.distance < _CARBONYL)
    is_carbonyl = np.bincount(bonds.first[to_end], minlength=atoms) > 0
    costs = np.zeros((atoms, len(LIGHT)))
    costs[bonds.second[is_carbonyl[bonds.first] & (bonds.distance < _BESIDE_CARBONYL)], 0] = (
        _BESIDE_CARBONYL_COST
    )
    costs[bonds.second[to_end], 1] = _END_NITROGEN_COST
    return costs
