"""Tying the cells of KH matrices to unique reflections: A_ij = U(h_i - h_j)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._support.arrays import Array
from .._support.records import record
from ..crystal.expansion import find_equivalents
from ..crystal.symmetry import SpaceGroup
from ..maxdet.problem import Problem
from .amplitudes import Amplitudes


@record
class TiedMatrix:
    problem: Problem
    hkl: Array
    """The reflection of each variable."""
    phasor: Array
    """Its phase factor when the variable is 1."""

    def reordered(self, order: Array) -> TiedMatrix:
        """With variable order[k] as the k-th. For matrices of signs only."""
        variables = np.argsort(order)[self.problem.variables]
        return TiedMatrix(replace(self.problem, variables=variables), self.hkl[order], self.phasor[order])

    def with_ridge(self, ridge: float) -> TiedMatrix:
        """(A + ridge·I)/(1 + ridge), which keeps the unit diagonal."""
        return replace(self, problem=replace(self.problem, weights=self.problem.weights / (1 + ridge)))


def tie_cells(rows: Array, amplitudes: Amplitudes, group: SpaceGroup) -> TiedMatrix:
    """The unit-diagonal problem for (n, 3) indices. The cells of unmeasured reflections are zero."""
    above, beside = np.triu_indices(len(rows), 1)
    cells = find_equivalents(rows[above] - rows[beside], group)
    size = amplitudes.unitary(cells.unique, group)
    phasor = np.exp(1j * group.centric_phase(cells.unique))
    used = size > 0
    kept = used[cells.row]
    weights = cells.expand(size * phasor)[kept]
    is_real = group.has_centre_at_origin
    problem = Problem(
        base=np.eye(len(rows)),
        rows=above[kept],
        columns=beside[kept],
        variables=(np.cumsum(used) - 1)[cells.row[kept]],
        weights=np.sign(weights.real) * size[cells.row[kept]] if is_real else weights,
        conjugated=None if is_real else cells.mate[kept],
        is_sign=None if is_real else group.is_centric(cells.unique[used]),
    )
    return TiedMatrix(problem, cells.unique[used], phasor[used])
