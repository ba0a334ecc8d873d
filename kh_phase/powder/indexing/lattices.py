"""The 14 Bravais lattices, and the conventional cells that a primitive cell comes near."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from itertools import product

import gemmi
import numpy as np

from ..._support.arrays import Array
from ..._support.records import record
from ...crystal.cell import Cell
from ...crystal.symmetry import IDENTITY, SpaceGroup
from ..fitting.lines import metric_basis
from . import kernel

_HOLOHEDRIES = {
    "triclinic": (kernel.TRICLINIC, ("P -1",)),
    "monoclinic": (kernel.MONOCLINIC, ("P 1 2/m 1", "C 1 2/m 1")),
    "orthorhombic": (kernel.ORTHORHOMBIC, ("P m m m", "C m m m", "I m m m", "F m m m")),
    "tetragonal": (kernel.UNIAXIAL, ("P 4/m m m", "I 4/m m m")),
    "hexagonal": (kernel.UNIAXIAL, ("P 6/m m m", "R -3 m:H")),
    "cubic": (kernel.CUBIC, ("P m -3 m", "I m -3 m", "F m -3 m")),
}
_SYSTEM_OF_ORDER = {
    2: "monoclinic",
    4: "orthorhombic",
    8: "tetragonal",
    6: "hexagonal",
    12: "hexagonal",
    24: "cubic",
}
"""By the number of the lattice's proper rotations."""
_OBLIQUITIES = (1.5, 0.6, 0.15)
"""Degrees by which a twofold axis may be missed."""
_VECTORS = np.array([own for own in product(range(3, -4, -1), repeat=3) if any(own)])


@record
class Lattice:
    system: str
    symbol: str
    """Of its symmorphic holohedry."""

    @property
    def centring(self) -> str:
        return self.symbol[0]

    @cached_property
    def group(self) -> SpaceGroup:
        return SpaceGroup.from_gemmi(gemmi.find_spacegroup_by_name(self.symbol))

    @cached_property
    def basis(self) -> Array:
        return metric_basis(self.group.rotations)

    @cached_property
    def rules(self) -> kernel.Rules:
        factors = self.basis[:, [0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]] * [1, 1, 1, 2, 2, 2]
        system, centring = _HOLOHEDRIES[self.system][0], kernel.CENTRING_CODES.index(self.centring)
        return kernel.Rules(np.ascontiguousarray(factors), system, centring)


LATTICES = tuple(Lattice(system, own) for system, (_, symbols) in _HOLOHEDRIES.items() for own in symbols)


def reduced_cell(cell: Cell, centring: str = "P") -> Cell:
    """Niggli's."""
    vector = gemmi.GruberVector(gemmi.UnitCell(*cell.parameters), centring, False)
    vector.niggli_reduce(epsilon=1e-5)
    return Cell(*vector.get_cell().parameters)


def related_cells(cell: Cell, index: int) -> Iterator[Cell]:
    """Every primitive cell with a prime multiple of this one's volume, and with that fraction of it."""
    for axis in range(3):
        for above in product(range(index), repeat=axis):
            basis = np.eye(3)
            basis[axis, axis], basis[axis, :axis] = index, above
            yield cell.transformed(basis)
            if cell.lengths.min() > index:
                yield cell.transformed(np.linalg.inv(basis).T)


def conventional_cells(cell: Cell) -> list[tuple[Lattice, Cell]]:
    """For a reduced cell: itself, and the more symmetric lattices that it nearly has, on their usual axes."""
    found, seen = [(LATTICES[0], cell)], set[bytes]()
    for obliquity in _OBLIQUITIES:
        operations = gemmi.find_lattice_symmetry_r(gemmi.UnitCell(*cell.parameters), obliquity).sym_ops
        if len(operations) == 1:
            break
        rotations = np.array([own.rot for own in operations]) // gemmi.Op.DEN
        rotations = rotations[np.trace(rotations, axis1=1, axis2=2) < 3]
        twofolds = [own[None] for own in rotations if np.trace(own) == -1] if len(rotations) == 3 else []
        for own in (rotations, *twofolds):
            if len(own) + 1 in _SYSTEM_OF_ORDER and own.tobytes() not in seen:
                seen.add(own.tobytes())
                found += _on_usual_axes(cell, own)
    return found


def _on_usual_axes(cell: Cell, rotations: Array) -> list[tuple[Lattice, Cell]]:
    """rotations are the proper ones but for the identity."""
    system = _SYSTEM_OF_ORDER[len(rotations) + 1]
    vectors = _VECTORS[np.argsort(cell.length(_VECTORS.astype(float)), kind="stable")]
    for axes in _choices_of_axes(system, rotations, vectors):
        basis = np.array(axes, dtype=float).T
        volume = round(np.linalg.det(basis))
        basis[:, 1 if system == "monoclinic" else 2] *= np.sign(volume)
        for lattice in LATTICES:
            if lattice.system == system and len(lattice.group.centring) == abs(volume):
                shifts = lattice.group.centring @ basis.T
                if np.allclose(shifts, np.rint(shifts), atol=1e-6):
                    return [(lattice, cell.transformed(basis))]
    return []


def _choices_of_axes(system: str, rotations: Array, vectors: Array) -> Iterator[tuple[Array, ...]]:
    """The shortest first. One of them has the conventional centring."""

    def along(rotation: Array) -> Array:
        return vectors[(vectors @ (rotation - IDENTITY).T == 0).all(axis=1)][:1]

    def across(rotation: Array, order: int) -> Array:
        total = sum(np.linalg.matrix_power(rotation, power) for power in range(order))
        return np.asarray(vectors[(vectors @ np.transpose(total) == 0).all(axis=1)])

    traces = np.trace(rotations, axis1=1, axis2=2)
    if system == "monoclinic":
        plane = across(rotations[0], 2)[:12]
        pairs = sorted(product(range(len(plane)), repeat=2), key=lambda own: (own[0] // 2 + own[1] // 2, own))
        yield from ((plane[one], *along(rotations[0]), plane[other]) for one, other in pairs)
    elif system in ("orthorhombic", "cubic"):
        fixed = {
            tuple(own)
            for turn in rotations[traces == (1 if system == "cubic" else -1)]
            for own in along(turn)
        }
        axes = [own for own in vectors if tuple(own) in fixed]
        if len(axes) == 3:
            yield from ([axes[at] for at in order] for order in ((0, 1, 2), (0, 2, 1), (1, 2, 0)))  # type: ignore[misc]
    else:
        order = 4 if system == "tetragonal" else 3
        turn = rotations[traces == order - 3][0]
        for first, unique in product(across(turn, order)[:6], along(turn)):
            yield first, turn @ first, unique
