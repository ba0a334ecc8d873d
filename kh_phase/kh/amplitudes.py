"""Normalised amplitudes, looked up by any index."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from .._support.arrays import Array
from ..crystal.lookup import MISSING, Lookup
from ..crystal.scattering import Scattering
from ..crystal.symmetry import SpaceGroup


def effective_atom_count(counts: Mapping[str, float], scattering: Scattering) -> float:
    """(ΣZ²)³/(ΣZ³)²: the number of equal atoms that would give phase relations as strong."""
    power = np.abs([scattering.power(element) for element in counts])
    number = np.array(list(counts.values()))
    return max(float((number @ power**2) ** 3 / (number @ power**3) ** 2), 2.0)


class Amplitudes:
    """|E| of the unique reflections, in a table that holds every difference of two measured indices.

    An index is handled as its offset from the table's centre, so that offsets subtract as indices do.
    """

    def __init__(self, hkl: Array, e: Array, rotations: Array, atoms: float):
        self.hkl, self.e, self.atoms = hkl, e, atoms
        equivalents = np.rint(hkl.astype(float) @ rotations).astype(np.int64)
        self._reach = 2 * np.abs(equivalents).max(axis=(0, 1))
        self._shape = 2 * self._reach + 1
        self._strides = np.array([self._shape[1] * self._shape[2], self._shape[2], 1])
        self._centre = int(self._reach @ self._strides)
        offsets = equivalents @ self._strides
        self.offsets = np.concatenate([offsets, -offsets])
        """(Laue operators, reflections)"""
        # Stored plus one, so that the untouched zeros, which cost no memory, mean "not measured".
        self._rows = np.zeros(2 * self._centre + 1, dtype=np.int32)
        self._rows[self._centre + self.offsets] = np.arange(1, len(hkl) + 1)
        self.strongest = np.argsort(-e, kind="stable")

    def at_offsets(self, offsets: Array) -> Lookup:
        """The unique reflection at each offset."""
        return Lookup(self._rows[self._centre + offsets] + MISSING)

    def indices(self, offsets: Array) -> Array:
        return np.asarray(
            np.stack(np.unravel_index(self._centre + offsets, self._shape), axis=-1) - self._reach
        )

    def at_indices(self, hkl: Array) -> Lookup:
        inside = (np.abs(hkl) <= self._reach).all(axis=-1)
        return self.at_offsets(hkl @ self._strides * inside)  # offset 0 is 000, which is never measured

    def unitary(self, hkl: Array, group: SpaceGroup) -> Array:
        """|U| = |E|·sqrt(ε/N), at most 1; zero where the reflection is absent or was not measured."""
        e = self.at_indices(hkl).take(self.e)
        size = np.minimum(e * np.sqrt(group.epsilon(hkl) / self.atoms), 1.0)
        return np.where(group.is_absent(hkl), 0.0, size)
