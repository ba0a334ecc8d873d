"""The one problem type of this package, and the one result type.

Maximise log det A(x), where A(x) = base + Σ x_r B_r is Hermitian, the B_r are sparse, disjoint and zero on
the diagonal, and |x_r| = 1. The matrix B∘X of Sotirov and Terlaky is the case of one cell pair per variable.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._support.arguments import is_path
from .._support.arrays import Array
from .._support.records import described, frozen
from ..errors import InputError
from .matrix_input import as_matrix
from .row_flips import RowFlips, find_row_flips

RIDGE_FACTOR = 2.2
"""Random signs give eigenvalues down to -2r, where r² is the mean of a row's sum of squared cells
(Wigner's semicircle). A diagonal of this many r clears that by a tenth."""


@frozen
class Problem:
    """Maximise log det A(x) over signs or phases x. Problem.from_matrix makes the simplest kind.

    A(x) is base plus m cells above the diagonal, mirrored below it. Cell k, at (rows[k], columns[k]),
    holds weights[k] · x[variables[k]]. Cells that share a variable are called tied.

    Attributes:
        base: (n, n): the diagonal, and any cells that are fixed.
        rows, columns: (m,) with rows < columns.
        variables: (m,) numbers from 0, without gaps.
        weights: (m,), complex in a problem of phases.
        conjugated: (m,): whether the cell holds its variable's conjugate. None for a real problem.
        is_sign: Per variable: whether it is ±1 rather than any phase. None if all are signs.
        is_loose: Per variable: whether its size is unknown, |x| ≤ 1. Only the ascent engine takes these.
        blocks: The number of equal diagonal blocks. Matrices that share variables are maximised as one.
        reflections, row_indices: From kh_matrix, the Miller indices of the variables and of the rows, as
            (variables, 3) and (n, 3). Otherwise None.
    """

    base: Array
    rows: Array
    columns: Array
    variables: Array
    weights: Array
    conjugated: Array | None = None
    is_sign: Array | None = None
    is_loose: Array | None = None
    blocks: int = 1
    reflections: Array | None = None
    row_indices: Array | None = None

    def __repr__(self) -> str:
        return described(self, order=self.order, variables=self.variable_count, is_real=self.is_real)

    @staticmethod
    def from_matrix(matrix: Any) -> Problem:
        """The problem of choosing a sign for each off-diagonal pair of an (n, n) matrix, or of one in a file.

        Raises InputError unless the matrix is symmetric and non-negative, with a positive diagonal.
        """
        matrix = as_matrix(matrix)
        rows, columns = np.nonzero(np.triu(matrix, 1))
        return Problem(np.diag(np.diag(matrix)), rows, columns, np.arange(len(rows)), matrix[rows, columns])

    @property
    def order(self) -> int:
        """n, the number of rows."""
        return len(self.base)

    @cached_property
    def variable_count(self) -> int:
        """The length of x."""
        return int(self.variables.max(initial=-1)) + 1

    @property
    def is_real(self) -> bool:
        """Whether the matrix is real, so that every variable is a sign."""
        return self.conjugated is None

    @property
    def is_plain(self) -> bool:
        """Whether every cell is free, so that negating a row and its column changes no determinant."""
        return len(self.variables) == self.variable_count and not np.triu(self.base, 1).any()

    @property
    def frees_last_row_only(self) -> bool:
        """Whether all the variables lie in the last row and column, as when a matrix grows."""
        return bool((self.columns == self.order - 1).all())

    def safe_diagonal(self) -> Array:
        """The diagonal, raised until any reasonable signs give a positive definite matrix."""
        diagonal = np.diag(self.base).real
        cells = np.abs(self.matrix(np.ones(self.variable_count) if self.is_loose is None else ~self.is_loose))
        row_sum = np.sum(cells**2 / np.outer(diagonal, diagonal)) / self.order - 1
        return np.asarray(diagonal * max(1.0, RIDGE_FACTOR * np.sqrt(max(row_sum, 0))))

    def require_signs(self, engine: str, largest_order: int) -> None:
        """Raises InputError, naming the engine, for phases or for an order above largest_order."""
        if not self.is_real or self.is_loose is not None:
            raise InputError(f"{engine} finds signs, not phases", "Use the ascent engine")
        if self.order > largest_order:
            raise InputError(f"{engine} takes orders up to {largest_order}", "Use the ascent engine")

    def cell_values(self, x: Array) -> Array:
        """(..., m): what each cell holds, for x of shape (..., variables)."""
        values = x[..., self.variables]
        if self.conjugated is not None:
            values = np.where(self.conjugated, values.conj(), values)
        return np.asarray(values * self.weights)

    def matrix(self, x: Array) -> Array:
        """(n, n): A(x)."""
        values = self.cell_values(np.asarray(x))
        matrix = self.base.astype(np.result_type(self.base, values))
        matrix[self.rows, self.columns] += values
        matrix[self.columns, self.rows] += values.conj()
        return matrix

    def log_determinant(self, x: Array) -> float:
        """The natural logarithm of det A(x); -inf unless A(x) is positive definite."""
        return log_determinant(self.matrix(x))

    def sign_matrix(self, x: Array) -> Array:
        """The sign of every cell, +1 where the cell is zero."""
        return np.where(self.matrix(x).real < 0, -1, 1)

    def with_diagonal(self, diagonal: Array | float) -> Problem:
        """The same problem with another diagonal: one number, or n."""
        base = self.base.copy()
        np.fill_diagonal(base, diagonal)
        return replace(self, base=base)

    def with_fixed(self, x: Array) -> Problem:
        """The real problem in the variables that are zero in x, with the others moved into the base."""
        free = x == 0
        cells = free[self.variables]
        variables = (np.cumsum(free) - 1)[self.variables[cells]]
        return Problem(self.matrix(x), self.rows[cells], self.columns[cells], variables, self.weights[cells])

    def canonical(self, x: Array) -> Array:
        """One representative of all the x that differ from this one only by negated rows and columns."""
        return self._row_flips.canonical(np.asarray(x) * 1.0)

    @cached_property
    def _row_flips(self) -> RowFlips:
        return find_row_flips(self)


@frozen
class Maximum:
    x: Array
    log_determinant: float
    diagonal: Array | None = None
    """The diagonal of the matrix, where it was free."""

    @property
    def determinant(self) -> float:
        with np.errstate(over="ignore"):
            return float(np.exp(self.log_determinant))


@frozen
class Result:
    """What maximize or verify found.

    Attributes:
        maxima: Distinct positive definite solutions, best first; empty if none was found. Each has x (one
            value per variable), determinant, log_determinant and, where it was free, diagonal.
        proven_optimal: Whether no better solution exists; with no maxima, that none exists at all.
        log_upper_bound: From verify: no solution has a higher log determinant. Otherwise None.
        counts: Work done and failures met, by name.
        reflections: For a KH matrix, the (variables, 3) Miller indices that go with each x. Otherwise None.
    """

    maxima: tuple[Maximum, ...]
    proven_optimal: bool = False
    log_upper_bound: float | None = None
    counts: Mapping[str, int] = field(default_factory=dict)
    reflections: Array | None = None

    def __repr__(self) -> str:
        determinant = self.best and float(f"{self.best.determinant:.6g}")
        return described(
            self, determinant=determinant, proven_optimal=self.proven_optimal, maxima=len(self.maxima)
        )

    @property
    def best(self) -> Maximum | None:
        """The first of the maxima, or None."""
        return self.maxima[0] if self.maxima else None


def as_problem(given: Any, order: int | None) -> Problem:
    """What maximize and verify take: a Problem, a matrix, or a data set with the order of its KH matrix."""
    is_dataset = hasattr(given, "observations")
    if order is None and is_dataset:
        raise InputError("a data set needs the order of its matrix", "Add order=12, say")
    if order is None:
        return given if isinstance(given, Problem) else Problem.from_matrix(given)
    if not (is_dataset or is_path(given)):
        raise InputError("only a data set takes an order", "Leave it out for a matrix")
    from ..grow import kh_matrix

    return kh_matrix(given, order)[0]


def log_determinant(matrix: Array) -> float:
    """-inf unless the matrix is positive definite: an indefinite matrix has no score."""
    try:
        return float(2 * np.log(np.linalg.cholesky(matrix).diagonal().real).sum())
    except np.linalg.LinAlgError:
        return -np.inf


def rank_maxima(problem: Problem, found: Iterable[Maximum]) -> tuple[Maximum, ...]:
    distinct: dict[bytes, Maximum] = {}
    for maximum in sorted(found, key=lambda maximum: -maximum.log_determinant):
        if np.isfinite(maximum.log_determinant):
            x = problem.canonical(maximum.x)
            distinct.setdefault((x.round(2) + 0.0).tobytes(), replace(maximum, x=x))
    return tuple(distinct.values())
