"""Normal equations: in full for a block of atoms, or atom by atom for a large model."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._support.arrays import Array
from ..crystal.structure_factors import OCCUPANCY, U_ISO, DirectSum
from .cholesky import Cholesky
from .fourier_sum import FourierSum
from .parameters import Parameters
from .restraints import Restraints
from .target import Residuals

_CONJUGATE_STEPS = 12
"""An atom has five values, which hardly any restraint couples to another's."""
_ROWS_PER_PRODUCT = 2000
"""With fewer measurements at once, adding to a large matrix takes longer than the multiplication."""
_RESTRAINTS_AT_ONCE = 2000
"""The products of their derivatives then take some tens of MB at most."""
_MOST_SPARSE_ENTRIES = 100
_AT_LIMIT = 1e-7
_ROUNDING = 1e-3
"""Of the diagonal: far more than single precision can take from any eigenvalue."""
_RIDGE = 1e-10
"""Of the diagonal. Two values may do exactly the same, as the fractions of mirror images do in a
centrosymmetric group. They then get huge uncertainties, and the others keep theirs."""


class BlockEquations:
    """The unknowns are the free values of these atoms, and then the target's own parameters."""

    def __init__(
        self,
        block: Array,
        parameters: Parameters,
        terms: DirectSum,
        residuals: Residuals,
        restraints: Sequence[Restraints],
        check: Callable[[], object] = lambda: None,
    ):
        """check is called often, and may end the work by raising an error."""
        self.atoms, self._terms, self._residuals, self._check = block, terms, residuals, check
        self.numbers, self._parameters = parameters.within(block)
        self._free = len(self.numbers)
        unknowns = self._free + len(residuals.overall)
        self.of_data, self._gradient = np.zeros((unknowns, unknowns)), np.zeros(unknowns)
        for rows, jacobian in self._jacobians():
            self.of_data += jacobian @ jacobian.T
            self._gradient += jacobian @ residuals.values[rows].astype(np.float32)
        self.matrix = self.of_data.copy()
        for restraint in restraints:
            self._restrain(restraint)
        self._factor: tuple[float, Cholesky] | None = None

    def renew(self, parameters: Parameters, gradient: Array, residuals: Residuals) -> None:
        """Keeps the matrix and its factor for atoms that have moved a little.

        gradient is their right-hand side, for all the model's free values.
        """
        self._parameters = replace(self._parameters, limits=parameters.limits[:, self.numbers])
        self._gradient = np.append(gradient[self.numbers], residuals.overall @ residuals.values)

    def solve(self, damping: float) -> Array:
        """The shifts of the free values. One that lies at a limit and would pass it is held."""
        factor, (lowest, highest) = self._factorised(damping), self._parameters.limits
        shifts = unheld = factor.solve(self._gradient)
        is_held = np.zeros(self._free, dtype=bool)
        while True:
            shifts = shifts[: self._free] * ~is_held
            is_passing = (np.where(shifts > 0, highest, -lowest) < _AT_LIMIT) & (shifts != 0)
            if not is_passing.any():
                return np.asarray(shifts)
            is_held |= is_passing
            held = np.flatnonzero(is_held)
            responses = factor.solve(np.arange(len(unheld))[:, None] == held)
            shifts = unheld - responses @ np.linalg.solve(responses[held], unheld[held])

    @property
    def gradient(self) -> Array:
        """The right-hand side, for the free values."""
        return self._gradient[: self._free]

    @property
    def diagonal(self) -> Array:
        return np.diag(self.matrix)[: self._free]

    @cached_property
    def inverse(self) -> Array:
        """The covariance of the unknowns, if the weights are right."""
        try:
            return Cholesky(self._damped(0)).inverse()
        except np.linalg.LinAlgError:  # two values do the same, to within the rounding
            return np.linalg.inv(self._damped(0))

    def occupancy_curvatures(self) -> tuple[Array, Array]:
        """For each atom, 1/σ² of its occupancy by the data: with its U free to follow, and with that held."""
        occupancy, u = self._columns_of(OCCUPANCY), self._columns_of(U_ISO)
        held = self.of_data[occupancy, occupancy]
        return held - self.of_data[occupancy, u] ** 2 / self.matrix[u, u], held

    def leverages(self, damping: float) -> Array:
        """For each measurement, the share of its own error that the fit of this block takes up."""
        whitening = self._factorised(damping).whitened(np.eye(len(self.matrix))).astype(np.float32)
        return np.concatenate([np.sum((whitening @ part) ** 2, axis=0) for _, part in self._jacobians()])

    def total_leverage(self, damping: float) -> float:
        """How many parameters the data fix, beside the restraints: the sum of the leverages."""
        return float(np.sum(self._factorised(damping).inverse() * self.of_data))

    def _factorised(self, damping: float) -> Cholesky:
        """The derivatives have single precision, so a nearly singular matrix may need more damping."""
        if self._factor is None or self._factor[0] != damping:
            self._factor = None  # first, so that there are never two
            try:
                self._factor = damping, Cholesky(self._damped(damping))
            except np.linalg.LinAlgError:
                self._factor = damping, Cholesky(self._damped(damping + _ROUNDING))
        return self._factor[1]

    def _damped(self, damping: float) -> Array:
        stiffness = (damping + _RIDGE) * np.diag(self.matrix) + 1e-12
        stiffness[: self._free] += _stiffness(self._parameters)
        damped = self.matrix.copy()
        damped[np.diag_indices(len(damped))] += stiffness
        return damped

    def _columns_of(self, kind: int) -> Array:
        parameters, columns = self._parameters, np.zeros(len(self.atoms), dtype=int)
        columns[parameters.atom[parameters.kind == kind]] = parameters.column[parameters.kind == kind]
        return columns

    def _jacobians(self) -> Iterator[tuple[slice, Array]]:
        """(unknowns, measurements), for one stretch of the measurements after another."""
        step, residuals = self._terms.chunk_size, self._residuals
        if residuals.overlap is not None:
            chunks = (slice(start, start + step) for start in range(0, residuals.overlap.shape[1], step))
            of_terms = np.hstack([self._parameters.reduced(self._table(rows)) for rows in chunks])
            yield slice(None), np.vstack([(residuals.overlap @ of_terms.T).T, residuals.overall])
            return
        stretch = step * max(_ROWS_PER_PRODUCT // step, 1)
        for first in range(0, len(self._residuals.values), stretch):
            rows = slice(first, min(first + stretch, len(self._residuals.values)))
            jacobian = np.empty((len(self._gradient), rows.stop - first), dtype=np.float32)
            for start in range(first, rows.stop, step):
                self._check()
                table = self._table(slice(start, start + step))
                jacobian[: self._free, start - first : start - first + step] = self._parameters.reduced(table)
            jacobian[self._free :] = self._residuals.overall[:, rows]
            yield rows, jacobian

    def _table(self, rows: slice) -> Array:
        """(values, atoms, measurements)."""
        slopes, term_rows = self._residuals.slopes, self._residuals.rows
        reflections = [rows] if term_rows is None else term_rows[:, rows]
        table = self._terms.jacobian(self.atoms, reflections[0], slopes[0, rows])
        for term in range(1, len(slopes)):
            table += self._terms.jacobian(self.atoms, reflections[term], slopes[term, rows])
        return table

    def _restrain(self, restraints: Restraints) -> None:
        """Atoms outside the block count as held."""
        atom = np.minimum(np.searchsorted(self.atoms, restraints.atom), len(self.atoms) - 1)
        is_inside = self.atoms[atom] == restraints.atom
        used = np.flatnonzero(is_inside.any(axis=1))
        by_groups = []
        for start in range(0, len(used), _RESTRAINTS_AT_ONCE):
            self._check()
            rows = used[start : start + _RESTRAINTS_AT_ONCE]
            column, slope = self._parameters.movers(restraints.kind[rows], atom[rows])
            slope = (slope * (restraints.slope[rows] * is_inside[rows])[:, :, None]).reshape(len(rows), -1)
            column = column.reshape(slope.shape)
            np.add.at(self._gradient, column, slope * restraints.residual[rows, None])
            self._add_products(column, slope)
            if restraints.group is not None:
                by_groups.append((rows, column, slope))
        if by_groups and restraints.group is not None and restraints.by_group is not None:
            self._eliminate_groups(restraints.group, restraints.by_group, by_groups)

    def _add_products(self, column: Array, slope: Array) -> None:
        """Each is (restraints, entries).

        A restraint on many atoms, such as the origin's, goes as a whole row.
        """
        size = len(self.matrix)
        if column.shape[1] > _MOST_SPARSE_ENTRIES:
            places = (np.arange(len(column))[:, None] * size + column).ravel()
            rows = np.bincount(places, slope.ravel(), len(column) * size).reshape(-1, size)
            self.matrix += rows.T @ rows
        else:
            cells = column[:, :, None] * size + column[:, None]
            np.add.at(self.matrix.reshape(-1), cells.ravel(), (slope[:, :, None] * slope[:, None]).ravel())

    def _eliminate_groups(
        self, group: Array, by_group: Array, pieces: list[tuple[Array, Array, Array]]
    ) -> None:
        """The unknown of each group follows the atoms, which takes one square off the matrix."""
        share = by_group / np.sqrt(np.bincount(group, by_group**2) + 1e-300)[group]
        size = len(self.matrix)
        places = np.concatenate([(group[rows, None] * size + column).ravel() for rows, column, _ in pieces])
        slopes = np.concatenate([(share[rows, None] * slope).ravel() for rows, _, slope in pieces])
        places, entry = np.unique(places[slopes != 0], return_inverse=True)
        sums, (owner, column) = np.bincount(entry, slopes[slopes != 0]), np.divmod(places, size)
        for rows in np.split(np.arange(len(owner)), np.flatnonzero(np.diff(owner)) + 1):
            self.matrix[np.ix_(column[rows], column[rows])] -= np.outer(sums[rows], sums[rows])


class DiagonalEquations:
    """For isotropic atoms at atomic resolution, which hardly overlap (Agarwal, Acta Cryst. A34, 1978)."""

    def __init__(
        self,
        parameters: Parameters,
        terms: FourierSum,
        residuals: Residuals,
        restraints: Sequence[Restraints],
    ):
        self._parameters, self._restraints = parameters, restraints
        self._gradient, self._curvature = terms.gradient(residuals), terms.curvature(residuals)
        self.atoms, self.numbers = np.arange(len(self._curvature)), np.arange(len(parameters))
        self._diagonal = self._curvature.diagonal(axis1=1, axis2=2).T.copy()
        for own in restraints:
            own.add_gradient(self._gradient)
            np.add.at(self._diagonal, (own.kind, own.atom), own.slope**2)
        self.gradient = parameters.reduced(self._gradient)
        self.diagonal = np.bincount(
            parameters.column, parameters.slope**2 * self._diagonal[parameters.kind, parameters.atom]
        )

    def solve(self, damping: float) -> Array:
        """By conjugate gradients, so that constraints and restraints need no matrix."""
        parameters, diagonal = self._parameters, self.diagonal
        stiffness = damping * diagonal + _stiffness(parameters)
        shifts, left = np.zeros(len(parameters)), self.gradient
        direction, size = np.zeros(len(parameters)), 1.0
        for _ in range(_CONJUGATE_STEPS):
            scaled = left / (diagonal + stiffness)
            before, size = size, left @ scaled + 1e-300
            direction = scaled + size / before * direction
            response = self._times(direction) + stiffness * direction
            step = size / (direction @ response + 1e-300)
            shifts, left = shifts + step * direction, left - step * response
        return shifts

    def occupancy_curvatures(self) -> tuple[Array, Array]:
        held = self._curvature[:, OCCUPANCY, OCCUPANCY]
        return held - self._curvature[:, OCCUPANCY, U_ISO] ** 2 / self._diagonal[U_ISO], held

    def _times(self, shifts: Array) -> Array:
        moves = self._parameters.expanded(shifts, self._gradient.shape)
        response = np.einsum("aij,ja->ia", self._curvature, moves)
        for own in self._restraints:
            change = np.sum(own.slope * moves[own.kind, own.atom], axis=1, keepdims=True)
            np.add.at(response, (own.kind, own.atom), own.slope * change)
        return self._parameters.reduced(response)


def _stiffness(parameters: Parameters) -> Array:
    """It keeps a value that the data hardly fix within its limits."""
    return np.asarray(np.abs(parameters.limits).max(axis=0, initial=1e-9) ** -2.0)
