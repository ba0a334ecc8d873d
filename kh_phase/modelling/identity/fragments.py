"""The separate molecules of a model, each made whole across any symmetry element."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from ..._support.arrays import Array
from ..._support.records import record
from ...chemistry.bonds import find_bonds
from ...chemistry.compound.perception import MOST_ATOMS
from ...chemistry.images import Images
from ...crystal.composition import is_metal
from ...crystal.structure import Structure

_MAIN_OCCUPANCY = 0.5


@record
class Fragment:
    images: Images
    bonds: Array
    """(m, 2), by place among the images."""

    def __len__(self) -> int:
        return len(self.images.atom)


def find_fragments(structure: Structure, bonded: Collection[str]) -> list[Fragment]:
    """Of the main part, without hydrogen, largest first. A metal is an ion unless it is among the bonded."""
    is_main = ((structure.occupancy >= _MAIN_OCCUPANCY) & (structure.part < 1)) | (structure.part == 1)
    is_used = is_main & ~structure.is_hydrogen
    can_bond = is_used & np.array([name in bonded or not is_metal(name) for name in structure.elements])
    bonds = find_bonds(structure)
    bonds = bonds.select(can_bond[bonds.first] & can_bond[bonds.second])
    ends, fragments = Images.of(structure, bonds), []
    for atom in range(len(structure)):
        if is_used[atom]:
            fragments.append(_grown(structure, atom, bonds.first, ends))
            is_used[fragments[-1].images.atom] = False
    return sorted(fragments, key=len, reverse=True)


def _grown(structure: Structure, atom: int, first: Array, ends: Images) -> Fragment:
    """A polymer is cut off once it is larger than any molecule may be."""
    images, points, bonds = [Images.plain([atom])], [structure.sites[atom] @ structure.cell.axes], set()
    for number, own in enumerate(images):
        rows = np.flatnonzero(first == own.atom[0])
        reached = own.select([0] * len(rows)).then(ends.select(rows))
        for row, point in enumerate(reached.points(structure)):
            gaps = np.abs(np.array(points) - point).max(axis=1)
            other = int(gaps.argmin()) if gaps.min() < 0.2 else len(images)
            if other == len(images) <= MOST_ATOMS:
                images.append(reached.select([row]))
                points.append(point)
            if other < len(images):
                bonds.add((min(number, other), max(number, other)))
    return Fragment(Images.joined(images), np.array(sorted(bonds), dtype=int).reshape(-1, 2))
