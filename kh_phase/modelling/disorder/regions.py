"""Where a model may be disordered: long ellipsoids, peaks beside atoms, and sites that are partly filled."""

from __future__ import annotations

import numpy as np

from ..._support.arrays import Array
from ..._support.records import record
from ...crystal.neighbours import find_contacts
from ...crystal.structure import Structure
from .links import find_links, pieces_of
from .picking import pick_sites
from .pool import make_pool
from .sites import are_stretched, possible_neighbours

_PEAK_REACH = (0.35, 1.6)
"""Å from an atom to a peak that may be its other site. Or it is that of its neighbour."""
_SHORT_SIDE = 1.42
"""Å. Even cyclopropane and epoxides have longer sides."""
_LARGEST_SUBSTITUENT = 4
"""Atoms. So few move with the disordered atom that they hang on, whether they show it or not."""
_FEWEST_OF_A_GROUP = 4
"""Atoms. A smaller piece of a region is not taken for a group of its own."""
_LARGE_REGION = 12
"""Atoms. If so large a region cannot be split whole, its plainest groups are tried."""
_PLAIN_SEPARATION = 0.75
"""Å between the ends of an ellipsoid."""
_MOST_ATOMS = 28
"""Two copies of more would be a structure solution of their own."""


@record
class Region:
    suspects: frozenset[int]
    """The atoms that show disorder, and the substituents on them."""
    atoms: frozenset[int]
    """Those and their neighbours, which may take part in it."""
    is_hinged: bool = False
    """Whether it is rings that can only turn over whole."""


def find_regions(structure: Structure, is_suspect: Array, is_barred: Array) -> list[Region]:
    """For a structure without hydrogen. No region holds an atom that is barred."""
    neighbours = possible_neighbours(structure)
    allowed = set(np.flatnonzero(~is_barred).tolist())
    suspects = _with_substituents(set(np.flatnonzero(is_suspect).tolist()) & allowed, allowed, neighbours)
    widened = suspects.union(*(neighbours[atom] for atom in suspects)) & allowed
    pieces = []
    for piece in pieces_of(_with_substituents(widened, allowed, neighbours), neighbours):
        for group in _untangled(structure, piece):
            pieces += [group] if len(group) <= _MOST_ATOMS else pieces_of(group & suspects, neighbours)
    return [
        Region(frozenset(own & suspects), frozenset(own))
        for own in pieces
        if own & suspects and len(own) <= _MOST_ATOMS
    ]


def narrowed(structure: Structure, region: Region) -> list[Region]:
    """The plainest groups within a large region, for when it cannot be split as a whole."""
    if len(region.atoms) < _LARGE_REGION:
        return []
    is_inside = np.isin(np.arange(len(structure)), list(region.atoms))
    is_plain = are_stretched(structure, _PLAIN_SEPARATION)
    found = find_regions(structure, is_plain & is_inside, ~is_inside)
    return [own for own in found if len(own.atoms) < len(region.atoms)]


def are_crowded(structure: Structure) -> Array:
    """Marks the partly filled sites that are linked to another atom, and the corners of triangles.

    A partial site is easily taken for a whole atom of a lighter element. Boron makes real triangles.
    """
    links, is_crowded = find_links(structure), np.zeros(len(structure), dtype=bool)
    is_crowded[links.first] = structure.occupancy[links.first] < 1
    one, other = np.nonzero(np.triu(links.first[:, None] == links.first, 1))
    across = structure.cell.length(links.offset[one] - links.offset[other])
    parts, corners = (
        structure.part[links.second],
        np.array([links.first[one], links.second[one], links.second[other]]),
    )
    is_real = (
        (np.array(structure.elements)[corners] == "B").any(axis=0) | (parts[one] != 0) | (parts[other] != 0)
    )
    is_crowded[corners[:, (across < _SHORT_SIDE) & ~is_real]] = True
    return np.asarray(is_crowded & (structure.part == 0))


def are_beside_peaks(structure: Structure, sites: Array, heights: Array, least: Array) -> Array:
    """Marks each atom that is the nearest to a peak of at least its own least height."""
    near = find_contacts(structure.cell, structure.group, sites, structure.sites, _PEAK_REACH[1])
    near = near.select(np.lexsort((near.distance, near.first)))
    near = near.select(np.unique(near.first, return_index=True)[1])
    is_beside = (near.distance > _PEAK_REACH[0]) & (heights[near.first] > least[near.second])
    return np.bincount(near.second, is_beside, len(structure)) > 0


def _untangled(structure: Structure, atoms: set[int]) -> list[set[int]]:
    """The sites of two disordered groups that touch seem bonded, though the groups are not."""
    if not 2 * _FEWEST_OF_A_GROUP <= len(atoms) <= 4 * _MOST_ATOMS:
        return [atoms]
    numbers = np.array(sorted(atoms))
    own = structure.select(numbers)
    links = find_links(own)
    if np.any(own.site_fraction < 1) or np.any(links.first == links.second):
        return [atoms]  # its sites may well be those of a group and its image
    pool = make_pool(own)
    _, pieces = pick_sites(pool.sites, pool, np.random.default_rng(0))[0]
    groups = [piece for piece in pieces if len(piece) >= _FEWEST_OF_A_GROUP]
    if len(groups) < 2:
        return [atoms]
    distances = np.full((len(groups), len(own)), np.inf)
    for row, sites in zip(distances, groups, strict=True):
        near = find_contacts(own.cell, own.group, own.sites, pool.sites.sites[sites], 4.0)
        np.minimum.at(row, near.first, near.distance)
    return [set(numbers[distances.argmin(axis=0) == group].tolist()) for group in range(len(groups))]


def _with_substituents(atoms: set[int], allowed: set[int], neighbours: list[set[int]]) -> set[int]:
    rest = pieces_of(set(range(len(neighbours))) - atoms, neighbours)
    substituents = [
        own
        for own in rest
        if len(own) <= _LARGEST_SUBSTITUENT and any(neighbours[atom] & atoms for atom in own)
    ]
    return atoms.union(*substituents) & allowed
