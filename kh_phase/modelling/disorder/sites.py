"""The places where the atoms of a disordered model may really be."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._support.arrays import Array, median
from ...chemistry.bond_lengths import LIGHT_BOND
from ...crystal.atoms import u_cartesian, u_from_principal
from ...crystal.composition import are_light
from ...crystal.structure import Structure
from .links import find_links, neighbour_sets

LEAST_SEPARATION = 0.6
"""Å. Two sites that are nearer are one ellipsoid to any ordinary data."""
LONGEST_BY_MOTION = 3.0
"""The largest principal value of an ellipsoid over the middle one."""
_DISTINCT_ENDS = 0.45
"""Å. The middle of such an ellipsoid already gives bonds of the wrong length."""
_LONGEST = 1.25
"""At one of its sites, an atom's largest U is taken to be so many times its middle one."""
_FLATTEST = 0.4
"""Its least U is at least this share of its largest."""
_LEAST_U = 0.01
"""Å²."""


def half_axes(structure: Structure) -> Array:
    """(n, 3) in Å: from each atom to one of two equal sites that would give it its ellipsoid."""
    values, directions = np.linalg.eigh(u_cartesian(structure.tensors, structure.cell))
    return np.asarray(
        directions[:, :, 2] * np.sqrt(values[:, 2:] - values[:, :2].mean(axis=1, keepdims=True))
    )


def without_stretch(structure: Structure) -> Array:
    """(n, 6): the Uij that each atom might have at one of its sites."""
    values, directions = np.linalg.eigh(u_cartesian(structure.tensors, structure.cell))
    most = u_of_motion(values)
    return u_from_principal(np.clip(values, _FLATTEST * most, most), directions, structure.cell)


def u_of_motion(principal: Array) -> Array:
    """(n, 1) in Å²: how much of any principal value may be motion. principal is (n, 3), of one group."""
    middle = np.minimum(principal[:, 1:2], median(principal[:, 1]))
    return np.asarray(np.maximum(_LONGEST * middle, _LEAST_U))


def are_stretched(structure: Structure, separation: float = LEAST_SEPARATION) -> Array:
    return np.asarray(2 * np.linalg.norm(half_axes(structure), axis=1) > separation)


def are_needles(structure: Structure) -> Array:
    """Marks shorter ellipsoids too, if they are thin: a light atom that is partly a heavy one shrinks."""
    values = np.linalg.eigvalsh(u_cartesian(structure.tensors, structure.cell))
    return np.asarray(
        are_stretched(structure, LEAST_SEPARATION / 2) & (values[:, 2] > LONGEST_BY_MOTION * values[:, 1])
    )


def with_ends(structure: Structure, also: Array | bool = False) -> tuple[Structure, Array]:
    """The atoms, and then both ends of each ellipsoid that is long or marked. Also the atom of each site."""
    stretched = np.flatnonzero(are_stretched(structure, _DISTINCT_ENDS) | also)
    owners = np.concatenate([np.arange(len(structure)), stretched, stretched])
    shifts = half_axes(structure)[stretched] @ np.linalg.inv(structure.cell.axes)
    sites = structure.sites[owners] + np.concatenate([0 * structure.sites, shifts, -shifts])
    return replace(structure.select(owners), sites=sites), owners


def possible_neighbours(structure: Structure) -> list[set[int]]:
    """For each atom, those that it may be bonded to. An atom between two sites can be far from them all."""
    sites, owners = with_ends(structure)
    links = find_links(sites)
    is_light = are_light(sites.elements)
    is_end = np.maximum(links.first, links.second) >= len(structure)
    links = links.select(
        ~is_end | ~is_light[links.first] | ~is_light[links.second] | (links.distance < LIGHT_BOND[1])
    )
    return neighbour_sets(
        replace(links, first=owners[links.first], second=owners[links.second]), len(structure)
    )
