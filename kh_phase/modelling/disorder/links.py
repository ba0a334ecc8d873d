"""The bonds of a model whose geometry and elements may both be wrong, and which distances are alike."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cache

import numpy as np

from ..._support.arrays import Array
from ..._support.records import record
from ...chemistry.bond_lengths import usual_lengths
from ...chemistry.bonds import find_neighbours, is_image, longest_bond
from ...chemistry.images import Images
from ...crystal.composition import are_light, atomic_number, covalent_radius, is_metal
from ...crystal.neighbours import Contacts
from ...crystal.structure import Structure

_LONGEST_LINK = 2.6
"""Å: a bond from carbon to iodine, with its slack."""
_LARGEST_RING = 6
_OPPOSITE_COSINE = -0.75
"""Two bonds of an octahedron are taken to be trans beyond this, which is half way from 90° to 180°."""


@cache
def bond_range(one: str, other: str) -> tuple[float, float]:
    """Å: the shortest and the longest usual bond. Beside a heavier atom, a light one may really be C or O."""
    if are_light([one]).item() != are_light([other]).item():
        heavy = max(one, other, key=atomic_number)
        lengths = [*usual_lengths(heavy, "C"), *usual_lengths(heavy, "O"), *usual_lengths(one, other)]
    else:
        lengths = [*usual_lengths(one, other)]
    return min(lengths), max(lengths)


def find_links(structure: Structure) -> Contacts:
    """Between non-metals that are bonded, or nearer still. They are grouped by their first atom.

    Bonds to metals are left out, since they are too soft to hold a group together.
    """
    contacts = find_neighbours(structure, _LONGEST_LINK)
    first, second = contacts.first, contacts.second
    radii = np.array([covalent_radius(name) for name in structure.elements])
    may_link = ~structure.is_hydrogen & ~np.array([*map(is_metal, structure.elements)])
    longest = longest_bond(radii[first], radii[second])
    is_other_copy = (structure.part[second] < 0) & is_image(structure, contacts)
    return contacts.select(
        may_link[first] & may_link[second] & (contacts.distance < longest) & ~is_other_copy
    )


def neighbour_sets(links: Contacts, count: int) -> list[set[int]]:
    """For each of so many atoms, the others that it is linked to, in whichever image."""
    neighbours: list[set[int]] = [set() for _ in range(count)]
    for first, second in zip(links.first.tolist(), links.second.tolist(), strict=True):
        if first != second:
            neighbours[first].add(second)
            neighbours[second].add(first)
    return neighbours


def within_two_bonds(neighbours: Sequence[set[int]]) -> list[set[int]]:
    return [own.union(*(neighbours[atom] for atom in own)) for own in neighbours]


def atoms_around(atoms: set[int], neighbours: list[set[int]]) -> list[int]:
    """The others within two bonds of these, in order."""
    reached = atoms
    for _ in range(2):
        reached = reached.union(*(neighbours[atom] for atom in reached))
    return sorted(reached - atoms)


def ring_systems(neighbours: list[set[int]]) -> list[tuple[set[int], int]]:
    """Each small ring or set of fused rings with its end atoms, and how many other atoms are bonded to it."""
    in_rings = [
        {other for other in own if _is_in_a_ring(atom, other, neighbours)}
        for atom, own in enumerate(neighbours)
    ]
    systems = []
    for rings in pieces_of({atom for atom, own in enumerate(in_rings) if own}, in_rings):
        outside = set().union(*(neighbours[atom] for atom in rings)) - rings
        ends = {atom for atom in outside if len(neighbours[atom]) == 1}
        systems.append((rings | ends, len(outside - ends)))
    return systems


def _is_in_a_ring(one: int, other: int, neighbours: list[set[int]]) -> bool:
    """For two atoms that are bonded."""
    reached = neighbours[one] - {other}
    for _ in range(_LARGEST_RING - 2):
        reached = reached.union(*(neighbours[atom] for atom in reached)) - {one}
    return other in reached


def pieces_of(atoms: set[int], neighbours: Sequence[set[int]]) -> list[set[int]]:
    """The sets of these atoms that hang together without the help of any other."""
    pieces, left = [], set(atoms)
    while left:
        piece = newest = {min(left)}
        while newest:
            newest = set().union(*(neighbours[atom] for atom in newest)) & (left - piece)
            piece = piece | newest
        pieces.append(piece)
        left -= piece
    return pieces


@record
class Spans:
    """The distances along one bond, or across two, from some atoms. Each array has a row for each."""

    first: Array
    middle: Images
    """The atom at the angle. For a bond it is the last again."""
    last: Images
    is_bond: Array
    is_trans: Array
    kind: Array
    """A number that spans share if the graph of the bonds cannot tell them apart."""


def find_spans(structure: Structure, is_wanted: Array, names: Sequence[Hashable]) -> Spans:
    """From the atoms that the mask marks. Atoms may be alike only if they have the same name."""
    links = find_links(structure)
    ends, bonds = Images.of(structure, links), np.flatnonzero(is_wanted[links.first])
    inner, outer = np.nonzero(links.second[bonds, None] == links.first)
    inner = bonds[inner]
    far = ends.select(inner).then(ends.select(outer))
    corner = ends.select(inner).points(structure)
    back = structure.sites[links.first[inner]] @ structure.cell.axes - corner
    onward = far.points(structure) - corner
    cosine = np.sum(back * onward, axis=1) / (links.distance[inner] * links.distance[outer])
    angles = np.flatnonzero(np.linalg.norm(onward - back, axis=1) > 0.1)

    rows = np.concatenate([bonds, inner[angles]])
    first, middle = links.first[rows], ends.select(rows)
    last, is_bond = Images.joined([ends.select(bonds), far.select(angles)]), np.arange(len(rows)) < len(bonds)
    degree = np.bincount(links.first, minlength=len(structure))
    is_trans = np.append(np.zeros(len(bonds), bool), cosine[angles] < _OPPOSITE_COSINE)
    is_trans &= degree[middle.atom] > 4
    colour = alike_atoms(links, names)
    keys = np.column_stack(
        [
            *np.sort([colour[first], colour[last.atom]], axis=0),
            np.where(is_bond, -1, colour[middle.atom]),
            is_trans,
        ]
    )
    return Spans(
        first, middle, last, is_bond, is_trans, np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    )


def alike_atoms(links: Contacts, names: Sequence[Hashable]) -> Array:
    """A number that atoms share if they have one name, and their neighbours are alike in turn."""
    colours = _numbered(names)
    neighbours = [links.second[links.first == atom] for atom in range(len(names))]
    while True:
        finer = _numbered(
            [
                (own, *np.sort(colours[near]).tolist())
                for own, near in zip(colours.tolist(), neighbours, strict=True)
            ]
        )
        if finer.max() == colours.max():
            return colours
        colours = finer


def _numbered(keys: Sequence[Hashable]) -> Array:
    numbers: dict[Hashable, int] = {}
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys])
