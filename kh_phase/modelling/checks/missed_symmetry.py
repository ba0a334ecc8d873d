"""Symmetry that the atoms have and their space group lacks, sought as in Le Page's MISSYM.

Each rotation of the lattice is tried, with every translation that lays one atom on another of its element.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..._support.arrays import Array
from ..._support.records import record
from ...crystal.cell import Cell
from ...crystal.group_names import name_group
from ...crystal.laue import lattice_rotations
from ...crystal.operators import Operator, wrap
from ...crystal.structure import Structure
from ...crystal.symmetry import IDENTITY, P1, SpaceGroup, rotation_keys
from ...errors import InputError

_REACH = 0.5
"""Å. The image of every atom must come this near to another."""
_MOST_PAIRS = 4_000_000
"""Of atoms in the cell. A protein has no symmetry to miss, and would take seconds."""
_FINEST_FRACTION = 24
"""The translations of a space group are multiples of one over this."""


@record
class MissedSymmetry:
    what: str
    """In words."""
    misfit: float
    """Å r.m.s., from the images to the atoms that they fall on."""


def find_missed_symmetry(structure: Structure) -> MissedSymmetry | None:
    atoms = structure.select(~structure.is_hydrogen & (structure.occupancy > 0))
    basis = atoms.cell.reduced_basis(atoms.group.centring)
    cell, group = atoms.cell.transformed(basis), atoms.group.transformed(basis)
    if not 0 < (len(atoms) * len(group)) ** 2 <= _MOST_PAIRS:
        return None
    primitive = replace(
        atoms, cell=cell, group=group, sites=atoms.sites @ np.linalg.inv(basis).T, u_aniso=None
    )
    sites, sources = primitive.expanded()
    matcher = _Matcher(cell, sites, np.array(atoms.elements)[sources])
    if found := matcher.translation_for(IDENTITY):
        step = " ".join(f"{own:.2f}" for own in wrap((basis @ found[0]).round(2)))
        return MissedSymmetry(f"a further translation by {step}", found[1])
    proper = np.concatenate([[IDENTITY], lattice_rotations(cell, P1.centring)])
    larger, tried, misfits = group, set(rotation_keys(group.rotations).tolist()), []
    for rotation in np.concatenate([-proper[:1], proper[1:], -proper[1:]]):
        if rotation_keys(rotation).item() in tried:
            continue
        if found := matcher.translation_for(rotation):
            misfits.append(found[1])
            # Along a polar direction the origin is free, and must be moved onto the new element.
            polar, change = larger.polar_directions.T, rotation - IDENTITY
            origin = polar @ np.linalg.lstsq(change @ polar, -found[0])[0] if polar.size else np.zeros(3)
            matcher = matcher.shifted(origin)
            exact = np.rint(_FINEST_FRACTION * (found[0] + change @ origin)) / _FINEST_FRACTION
            if (closed := _with_operator(larger, (rotation, exact))) is None:
                return MissedSymmetry("a further symmetry element", max(misfits))
            larger = closed
            tried |= set(rotation_keys(larger.rotations).tolist())
        tried |= set(rotation_keys(rotation @ larger.rotations).tolist())
    if not misfits:
        return None
    return MissedSymmetry(f"the symmetry of {_symbol_of(larger, cell, basis, atoms)}", max(misfits))


class _Matcher:
    """All the atoms of a primitive, reduced cell."""

    def __init__(self, cell: Cell, sites: Array, elements: Array):
        self._cell, self._sites, self._elements = cell, sites, elements
        _, kinds, counts = np.unique(elements, return_inverse=True, return_counts=True)
        self._rarest_first = np.argsort(counts[kinds], kind="stable")

    def shifted(self, origin: Array) -> _Matcher:
        return _Matcher(self._cell, self._sites - origin, self._elements)

    def translation_for(self, rotation: Array) -> tuple[Array, float] | None:
        """The best that makes a symmetry of this rotation, with its r.m.s. misfit in Å."""
        turned, (anchor, *others) = self._sites @ rotation.T, self._rarest_first.tolist()
        shifts = self._sites[self._elements == self._elements[anchor]] - turned[anchor]
        if np.array_equal(rotation, IDENTITY):
            shifts = shifts[self._cell.length(shifts - np.rint(shifts)) > 4 * _REACH]
        # The anchor's own error is in each shift, so these first tests allow twice the reach.
        for atom in others[:: 1 + len(others) // 12]:
            if len(shifts):
                gaps = self._gaps(turned[atom] + shifts, np.full(len(shifts), self._elements[atom]))
                shifts = shifts[self._cell.length(gaps) < 2 * _REACH]
        fitting = []
        for shift in shifts:
            shift = shift + self._gaps(turned + shift, self._elements).mean(axis=0)
            distances = self._cell.length(self._gaps(turned + shift, self._elements))
            if distances.max() < _REACH:
                fitting.append((shift, float(np.sqrt(np.mean(distances**2)))))
        return min(fitting, key=lambda own: own[1], default=None)

    def _gaps(self, sites: Array, elements: Array) -> Array:
        """(n, 3): from each of these sites to the nearest atom of its element."""
        found = np.zeros(sites.shape)
        for element in set(elements.tolist()):
            gaps = self._sites[self._elements == element] - sites[elements == element, None]
            gaps -= np.rint(gaps)
            found[elements == element] = gaps[np.arange(len(gaps)), self._cell.length(gaps).argmin(axis=1)]
        return found


def _with_operator(group: SpaceGroup, operator: Operator) -> SpaceGroup | None:
    """None if they form no group."""
    generators, operators = [*group.operators(), operator], [(IDENTITY, np.zeros(3))]
    seen = {rotation_keys(IDENTITY).item()}
    for rotation, shift in operators:
        for other, other_shift in generators:
            if (key := rotation_keys(other @ rotation).item()) not in seen and len(seen) < 48:
                seen.add(key)
                operators.append((other @ rotation, wrap(other @ shift + other_shift)))
    with suppress(InputError):
        return SpaceGroup.from_operators(operators)
    return None


def _symbol_of(group: SpaceGroup, cell: Cell, basis: Array, given: Structure) -> str:
    """On the model's own axes, if it has one there."""
    on_given_axes = basis @ group.rotations @ np.linalg.inv(basis)
    if np.allclose(on_given_axes, np.rint(on_given_axes)):
        group, cell = group.transformed(np.linalg.inv(basis), given.group.centring), given.cell
    return str(name_group(group, cell))
