"""Hydrogen bonds from N-H, O-H and S-H."""

from __future__ import annotations

import numpy as np

from ..crystal.composition import covalent_radius
from ..crystal.neighbours import Contacts
from ..crystal.structure import Structure
from .bonds import find_neighbours

ACCEPTORS = ("N", "O", "F", "S", "Cl", "Se", "Br", "I")
DONORS = ("N", "O", "S")
_LISTED_GAP, _LISTED_ANGLE = 2.0, 110.0
"""SHELXL's defaults: H···A is within the acceptor's radius and so many Å, at an angle of so many degrees."""
_LONGEST_TO_HYDROGEN = 1.45
"""Å."""


def find_hydrogen_bonds(structure: Structure) -> tuple[Contacts, Contacts]:
    """For each bond, the contact from its hydrogen atom to the donor, and that to the acceptor."""
    contacts = find_neighbours(structure, covalent_radius("I") + _LISTED_GAP)
    contacts = contacts.select(
        structure.is_hydrogen[contacts.first] & ~structure.is_hydrogen[contacts.second]
    )
    contacts = contacts.select(np.lexsort((contacts.distance, contacts.first)))
    nearest = contacts.select(np.searchsorted(contacts.first, contacts.first))
    names, radii = (
        np.array(structure.elements),
        np.array([covalent_radius(own) for own in structure.elements]),
    )
    products = np.sum(contacts.offset @ structure.cell.metric * nearest.offset, axis=1)
    is_bond = (
        np.isin(names[nearest.second], DONORS)
        & (nearest.distance < _LONGEST_TO_HYDROGEN)
        & np.isin(names[contacts.second], ACCEPTORS)
        & (contacts.distance < radii[contacts.second] + _LISTED_GAP)
        & (products < np.cos(np.radians(_LISTED_ANGLE)) * contacts.distance * nearest.distance)
    )
    return nearest.select(is_bond), contacts.select(is_bond)
