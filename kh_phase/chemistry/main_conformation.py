"""One whole set of molecules out of a model in parts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..crystal.atoms import SAME_SITE
from ..crystal.neighbours import find_contacts
from ..crystal.structure import Structure
from .bond_lengths import LIGHT_BOND
from .bonds import WHOLE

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
