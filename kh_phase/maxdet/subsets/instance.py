"""A choice of rows that is still open, and the form that every bound on it takes."""

from __future__ import annotations

import numpy as np

from ..._support.arrays import Array
from ..._support.records import frozen

LEAST_PIVOT = 1e-11
"""As a share of its diagonal entry. A row with less left depends on the others, but for rounding."""


@frozen
class Instance:
    """Choose size rows S, for the highest constant + Σ bonus[S] + log det matrix[S, S]."""

    matrix: Array
    size: int
    bonus: Array
    constant: float = 0.0

    def __len__(self) -> int:
        return len(self.matrix)

    def values(self, subsets: Array) -> Array:
        """Of each row of (n, size) subsets; -inf for a singular one."""
        blocks = self.matrix[subsets[:, :, None], subsets[:, None, :]]
        signs, logarithms = np.linalg.slogdet(blocks)
        return np.asarray(
            np.where(signs > 0, logarithms, -np.inf) + self.bonus[subsets].sum(axis=1) + self.constant
        )

    def restricted(self, chosen: Array, free: Array) -> Instance | None:
        """With some rows chosen and others free, by the Schur complement. None if they are singular."""
        block = self.matrix[np.ix_(chosen, chosen)]
        try:
            factor = np.linalg.cholesky(block)
        except np.linalg.LinAlgError:
            return None
        pivots = np.diag(factor) ** 2
        if (pivots < LEAST_PIVOT * np.diag(block)).any():
            return None
        explained = np.linalg.solve(factor, self.matrix[np.ix_(chosen, free)])
        return Instance(
            self.matrix[np.ix_(free, free)] - explained.T @ explained,
            self.size - len(chosen),
            self.bonus[free],
            self.constant + float(np.log(pivots).sum() + self.bonus[chosen].sum()),
        )

    def hadamard(self) -> Ceiling:
        """A determinant is at most the product of its diagonal."""
        return self.ceiling(0.0, np.log(np.maximum(np.diag(self.matrix), 1e-300)))

    def ceiling(self, constant: float, slopes: Array) -> Ceiling:
        """From a linear function that lies above the log determinant of every subset."""
        slopes = slopes + self.bonus
        ranked = np.sort(slopes)
        return Ceiling(self.constant + constant + float(ranked[-self.size :].sum()), slopes, self.size)


@frozen
class Ceiling:
    """A linear function above the value of every subset. Its slopes give the duals of 0 ≤ x ≤ 1."""

    bound: float
    """Its highest value over the subsets."""
    slopes: Array
    size: int

    def bounds_if_forced(self) -> tuple[Array, Array]:
        """For each row: the bound if it has to be chosen, and if it must not be."""
        best_left_out, worst_chosen = np.sort(self.slopes)[[-self.size - 1, -self.size]]
        return (
            self.bound - np.maximum(worst_chosen - self.slopes, 0),
            self.bound - np.maximum(self.slopes - best_left_out, 0),
        )
