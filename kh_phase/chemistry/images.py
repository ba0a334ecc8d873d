"""Symmetry images of atoms, which follow those atoms as they move."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._support.arrays import Array
from .._support.records import record
from ..crystal.neighbours import Contacts
from ..crystal.structure import Structure
from ..crystal.structure_factors import XYZ
from .bonds import translations


@record
class Images:
    """Image k is at rotation[k] @ site + translation[k], for the site of atom[k]."""

    atom: Array
    rotation: Array
    translation: Array

    @staticmethod
    def of(structure: Structure, contacts: Contacts) -> Images:
        """The second atom of each contact."""
        rotations = structure.group.rotations[contacts.operator]
        return Images(contacts.second, rotations, translations(structure, contacts))

    @staticmethod
    def plain(atoms: Sequence[int] | Array) -> Images:
        """The atoms themselves."""
        rotations = np.tile(np.eye(3, dtype=int), (len(atoms), 1, 1))
        return Images(np.array(atoms, dtype=int), rotations, np.zeros((len(atoms), 3)))

    @staticmethod
    def joined(parts: Sequence[Images]) -> Images:
        return Images(
            *(np.concatenate(column) for column in zip(*(vars(own).values() for own in parts), strict=True))
        )

    def select(self, rows: Array | list[int] | slice) -> Images:
        return Images(self.atom[rows], self.rotation[rows], self.translation[rows])

    def then(self, others: Images) -> Images:
        """Each of the others, which lies beside one of these atoms, as it lies beside that atom's image."""
        shift = np.einsum("nij,nj->ni", self.rotation, others.translation) + self.translation
        return Images(others.atom, self.rotation @ others.rotation, shift)

    def sites(self, structure: Structure) -> Array:
        return np.asarray(
            np.einsum("nij,nj->ni", self.rotation, structure.sites[self.atom]) + self.translation
        )

    def points(self, structure: Structure) -> Array:
        """(n, 3), Cartesian in Å."""
        return np.asarray(self.sites(structure) @ structure.cell.axes)

    @property
    def is_plain(self) -> Array:
        is_unturned = (self.rotation == np.eye(3)).all(axis=(1, 2))
        return np.asarray(is_unturned & (np.abs(self.translation).max(axis=1, initial=0) < 1e-3))

    def chain_rule(self, structure: Structure, slopes: Array) -> tuple[Array, Array, Array]:
        """From (n, k, 3) derivatives by the points of n·k images, to the kind, atom and slope of n sums."""
        by_site = np.einsum("ni,nij->nj", slopes.reshape(-1, 3) @ structure.cell.axes.T, self.rotation)
        shape = (len(slopes), slopes.shape[1] * 3)
        kind = np.tile(np.arange(XYZ.stop), len(self.atom))
        return kind.reshape(shape), np.repeat(self.atom, 3).reshape(shape), by_site.reshape(shape)
