"""Letting the hydrogen atoms of a model ride, where its file does not say how they were treated."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from ...chemistry.bonds import find_bonds, is_image
from ...chemistry.hydrogen_sites import (
    AS_PLACED,
    CAGE,
    HYDROXYL,
    LINEAR,
    METHYL,
    PLANAR,
    SECONDARY,
    TERMINAL_PLANAR,
    TERTIARY,
    hydrogen_distance,
    u_factor,
)
from ...chemistry.surroundings import Surroundings, find_surroundings
from ...crystal.structure import Structure
from ..model import Held, Riding, RidingU, Tie
from .riding import group_riders

_SHAPES = (TERTIARY, PLANAR, HYDROXYL, LINEAR, CAGE, SECONDARY, TERMINAL_PLANAR, METHYL)
_SAME_PLACE = 0.3
"""Å: a group takes a shape if that moves no atom further than this."""


def riding_as_found(structure: Structure, radiation: str, temperature: float | None) -> list[Tie]:
    """A hydrogen atom that is listed beside no parent is held."""
    bonds = find_bonds(structure)
    bonds = bonds.select(structure.is_hydrogen[bonds.first] & ~is_image(structure, bonds))
    bonds = bonds.select(np.argsort(-bonds.distance))
    parents = dict(zip(bonds.first.tolist(), bonds.second.tolist(), strict=True))  # the nearest comes last
    groups, ties = defaultdict(list), list[Tie]()
    for atom in np.flatnonzero(structure.is_hydrogen).tolist():
        if atom in parents:
            groups[parents[atom], structure.part[atom]].append(atom)
        else:
            ties.append(Held((atom,), (0, 1, 2, 4)))
    surroundings = find_surroundings(structure)
    for (parent, _), atoms in groups.items():
        element = structure.elements[parent]
        shapes = [shape for shape in (*_SHAPES, AS_PLACED) if shape.hydrogens in (len(atoms), 0)]
        options = (
            Riding((parent, *atoms), own, hydrogen_distance(own, element, radiation, temperature))
            for own in shapes
        )
        ties.append(next(own for own in options if _suits(structure, surroundings, own)))
        ties += [RidingU((parent, atom), u_factor(element, len(atoms))) for atom in atoms]
    return ties


def _suits(structure: Structure, surroundings: list[Surroundings], riding: Riding) -> bool:
    parent, *atoms = riding.atoms
    if riding.shape is AS_PLACED:
        return True
    is_free_to_turn = not riding.shape.turns or structure.site_fraction[parent] == 1
    if len(surroundings[parent].bonded) != riding.shape.neighbours or not is_free_to_turn:
        return False
    sites = np.full(structure.sites.shape, np.inf)
    for riders in group_riders(structure, surroundings, [riding]):
        riders.place(structure, sites)
    if not np.isfinite(sites[atoms]).all():
        return False
    return bool(
        structure.cell.length(sites[atoms, None] - structure.sites[atoms]).min(axis=1).max() < _SAME_PLACE
    )
