"""The lines of a cell: sets of reflections that its symmetry gives exactly one angle."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._support.arrays import Array
from ..._support.records import record
from ...crystal.atoms import U_PAIRS
from ...crystal.cell import Cell
from ...crystal.symmetry import SpaceGroup

_INDEX_KEY = np.array([2**40, 2**20, 1])


def metric_basis(rotations: Array) -> Array:
    """(k, 3, 3): every reciprocal metric that these rotations allow is a sum of these."""
    basis = list[Array]()
    for row, column in zip(*U_PAIRS, strict=True):
        unit = np.zeros((3, 3))
        unit[row, column] = unit[column, row] = 1
        mean = np.mean(rotations @ unit @ rotations.transpose(0, 2, 1), axis=0)
        if np.linalg.matrix_rank(np.reshape([*basis, mean], (-1, 9)), tol=1e-9) > len(basis):
            basis.append(mean / np.abs(mean).max())
    return np.array(basis)


def metric_values(basis: Array, cell: Cell) -> Array:
    """(k,) in Å⁻²: those of the nearest cell that the basis allows."""
    return np.asarray(np.linalg.lstsq(basis.reshape(-1, 9).T, cell.reciprocal_metric.ravel())[0])


def cell_of(basis: Array, values: Array) -> Cell:
    rough = Cell.from_metric(np.linalg.inv(np.tensordot(values, basis, 1)))
    return Cell(*np.round(rough.parameters, 9).tolist())


@record
class Reflections:
    """Those of some lines that one group keeps apart."""

    hkl: Array
    """(n, 3), in the order of their lines."""
    line: Array
    multiplicity: Array


@record
class Lines:
    basis: Array
    """(k, 3, 3), as from metric_basis."""
    terms: Array
    """(lines, k), the innermost first: 1/d² is terms @ metric."""
    hkl: Array
    """(n, 3): every reflection of the lines, all equivalents included."""
    line: Array
    """(n,): the line of each."""

    @staticmethod
    def of(cell: Cell, group: SpaceGroup, inverse_d: tuple[float, float]) -> Lines:
        """Those that the group allows, between these two values of 1/d in Å⁻¹."""
        basis, most = metric_basis(group.rotations), (cell.lengths * inverse_d[1]).astype(int)
        hkl = np.indices(tuple(2 * most + 1)).reshape(3, -1).T - most
        squares = cell.inverse_d_squared(hkl)
        hkl = hkl[(squares > 0) & (squares < (1.05 * inverse_d[1]) ** 2)]
        hkl = hkl[~group.is_absent(hkl)]
        terms, line = np.unique(
            np.einsum("ni,kij,nj->nk", hkl, basis, hkl).round(6), axis=0, return_inverse=True
        )
        squares = terms @ metric_values(basis, cell)
        order = np.argsort(squares, kind="stable")
        is_inside = (squares[order] > inverse_d[0] ** 2) & (squares[order] <= inverse_d[1] ** 2)
        return Lines(basis, terms, hkl, line.ravel()).select(order[is_inside])

    def __len__(self) -> int:
        return len(self.terms)

    def select(self, rows: Array) -> Lines:
        place = np.full(len(self), -1)
        place[rows] = np.arange(len(place[rows]))
        is_kept = place[self.line] >= 0
        return replace(self, terms=self.terms[rows], hkl=self.hkl[is_kept], line=place[self.line[is_kept]])

    def transformed(self, axes: Array) -> Lines:
        """The same lines on other axes, which are the columns of this whole matrix."""
        inverse = np.linalg.inv(axes)
        return replace(self, basis=inverse @ self.basis @ inverse.T, hkl=self.hkl @ axes)

    @cached_property
    def multiplicity(self) -> Array:
        return np.bincount(self.line, minlength=len(self))

    @cached_property
    def _on_symmetry(self) -> Array:
        """Marks the reflections that an operator on conventional axes might leave in place."""
        sizes = np.abs(self.hkl)
        is_diagonal = (sizes == np.roll(sizes, 1, axis=1)).any(axis=1)
        is_hexagonal = (sizes[:, 0] == 2 * sizes[:, 1]) | (sizes[:, 1] == 2 * sizes[:, 0])
        return np.asarray((sizes == 0).any(axis=1) | is_diagonal | is_hexagonal)

    def are_absent(self, group: SpaceGroup) -> Array:
        """(lines,), for a group on conventional axes that has the lines' own centring."""
        rows = self._on_symmetry
        return np.asarray(
            np.bincount(self.line[rows], group.is_absent(self.hkl[rows]), len(self)) == self.multiplicity
        )

    def containing(self, others: Lines) -> Array:
        """(others,): the line here that has the reflections of each, or -1."""
        by_key = dict(zip((self.hkl @ _INDEX_KEY).tolist(), self.line.tolist(), strict=True))
        first = others.hkl[np.unique(others.line, return_index=True)[1]]
        return np.array([by_key.get(key, -1) for key in (first @ _INDEX_KEY).tolist()])

    def reflections(self, group: SpaceGroup, joins_friedel_mates: bool = True) -> Reflections:
        rotations = group.laue_group().rotations if joins_friedel_mates else group.rotations
        rows = np.flatnonzero(~group.is_absent(self.hkl))
        keys = (self.hkl[rows] @ (rotations @ _INDEX_KEY).T).max(axis=1)
        is_first = keys == self.hkl[rows] @ _INDEX_KEY
        unique, counts = np.unique(keys, return_counts=True)
        multiplicity, rows = counts[np.searchsorted(unique, keys[is_first])], rows[is_first]
        order = np.argsort(self.line[rows], kind="stable")
        return Reflections(self.hkl[rows[order]], self.line[rows[order]], multiplicity[order])
