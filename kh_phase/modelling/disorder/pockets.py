"""The places where a solvent molecule or an ion may lie: small groups of sites that stand apart."""

from __future__ import annotations

import numpy as np

from ..._support.arrays import Array
from ..._support.records import record
from ...chemistry.bonds import longest_bond
from ...crystal.composition import are_light, atomic_number, covalent_radius, is_metal
from ...crystal.neighbours import Contacts, find_contacts
from ...crystal.structure import Structure
from .links import neighbour_sets, pieces_of

_MOST_SITES = 36
_ACROSS_LIGHT = 2.45
"""Å. Light atoms of different molecules keep further apart, even in a hydrogen bond."""
_ACROSS_HEAVY = 3.05
"""Å. The same for two heavier ones, such as the chlorine atoms of chloroform."""
_ON_THE_ELEMENT = 1.0
"""Å. An operator that moves the middle of a pocket less than this belongs to its symmetry."""
_GUEST_METALS = ("Sb",)


@record
class Pocket:
    atoms: Structure
    """Those of the model that lie in it. There may be none."""
    points: Array
    """(n, 3) in Å: those atoms and any peaks, each in the image that lies beside the others."""
    centre: Array
    """(3,) in Å. It lies on the symmetry elements of the pocket."""
    turns: Array
    """(operators, 3, 3): that symmetry, for Cartesian row vectors from the centre; the identity first."""
    electrons: float
    """Of the atoms and peaks with their images in the pocket."""


def find_pockets(sites: Structure, is_peak: Array, is_loose: Array) -> list[Pocket]:
    """Those with a loose site. The sites are a model without hydrogen and the peaks of its map."""
    near = find_contacts(sites.cell, sites.group, sites.sites, sites.sites, _ACROSS_HEAVY)
    may_join = np.array([not is_metal(name) or name in _GUEST_METALS for name in sites.elements])
    near = near.select(may_join[near.first] & may_join[near.second])
    radii = np.array([*map(covalent_radius, sites.elements)])
    is_bond = near.distance < longest_bond(radii[near.first], radii[near.second])
    bonded = neighbour_sets(near.select(is_bond & ~is_peak[near.first] & ~is_peak[near.second]), len(sites))
    is_free = np.zeros(len(sites), dtype=bool)
    for piece in map(list, pieces_of(set(np.flatnonzero(may_join).tolist()), bonded)):
        is_free[piece] = len(piece) <= _MOST_SITES and is_loose[piece].any()
    is_heavy = ~are_light(sites.elements) | is_peak
    reach = np.where(is_heavy[near.first] & is_heavy[near.second], _ACROSS_HEAVY, _ACROSS_LIGHT)
    is_lone = np.array([len(own) < 2 for own in bonded])
    is_joined = is_bond | ((near.distance < reach) & (is_lone[near.first] | is_lone[near.second]))
    # A lone atom that looks sound may still be the best atom of a disordered molecule.
    is_free[near.second[is_joined & is_free[near.first]]] |= np.array([not own for own in bonded])[
        near.second[is_joined & is_free[near.first]]
    ]
    near = near.select(is_joined & is_free[near.first] & is_free[near.second])
    groups = pieces_of(set(np.flatnonzero(is_free).tolist()), neighbour_sets(near, len(sites)))
    return [_pocket(sites, is_peak, sorted(own), near) for own in groups if len(own) <= _MOST_SITES]


def _pocket(sites: Structure, is_peak: Array, members: list[int], near: Contacts) -> Pocket:
    cell, group = sites.cell, sites.group
    placed, images = {members[0]: (sites.sites[members[0]], group.rotations[0])}, []
    for atom in (reached := members[:1]):
        site, turn = placed[atom]
        rows = np.flatnonzero(near.first == atom)
        for row in rows[np.argsort(near.distance[rows])].tolist():
            images.append(site + turn @ near.offset[row])
            if (other := int(near.second[row])) not in placed:
                placed[other] = images[-1], turn @ group.rotations[near.operator[row]]
                reached.append(other)
    own = np.array([placed[atom][0] for atom in members])
    # The operators that lay the sites upon their neighbours may be the symmetry of the pocket.
    touching = find_contacts(cell, group, own, own, _ACROSS_LIGHT)
    rotations = group.rotations[touching.operator]
    shifts = own[touching.first] + touching.offset - np.einsum("nij,nj->ni", rotations, own[touching.second])
    distinct = np.unique(
        np.column_stack([touching.operator, np.rint(48 * shifts)]) + 0.0, axis=0, return_index=True
    )[1]
    middle = np.mean(rotations[distinct] @ own.mean(axis=0) + shifts[distinct], axis=0)
    keeping = find_contacts(cell, group, middle[None], middle[None], _ON_THE_ELEMENT)
    keeping = keeping.select(np.argsort(keeping.operator, kind="stable"))
    turns = np.linalg.inv(cell.axes) @ group.rotations[keeping.operator].swapaxes(1, 2) @ cell.axes
    chosen = sites.select(np.array(members))
    electrons = np.array([*map(atomic_number, chosen.elements)]) * chosen.occupancy @ chosen.site_fraction
    centre = (middle + keeping.offset.mean(axis=0)) @ cell.axes
    return Pocket(
        chosen.select(~is_peak[members]), own @ cell.axes, centre, turns, float(electrons) * len(turns)
    )
