"""The space groups that a lattice allows, weighed by their absences."""

from __future__ import annotations

from functools import cache
from itertools import permutations

import gemmi
import numpy as np

from .._support.arrays import Array
from .._support.records import record
from ..crystal.cell import Cell
from ..crystal.group_names import name_group
from ..crystal.symmetry import SpaceGroup
from .fitting.cell_fit import CellFit
from .indexing.lattices import Lattice

_WITH_FREE_AXES = range(3, 75)
"""The numbers of the monoclinic and orthorhombic groups."""


@record
class Absences:
    """Groups that no pattern's absences can tell apart."""

    groups: tuple[SpaceGroup, ...]
    is_absent: Array
    """(lines,)"""
    evidence: float
    """As from CellFit.evidence."""


@cache
def groups_on(lattice: Lattice) -> tuple[SpaceGroup, ...]:
    """In every tabulated setting on its axes, with any inversion centre at the origin."""
    found = list[SpaceGroup]()
    for entry in gemmi.spacegroup_table_itb():
        system = entry.crystal_system_str().replace("trigonal", "hexagonal")
        if (system, entry.centring_type()) != (lattice.system, lattice.centring) or entry.ext in ("1", "R"):
            continue
        group = SpaceGroup.from_gemmi(entry)
        if system != "monoclinic" or entry.monoclinic_unique_axis() == "b":
            found.append(group.centred_on_inversion())
    return tuple(found)


@cache
def pseudo_symmetric_groups(lattice: Lattice) -> tuple[SpaceGroup, ...]:
    """The monoclinic groups on orthorhombic axes. An angle that is all but right splits no line."""
    kind = "orthorhombic", "monoclinic", lattice.centring
    entries = gemmi.spacegroup_table_itb()
    chosen = [
        own for own in entries if (lattice.system, own.crystal_system_str(), own.centring_type()) == kind
    ]
    return tuple(SpaceGroup.from_gemmi(own).centred_on_inversion() for own in chosen)


def standard_axes(group: SpaceGroup, cell: Cell) -> Array | None:
    """The exchange of axes, as columns, that gives the group its standard symbol: Pca21 for Pbc21, say.

    None if it has that already, or if no exchange gives it.
    """
    for order in permutations(range(3)) if name_group(group, cell).number in _WITH_FREE_AXES else ():
        axes = np.eye(3, dtype=int)[:, order]
        axes[:, 1] *= round(np.linalg.det(axes))  # the hand stays
        name = name_group(on_axes(group, axes), cell.transformed(axes))
        if (
            name.tabulated
            and gemmi.find_spacegroup_by_number(name.number).hm == name.full_symbol.split(":")[0]
        ):
            return None if order == (0, 1, 2) else axes
    return None


def on_axes(group: SpaceGroup, axes: Array) -> SpaceGroup:
    """On exchanged axes."""
    return group.transformed(axes, group.centring @ axes % 1)


def weigh_absences(fit: CellFit, groups: tuple[SpaceGroup, ...], variance: float) -> list[Absences]:
    """The likeliest first."""
    alike = dict[bytes, list[SpaceGroup]]()
    for group in groups:
        alike.setdefault(fit.lines.are_absent(group).tobytes(), []).append(group)
    masks = ((np.frombuffer(key, dtype=bool), own) for key, own in alike.items())
    found = [Absences(tuple(own), is_absent, fit.evidence(is_absent, variance)) for is_absent, own in masks]
    return sorted(found, key=lambda own: -own.evidence)
