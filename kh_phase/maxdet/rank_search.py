"""Seeking a matrix of low rank among those of a family whose variables meet a constraint.

The step is relaxed reflect-reflect (Elser, Lan and Bendory, SIAM J. Imaging Sci. 11, 2018). With L the
matrix of low rank nearest X, and M the allowed member of the family nearest 2L - X,

    X ← γ(X + β(M - L)) + (1 - γ)L.

Alternating projections would stop at the first near miss. Here the gap M - L adds up in X until it drives
the search elsewhere. With γ well below 1 that push is lost, and X settles.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._support.arrays import Array
from .._support.records import frozen
from .block_family import BlockFamily

RELAXATION = 0.8
"""β. Tuned; from 0.6 to 0.9 it hardly matters."""
_FIRST_STEPS = 10
"""The gap has not built up before these, so it cannot be compared with later ones."""


@frozen
class Iterate:
    matrix: Array
    """X, as the family keeps it."""
    variables: Array
    """Those nearest X. They follow from the step itself, which saves a pass over the matrix."""

    @staticmethod
    def at(family: BlockFamily, variables: Array) -> Iterate:
        return Iterate(family.matrix(variables), variables)


@frozen
class RankSearch:
    family: BlockFamily
    constrain: Callable[[Array], Array]
    """From variables to the nearest allowed ones."""
    lower_rank: Callable[[Array], Array]
    """From a matrix to the nearest one of low rank, which must be a new array."""
    memory: float
    """γ."""

    def step(self, now: Iterate) -> tuple[Iterate, Array, float]:
        """The next iterate, the variables nearest L, and ‖M - L‖²."""
        low_rank = self.lower_rank(now.matrix)
        nearest = self.family.nearest_variables(low_rank)
        allowed = self.constrain(2 * nearest - now.variables)
        gap = float(self.family.weights @ (allowed * (allowed - 2 * nearest)) + low_rank @ low_rank)
        of_allowed = self.memory * RELAXATION
        of_low_rank = 1 - self.memory - of_allowed
        matrix = self.family.matrix(of_allowed * allowed)
        low_rank *= of_low_rank
        matrix += low_rank
        matrix += np.multiply(now.matrix, self.memory, out=low_rank)
        variables = self.memory * now.variables + of_allowed * allowed + of_low_rank * nearest
        return Iterate(matrix, variables), nearest, gap

    def closest(self, now: Iterate, steps: int, stopped: Callable[[], bool]) -> Iterate:
        """The iterate of these steps that had the least gap."""
        best, least = now, np.inf
        for number in range(steps):
            if stopped():
                break
            now, _, gap = self.step(now)
            if gap < least or number <= _FIRST_STEPS:
                best, least = now, gap
        return best

    def settled(self, now: Iterate, steps: int, stopped: Callable[[], bool]) -> Array:
        """The variables nearest the last matrix of low rank."""
        nearest = now.variables
        for _ in range(steps):
            if stopped():
                break
            now, nearest, _ = self.step(now)
        return nearest
