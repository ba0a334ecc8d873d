"""Symmetric matrices that depend linearly on variables, split into blocks by a symmetry that they share.

If every matrix of the family commutes with some orthogonal matrices, it also commutes with any symmetric
combination of those, and so keeps to that combination's eigenspaces. A random combination gives the finest
such split (Murota, Kanno, Kojima and Kojima, Japan J. Indust. Appl. Math. 27, 2010).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import qr
from scipy.sparse.csgraph import connected_components

from .._support.arrays import Array

_ROWS_AT_ONCE = 100
"""Of a block while it is set up. More would only take memory."""
_ROUNDING = 1e-8
"""Coefficients below this are rounding errors, and eigenvalues this close are the same."""

Cells: TypeAlias = Callable[[sparse.csr_array, sparse.csr_array], sparse.csr_array]
"""For left and right: the (cells, variables) matrix that gives left·K·rightᵀ, row after row."""


class BlockFamily:
    """All blocks are kept in one flat array of single precision. No two variables share a direction."""

    def __init__(self, orders: Sequence[int], cells: sparse.csr_array):
        """cells is (the cells of all blocks, variables)."""
        self.orders, self._spread = orders, cells
        self._ends = np.cumsum(np.square(orders))
        self.weights = np.bincount(cells.indices, cells.data**2, cells.shape[1]).astype(np.float32)
        """For each variable, the sum of the squares of the cells that a unit of it fills."""
        # The matrices are symmetric, so one triangle is read for both.
        twice_lower = np.concatenate([(2 * np.tri(n) - np.eye(n)).astype(np.float32).ravel() for n in orders])
        self._gather = sparse.csr_array((sparse.diags_array(twice_lower) @ cells).T)
        self._gather.eliminate_zeros()
        self._gather.data /= np.repeat(self.weights, np.diff(self._gather.indptr))

    def matrix(self, variables: Array) -> Array:
        return np.asarray(self._spread @ variables)

    def nearest_variables(self, matrix: Array) -> Array:
        """In the Frobenius norm. A variable that is in no cell gets zero."""
        return np.asarray(self._gather @ matrix)

    def blocks(self, matrix: Array) -> list[Array]:
        """Square views of the flat array."""
        return [
            matrix[end - order**2 : end].reshape(order, order)
            for order, end in zip(self.orders, self._ends, strict=True)
        ]

    def eigenvalues(self, variables: Array) -> Array:
        """Of the whole matrix, largest first."""
        parts = [np.linalg.eigvalsh(block) for block in self.blocks(self.matrix(variables))]
        return np.sort(np.concatenate(parts))[::-1]


def split_family(cells: Cells, actions: Sequence[sparse.csr_array]) -> BlockFamily:
    """actions are the orthogonal matrices of a group, each of which commutes with every K."""
    weights = np.random.default_rng(0).normal(size=len(actions))
    mixed = sum(weight * (action + action.T) for weight, action in zip(weights, actions, strict=True))
    spaces, parts = _eigenspaces(sparse.csr_array(mixed)), []
    for reader, basis in spaces:
        for start in range(0, reader.shape[0], _ROWS_AT_ONCE):
            parts.append(_without_rounding(cells(reader[start : start + _ROWS_AT_ONCE], basis), np.float32))
    return BlockFamily([basis.shape[0] for _, basis in spaces], sparse.csr_array(sparse.vstack(parts)))


def _without_rounding(matrix: sparse.csr_array, dtype: type) -> sparse.csr_array:
    data: Array = np.where(np.abs(matrix.data) < _ROUNDING, 0, matrix.data).astype(dtype)
    indices = (matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32))
    cleaned = sparse.csr_array((data, *indices), shape=matrix.shape)
    cleaned.eliminate_zeros()
    return cleaned


def _eigenspaces(mixed: sparse.csr_array) -> list[tuple[sparse.csr_array, sparse.csr_array]]:
    """For each eigenspace, a reader R and an orthonormal basis B, as rows, such that R·K·Bᵀ = B·K·Bᵀ.

    K·Bᵀ stays within the eigenspace, so a few of its rows tell all of it. R reads those alone, which makes
    the family several times sparser.
    """
    mixed = _without_rounding(mixed, float)
    # Rows that no operator mixes are treated apart, which keeps the vectors sparse.
    orbit_of = connected_components(mixed)[1]
    by_orbit = np.argsort(orbit_of, kind="stable")
    mixed, sizes = mixed[by_orbit][:, by_orbit], np.bincount(orbit_of)
    values, readers, bases = [], [], []
    for size, end in zip(sizes, np.cumsum(sizes), strict=True):
        own_values, vectors = np.linalg.eigh(mixed[end - size : end, end - size : end].toarray())
        reader = np.zeros((size, size))
        for alike in _equal_values(own_values):
            basis = vectors[:, alike].T
            telling = qr(basis, mode="r", pivoting=True)[1][: len(basis)]
            reader[np.ix_(alike, telling)] = np.linalg.inv(basis[:, telling].T)
        values.append(own_values)
        readers.append(reader)
        bases.append(vectors.T)
    all_readers, all_bases = (
        _without_rounding(sparse.csr_array(sparse.block_diag(parts))[:, np.argsort(by_orbit)], float)
        for parts in (readers, bases)
    )
    return [(all_readers[alike], all_bases[alike]) for alike in _equal_values(np.concatenate(values))]


def _equal_values(values: Array) -> list[Array]:
    """The places of each set of equal values."""
    rising = np.argsort(values, kind="stable")
    return np.split(rising, np.flatnonzero(np.diff(values[rising]) > _ROUNDING) + 1)
