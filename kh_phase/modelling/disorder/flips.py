"""Rings that turn over on the one bond that holds them, so that sulfur and carbon change places.

Such a model has nearly the right sites and the wrong elements, and few of its atoms look disordered.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ..._support.arrays import Array
from ...chemistry.bonds import is_image
from ...crystal.composition import are_light, atomic_number
from ...crystal.structure import Structure
from .fragments import Fragment, with_one_of_two_ends
from .links import alike_atoms, atoms_around, find_links, neighbour_sets, ring_systems
from .regions import Region

_RING_ELEMENTS = ("Si", "P", "S", "As", "Se", "Te")
_MOST_PAIRS = 3
"""Each further pair of unlike atoms would double the number of fragments."""


def find_hinged_rings(structure: Structure, is_suspect: Array, is_barred: Array) -> list[Region]:
    """Each is a ring, or fused rings, with any end atoms. The structure has no hydrogen."""
    regions = []
    for atoms, anchors in ring_systems(_neighbours_in_place(structure)):
        suspects = frozenset(atom for atom in atoms if is_suspect[atom])
        if anchors == 1 and suspects and not is_barred[list(atoms)].any():
            regions.append(Region(suspects, frozenset(atoms), is_hinged=True))
    return regions


def find_flipped_fragments(structure: Structure, region: Region, offered: Collection[str]) -> list[Fragment]:
    """Of two ring atoms that the turn exchanges, one is carbon. The other has the rest of their electrons.

    It is one of the elements that are offered, or that the two have.
    """
    atoms = sorted(region.atoms)
    sources = np.array([*atoms, *atoms_around(set(atoms), _neighbours_in_place(structure))])
    local = structure.select(sources)
    fragment = Fragment(local, len(atoms), sources, local.sites[: len(atoms)], 1, frozenset())
    pairs = _pairs_with_a_heavy_atom(fragment)
    if not 0 < len(pairs) <= _MOST_PAIRS:
        return with_one_of_two_ends(fragment, structure.occupancy)
    fragments = []
    # Turning the first pair too would only exchange the two copies.
    for choice in itertools.product([pairs[0]], *((pair, pair[::-1]) for pair in pairs[1:])):
        elements = list(local.elements)
        for heavy, light in choice:
            elements[heavy] = _beside_carbon(local.select(np.array([heavy, light])), offered)
            elements[light] = "C"
        fragments.append(replace(fragment, structure=replace(local, elements=tuple(elements))))
    # A substituent beside the heavy atom turns over with it.
    with_one_end = [with_one_of_two_ends(own, structure.occupancy) or [own] for own in fragments]
    return [own for (own,) in with_one_end]


def _beside_carbon(pair: Structure, offered: Collection[str]) -> str:
    electrons = pair.occupancy @ [atomic_number(name) for name in pair.elements] - atomic_number("C")
    names = [name for name in sorted({*pair.elements, *offered}) if name in _RING_ELEMENTS] or pair.elements
    return min(names, key=lambda name: abs(atomic_number(name) - electrons))


def _pairs_with_a_heavy_atom(fragment: Fragment) -> list[list[int]]:
    """Ring atoms that only their elements tell apart. The stronger of each comes first."""
    structure, links = fragment.structure, find_links(fragment.structure)
    places = alike_atoms(links, ["moving"] * fragment.count + fragment.names[fragment.count :])
    is_in_ring = fragment.is_moving & (np.bincount(links.first, minlength=len(structure)) > 1)
    electrons = structure.occupancy * [atomic_number(name) for name in structure.elements]
    pairs = [
        np.flatnonzero(places == place).tolist()
        for place in np.unique(places[is_in_ring & ~are_light(structure.elements)])
    ]
    return [sorted(pair, key=lambda atom: -electrons[atom]) for pair in pairs if len(pair) == 2]


def _neighbours_in_place(structure: Structure) -> list[set[int]]:
    links = find_links(structure)
    return neighbour_sets(links.select(~is_image(structure, links)), len(structure))
