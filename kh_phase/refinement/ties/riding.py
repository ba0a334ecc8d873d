"""Riding hydrogen atoms: placing them afresh, and the turning of methyl and hydroxyl groups."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from ..._support.arrays import Array
from ...chemistry.hydrogen_sites import AS_PLACED, CAGE, TURNING_AS_PLACED, Shape, hydrogen_directions, unit
from ...chemistry.images import Images
from ...chemistry.surroundings import Surroundings
from ...crystal.structure import Structure
from ..model import Riding
from ..parameters import Parameters, moving_groups

_LARGEST_TURN = 0.5
"""Radians per cycle: a quarter of the way from one methyl hydrogen to the next."""
_LARGEST_STRETCH = 0.1
"""Å per cycle."""


def anchors(structure: Structure, surroundings: list[Surroundings], riding: Riding) -> Images | None:
    """The neighbours that fix a group, and then any substituent that sets its torsion; None if they lack."""
    parent, shape, own = riding.atoms[0], riding.shape, surroundings[riding.atoms[0]]
    rows, part = own.bonded, structure.part[riding.atoms[1]]
    if part and not structure.part[parent]:  # the parent is shared, and this group belongs to one part
        is_alternative = (structure.part[own.near.second] != 0) & (
            own.near.distance < own.near.distance[rows].max(initial=0) + 0.3
        )
        rows = np.union1d(rows, np.flatnonzero(is_alternative))
        rows = rows[np.isin(structure.part[own.near.second[rows]], (0, part))]
    if len(rows) < shape.neighbours - (shape is CAGE):
        return None
    rows = rows[: shape.neighbours]
    found = Images.of(structure, own.near.select(rows[np.argsort(own.near.second[rows], kind="stable")]))
    if not shape.needs_substituent:
        return found
    further = surroundings[found.atom[0]]
    beyond = found.select([0] * len(further.bonded)).then(
        Images.of(structure, further.near.select(further.bonded))
    )
    others = np.flatnonzero(structure.cell.length(beyond.sites(structure) - structure.sites[parent]) > 0.5)
    return Images.joined([found, beyond.select(others[:1])]) if len(others) else None


class RidingGroups:
    """Groups of one shape and size, which are placed together."""

    def __init__(self, structure: Structure, shape: Shape, groups: list[tuple[Riding, Images]]):
        self._shape, self._anchors = shape, Images.joined([own for _, own in groups])
        atoms = np.array([riding.atoms for riding, _ in groups])
        self._parents, self._hydrogens = atoms[:, 0], atoms[:, 1:]
        self._lengths = np.array([riding.length for riding, _ in groups])
        self._refines_length = np.array([riding.refines_length for riding, _ in groups])
        if shape is TURNING_AS_PLACED:
            self._along, across = self._about_the_bond(structure)
            self._radii = np.linalg.norm(across, axis=2, keepdims=True)
        else:
            self._keep_the_order(structure)

    def place(self, structure: Structure, sites: Array, resets_lengths: bool = False) -> None:
        """Writes the sites of the hydrogen atoms into the (n, 3) array.

        Refined lengths stay, unless reset.
        """
        offsets = self._ideal_offsets(structure, resets_lengths) @ np.linalg.inv(structure.cell.axes)
        sites[self._hydrogens] = structure.sites[self._parents, None] + offsets

    def stretches(self, structure: Structure) -> Parameters:
        """One length, in Å, for each group whose bonds are refined."""
        motion = unit(self._offsets(structure)[self._refines_length]) @ np.linalg.inv(structure.cell.axes)
        return moving_groups(self._hydrogens[self._refines_length], motion, _LARGEST_STRETCH)

    def turns(self, structure: Structure) -> Parameters | None:
        """One angle for each group, in radians."""
        if not self._shape.turns:
            return None
        motion = np.cross(unit(self._bonds(structure)), self._offsets(structure))
        return moving_groups(self._hydrogens, motion @ np.linalg.inv(structure.cell.axes), _LARGEST_TURN)

    def _ideal_offsets(self, structure: Structure, resets_lengths: bool = False) -> Array:
        bonds, offsets = self._bonds(structure), self._offsets(structure)
        if self._shape is TURNING_AS_PLACED:
            return np.asarray(
                self._along * unit(bonds) + self._radii * unit(self._about_the_bond(structure)[1])
            )
        if self._shape.needs_substituent:
            bonds, guide = bonds[:, :-1], bonds[:, 0] - bonds[:, -1]
        else:
            guide = offsets[:, 0]
        lengths = np.where(
            self._refines_length & (not resets_lengths),
            np.linalg.norm(offsets, axis=2).mean(axis=1),
            self._lengths,
        )
        return np.asarray(hydrogen_directions(self._shape, unit(bonds), guide) * lengths[:, None, None])

    def _keep_the_order(self, structure: Structure) -> None:
        """Each atom takes the ideal site that it lies nearest to, since cards may name it."""
        gaps = self._ideal_offsets(structure)[:, :, None] - self._offsets(structure)[:, None]
        nearest = np.linalg.norm(gaps, axis=3).argmin(axis=2)
        is_clear = (np.sort(nearest, axis=1) == np.arange(nearest.shape[1])).all(axis=1)
        self._hydrogens[is_clear] = np.take_along_axis(self._hydrogens, nearest, axis=1)[is_clear]

    def _about_the_bond(self, structure: Structure) -> tuple[Array, Array]:
        """Each offset as its length along the parent's bond, (groups, atoms, 1), and the vector across it."""
        axis, offsets = unit(self._bonds(structure)), self._offsets(structure)
        along = np.sum(offsets * axis, axis=2, keepdims=True)
        return along, offsets - along * axis

    def _offsets(self, structure: Structure) -> Array:
        """(groups, hydrogens, 3): from the parent, in Å."""
        offsets = structure.sites[self._hydrogens] - structure.sites[self._parents, None]
        return np.asarray(offsets @ structure.cell.axes)

    def _bonds(self, structure: Structure) -> Array:
        """(groups, anchors, 3): from the parent, in Å."""
        ends = self._anchors.sites(structure).reshape(len(self._parents), -1, 3)
        return np.asarray((ends - structure.sites[self._parents, None]) @ structure.cell.axes)


def group_riders(
    structure: Structure, surroundings: list[Surroundings], ties: list[Riding]
) -> list[RidingGroups]:
    """A group whose neighbours are missing is left out, and so keeps its offsets from the parent."""
    alike = defaultdict(list)
    for riding in ties:
        if riding.shape is not AS_PLACED and (found := anchors(structure, surroundings, riding)):
            alike[riding.shape, len(found.atom), len(riding.atoms)].append((riding, found))
    return [RidingGroups(structure, shape, groups) for (shape, *_), groups in alike.items()]
