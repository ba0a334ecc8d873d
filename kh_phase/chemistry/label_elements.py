"""Which element a label means, where a file has no column for that: CA may be carbon or calcium."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ..crystal.composition import covalent_radius
from ..crystal.neighbours import find_contacts
from ..crystal.structure import Structure

_ORGANIC = ("C", "H", "N", "O")
_NOBLE = ("He", "Ne")
_SHORTEST_BOND = 0.4
"""Å, beyond the atom's own radius. An atom with a nearer neighbour is too small for that element."""
_ALTERNATIVE = 0.6
"""Å. A nearer site is no neighbour."""


def with_likeliest_elements(structure: Structure, formula: Collection[str]) -> Structure:
    """The structure has the two-letter element wherever a label allows one. The formula decides where it
    names only one of the two, and otherwise the distance to the nearest atom does."""
    near = find_contacts(structure.cell, structure.group, structure.sites, structure.sites, 2.5)
    is_hydrogen_label = np.array([name[0] == "H" for name in structure.elements], dtype=bool)
    is_whole = (structure.occupancy[near.first] + structure.occupancy[near.second]) > 1
    near = near.select((near.distance > _ALTERNATIVE) & ~is_hydrogen_label[near.second] & is_whole)
    nearest = np.full(len(structure), np.inf)
    np.minimum.at(nearest, near.first, near.distance)
    elements = []
    for name, distance in zip(structure.elements, nearest.tolist(), strict=True):
        if (name in formula) != (name[0] in formula):
            is_short = name[0] in formula
        else:
            is_too_near = distance < covalent_radius(name) + _SHORTEST_BOND
            is_short = name[0] in _ORGANIC and (is_too_near or name in _NOBLE)
        elements.append(name[0] if is_short else name)
    return replace(structure, elements=tuple(elements))
