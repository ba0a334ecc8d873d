"""The symmetry of a problem: sets of rows that can be negated, with their columns, by changing signs alone.

A → DAD keeps every eigenvalue. With dᵢ = 1 for a negated row, cell (i, j) changes sign if dᵢ + dⱼ = 1 over
GF(2). So the flip is allowed if dᵢ + dⱼ = 0 for each fixed cell, and dᵢ + dⱼ = dₖ + dₗ for any two cells of
one variable. The solutions x that these flips relate are a family, and all have the same determinant.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from .._support.arrays import Array
from .._support.records import record
from .parity import impose, unpack


class Cells(Protocol):
    """What is needed of a Problem."""

    @property
    def base(self) -> Array: ...
    @property
    def rows(self) -> Array: ...
    @property
    def columns(self) -> Array: ...
    @property
    def variables(self) -> Array: ...
    @property
    def weights(self) -> Array: ...


@record
class RowFlips:
    """A basis of the allowed flips. A family has 2^dimension members."""

    negated: Array
    """(dimension, order): the rows that each flip negates."""
    ends: Array
    """(2, variables): the row and column of one cell of each variable."""
    pivots: Array
    """(dimension,): a variable that this flip changes, and no other flip of the basis."""

    @property
    def dimension(self) -> int:
        return len(self.pivots)

    def changed(self) -> Array:
        """(dimension, variables): the variables that each flip negates."""
        return np.asarray(self.negated[:, self.ends[0]] ^ self.negated[:, self.ends[1]])

    def canonical(self, x: Array) -> Array:
        """The member of x's family in which no pivot has a negative real part."""
        rows = np.logical_xor.reduce(self.negated[x[self.pivots].real < 0], axis=0)
        return np.where(rows[self.ends[0]] ^ rows[self.ends[1]], -x, x)


def find_row_flips(problem: Cells, preferred: Sequence[int] | None = None) -> RowFlips:
    """The pivots are the earliest variables that can serve, in the preferred order or else their own."""
    live = problem.weights != 0
    cells = np.stack([problem.rows[live], problem.columns[live]])
    variables = problem.variables[live]
    ends = np.zeros((2, problem.variables.max(initial=-1) + 1), dtype=int)
    ends[:, variables] = cells
    ties = np.concatenate([cells, ends[:, variables]])
    fixed = np.array(np.nonzero(np.triu(problem.base, 1)))
    equations = np.hstack([ties[:, (ties[:2] != ties[2:]).any(axis=0)], np.pad(fixed, ((0, 2), (0, 0)))])

    # Each dᵢ is held as a sum of bits that are still free. At first it is a bit of its own.
    d = [1 << row for row in range(len(problem.base))]
    for i, j, k, l_ in equations.T.tolist():
        if equation := d[i] ^ d[j] ^ d[k] ^ d[l_]:
            d = impose(d, equation)
    order = range(ends.shape[1]) if preferred is None else preferred
    return _with_pivots(d, ends, order)


def _with_pivots(d: list[int], ends: Array, order: Sequence[int]) -> RowFlips:
    """Trades the free bits for new ones above them, each of which says whether one pivot changes."""
    size, pivots = len(d), list[int]()
    free_bits = (1 << size) - 1
    rows, columns = ends.tolist()
    for variable in order:
        change = d[rows[variable]] ^ d[columns[variable]]
        if change & free_bits:
            new_bit = 1 << (size + len(pivots))
            d = impose(d, change ^ new_bit, among=free_bits)
            pivots.append(variable)
    # The bits left free negate whole blocks of the matrix, which changes no cell.
    negated = unpack([value >> size for value in d], len(pivots)).T
    return RowFlips(negated, ends, np.array(pivots, dtype=int))
