"""Rigid cores and whole molecules that lie in the crystal in two ways, one of them turned over.

The first part is the template of the second.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import product

import numpy as np

from ..._support.arrays import Array
from ..._support.records import record
from ...chemistry.bonds import WHOLE
from ...chemistry.guests import Template
from ...chemistry.pieces import find_pieces
from ...crystal.composition import are_light, atomic_number
from ...crystal.structure import Structure
from ...refinement.maps import PointMap
from .copies import Copies
from .fragments import Fragment
from .links import find_links, ring_systems
from .poses import PoseFit

_MOST_ATOMS = 44
_FEWEST_ATOMS = 5
_SUSPECT_SHARE = 0.3
"""Of its atoms. A molecule with fewer suspects is not in two places as a whole."""
_ACROSS_THE_RING = 3.3
"""Å. Two like atoms so near in one core may be one atom and its place in the other part."""
_TURNED = 0.9
"""Å r.m.s. from each atom to its copy. A nearer copy is only shifted, which the search for splits finds."""
_LEAST_SHARE = 0.1
_WORTH_A_COPY = 0.01
"""The share of the map's cost that the second copy must explain."""


@record
class Core:
    """It is whole across any symmetry element."""

    atoms: Array
    """(n,): their numbers in the structure, which symmetry images repeat."""
    points: Array
    """(n, 3) in Å."""


def find_cores(structure: Structure, is_suspect: Array, is_barred: Array) -> list[Core]:
    """Fused rings with a heavy atom that several bonds hold, and whole molecules with many suspects."""
    cores, is_heavy = {}, ~are_light(structure.elements)
    for piece in find_pieces(structure, find_links(structure)):
        if piece.is_endless or len(piece) < _FEWEST_ATOMS or not is_suspect[piece.atoms].any():
            continue
        neighbours: list[set[int]] = [set() for _ in piece.atoms]
        for one, other in piece.bonds.tolist():
            neighbours[one].add(other)
            neighbours[other].add(one)
        found = [set(range(len(piece)))] if is_suspect[piece.atoms].mean() > _SUSPECT_SHARE else []
        for system, anchors in ring_systems(neighbours):
            atoms = piece.atoms[list(system)]
            if anchors > 1 and np.any(is_heavy[atoms] & is_suspect[atoms]):
                found.append(system)
        for places in (sorted(own) for own in found if _FEWEST_ATOMS <= len(own) <= _MOST_ATOMS):
            atoms = piece.atoms[places]
            listed = structure.sites[atoms] @ structure.cell.axes
            is_listed = np.linalg.norm(listed - piece.points[places], axis=1) < 0.01
            if not is_barred[atoms].any() and set(atoms[is_listed]) == set(atoms):
                order = np.argsort(~is_listed, kind="stable")
                cores[frozenset(atoms.tolist())] = Core(atoms[order], piece.points[places][order])
    return list(cores.values())


def find_turned_copies(structure: Structure, core: Core, density: PointMap) -> list[Copies]:
    """One for each reading of its elements that a second copy improves. The map must lack the core."""
    count, centre = len(set(core.atoms.tolist())), core.points.mean(axis=0)
    arms = core.points - centre
    axes = np.linalg.svd(arms)[2]
    turned = [arms @ axes.T * signs @ axes + centre for signs in product((1, -1), repeat=3)]
    starts, found = np.array([[core.points, own] for own in turned[1:]]), []
    own = structure.select(core.atoms[:count])
    for elements in {structure.select(core.atoms).elements, _with_lesser_sites_as_carbon(structure, core)}:
        fit = PoseFit(
            Template("", elements, None, arms[None]), density, structure.cell, centre, np.eye(3)[None]
        )
        single, both = fit.relaxed(core.points[None, None]), fit.relaxed(starts)
        share = float(both.shares[0] / both.shares.sum())
        is_turned = np.sqrt(np.mean(np.sum((both.points[0] - both.points[1]) ** 2, axis=1))) > _TURNED
        if is_turned and share < 1 - _LEAST_SHARE and both.cost < (1 + _WORTH_A_COPY) * single.cost:
            named = replace(own, elements=elements[:count])
            fragment = Fragment(named, count, core.atoms[:count], own.sites, 1, frozenset())
            # The first copy must be the one that lies on the model's own atoms.
            first = int(np.abs(both.points - core.points).sum(axis=(1, 2)).argmin())
            points = both.points[[first, 1 - first], :count]
            found.append(Copies(fragment, points, 1 - share if first else share, both.cost))
    return sorted(found, key=lambda own: own.cost)


def _with_lesser_sites_as_carbon(structure: Structure, core: Core) -> tuple[str, ...]:
    """Carbon that lies on the minor site of sulfur passes for a partial or a restless sulfur atom."""
    atoms = structure.select(core.atoms)
    numbers = np.array([*map(atomic_number, atoms.elements)])
    strength = numbers * atoms.occupancy / np.sqrt(np.abs(atoms.u_iso))
    is_near = np.linalg.norm(core.points[:, None] - core.points, axis=2) < _ACROSS_THE_RING
    is_lesser = np.any(is_near & (strength[:, None] < strength) & ~are_light(atoms.elements), axis=1)
    is_carbon = (is_lesser | (atoms.occupancy < WHOLE)) & (numbers > atomic_number("O"))
    return tuple(np.where(is_carbon, "C", atoms.elements).tolist())
