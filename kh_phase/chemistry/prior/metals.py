"""What the prior says of metals. Too few published models were at hand to fit it, so it rests on bond
valences."""

from __future__ import annotations

from functools import cache

import numpy as np

from ..._support.arrays import Array
from ...crystal.composition import covalent_radius, is_metal
from ..bond_valence import SOFTNESS, usual_charges
from .environment import Environment, unit_lengths

_ANIONS = ("O", "F", "Cl", "N")
_SHORTFALL_SPREADS = (0.15, 0.25)
"""Of the logarithm of a metal's bond-valence sum, below its charge: with anions all around it, and if some
of its ligands may be missing."""
_LOPSIDED = (0.1, 0.35)
"""The length of the vector sum of its valences over their sum, for those two."""
_EXCESS_SPREAD = 0.17
"""The same above its charge."""
_ANION_SPREAD = 0.07
"""In valence units: of what a non-metal gives in all, above the most that it can."""
_METAL_FREEDOMS = (12.0, 3.0)
"""Of Student's t for the sum, for the same two. X-rays hardly show a hydride."""
_HYDROGEN_VALENCE = 0.8
"""A hydrogen bond takes the rest."""
_WITH_LONE_PAIR = ("Tl", "Pb")
_WITHOUT_LONE_PAIR = 1.5
"""Their R0 is that of the lower state. In the higher they are smaller, and their sums so many times too
large."""
_NO_VALENCE = 0.05
_MOST_VALENCE = {"F": 1.1, "O": 2.4, "N": 4.2}
_DONOR_COSTS = {"C": 1.0, "B": 2.0, "Si": 2.0, "F": 1.0}
"""For the elements that bind a metal less often than N, O or S do."""
_FULL_DONOR = 0.25
"""The valence from which a contact with a metal counts wholly as a bond."""
_LARGEST_ION = 2.0
"""A covalent radius in Å. The bonds of larger ions reach beyond the listed contacts."""
_CLOSEST_METALS = 0.85
"""Of the sum of their covalent radii."""
_STRONGEST_BOND = 2.3
"""In valence units. No bond of a metal takes more, nor more than half of its charge."""
_CLASH_SPREAD = 0.12
"""Å."""


def valence_costs(
    environment: Environment, palette: tuple[str, ...], elements: Array, valences: Array, hydrogens: Array
) -> Array:
    """(atoms, k, t): from the sum of each atom's bond valences, as each of k elements with t numbers of
    hydrogen atoms.

    valences is (contacts, k), and hydrogens (atoms, k, t).
    """
    is_to_anion = np.isin(environment.neighbour_names, _ANIONS)[environment.neighbour_kind, None]
    total, to_anions = environment.summed(valences), environment.summed(valences * is_to_anion)
    is_metallic, lowest, highest, most = (own[elements] for own in _limits(palette))
    bonds = environment.summed(environment.are_bonds(palette, elements) * environment.shares[:, None])
    is_alloy = all(map(is_metal, environment.neighbour_names))
    shortfall = np.maximum(np.log(lowest / (total + _NO_VALENCE)), 0) * (not is_alloy)
    excess = np.maximum(np.log((to_anions + 1e-9) / highest), 0)
    lopsidedness = _lopsidedness(environment, valences * is_to_anion, total)
    spread, freedom = (
        np.interp(lopsidedness, _LOPSIDED, own) for own in (_SHORTFALL_SPREADS, _METAL_FREEDOMS)
    )
    of_metals = _tail_cost(np.hypot(shortfall / spread, excess / _EXCESS_SPREAD), freedom)
    given = (np.minimum(bonds, 2) + total - most)[..., None]
    given = given + _HYDROGEN_VALENCE * hydrogens * (total > _NO_VALENCE)[..., None]
    costs = np.where(is_metallic[..., None], of_metals[..., None], _tail_cost(given.clip(0) / _ANION_SPREAD))
    # Bond valences do not describe a ring that is held side-on.
    holds_ring = environment.summed(environment.is_side_on[:, None]) > 1
    return np.where(holds_ring[..., None], np.minimum(costs, 1), costs)


def _lopsidedness(environment: Environment, to_anions: Array, total: Array) -> Array:
    """(atoms, k). Bonds to softer ligands count wholly, since their valences say less."""
    near = environment.near
    arms = near.offset @ environment.structure.cell.axes / near.distance[:, None]
    resultant = np.linalg.norm([environment.summed(to_anions * own[:, None]) for own in arms.T], axis=0)
    return np.asarray((resultant + total - environment.summed(to_anions) + 1e-9) / (total + 1e-9))


def metal_contact_costs(palette: tuple[str, ...], one: Array, other: Array, distance: Array) -> Array:
    """Of contacts between these places in the palette, of which at least one is a metal."""
    closest, donor_costs = _pair_limits(palette)
    valence = np.exp((unit_lengths(palette, palette)[one, other] - distance) / SOFTNESS)
    clash = (np.maximum(closest[one, other] - distance, 0) / _CLASH_SPREAD) ** 2 / 2
    return np.asarray(clash + donor_costs[one, other] * np.minimum(valence / _FULL_DONOR, 1))


@cache
def _limits(palette: tuple[str, ...]) -> tuple[Array, Array, Array, Array]:
    """For each element: whether it is a metal, its lowest and highest charge, and the most it can give."""
    lowest, highest = np.array([*map(usual_charges, palette)], dtype=float).T
    lowest[np.array([*map(covalent_radius, palette)]) > _LARGEST_ION] = 2 * _NO_VALENCE
    highest *= np.where(np.isin(palette, _WITH_LONE_PAIR), _WITHOUT_LONE_PAIR, 1)
    most = np.array([_MOST_VALENCE.get(name, np.inf) for name in palette])
    return np.array([*map(is_metal, palette)]), lowest, highest, most


@cache
def _pair_limits(palette: tuple[str, ...]) -> tuple[Array, Array]:
    """(palette, palette): the shortest distance in Å that is no clash, and the cost of being a donor."""
    is_metallic, _, highest, _ = _limits(palette)
    radii = np.array([*map(covalent_radius, palette)])
    strongest = np.minimum(highest / 2, _STRONGEST_BOND)
    strongest = np.where(is_metallic[:, None], strongest[:, None], strongest)
    to_donor = unit_lengths(palette, palette) - SOFTNESS * np.log(strongest)
    closest = np.where(np.isfinite(to_donor), to_donor, _CLOSEST_METALS * (radii[:, None] + radii))
    donor_costs = np.array([_DONOR_COSTS.get(name, 0.0) for name in palette])
    return closest, donor_costs[:, None] + donor_costs


def _tail_cost(error: Array, freedom: Array | float = 5) -> Array:
    """Of Student's t."""
    return np.asarray((freedom + 1) / 2 * np.log1p(error**2 / freedom))
