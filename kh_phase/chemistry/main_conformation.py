"""One whole set of molecules out of a model in parts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..crystal.atoms import SAME_SITE
from ..crystal.neighbours import find_contacts
from ..crystal.structure import Structure
from .bond_lengths import LIGHT_BOND
from .bonds import WHOLE, are_bonded, is_image

_SAME_OCCUPANCY = 0.015
_SHORTEST_TO_HYDROGEN = 0.75
"""Å."""
_RIVAL_REACH = 2.5
"""Å. An atom of another part that lies this near belongs to the same disorder."""


def main_conformation(structure: Structure) -> Structure:
    """Without hydrogen, and with only the fullest of any alternatives, which then counts as whole.

    Alternatives are atoms of different parts, or partial sites that lie nearer than any bond. A partial site
    that has none keeps its occupancy.
    """
    atoms = structure.without_hydrogen()
    near = find_contacts(atoms.cell, atoms.group, atoms.sites, atoms.sites, _RIVAL_REACH)
    near = near.select((near.first != near.second) | (near.distance > SAME_SITE))
    one, other = atoms.part[near.first], atoms.part[near.second]
    are_partial = np.maximum(atoms.occupancy[near.first], atoms.occupancy[near.second]) < 1
    overlap = are_partial & (near.distance < LIGHT_BOND[0]) & (one == 0) & (other == 0)
    rank = np.argsort(np.lexsort((np.abs(atoms.part), -atoms.occupancy.round(3))))
    is_beaten = (overlap | ((one != other) & (one * other != 0))) & (rank[near.second] < rank[near.first])
    is_kept = np.bincount(near.first, is_beaten, len(atoms)) == 0
    shares = atoms.occupancy[near.second] * atoms.site_fraction[near.second]
    total = atoms.occupancy + np.bincount(near.first, overlap * shares, len(atoms))
    has_own_image = np.bincount(near.first, overlap & (near.first == near.second), len(atoms)) > 0
    is_whole = (atoms.part != 0) | ((total >= WHOLE) & (total > atoms.occupancy))
    # Atoms that are split about a symmetry element are no neighbours of their own images.
    parts = np.where(has_own_image & is_whole, -1, atoms.part)
    return replace(atoms, occupancy=np.where(is_whole, 1.0, atoms.occupancy), parts=parts).select(is_kept)


def with_parts_inferred(structure: Structure) -> Structure:
    """For a model whose alternatives have no part numbers, as in many older CIFs.

    Partial sites that are too near to be there together get different parts, the fuller the first. Bonded
    sites of one occupancy share a part, and so do their hydrogen atoms.
    """
    is_loose = (structure.part == 0) & (structure.occupancy < 1 - _SAME_OCCUPANCY)
    if not np.any(is_loose & ~structure.is_hydrogen):
        return structure
    near = find_contacts(structure.cell, structure.group, structure.sites, structure.sites, _RIVAL_REACH)
    near = near.select(is_loose[near.first] & is_loose[near.second])
    near = near.select((near.first != near.second) | (near.distance > SAME_SITE))
    one, other, is_hydrogen = (
        structure.occupancy[near.first],
        structure.occupancy[near.second],
        structure.is_hydrogen,
    )
    are_heavy = ~is_hydrogen[near.first] & ~is_hydrogen[near.second]
    are_alike = np.abs(one - other) < _SAME_OCCUPANCY
    are_rivals = (
        are_heavy & (one + other < 1 + _SAME_OCCUPANCY) & (~are_alike | (near.distance < LIGHT_BOND[0]))
    )
    are_joined = are_alike & ~are_rivals & are_bonded(structure, near.first, near.second, near.distance)
    are_joined &= ~is_image(structure, near) & (are_heavy | (near.distance > _SHORTEST_TO_HYDROGEN))
    groups = np.arange(len(structure))
    while (lower := are_joined & (groups[near.second] < groups[near.first])).any():
        groups[near.first[lower]] = groups[near.second[lower]]
    parts, rivals = structure.part.copy(), near.select(are_rivals)
    for group in sorted(set(groups[rivals.first].tolist()), key=lambda own: (-structure.occupancy[own], own)):
        others = rivals.second[groups[rivals.first] == group]
        is_own_rival = np.any(groups[others] == group)
        parts[groups == group] = (
            -1 if is_own_rival else min(set(range(1, len(others) + 2)) - set(parts[others]))
        )
    return replace(structure, parts=parts)
