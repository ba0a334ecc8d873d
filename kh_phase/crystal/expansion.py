"""Between the unique reflections of a space group and arbitrary indices."""

from __future__ import annotations

import numpy as np

from .._support.arrays import Array
from .._support.records import record
from .merging import PACKING, indices_of_keys, match_reflections
from .symmetry import P1, SpaceGroup


@record
class Equivalents:
    """F(hkl[i]) = factor[i] · F(unique[row[i]]), the last conjugated where mate[i]."""

    unique: Array
    row: Array
    factor: Array
    mate: Array

    def expand(self, unique_values: Array) -> Array:
        values = unique_values[self.row]
        return np.asarray(self.factor * np.where(self.mate, values.conj(), values))

    def average(self, values: Array) -> Array:
        """Each unique reflection's mean over its equivalents."""
        referred = values * self.factor.conj()
        imaginary = np.where(self.mate, -referred.imag, referred.imag)
        total = np.bincount(self.row, referred.real) + 1j * np.bincount(self.row, imaginary)
        return np.asarray(total / np.bincount(self.row))


class Spreader:
    """Takes values of some unique reflections to all the indices of an Equivalents; the rest get zero."""

    def __init__(self, equivalents: Equivalents, hkl: Array):
        """hkl holds the representative of each reflection, as merge and find_equivalents give it."""
        self._equivalents, self._count = equivalents, len(hkl)
        self._listed = match_reflections(equivalents.unique, hkl, P1.rotations)

    def __call__(self, values: Array) -> Array:
        return self._equivalents.expand(self._listed.take(values.astype(np.complex64)))

    def copies(self) -> Array:
        """How many indices each of the reflections reaches."""
        sources = self._listed.select(self._equivalents.row)
        return np.bincount(sources.rows[sources.found], minlength=self._count)


def find_equivalents(hkl: Array, group: SpaceGroup) -> Equivalents:
    indices = hkl.astype(float)
    signed, operator = indices @ PACKING, np.zeros(len(hkl), dtype=int)
    for number, rotation in enumerate(group.rotations[1:], 1):
        keys = indices @ (rotation @ PACKING)
        better = np.abs(keys) > np.abs(signed)
        signed[better], operator[better] = keys[better], number
    keys, row = np.unique(np.abs(signed).astype(np.int64), return_inverse=True)
    turns = np.einsum("ni,ni->n", indices, group.translations[operator])
    return Equivalents(indices_of_keys(keys), row, unit_phasors(turns), signed < 0)


def unit_phasors(turns: Array) -> Array:
    """exp(2πi·turns) in single precision, in which sine and cosine are several times faster."""
    angles = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
    phasors = np.empty(angles.shape, dtype=np.complex64)
    phasors.real, phasors.imag = np.cos(angles), np.sin(angles)
    return phasors
