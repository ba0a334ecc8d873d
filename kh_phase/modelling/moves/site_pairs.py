"""Two partial sites on the same neighbour as one atom in two places."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from ..._support.arrays import Array
from ...chemistry.bonds import WHOLE
from ...crystal.composition import are_light, atomic_number
from ...crystal.structure import Structure
from ..disorder.copies import Copies
from ..disorder.fragments import Fragment
from ..disorder.links import find_links
from ..disorder.parts import with_copies
from ..disorder.ties import are_guests
from ..move import Move
from ..workspace import Workspace
from .elements import powers_of

_ONE_TOGETHER = 0.45
"""Their free occupancies add up to 1 within this. Each takes some of the other's density."""
_FARTHEST = 2.3
"""Å. Sites that are further apart could both be there."""


def propose_site_pairs(work: Workspace) -> Iterator[Move]:
    work.refined()
    frame = work.frame
    structure, labels = frame.structure, frame.structure.labels()
    is_free = (structure.part == 0) & ~structure.is_hydrogen & ~are_guests(frame)
    if not np.any(is_loose := is_free & (structure.occupancy < WHOLE)):
        return
    shares, links = np.zeros(len(structure)), find_links(structure)
    shares[~structure.is_hydrogen] = powers_of(work).occupancy
    electrons = shares * [atomic_number(name) for name in structure.elements]
    for anchor in np.unique(links.first[is_loose[links.second]]).tolist():
        rows = np.flatnonzero((links.first == anchor) & is_free[links.second])
        for pair in map(list, combinations(rows[np.argsort(-electrons[links.second[rows]])].tolist(), 2)):
            atoms, sites = links.second[pair], structure.sites[anchor] + links.offset[pair]
            names = tuple(labels[own] for own in atoms)
            if is_loose[atoms[1]] and names not in work.memory and _are_one_atom(structure, atoms, sites, electrons):
                work.memory.add(names)
                own = structure.select(atoms[:1])
                fragment = Fragment(own, 1, atoms[:1], own.sites, 1, frozenset(atoms[1:].tolist()))
                share = float(electrons[atoms[0]] / electrons[atoms].sum())
                copies = Copies(fragment, sites[:, None] @ structure.cell.axes, share, 0.0)
                yield Move("split", names, with_copies(frame, np.arange(len(structure)), copies))


def _are_one_atom(structure: Structure, atoms: Array, sites: Array, electrons: Array) -> bool:
    """For two atoms at these (2, 3) sites. The fuller comes first, and must be at its listed site."""
    elements = structure.select(atoms).elements
    is_alike = are_light(elements).all() or elements[0] == elements[1]
    is_placed = atoms[0] != atoms[1] and np.allclose(sites[0], structure.sites[atoms[0]], atol=1e-3)
    is_one = abs(electrons[atoms].sum() / atomic_number(elements[0]) - 1) < _ONE_TOGETHER
    return bool(is_alike and is_placed and is_one and structure.cell.length(sites[0] - sites[1]) < _FARTHEST)
