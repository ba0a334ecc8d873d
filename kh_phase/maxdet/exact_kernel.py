"""The compiled depth-first search behind verify.

The Cholesky factor is filled column by column. The determinant is at most the product of the pivots so far
and the remaining diagonal of the Schur complement (Hadamard), each entry of which the current column must
lower by at least its smaller choice. On entering a column the bound is tightened by a spanning tree of the
remaining rows, since det ≤ Π dᵢ · Π (1 - ρ²) over the edges of any tree (Johnson and Barrett, Linear
Algebra Appl. 66, 1985).
"""

from __future__ import annotations

import numpy as np

from .._support.arrays import Array
from .compiling import compiled


@compiled(inline="always")
def _least_square(known: float, weight: float, sign: float) -> float:
    value = abs(known) - abs(weight) if sign == 0 else known + weight * sign
    return value * value


@compiled(fastmath=True)
def _tree_factor(schur: Array, first: int, weight: Array, variable: Array, x: Array, work: Array) -> float:
    """Π (1 - ρ²) over the heaviest spanning tree of the least possible correlations (Prim)."""
    order, reach, inverse = len(schur), work[0], work[1]
    for row in range(first, order):
        reach[row], inverse[row] = 0.0, 1.0 / schur[row, row]
    factor, newest = 1.0, first
    for _ in range(order - first - 1):
        reach[newest], heaviest, chosen = -1.0, -1.0, first
        for row in range(first + 1, order):
            if reach[row] >= 0:
                low, high = min(row, newest), max(row, newest)
                square = _least_square(schur[high, low], weight[high, low], x[variable[high, low]])
                reach[row] = max(reach[row], square * inverse[row] * inverse[newest])
                if reach[row] > heaviest:
                    heaviest, chosen = reach[row], row
        factor *= max(1.0 - heaviest, 0.0)
        newest = chosen
    return factor


@compiled(fastmath=True)
def search(
    cells: Array,
    weight: Array,
    variable: Array,
    schur: Array,
    column: Array,
    floor: Array,
    pivots: Array,
    bound: Array,
    waiting: Array,
    x: Array,
    best_x: Array,
    state: Array,
    prune: bool,
    budget: int,
) -> bool:
    """Visit up to budget nodes; True once the search is complete. All arrays persist between calls.

    cells[p] is (row, column, 1 if its variable first appears there). bound[p] holds before cell p is set;
    waiting[p] is the bound of its untried sign, or 0. state is (depth, best determinant, nodes, patterns).
    """
    order, depth, best = len(weight), int(state[0]), state[1]
    work = np.empty((2, order))
    resumed, finished, nodes = False, False, 0
    while resumed or nodes < budget:
        nodes += 1
        row, at, branches = cells[depth, 0], cells[depth, 1], cells[depth, 2]
        current, cutoff = schur[at], best * (1 + 1e-12) if prune else 0.0
        alive = True
        if row == at + 1 and not resumed:
            total = pivots[at] * current[at, at]
            for other in range(row, order):
                square = _least_square(current[other, at], weight[other, at], x[variable[other, at]])
                floor[at, other] = current[other, other] - square / current[at, at]
                total *= max(floor[at, other], 0.0)
            bound[depth] = total
            alive = total > cutoff
            if alive and prune and order - at > 3:
                total = pivots[at]
                for other in range(at, order):
                    total *= current[other, other]
                alive = total * _tree_factor(current, at, weight, variable, x, work) > cutoff
        if alive:
            own, known, size = variable[row, at], current[row, at], weight[row, at]
            share = bound[depth] / floor[at, row]
            if resumed:
                x[own], waiting[depth] = -x[own], 0.0
            elif branches:
                x[own] = -1.0 if known * size > 0 else 1.0
                worse = known - size * x[own]
                waiting[depth] = share * max(current[row, row] - worse * worse / current[at, at], 0.0)
            value = column[at, row] = known + size * x[own]
            bound[depth + 1] = share * (current[row, row] - value * value / current[at, at])
            alive = bound[depth + 1] > cutoff
            if not alive:
                depth += 1
        resumed = False
        if alive:
            depth += 1
            if depth == len(cells):
                state[3] += 1
                if bound[depth] > best:
                    best = bound[depth]
                    best_x[:] = x
                alive = False
            elif row == order - 1:
                pivots[at + 1] = pivots[at] * current[at, at]
                for i in range(at + 1, order):
                    scaled = column[at, i] / current[at, at]
                    for j in range(at + 1, i + 1):
                        schur[at + 1, i, j] = current[i, j] - scaled * column[at, j]
        if not alive:
            cutoff = best * (1 + 1e-12) if prune else 0.0
            depth -= 1
            while depth >= 0 and waiting[depth] <= cutoff:
                if cells[depth, 2]:
                    x[variable[cells[depth, 0], cells[depth, 1]]], waiting[depth] = 0.0, 0.0
                depth -= 1
            if depth < 0:
                finished = True
                break
            resumed = True
    state[0], state[1] = depth, best
    state[2] += nodes
    return finished
