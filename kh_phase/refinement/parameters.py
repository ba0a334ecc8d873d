"""The free values of a refinement, and how they move the atoms.

An atom's values are its coordinates, occupancy and U. Each constraint gives a few free values, with the
derivative of the atoms' values by them. Whatever no free value moves is held.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from .._support.arrays import Array
from .._support.records import record
from ..crystal.atoms import u_equivalent, u_from_star, u_star
from ..crystal.structure import Structure
from ..crystal.structure_factors import OCCUPANCY, U_ANISO, U_ISO, XYZ, count_values

LONGEST_SHIFT = 0.3
"""Å per cycle. Over a third of d, the phase of the finest reflections is no longer linear in the shift."""
LARGEST_FACTOR = 2.5
"""By which a U or an occupancy may rise or fall in a cycle, so that a wrong atom fades without swinging."""
U_RANGE = (0.001, 0.3)
"""Å²: from a hard oxide when cold, to an atom so smeared that it no longer scatters at 1.5 Å."""


@record
class Parameters:
    """Free value column[k] moves value kind[k] of atom[k] by slope[k]. The entries are in order of column."""

    column: Array
    kind: Array
    atom: Array
    slope: Array
    limits: Array
    """(2, free values): the lowest and the highest shift in one cycle."""

    def __len__(self) -> int:
        return int(self.limits.shape[1])

    def __add__(self, other: Parameters) -> Parameters:
        other = replace(other, column=other.column + len(self))
        names = ("column", "kind", "atom", "slope", "limits")
        return Parameters(
            *(np.concatenate([getattr(self, name), getattr(other, name)], axis=-1) for name in names)
        )

    def moves_like(self, other: Parameters) -> bool:
        """Whether the free values of both move the same atoms, in the same order."""
        return np.array_equal(self.atom[self._layers[0]], other.atom[other._layers[0]])

    def within(self, block: Array) -> tuple[Array, Parameters]:
        """The numbers of the free values that move these atoms, and those values, renumbered."""
        is_inside = np.isin(self.atom, block)
        numbers, column = np.unique(self.column[is_inside], return_inverse=True)
        atom = np.searchsorted(block, self.atom[is_inside])
        return numbers, Parameters(
            column, self.kind[is_inside], atom, self.slope[is_inside], self.limits[:, numbers]
        )

    def without(self, is_held: Array) -> Parameters:
        """Without the free values that would move what this (values, atoms) mask marks."""
        is_kept = np.bincount(self.column, is_held[self.kind, self.atom], len(self)) == 0
        entries = is_kept[self.column]
        column = (np.cumsum(is_kept) - 1)[self.column[entries]]
        return Parameters(
            column, self.kind[entries], self.atom[entries], self.slope[entries], self.limits[:, is_kept]
        )

    def followed(self, leader: Array, follower: Array, kinds: Array, factor: Array) -> Parameters:
        """Value kinds[1] of each follower also moves, by factor times value kinds[0] of its leader."""
        column, slope = self.movers(kinds[0], leader)
        link, _ = place = np.nonzero(slope)
        added = (column[place], kinds[1][link], follower[link], slope[place] * factor[link])
        entries = [
            np.concatenate(pair)
            for pair in zip((self.column, self.kind, self.atom, self.slope), added, strict=True)
        ]
        order = np.argsort(entries[0], kind="stable")
        column, kind, atom, slope = (entry[order] for entry in entries)
        return Parameters(column, kind, atom, slope, self.limits)

    def movers(self, kind: Array, atom: Array) -> tuple[Array, Array]:
        """(..., most): the free values that move each of these values, and their slopes, padded with
        zeros."""
        if not len(self):
            return np.zeros((*atom.shape, 0), dtype=int), np.zeros((*atom.shape, 0))
        order, places = self._by_value
        first, end = (np.searchsorted(places, atom * U_ANISO.stop + kind, side) for side in ("left", "right"))
        step = np.arange((end - first).max(initial=0))
        entry = order[np.minimum(first[..., None] + step, len(order) - 1)]
        return self.column[entry], self.slope[entry] * (step < (end - first)[..., None])

    def reduced(self, table: Array) -> Array:
        """From (values, atoms, ...) derivatives to (free values, ...), by the chain rule."""
        first, *others = self._layers
        shape = (-1,) + (1,) * (table.ndim - 2)
        total = table[self.kind[first], self.atom[first]]
        total *= self.slope[first].astype(table.dtype).reshape(shape)
        for entries in others:
            slope = self.slope[entries].astype(table.dtype).reshape(shape)
            total[self.column[entries]] += slope * table[self.kind[entries], self.atom[entries]]
        return np.asarray(total)

    def expanded(self, shifts: Array, shape: tuple[int, int]) -> Array:
        """From shifts of the free values to those of the (values, atoms) table."""
        place = self.kind * shape[1] + self.atom
        return np.bincount(place, self.slope * shifts[self.column], shape[0] * shape[1]).reshape(shape)

    def applied(self, structure: Structure, shifts: Array) -> Structure:
        table = self.expanded(np.clip(shifts, *self.limits), (count_values(structure), len(structure)))
        u_iso, u_aniso = structure.u_iso + table[U_ISO], structure.u_aniso
        if u_aniso is not None:
            u_aniso = u_aniso + table[U_ANISO].T
            u_iso = np.where(structure.is_anisotropic, u_equivalent(u_aniso, structure.cell), u_iso)
        sites, occupancy = structure.sites + table[XYZ].T, structure.occupancy + table[OCCUPANCY]
        return replace(structure, sites=sites, occupancy=occupancy, u_iso=u_iso, u_aniso=u_aniso)

    @cached_property
    def _by_value(self) -> tuple[Array, Array]:
        """The entries in the order of the values that they move, and a number for each of those values."""
        places = self.atom * U_ANISO.stop + self.kind
        order = np.argsort(places, kind="stable")
        return order, places[order]

    @cached_property
    def _layers(self) -> list[Array]:
        """The first entry of every free value, then the second of those that have one, and so on."""
        depth = np.arange(len(self.column)) - np.searchsorted(self.column, self.column)
        return [np.flatnonzero(depth == layer) for layer in range(depth.max(initial=0) + 1)]


def free_sites(structure: Structure) -> Parameters:
    """In Å, along the directions that keep each atom on its special position."""
    atom, directions = _allowed_directions(structure, np.arange(len(structure)), structure.group.rotations)
    directions /= structure.cell.length(directions)[:, None]
    return along_directions(atom, XYZ.start, directions, np.outer([-1, 1], np.full(len(atom), LONGEST_SHIFT)))


def free_displacements(structure: Structure, u_range: tuple[float, float] = U_RANGE) -> Parameters:
    """One U for each isotropic atom, within this range in Å², and the Uij that the others' sites allow."""
    isotropic = np.flatnonzero(~structure.is_anisotropic)
    u = structure.u_iso[isotropic]
    limits = np.clip([u / LARGEST_FACTOR, u * LARGEST_FACTOR], *u_range) - u
    parameters = along_directions(isotropic, U_ISO, np.ones((len(u), 1)), limits)
    if structure.u_aniso is None:
        return parameters
    cell, rotations = structure.cell, structure.group.rotations[:, None]
    turned = u_from_star(rotations @ u_star(np.eye(6), cell) @ rotations.swapaxes(2, 3), cell)
    atom, directions = _allowed_directions(
        structure, np.flatnonzero(structure.is_anisotropic), turned.swapaxes(1, 2)
    )
    limits = np.outer([-1, 1], np.abs(structure.u_iso[atom]) * (1 - 1 / LARGEST_FACTOR) + U_RANGE[0])
    return parameters + along_directions(atom, U_ANISO.start, directions, limits)


def free_occupancies(structure: Structure, is_free: Array | bool) -> Parameters:
    atom = np.flatnonzero(np.broadcast_to(is_free, len(structure)))
    limits = np.outer([1 / LARGEST_FACTOR - 1, LARGEST_FACTOR - 1], structure.occupancy[atom])
    return along_directions(atom, OCCUPANCY, np.ones((len(atom), 1)), limits)


def along_directions(atom: Array, first_kind: int, directions: Array, limits: Array) -> Parameters:
    """One free value for each row of directions, which moves that atom's values from first_kind on."""
    column, kind = np.nonzero(np.abs(directions) > 1e-9)
    return Parameters(column, kind + first_kind, atom[column], directions[column, kind], limits)


def moving_groups(atoms: Array, motion: Array, largest: Array | float) -> Parameters:
    """One free value for each row of the (n, k) atoms. It moves their sites by the (n, k, 3) motion."""
    column, place, kind = np.indices(motion.shape).reshape(3, -1)
    limits = np.outer([-1, 1], np.broadcast_to(largest, len(motion)))
    return Parameters(column, kind, atoms[column, place], motion.ravel(), limits)


def _allowed_directions(structure: Structure, atoms: Array, actions: Array) -> tuple[Array, Array]:
    """An atom, and a change of its values that the symmetry of its site keeps, for each such change.

    actions is (operators, k, k): what each operator does to k values.
    """
    size, is_general = actions.shape[1], structure.site_fraction[atoms] == 1
    owners, directions = [np.repeat(atoms[is_general], size)], [np.tile(np.eye(size), (is_general.sum(), 1))]
    special = atoms[~is_general]
    projections = np.tensordot((structure.stabilisers * structure.site_fraction)[:, special].T, actions, 1)
    if len(special):
        bases, weights, _ = np.linalg.svd(projections)
        which, place = np.nonzero(weights > 0.5)
        owners.append(special[which])
        directions.append(bases[which, :, place])
    return np.concatenate(owners), np.concatenate(directions)
