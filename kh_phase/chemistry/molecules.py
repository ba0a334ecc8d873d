"""Choosing symmetry images so that molecules are whole, lie together, and sit in the cell."""

from __future__ import annotations

import heapq

import numpy as np

from .._support.arrays import Array
from ..crystal.composition import atomic_number, is_metal
from ..crystal.structure import Structure
from .bonds import find_bonds, find_neighbours

_CONTACT_RADIUS = 4.2
_SAME_MOLECULE, _COORDINATED, _TOUCHING = 0.0, 10.0, 20.0


def assemble(structure: Structure) -> Structure:
    """The same crystal, heaviest elements first and each element in the order of its bonds.

    Atoms join along a minimum spanning tree in which any covalent bond comes before a bond to a metal, and
    any bond before a mere contact.
    """
    if not len(structure):
        return structure
    rotations = structure.group.rotations
    metal = np.array([is_metal(name) for name in structure.elements])
    links: list[list[tuple[float, int, int, Array]]] = [[] for _ in range(len(structure))]
    bonds, touching = find_bonds(structure), find_neighbours(structure, _CONTACT_RADIUS)
    ranks = np.where(metal[bonds.first] | metal[bonds.second], _COORDINATED, _SAME_MOLECULE)
    for contacts, rank in ((bonds, ranks), (touching, _TOUCHING)):
        columns = (contacts.distance + rank, contacts.first, contacts.second, contacts.operator)
        for cost, first, second, operator, offset in zip(
            *(c.tolist() for c in columns), contacts.offset, strict=True
        ):
            links[first].append((cost, second, operator, offset))
    numbers = np.array([atomic_number(name) for name in structure.elements])
    sites, turned, visited = structure.sites.copy(), {}, []
    for root in np.argsort(-numbers, kind="stable").tolist():
        queue = [(0.0, root, -1, 0)]
        while queue:
            _, atom, parent, link = heapq.heappop(queue)
            if atom in turned:
                continue
            if parent < 0:
                sites[atom], turned[atom] = sites[atom] % 1, rotations[0]
            else:
                _, _, operator, offset = links[parent][link]
                sites[atom], turned[atom] = (
                    sites[parent] + turned[parent] @ offset,
                    turned[parent] @ rotations[operator],
                )
            visited.append(atom)
            for link, (cost, other, _, _) in enumerate(links[atom]):
                if other not in turned:
                    heapq.heappush(queue, (cost, other, atom, link))
    order = np.array(visited)[np.argsort(-numbers[visited], kind="stable")]
    moved = structure.moved_by(np.array([turned[atom] for atom in range(len(structure))]), sites)
    return _centred(moved.select(order))


def _centred(structure: Structure) -> Structure:
    """The image whose centroid is nearest the middle of the cell. Along a polar axis it is the middle."""
    sites, group = structure.sites, structure.group
    if len(polar := group.polar_directions):
        sites = sites + np.linalg.lstsq(polar.T, 0.5 - sites.mean(axis=0))[0] @ polar
    images = (group.images(sites) + group.centring[:, None, None]).reshape(group.order, -1, 3)
    images -= np.floor(images.mean(axis=1, keepdims=True) + 1e-6)
    nearest = structure.cell.length(images.mean(axis=1) - 0.5).argmin()
    return structure.moved_by(group.rotations[nearest % len(group)], images[nearest])
