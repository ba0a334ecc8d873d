"""Structure factors and their derivatives by direct summation, in single precision.

F(h) is the sum over atoms and operators of occupancy · f · T(h) · exp(2πi h·x), where T is exp(-2π²U/d²) or
its anisotropic form. The sum is taken in blocks of atoms and chunks of reflections.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np

from .._support.arrays import Array
from .atoms import U_PAIRS, Atoms

# The values of an atom. Tables of them have a row for each, and a column for each atom.
XYZ, OCCUPANCY, U_ISO, U_ANISO = slice(0, 3), 3, 4, slice(5, 11)

ATOMS_PER_BLOCK = 64
"""Least squares on a block costs the square of this."""
_TERMS_AT_ONCE = 60_000
"""Few enough for the work arrays to stay in the processor's cache."""
_MOST_KEPT_TERMS = 20_000_000
"""160 MB of cosines and sines. Beyond that they are computed again when they are needed."""
_EXPONENT_FACTORS = (-2 * np.pi**2 * np.where(U_PAIRS[0] == U_PAIRS[1], 1, 2)[:, None]).astype(np.float32)


def count_values(atoms: Atoms) -> int:
    """The rows of such a table."""
    return U_ISO + 1 if atoms.u_aniso is None else U_ANISO.stop


def split_atoms(count: int, most: int = ATOMS_PER_BLOCK) -> list[Array]:
    return np.array_split(np.arange(count), -(-count // most)) if count else []


class _Waves(NamedTuple):
    cosine: Array
    """(operators, atoms, reflections), as is sine. Both include T."""
    sine: Array


class DirectSum:
    def __init__(
        self,
        atoms: Atoms,
        hkl: Array,
        inverse_d_squared: Array,
        factor: Callable[[str], Array],
        blocks: list[Array] | None = None,
    ):
        """factor gives an element's f at the (n, 3) indices. Give blocks if derivatives will follow."""
        group, self._atoms = atoms.group, atoms
        # About an inversion centre at the origin, the operators pair off and their sines cancel.
        self._sines_cancel = group.has_centre_at_origin
        operators = np.flatnonzero((np.linalg.det(group.rotations) > 0) | (not self._sines_cancel))
        self._rotations = group.rotations[operators].transpose(0, 2, 1).astype(np.float32)
        self._hkl = np.ascontiguousarray(hkl.T, dtype=np.float32)
        self._falloff = (-2 * np.pi**2 * inverse_d_squared).astype(np.float32)
        self._images = (2 * np.pi * (group.images(atoms.sites)[operators] % 1)).astype(np.float32)
        self._weight = (atoms.site_fraction * group.order / len(operators)).astype(np.float32)
        self._occupancy = atoms.occupancy.astype(np.float32)
        # The derivative by an occupancy is the wave divided by it, which must work for an empty site too.
        self._nonzero_occupancy = np.where(self._occupancy == 0, np.float32(1e-12), self._occupancy)
        self._tensors = None if atoms.u_aniso is None else atoms.tensors.astype(np.float32)
        names = list(dict.fromkeys(atoms.elements))
        self._factors = np.array([factor(name) for name in names])
        self._element = np.array([names.index(name) for name in atoms.elements], dtype=int)
        self._shares = (np.arange(len(names))[:, None] == self._element) * self._weight * self._occupancy
        self._exponents = None if self._tensors is None else self._unit_exponents()
        keeps_waves = blocks is not None and len(atoms) * len(hkl) * len(operators) < _MOST_KEPT_TERMS
        self._blocks = blocks or split_atoms(len(atoms))
        terms_per_reflection = max(map(len, self._blocks), default=1) * min(len(operators), 4)
        step = max(256, _TERMS_AT_ONCE // terms_per_reflection)
        self.chunk_size, self._kept = step, dict[tuple[int, int], _Waves]()
        self._chunks = [slice(start, start + step) for start in range(0, len(hkl), step)]
        by_element = np.zeros((2, len(names), len(hkl)), dtype=np.float32)
        for block in self._blocks:
            self._add(by_element, block, keeps_waves)
        real, imaginary = np.sum(by_element * self._factors.reshape(by_element.shape[1:]), axis=1)
        self.calculated = np.asarray(real + 1j * imaginary, dtype=complex)

    def jacobian(self, block: Array, rows: slice | Array, slopes: Array) -> Array:
        """(values, atoms, reflections): the derivatives of Re(conj(slopes)·F) for one of the blocks."""
        along, across = self._projections(block, rows, slopes)
        table = np.empty((count_values(self._atoms), *along.shape[1:]), dtype=np.float32)
        np.sum(along, axis=0, out=table[OCCUPANCY])
        np.multiply(table[OCCUPANCY], self._falloff[rows], out=table[U_ISO])
        table[OCCUPANCY] /= self._nonzero_occupancy[block, None]
        np.einsum("oah,okh->kah", across, self._turned(rows), out=table[XYZ])
        if self._exponents is not None:
            np.einsum("oah,okh->kah", along, self._exponents[..., rows], out=table[U_ANISO])
        return table

    def gradient(self, slopes: Array) -> Array:
        """(values, atoms): the jacobian summed over all the reflections, at a fraction of its cost."""
        table = np.zeros((count_values(self._atoms), len(self._atoms)))
        for block, rows in product(self._blocks, self._chunks):
            along, across = self._projections(block, rows, slopes[rows])
            table[OCCUPANCY, block] += along.sum(axis=(0, 2)) / self._nonzero_occupancy[block]
            table[U_ISO, block] += np.sum(along @ self._falloff[rows], axis=0)
            table[XYZ, block] += np.sum(self._turned(rows) @ across.swapaxes(1, 2), axis=0)
            if self._exponents is not None:
                table[U_ANISO, block] += np.sum(self._exponents[..., rows] @ along.swapaxes(1, 2), axis=0)
        return table

    def forget_waves(self) -> None:
        """Frees their memory. Further derivatives compute them again."""
        self._kept.clear()

    def _projections(self, block: Array, rows: slice | Array, slopes: Array) -> tuple[Array, Array]:
        """(operators, atoms, reflections): Re(conj(slopes)·wave), and its derivative by the wave's phase."""
        kept = self._kept.get((block[0], rows.start)) if isinstance(rows, slice) else None
        cosine, sine = kept or self._waves(block, rows, with_sines=True)
        by_element = self._factors[:, rows].conj() * slopes.astype(np.complex64)
        element, size = self._element[block], (self._weight * self._nonzero_occupancy)[block, None]
        real = np.ascontiguousarray(by_element.real)[element] * size
        along, across = cosine * real, sine * -real
        if not self._sines_cancel:
            imaginary = np.ascontiguousarray(by_element.imag)[element] * size
            along += sine * imaginary
            across += cosine * imaginary
        return along, across

    def _turned(self, rows: slice | Array) -> Array:
        """(operators, 3, reflections): the derivative of each wave's phase by the atom's coordinates."""
        return np.asarray(np.float32(2 * np.pi) * self._rotations @ self._hkl[:, rows])

    def _add(self, by_element: Array, block: Array, keeps_waves: bool) -> None:
        """To the (2, elements, reflections) sums of the cosines and of the sines."""
        shares = np.tile(self._shares[:, block], len(self._rotations))
        for rows in self._chunks:
            waves = self._waves(block, rows, with_sines=keeps_waves or not self._sines_cancel)
            for total, wave in zip(by_element, waves[: 2 - self._sines_cancel], strict=False):
                total[:, rows] += shares @ wave.reshape(shares.shape[1], -1)
            if keeps_waves:
                self._kept[block[0], rows.start] = waves

    def _waves(self, block: Array, rows: slice | Array, with_sines: bool) -> _Waves:
        angles = self._images[:, block].reshape(-1, 3) @ self._hkl[:, rows]
        angles = angles.reshape(len(self._rotations), len(block), -1)
        if self._tensors is None or self._exponents is None:
            damping = np.outer(self._atoms.u_iso[block].astype(np.float32), self._falloff[rows])
        else:
            damping = self._tensors[block] @ self._exponents[..., rows]
            np.minimum(damping, 10, out=damping)  # finite for any U
        np.exp(damping, out=damping)
        cosine = np.cos(angles)
        cosine *= damping
        if with_sines:
            np.sin(angles, out=angles)
            angles *= damping
        return _Waves(cosine, angles)

    def _unit_exponents(self) -> Array:
        """(operators, 6, reflections): log T for a unit of each Uij."""
        lengths = self._atoms.cell.reciprocal_lengths[:, None].astype(np.float32)
        scaled = self._rotations * lengths @ self._hkl
        return np.asarray(scaled[:, U_PAIRS[0]] * scaled[:, U_PAIRS[1]] * _EXPONENT_FACTORS)
