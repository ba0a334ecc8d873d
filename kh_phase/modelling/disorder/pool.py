"""The sites from which one way of a disordered group is picked."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ..._support.arrays import Array
from ..._support.records import record
from ...chemistry.bonds import WHOLE
from ...crystal.composition import are_light, atomic_number, is_metal
from ...crystal.structure import Structure
from .links import find_links
from .sites import with_ends

_TOO_LONG = 1.62
"""Å between light atoms. One of them may then be a partial site of a heavier element."""
_LEAST_OCCUPANCY = 0.2
"""A site is not offered as a heavier element if it would then be fainter than this."""
_RENAMED_WORTH = 0.8
"""What a site adds to a pick under another element than its own."""
_MOST_BONDS = 4
"""An atom with more links is the pivot of a turning group, and its ring of sites is no molecule."""
_WORTH_OF_A_LINK = 0.75
"""What each further link adds to the worth of that atom."""


@record
class Pool:
    sites: Structure
    owners: Array
    """The atom that each site stands for."""
    worth: Array
    """What each adds to a pick: 1 for an ordinary atom."""
    is_rival: Array
    """(sites, sites): whether two cannot both be picked, wherever they lie."""


def make_pool(
    atoms: Structure, elements: Collection[str] = (), sources: Array | None = None, images: int = 1
) -> Pool:
    """The atoms, the ends of their ellipsoids, and the same atoms as other ones of these elements.

    Across a symmetry element, atoms with the same source are among the so many images of one.
    """
    # An atom on the symmetry element may be the mean of two images, however little it is stretched.
    placed, owners = with_ends(atoms, sources is not None and np.bincount(sources)[sources] < images)
    renamed, others = _renamed(atoms, elements)
    sites, owners = placed.joined(renamed), np.append(owners, others)
    surplus_links = np.maximum(np.bincount(find_links(atoms).first, minlength=len(atoms)) - _MOST_BONDS, 0)
    is_pivot = (
        (surplus_links > 0)
        & (surplus_links == surplus_links.max())
        & (atoms.occupancy > WHOLE)
        & (images == 1)
    )
    worth = np.minimum(2 * atoms.occupancy, 1) + _WORTH_OF_A_LINK * surplus_links * is_pivot
    worth = worth[owners] * np.where(np.arange(len(sites)) < len(placed), 1, _RENAMED_WORTH)
    is_rival = owners[:, None] == owners
    if sources is not None:
        # A site that is there in one image only belongs to the group once.
        is_single = sites.occupancy * images < 1.5
        is_rival |= (sources[owners, None] == sources[owners]) & (is_single[:, None] | is_single)
    return Pool(sites, owners, worth, is_rival)


def _renamed(atoms: Structure, elements: Collection[str]) -> tuple[Structure, Array]:
    """A partial heavy atom may be a whole carbon atom with a share of the heavy one. A light atom may be a
    partial heavy one if it has too long a bond, or lies among such."""
    is_light, links = are_light(atoms.elements), find_links(atoms)
    is_long = (links.distance > _TOO_LONG) & is_light[links.first] & is_light[links.second]
    heavier = [
        name for name in sorted(elements) if atomic_number(name) > atomic_number("Ne") and not is_metal(name)
    ]
    partial, rows = set(np.array(atoms.elements)[atoms.occupancy < WHOLE]), []
    for atom in np.unique(links.first).tolist():
        electrons = atomic_number(atoms.elements[atom]) * atoms.occupancy[atom]
        if not is_light[atom] and atoms.occupancy[atom] < WHOLE and "C" in elements:
            rows.append((atom, "C", 1.0))
        elif is_light[atom] and atoms.elements[atom] != "C":
            offered = [name for name in heavier if name in partial or is_long[links.first == atom].any()]
            shares = [(name, electrons / atomic_number(name)) for name in offered]
            rows += [(atom, name, share) for name, share in shares if share > _LEAST_OCCUPANCY]
    owners = np.array([row[0] for row in rows], dtype=int)
    names, occupancy = tuple(row[1] for row in rows), np.array([row[2] for row in rows])
    return replace(atoms.select(owners), elements=names, occupancy=occupancy), owners
