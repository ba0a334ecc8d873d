"""Standard uncertainties, from the inverse of the normal matrix."""

from __future__ import annotations

import numpy as np

from .._support.arrays import Array
from ..crystal.structure_factors import U_ANISO
from .equations import BlockEquations
from .parameters import Parameters


class Covariance:
    """Of the free values. Those in different blocks count as independent."""

    def __init__(
        self, parameters: Parameters, equations: list[BlockEquations], variance: float, overall: int
    ):
        """variance is that of a weighted residual, and overall counts the target's own parameters."""
        self._parameters, self._overall, self._variance = parameters, overall, variance
        self._blocks = [(own.numbers, own.inverse) for own in equations]
        self._home, self._place = np.zeros((2, len(parameters)), dtype=int)
        self.of_free_values = np.full(len(parameters), np.inf)
        """The standard uncertainty of each."""
        for block, (numbers, matrix) in enumerate(self._blocks):
            sigma = np.sqrt(np.abs(self._variance * np.diag(matrix)[: len(numbers)]))
            place = np.flatnonzero(sigma < self.of_free_values[numbers])
            self._home[numbers[place]], self._place[numbers[place]] = block, place
            self.of_free_values[numbers[place]] = sigma[place]

    @property
    def of_target(self) -> Array:
        """The uncertainties of the target's own parameters, in the order of their derivatives."""
        sigmas = [
            np.sqrt(np.abs(self._variance * np.diag(matrix)[len(numbers) :]))
            for numbers, matrix in self._blocks
        ]
        return np.max([np.zeros(self._overall), *sigmas], axis=0)

    def of_target_sum(self, factors: Array) -> float:
        """The uncertainty of a sum of the target's first parameters, each times its factor."""
        own = [
            matrix[len(numbers) :, len(numbers) :][: len(factors), : len(factors)]
            for numbers, matrix in self._blocks
        ]
        return max(
            (float(np.sqrt(abs(self._variance * factors @ matrix @ factors))) for matrix in own),
            default=np.inf,
        )

    def of_atoms(self, count: int) -> Array:
        """(values, atoms): the uncertainty of every value. It is zero for one that is held."""
        kind, atom = np.indices((U_ANISO.stop, count)).reshape(2, -1, 1)
        return self.of_sums(kind, atom, np.ones(kind.shape)).reshape(U_ANISO.stop, count)

    def of_sums(self, kind: Array, atom: Array, slope: Array) -> Array:
        """(n,): the uncertainties of n sums, each of k values of the atoms times a slope. All are (n, k)."""
        variance = np.zeros(len(kind))
        if not len(kind):
            return variance
        column, by_column = self._parameters.movers(kind, atom)
        by_column = (by_column * slope[:, :, None]).reshape(len(kind), -1)
        column = column.reshape(by_column.shape)
        for block, (_, matrix) in enumerate(self._blocks):
            is_inside = self._home[column] == block
            rows = np.flatnonzero(is_inside.any(axis=1))
            place, own = (self._place[column] * is_inside)[rows], (by_column * is_inside)[rows]
            variance[rows] += np.einsum("ni,nij,nj->n", own, matrix[place[:, :, None], place[:, None]], own)
        return np.sqrt(np.maximum(self._variance * variance, 0))
