"""Structure factors and their derivatives by direct summation, in single precision.

F(h) is the sum over atoms and operators of occupancy · f · T(h) · exp(2πi h·x), where T is exp(-2π²U/d²) or
its anisotropic form. The sum is taken in blocks of atoms and chunks of reflections.
"""

from __future__ import annotations

from collections.abc import Callable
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
    size: Array
    """(atoms, reflections): each atom's scattering at full occupancy; complex if f'' counts."""
    cosine: Array
    """(operators, atoms, reflections), as is sine. Both include any anisotropic T."""
    sine: Array
    exponents: Array | None
    """(operators, 6, reflections): log T for a unit of each Uij, if any atom is anisotropic."""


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
        self._tensors = None if atoms.u_aniso is None else atoms.tensors.astype(np.float32)
        names = list(dict.fromkeys(atoms.elements))
        self._factors = np.array([factor(name) for name in names])
        self._element = np.array([names.index(name) for name in atoms.elements], dtype=int)
        keeps_waves = blocks is not None and len(atoms) * len(hkl) * len(operators) < _MOST_KEPT_TERMS
        blocks = blocks or split_atoms(len(atoms))
        terms_per_reflection = max(map(len, blocks), default=1) * min(len(operators), 4)
        step = max(256, _TERMS_AT_ONCE // terms_per_reflection)
        self.chunk_size, self._kept = step, dict[tuple[int, int], _Waves]()
        self.calculated = np.zeros(len(hkl), dtype=complex)
        for block in blocks:
            for start in range(0, len(hkl), step):
                self._add(block, slice(start, start + step), keeps_waves)

    def jacobian(self, block: Array, rows: slice | Array, slopes: Array) -> Array:
        """(values, atoms, reflections): the derivatives of Re(conj(slopes)·F) for one of the blocks."""
        kept = self._kept.get((block[0], rows.start)) if isinstance(rows, slice) else None
        size, cosine, sine, exponents = kept or self._waves(block, rows, with_sines=True)
        real, imaginary = slopes.real.astype(np.float32), slopes.imag.astype(np.float32)
        if np.iscomplexobj(size):
            real, imaginary = (
                size.real * real + size.imag * imaginary,
                size.real * imaginary - size.imag * real,
            )
        else:
            real, imaginary = size * real, imaginary if self._sines_cancel else size * imaginary
        along, across = cosine * real, sine * -real
        if not self._sines_cancel:
            along += sine * imaginary
            across += cosine * imaginary
        table = np.empty((count_values(self._atoms), *size.shape), dtype=np.float32)
        rotated, occupancy = self._rotations @ self._hkl[:, rows], self._occupancy[block, None]
        np.sum(along, axis=0, out=table[OCCUPANCY])
        np.multiply(table[OCCUPANCY] * occupancy, self._falloff[rows], out=table[U_ISO])
        across *= np.float32(2 * np.pi) * occupancy
        np.einsum("oah,okh->kah", across, rotated, out=table[XYZ])
        if exponents is not None:
            along *= occupancy
            np.einsum("oah,okh->kah", along, exponents, out=table[U_ANISO])
        return table

    def _add(self, block: Array, rows: slice, keeps_waves: bool) -> None:
        waves = self._waves(block, rows, with_sines=keeps_waves or not self._sines_cancel)
        occupancy = self._occupancy[block]
        self.calculated[rows] += occupancy @ (waves.size * waves.cosine.sum(axis=0))
        if not self._sines_cancel:
            self.calculated[rows] += 1j * (occupancy @ (waves.size * waves.sine.sum(axis=0)))
        if keeps_waves:
            self._kept[block[0], rows.start] = waves

    def _waves(self, block: Array, rows: slice | Array, with_sines: bool) -> _Waves:
        size = self._factors[:, rows][self._element[block]]
        angles = (self._images[:, block].reshape(-1, 3) @ self._hkl[:, rows]).reshape(-1, *size.shape)
        cosine, sine = np.cos(angles), np.sin(angles, out=angles) if with_sines else angles
        if self._tensors is None:
            u_iso = self._atoms.u_iso[block].astype(np.float32)
            size *= np.exp(np.outer(u_iso, self._falloff[rows])) * self._weight[block, None]
            return _Waves(size, cosine, sine, None)
        size *= self._weight[block, None]
        exponents = self._exponents(rows)
        damping = self._tensors[block] @ exponents
        np.exp(np.minimum(damping, 10, out=damping), out=damping)  # finite for any U
        cosine *= damping
        sine *= damping
        return _Waves(size, cosine, sine, exponents)

    def _exponents(self, rows: slice | Array) -> Array:
        lengths = self._atoms.cell.reciprocal_lengths[:, None].astype(np.float32)
        scaled = self._rotations * lengths @ self._hkl[:, rows]
        return np.asarray(scaled[:, U_PAIRS[0]] * scaled[:, U_PAIRS[1]] * _EXPONENT_FACTORS)
