"""From the peaks of a whole cell to unique sites that keep their distance."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._support.arrays import Array
from ..cell import Cell
from ..composition import HYDROGENS, atomic_number
from ..neighbours import find_contacts
from ..structure import Structure
from ..symmetry import SpaceGroup

SNAP_DISTANCE = 0.6
"""Å: a site this close to its own image belongs on the symmetry element between them."""
CLOSEST_PEAKS = 0.95
"""Å. Peaks that are nearer to each other are one."""


def snap_to_special_positions(cell: Cell, group: SpaceGroup, sites: Array) -> Array:
    sites = sites.copy()
    moving = np.arange(len(sites))
    for _ in range(4):
        offsets = group.images(sites[moving]) - sites[moving]
        offsets -= np.rint(offsets)
        near = cell.length(offsets) < SNAP_DISTANCE
        shifts = (offsets * near[:, :, None]).sum(axis=0) / near.sum(axis=0)[:, None]
        sites[moving] += shifts
        moving = moving[np.abs(shifts).max(axis=1, initial=0) > 1e-9]
        if not len(moving):
            break
    return sites


def kept_apart(cell: Cell, group: SpaceGroup, sites: Array, radii: Array) -> Array:
    """Which sites stay when each, in order, removes the later ones within its radius."""
    contacts = find_contacts(cell, group, sites, sites, float(radii.max(initial=0.1)))
    clashing = (contacts.first < contacts.second) & (contacts.distance < radii[contacts.first])
    kept = [True] * len(sites)
    for first, second in zip(
        contacts.first[clashing].tolist(), contacts.second[clashing].tolist(), strict=True
    ):
        if kept[first]:
            kept[second] = False
    return np.array(kept, dtype=bool)


def unique_peaks(cell: Cell, group: SpaceGroup, sites: Array, heights: Array) -> tuple[Array, Array]:
    """One of each set of equivalent peaks, highest first."""
    if len(group) > 4:
        # Most images can be dropped without any distances: keep the one nearest an arbitrary point.
        offsets = group.images(sites) - [0.213, 0.131, 0.057]
        distance = cell.length(offsets - np.rint(offsets))
        nearest = distance[0] < distance.min(axis=0) + 1.0
        sites, heights = sites[nearest], heights[nearest]
    sites = snap_to_special_positions(cell, group, sites)
    kept = kept_apart(cell, group, sites, np.full(len(sites), CLOSEST_PEAKS))
    return sites[kept], heights[kept]


def in_group(structure: Structure, group: SpaceGroup, origin: Array) -> Structure:
    """The same crystal in another group, moved to its origin. Of atoms that coincide, the first stays."""
    sites, source = structure.expanded()
    order = np.argsort(source, kind="stable")
    sites = snap_to_special_positions(structure.cell, group, sites[order] - origin)
    moved = replace(structure.select(source[order]), group=group, sites=sites)
    return moved.select(kept_apart(structure.cell, group, sites, np.full(len(sites), CLOSEST_PEAKS)))


def exclusion_radii(structure: Structure, radiation: str, light: float) -> Array:
    """How near each atom a peak is taken for a ripple or for anisotropy: further for heavy atoms."""
    if radiation == "neutron":
        return np.array([0.6 if name in HYDROGENS else min(light, 0.8) for name in structure.elements])
    electrons = np.array([atomic_number(name) for name in structure.elements]) * structure.occupancy
    return np.asarray(np.interp(electrons, [9, 14, 20, 35, 70], [light, 1.15, 1.25, 1.45, 1.5]))


def clear_of(structure: Structure, found: Structure, radiation: str, closest: float) -> Structure:
    """Those of the found atoms that keep their distance from the structure's."""
    radii = exclusion_radii(structure, radiation, closest)
    contacts = find_contacts(structure.cell, structure.group, found.sites, structure.sites, radii.max())
    crowded = contacts.first[contacts.distance < radii[contacts.second]]
    return found.select(np.bincount(crowded, minlength=len(found)) == 0)
