"""Whether a model's distances are those of a real substance."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._support.arrays import Array
from .._support.records import record
from ..crystal.cell import Cell
from ..crystal.composition import atomic_number
from ..crystal.neighbours import Contacts, find_contacts
from ..crystal.structure import Structure
from ..crystal.symmetry import P1
from .bond_lengths import CLOSEST_UNBONDED, LIGHT_BOND, LONGEST_LIGHT_BOND, TYPICAL_BOND
from .bonds import are_bonded, find_neighbours

SOLID_OCCUPANCY = 0.6
"""Sites below this may be alternatives of each other, so their distances mean nothing."""
_NARROWEST_ANGLE = 80
"""Degrees. Four-membered rings have 85 to 90."""
_MOST_UNEQUAL_RING = 1.25
"""Longest over shortest side. Cyclopropene and diazirine have 1.2."""
_CLUSTER_BOND = 1.6
"""Å. Longer bonds, as in carboranes, do not count against a valence of four."""
_CAGE_NEIGHBOURS = 4
"""An atom with this many neighbours at 1.6 to 1.9 Å is a vertex of a borane, whatever it was named."""
_FEWEST_BONDS = 6
_LONGEST_BOND, _ACROSS_ANGLE = 3.3, 2.7
"""Å: to a metal, and between two light atoms that are bonded to a third."""
_LEAST_SCATTER = 0.01
"""Of like distances, as a share of them."""
_TOUCHING = 3.7
"""Å: the longest contact between neighbouring molecules, or hydrogen bond, that holds a crystal up."""


@record
class Chemistry:
    implausible: float
    """The share of the atoms with a bond too short, too many bonds, or an angle that no ring explains."""
    irregular: float
    """The share of C, N, O and F atoms at a distance from another that is neither a bond nor a contact.
    Where they are under half of the atoms it is scaled down, so that two stray peaks condemn no alloy."""
    bond_scale: float | None
    """The median bond in their chains and rings, over the typical one; None if there are too few."""


def examine(structure: Structure) -> Chemistry:
    structure = structure.without_hydrogen()
    structure = structure.select(structure.occupancy > SOLID_OCCUPANCY)
    if not len(structure):
        return Chemistry(1.0, 0.0, None)
    numbers = np.array([atomic_number(name) for name in structure.elements])
    contacts = find_neighbours(structure, CLOSEST_UNBONDED)
    implausible = _are_implausible(structure, contacts.select(contacts.distance < LIGHT_BOND[1]), numbers)

    def count(marked: Array) -> Array:
        return np.bincount(contacts.first[marked], minlength=len(structure))

    is_vertex = (
        count((contacts.distance > _CLUSTER_BOND) & (contacts.distance < LONGEST_LIGHT_BOND))
        >= _CAGE_NEIGHBOURS
    )
    is_light = (numbers >= atomic_number("C")) & (numbers <= atomic_number("F")) & ~is_vertex
    between_light = is_light[contacts.first] & is_light[contacts.second]
    is_ordinary = (contacts.distance > LIGHT_BOND[0]) & (contacts.distance < LIGHT_BOND[1])
    irregular = count(between_light & ~is_ordinary) > 0
    # End atoms are left out, since carbonyls and cyanides would pass for a cell that is too small.
    is_bond = between_light & (contacts.distance < LONGEST_LIGHT_BOND)
    is_inner = count(is_bond) > 1
    bonds = np.sort(contacts.distance[is_bond & is_inner[contacts.first] & is_inner[contacts.second]])
    return Chemistry(
        implausible=float(np.average(implausible, weights=structure.site_fraction)),
        irregular=float(irregular.sum() / max(is_light.sum(), len(structure) / 2)),
        # Each bond is listed from both its ends.
        bond_scale=float(bonds[len(bonds) // 2] / TYPICAL_BOND) if len(bonds) >= 2 * _FEWEST_BONDS else None,
    )


def _are_implausible(structure: Structure, bonds: Contacts, numbers: Array) -> Array:
    valence = np.where(numbers > atomic_number("Ne"), 6, 4)
    odd = np.bincount(bonds.first[bonds.distance < _CLUSTER_BOND], minlength=len(structure)) > valence
    odd[bonds.first[bonds.distance < LIGHT_BOND[0]]] = True
    vectors = bonds.offset @ structure.cell.axes
    for gap in range(1, 6):  # bonds come grouped by atom
        one = np.flatnonzero(bonds.first[gap:] == bonds.first[:-gap])
        other = one + gap
        sides = np.array(
            [
                bonds.distance[one],
                bonds.distance[other],
                np.linalg.norm(vectors[one] - vectors[other], axis=1),
            ]
        )
        cosine = np.sum(vectors[one] * vectors[other], axis=1) / (sides[0] * sides[1])
        shortest, longest = sides.min(axis=0), sides.max(axis=0)
        is_ring = (shortest > LIGHT_BOND[0]) & (
            longest < np.minimum(LONGEST_LIGHT_BOND, _MOST_UNEQUAL_RING * shortest)
        )
        odd[bonds.first[one][(cosine > np.cos(np.radians(_NARROWEST_ANGLE))) & ~is_ring]] = True
    return np.asarray(odd)


def odds_of_cell(structure: Structure, other: Cell) -> float:
    """Log odds of the structure's cell against the other, by how alike its like distances are on each.

    They are those of bonds, and across the angles between light atoms. The cell halfway between picks them.
    """
    solid = structure.select(~structure.is_hydrogen & (structure.occupancy > SOLID_OCCUPANCY))
    if not len(solid):
        return 0.0
    between = replace(solid, cell=Cell.from_metric((solid.cell.metric + other.metric) / 2))
    near = find_neighbours(between, _LONGEST_BOND)
    # Names are not yet sure enough to tell the light atoms apart.
    numbers = np.maximum([atomic_number(name) for name in solid.elements], atomic_number("F"))
    ends = np.sort([numbers[near.first], numbers[near.second]], axis=0)
    is_bond = are_bonded(between, near.first, near.second, near.distance)
    is_used = is_bond | ((ends[1] == atomic_number("F")) & (near.distance < _ACROSS_ANGLE))
    kinds = np.unique(np.vstack([ends, is_bond])[:, is_used], axis=1, return_inverse=True)[1].ravel()
    if not len(kinds):
        return 0.0
    odds = 0.0
    for kind in range(kinds.max() + 1):
        offsets = near.offset[is_used][kinds == kind]
        lengths = np.log([cell.length(offsets) for cell in (solid.cell, other)])
        own, others = (
            np.abs(lengths - np.median(lengths, axis=1, keepdims=True)).mean(axis=1) + _LEAST_SCATTER
        )
        # Images of one distance are no further evidence. The errors are taken as Laplace's.
        odds += (len(np.unique(lengths[0].round(5))) - 1) * np.log(others / own)
    return float(odds)


def holds_together(structure: Structure) -> bool:
    """Whether bonds and contacts join nearly all the atoms into one net that extends in three dimensions."""
    sites = structure.expanded()[0]
    contacts = find_contacts(structure.cell, P1, sites, sites, _TOUCHING)
    starts = np.searchsorted(contacts.first, np.arange(len(sites) + 1))
    # Walking out from one atom, each meeting with an atom in another cell than before is a repeat of the net.
    placed, repeats = np.full(sites.shape, np.nan), [np.zeros(3)]
    queue = [int(np.diff(starts).argmax())]
    placed[queue[0]] = 0
    for atom in queue:
        for at in range(starts[atom], starts[atom + 1]):
            other, reached = contacts.second[at], placed[atom] + contacts.offset[at]
            if np.isnan(placed[other, 0]):
                placed[other] = reached
                queue.append(other)
            else:
                repeats.append(reached - placed[other])
    return bool(len(queue) > len(sites) / 2 and np.linalg.matrix_rank(np.rint(repeats)) == 3)
