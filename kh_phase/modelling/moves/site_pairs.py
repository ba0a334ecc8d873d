"""Two partial sites on the same neighbour as one atom in two places."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import combinations

import numpy as np

from ..._support.arrays import Array
from ...chemistry.bonds import WHOLE, is_image
from ...crystal.composition import are_light, atomic_number
from ...crystal.structure import Structure
from ...refinement.model import Model
from ..disorder.copies import Copies
from ..disorder.fragments import Fragment
from ..disorder.links import find_links
from ..disorder.parts import with_copies
from ..disorder.sites import half_axes
from ..disorder.ties import are_guests
from ..move import Move, Search
from ..workspace import Workspace
from .elements import powers_of

_ONE_TOGETHER = 0.45
"""Their free occupancies add up to 1 within this. Each takes some of the other's density."""
_NEARLY_WHOLE = 0.9
_SINGLE_BOND = 1.5
"""Å."""
_FARTHEST = 2.3
"""Å. Sites that are further apart could both be there."""


def propose_site_pairs(work: Workspace) -> Iterator[Search]:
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
            if (
                is_loose[atoms[1]]
                and names not in work.memory
                and _are_one_atom(structure, atoms, sites, electrons)
            ):
                work.memory.add(names)
                yield Search(
                    partial(_rivals, frame, atoms, sites, float(electrons[atoms[0]] / electrons[atoms].sum()))
                )


def _rivals(frame: Model, pair: Array, sites: Array, share: float) -> list[Move]:
    """The pair alone, and with the neighbours that it pulls to and fro. Its (2, 3) sites lie side by side."""
    structure, links = frame.structure, find_links(frame.structure)
    is_anchor = (links.first == pair[0]) & (links.second != pair[1]) & ~is_image(structure, links)
    anchors = links.second[is_anchor & (structure.part[links.second] == 0)]
    places, middles = sites @ structure.cell.axes, structure.sites[anchors] @ structure.cell.axes
    ends = middles + np.array([1, -1])[:, None, None] * half_axes(structure.select(anchors))
    # Each end of an anchor's ellipsoid goes with the site to which it has the likelier bond.
    errors = [
        np.sum((np.linalg.norm(own - places[:, None], axis=2) - _SINGLE_BOND) ** 2, axis=0)
        for own in (ends, ends[::-1])
    ]
    ends = np.where((errors[0] <= errors[1])[:, None], ends, ends[::-1])
    atoms, points = np.append(pair[0], anchors), np.concatenate([places[:, None], ends], axis=1)
    names, moves = tuple(structure.select(np.append(pair, anchors)).labels()), []
    for count in {1, len(atoms)}:
        own = structure.select(atoms[:count])
        fragment = Fragment(own, count, atoms[:count], own.sites, 1, frozenset(pair[1:].tolist()))
        model = with_copies(frame, np.arange(len(structure)), Copies(fragment, points[:, :count], share, 0.0))
        moves.append(Move("split", names, model))
    return moves


def _are_one_atom(structure: Structure, atoms: Array, sites: Array, electrons: Array) -> bool:
    """For two atoms at these (2, 3) sites. The fuller comes first, and must be at its listed site."""
    elements = structure.select(atoms).elements
    is_alike = are_light(elements).all() or elements[0] == elements[1]
    is_placed = atoms[0] != atoms[1] and np.allclose(sites[0], structure.sites[atoms[0]], atol=1e-3)
    is_one = abs(electrons[atoms].sum() / atomic_number(elements[0]) - 1) < _ONE_TOGETHER
    is_one &= electrons[atoms[0]] < _NEARLY_WHOLE * atomic_number(elements[0])
    return bool(is_alike and is_placed and is_one and structure.cell.length(sites[0] - sites[1]) < _FARTHEST)
