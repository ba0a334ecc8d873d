"""Structure factors by direct summation, in single precision.

F(h) is the sum over atoms and operators of occupancy · f · exp(-2π²U/d²) · exp(2πi h·x). It is taken in
blocks of atoms and chunks of reflections, whose terms the refinement uses again for its derivatives.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..arrays import Array

if TYPE_CHECKING:
    from .structure import Structure

ATOMS_PER_BLOCK = 64
"""The refinement solves for one block at a time, at a cost that grows with the square of this."""
_TERMS_AT_ONCE = 60_000
"""Few enough for the work arrays to stay in the processor's cache."""
_MOST_KEPT_TERMS = 20_000_000
"""160 MB of cosines and sines. Beyond that they are computed again when they are needed."""


class Waves(NamedTuple):
    size: Array
    """(atoms, reflections): each atom's scattering at full occupancy."""
    cosine: Array
    """(operators, atoms, reflections), as is sine."""
    sine: Array


class DirectSum:
    def __init__(
        self,
        structure: Structure,
        hkl: Array,
        inverse_d_squared: Array,
        factor: Callable[[str], Array],
        keep_waves: bool = False,
    ):
        """factor gives an element's f at each of the (n, 3) indices; it is complex if f'' counts."""
        group = structure.group
        self.structure, self._factor = structure, factor
        # About an inversion centre at the origin, the operators pair off and their sines cancel.
        self.sines_cancel = group.has_centre_at_origin
        self.operators = np.flatnonzero((np.linalg.det(group.rotations) > 0) | (not self.sines_cancel))
        self.hkl = hkl.astype(np.float32)
        self.falloff = (-2 * np.pi**2 * inverse_d_squared).astype(np.float32)
        self._images = (2 * np.pi * (group.images(structure.sites)[self.operators] % 1)).astype(np.float32)
        self._weight = structure.site_fraction * group.order / len(self.operators)
        firsts = range(0, len(structure), ATOMS_PER_BLOCK)
        self.blocks = np.array_split(np.arange(len(structure)), len(firsts)) if firsts else []
        terms_per_reflection = len(self.blocks[0]) * min(len(self.operators), 4) if firsts else 1
        step = max(64, _TERMS_AT_ONCE // terms_per_reflection)
        self.chunks = [slice(start, start + step) for start in range(0, len(hkl), step)]
        self._kept: dict[tuple[int, int], Waves] = {}
        terms = len(structure) * len(hkl) * len(self.operators)
        self.calculated = self._sum(keep_waves and terms < _MOST_KEPT_TERMS)

    def waves(self, atoms: Array, rows: slice) -> Waves:
        """The terms of one of the blocks in one of the chunks."""
        return self._kept.get((atoms[0], rows.start)) or self._compute_waves(atoms, rows, sines=True)

    def _sum(self, keep_waves: bool) -> Array:
        total = np.zeros(len(self.hkl), dtype=complex)
        for atoms in self.blocks:
            occupancy = self.structure.occupancy[atoms].astype(np.float32)
            for rows in self.chunks:
                waves = self._compute_waves(atoms, rows, sines=keep_waves or not self.sines_cancel)
                total[rows] += occupancy @ (waves.size * waves.cosine.sum(axis=0))
                if not self.sines_cancel:
                    total[rows] += 1j * (occupancy @ (waves.size * waves.sine.sum(axis=0)))
                if keep_waves:
                    self._kept[atoms[0], rows.start] = waves
        return total

    def _compute_waves(self, atoms: Array, rows: slice, sines: bool) -> Waves:
        structure = self.structure
        size = np.array([self._factor(structure.elements[atom])[rows] for atom in atoms])
        size *= np.exp(np.outer(structure.u_iso[atoms].astype(np.float32), self.falloff[rows]))
        size *= self._weight[atoms, None].astype(np.float32)
        angles = (self._images[:, atoms].reshape(-1, 3) @ self.hkl[rows].T).reshape(-1, *size.shape)
        cosine = np.cos(angles)
        return Waves(size, cosine, np.sin(angles, out=angles) if sines else np.empty(0))
