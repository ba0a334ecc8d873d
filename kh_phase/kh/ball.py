"""The KH matrix whose rows are all the indices within a sphere, as real blocks.

In the basis 1, √2 cos 2πh·x, √2 sin 2πh·x, the cell of two functions is the integral of their product with
the density, so the matrix is real and symmetric in any group. The group's operators act on that basis and
commute with the matrix, which therefore falls into blocks.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from .._support.arrays import Array
from ..crystal.cell import Cell
from ..crystal.expansion import find_equivalents
from ..crystal.statistics import half_sphere
from ..crystal.symmetry import SpaceGroup
from ..maxdet.block_family import BlockFamily, split_family


class Ball:
    """The family's variables are F(000) and then the real and imaginary part of each unique reflection."""

    def __init__(self, cell: Cell, group: SpaceGroup, d_rows: float):
        """The rows reach d_rows Å, and their differences half of that. The cell must be primitive."""
        half = half_sphere(cell, d_rows)
        self.rows = np.concatenate([np.zeros((1, 3), dtype=int), half, -half])
        """(order, 3)."""
        self.hkl = half_sphere(cell, d_rows / 2)
        """(reflections, 3): one of each Friedel pair that a cell can hold."""
        self.equivalents = find_equivalents(self.hkl, group)
        unique = self.equivalents.unique
        self._phasor = np.exp(1j * group.centric_phase(unique)).astype(np.complex64)
        self._is_present, self._is_centric = ~group.is_absent(unique), group.is_centric(unique)
        self._to_real = _real_basis(len(half))
        self._table = _IndexTable(np.concatenate([self.rows[:1], self.hkl, -self.hkl]))
        self._factors = self._factors_by_variable()
        self.family: BlockFamily = split_family(self._cells, self._actions(group))

    def variables(self, f000: float, unique_values: Array) -> Array:
        referred = (unique_values * self._phasor.conj()).astype(np.complex64)
        return np.concatenate([np.full(1, f000, dtype=np.float32), referred.view(np.float32)])

    def unique_values(self, variables: Array) -> Array:
        return np.asarray(variables[1:].view(np.complex64) * self._phasor)

    def _factors_by_variable(self) -> sparse.csr_array:
        """(entries of the table, variables): F at each index is this times the variables."""
        equivalents, row = self.equivalents, self.equivalents.row
        phasor = self._phasor[row]
        real = equivalents.factor * np.where(equivalents.mate, phasor.conj(), phasor) * self._is_present[row]
        imaginary = real * np.where(equivalents.mate, -1j, 1j) * ~self._is_centric[row]
        entries = np.tile(np.arange(len(row)), 2)
        half = sparse.csr_array(
            (np.concatenate([real, imaginary]), (entries, np.concatenate([2 * row, 2 * row + 1]))),
            shape=(len(row), 2 * len(self._phasor)),
        )
        half.eliminate_zeros()
        return sparse.csr_array(sparse.block_diag([np.ones((1, 1)), sparse.vstack([half, half.conj()])]))

    def _cells(self, left: sparse.csr_array, right: sparse.csr_array) -> sparse.csr_array:
        """The cells of left·K·rightᵀ, row after row, as a linear function of the variables."""
        one, other = (sparse.coo_array(side @ self._to_real) for side in (left, right))
        offsets = self._table.offsets(self.rows)
        entry = self._table.at_offsets(offsets[other.col] - offsets[one.col, None])
        cell = one.row[:, None] * other.shape[0] + other.row
        weight = one.data.conj()[:, None] * other.data
        terms = sparse.csr_array(
            (weight.ravel(), (cell.ravel(), entry.ravel())),
            shape=(one.shape[0] * other.shape[0], self._factors.shape[0]),
        )
        return sparse.csr_array((terms @ self._factors).real)

    def _actions(self, group: SpaceGroup) -> list[sparse.csr_array]:
        """The orthogonal matrix of each operator, which takes exp(2πi h·x) to exp(2πi h·(Rx + t))."""
        table, count, actions = _IndexTable(self.rows), len(self.rows), []
        for rotation, translation in zip(group.rotations, group.translations, strict=True):
            image = table.at_offsets(table.offsets(self.rows @ rotation))
            phasors = np.exp(2j * np.pi * self.rows @ translation)
            action = sparse.csr_array((phasors, (np.arange(count), image)), shape=(count, count))
            actions.append(sparse.csr_array((self._to_real @ action @ self._to_real.conj().T).real))
        return actions


class _IndexTable:
    """The place of an index in a list. Offsets subtract as the indices do."""

    def __init__(self, hkl: Array):
        reach = np.abs(hkl).max(axis=0)
        shape = 2 * reach + 1
        self._strides = np.array([shape[1] * shape[2], shape[2], 1])
        self._centre = int(reach @ self._strides)
        self._places = np.full(2 * self._centre + 1, -1, dtype=np.int32)
        self._places[self._centre + self.offsets(hkl)] = np.arange(len(hkl))

    def offsets(self, hkl: Array) -> Array:
        return np.asarray(hkl @ self._strides)

    def at_offsets(self, offsets: Array) -> Array:
        return np.asarray(self._places[self._centre + offsets])


def _real_basis(pairs: int) -> sparse.csr_array:
    """Rows: the constant, the cosines and the sines, in terms of exp(2πi h·x) for 0, each h and each -h."""
    mixing = sparse.kron(np.array([[1, 1], [-1j, 1j]]) / np.sqrt(2), sparse.eye_array(pairs))
    return sparse.csr_array(sparse.block_diag([np.ones((1, 1)), mixing]))
