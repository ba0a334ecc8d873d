"""The proven optimum over all sign patterns, by branch and bound or by enumeration."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._support.arguments import checks_types
from .._support.arrays import Array
from ..errors import MAX_EXACT_ORDER
from .multistart import maximize
from .problem import Maximum, Problem, Result, as_problem, rank_maxima
from .row_flips import find_row_flips

_NODES_BETWEEN_CHECKS, _NODES_IF_UNCOMPILED = 500_000, 5000


@checks_types
def verify(
    problem: Problem | Any,
    *,
    order: int | None = None,
    exhaustive: bool = False,
    time_limit: float | None = None,
    progress: Callable[[int, Maximum | None], bool | None] | None = None,
) -> Result:
    """The signs that give the highest determinant, with a proof.

    Without numba it runs uncompiled, about a hundred times slower.

    Args:
        problem: A real Problem, or a symmetric non-negative (n, n) matrix or its path; n is at most 60.
            With an order, it is a centrosymmetric Dataset or its path.
        order: That of the data set's KH matrix, as for kh_matrix.
        exhaustive: Evaluate every positive definite pattern instead of pruning.
        time_limit: Seconds. By default there is none.
        progress: Called now and then with the nodes visited and the best maximum so far, or None.
            It ends the search by returning True.

    Returns:
        A Result. If the search was ended early, proven_optimal is False and log_upper_bound still holds.

    Raises:
        InputError: For phases, or a matrix that cannot be used.
    """
    problem = as_problem(problem, order)
    problem.require_signs("the exact search", MAX_EXACT_ORDER)
    if problem.variable_count == 0:
        only = maximize(problem)
        return replace(only, log_upper_bound=only.best.log_determinant if only.best else -np.inf)
    from .compiling import IS_COMPILED  # numba takes a second to import
    from .exact_kernel import search

    stride = _NODES_BETWEEN_CHECKS if IS_COMPILED else _NODES_IF_UNCOMPILED
    tree = _Tree(problem)
    search(*tree.arrays, not exhaustive, 0)  # compiles, outside the time limit
    deadline = np.inf if time_limit is None else time.monotonic() + time_limit
    if not exhaustive:
        tree.offer(maximize(problem, engine="ascent", starts=20).best)
    while not (finished := search(*tree.arrays, not exhaustive, stride)):
        if time.monotonic() > deadline or (progress is not None and progress(tree.nodes, tree.best())):
            break
        if not exhaustive and tree.nodes // stride == 2:
            # A long search repays a better incumbent.
            tree.offer(maximize(problem, engine="ascent", starts=40_000 // problem.order**2, seed=1).best)
    best = tree.best()
    value = best.log_determinant if best else -np.inf
    counts = {"nodes": tree.nodes} | ({"patterns": int(tree.state[3])} if exhaustive else {})
    bound = value if finished else max(value, tree.open_bound())
    return Result(
        rank_maxima(problem, [best] if best else []), bool(finished), bound, counts, problem.reflections
    )


class _Tree:
    """The kernel's arrays for a problem, scaled to a unit diagonal and with its heaviest rows first."""

    def __init__(self, problem: Problem):
        self.problem = problem
        order, count = problem.order, problem.variable_count
        root = np.sqrt(np.diag(problem.base))
        self._log_scale = float(2 * np.log(root).sum())
        weight, variable = np.zeros((order, order)), np.full((order, order), count)
        for rows, columns in ((problem.rows, problem.columns), (problem.columns, problem.rows)):
            weight[rows, columns], variable[rows, columns] = problem.weights, problem.variables
        weight, base = weight / np.outer(root, root), problem.base / np.outer(root, root)
        shuffle = np.ix_(*[_heaviest_first((weight + base) ** 2)] * 2)
        weight, variable, base = weight[shuffle], variable[shuffle], base[shuffle]
        # The last entry stands for "no variable", and is always set.
        x = np.append(np.zeros(count), 1.0)
        columns, rows = np.triu_indices(order, 1)
        # One member of each family is enough, so the earliest variables that a flip can set stay positive.
        x[
            find_row_flips(problem, [own for own in variable[rows, columns].tolist() if own < count]).pivots
        ] = 1.0
        branches = np.zeros(len(rows), dtype=np.int64)
        own, first = np.unique(variable[rows, columns], return_index=True)
        branches[first[x[own] == 0]] = 1
        schur = np.zeros((order, order, order))
        schur[0] = base
        self._bound, self._waiting = np.ones(len(rows) + 1), np.zeros(len(rows))
        self._best_x, self.state = np.zeros(count + 1), np.zeros(4)
        cells = np.stack([rows, columns, branches], axis=1).astype(np.int64)
        self.arrays = (
            cells,
            np.ascontiguousarray(weight),
            np.ascontiguousarray(variable, dtype=np.int64),
            schur,
            np.zeros((order, order)),
            np.zeros((order, order)),
            np.ones(order),
            self._bound,
            self._waiting,
            x,
            self._best_x,
            self.state,
        )

    @property
    def nodes(self) -> int:
        return int(self.state[2])

    def offer(self, maximum: Maximum | None) -> None:
        if (
            maximum is not None
            and (scaled := np.exp(maximum.log_determinant - self._log_scale)) > self.state[1]
        ):
            self.state[1], self._best_x[:-1] = scaled, maximum.x

    def best(self) -> Maximum | None:
        x = self._best_x[:-1].copy()
        return Maximum(x, self.problem.log_determinant(x)) if self.state[1] > 0 else None

    def open_bound(self) -> float:
        """The log of the highest bound among the branches not yet searched."""
        depth = int(self.state[0])
        return float(np.log(max(self._bound[depth], self._waiting[:depth].max(initial=0)))) + self._log_scale


def _heaviest_first(squares: Array) -> Array:
    """Rows in the order that settles most of the matrix's weight soonest."""
    remaining, chosen = list(range(len(squares))), []
    while remaining:
        chosen.append(remaining.pop(int(squares[np.ix_(remaining, remaining)].sum(axis=1).argmax())))
    return np.array(chosen)
