"""Minimising a quadratic over signs by best-first branch and bound. The bound is the exchangeable part."""

from __future__ import annotations

import heapq
import itertools
import time
from functools import cache
from typing import Any

import numpy as np

from .._support.arguments import as_numbers, checks_types, is_path
from .._support.arrays import Array
from .._support.records import frozen
from ..errors import MAX_MATRIX_ORDER, InputError
from .bounds import BOUNDS, fastest_bound
from .bounds.relaxation import Relaxation, Stop
from .matrix_input import as_matrix

ENUMERATED_SIGNS = 8
"""A node with no more free signs than this is cheaper to enumerate than to bound."""
_ROUNDINGS = 8
_NODE_TOLERANCE = 1e-3


@frozen
class QuadraticResult:
    signs: Array
    """(solutions, n), best first."""
    values: Array
    lower_bound: float
    proven_optimal: bool
    nodes: int

    @property
    def gap(self) -> float:
        return float(self.values[0] - self.lower_bound)


@checks_types
def minimize_quadratic(
    matrix: Any,
    linear: Any = None,
    *,
    keep: int = 1,
    bound: str | None = None,
    start: Any = None,
    time_limit: float | None = None,
) -> QuadraticResult:
    """The lowest values of xᵀ·matrix·x + linear·x over x in {-1, 1}ⁿ, by branch and bound.

    Args:
        matrix: (n, n), or the path of a symmetric one.
        linear: (n,). By default, zero.
        keep: How many of the best solutions to give.
        bound: "interior-point", "coordinate-ascent" or "low-rank". By default the size decides.
        start: A known sign vector (n,), or several (k, n).
        time_limit: Seconds, after which the result carries its remaining gap.

    Returns:
        An object with signs (solutions, n) and values, best first; lower_bound, gap, proven_optimal, nodes.

    Raises:
        InputError: For shapes that do not match, numbers that are not finite, or an unknown bound.
    """
    whole = _homogenised(matrix, linear)
    if (bound is not None and bound not in BOUNDS) or keep < 1:
        raise InputError(
            "unknown bound, or nothing to keep", f"Choose from {', '.join(BOUNDS)}; keep at least 1"
        )
    size, pool, rng = len(whole), _Pool(whole, keep), np.random.default_rng(0)
    if start is not None and size > 1:
        given = np.atleast_2d(np.where(as_numbers(start, "start") < 0, -1.0, 1.0))
        if given.shape[1] != size - 1:
            raise InputError("the start has the wrong length", f"Give {size - 1} signs")
        pool.offer(np.insert(given, 0, 1.0, axis=1))
    deadline = np.inf if time_limit is None else time.monotonic() + time_limit
    fixed = np.eye(size)[0]
    if keep == 1 and size > 1 and not whole[0].any():
        fixed[1] = 1  # without a linear term, x and -x are equally good
    tickets = itertools.count()
    queue: list[tuple[float, int, Array, Relaxation | None]] = [(-np.inf, next(tickets), fixed, None)]
    nodes = 0
    while queue and queue[0][0] < pool.cutoff and (nodes == 0 or time.monotonic() < deadline):
        inherited, _, fixed, warm = heapq.heappop(queue)
        nodes += 1
        free = np.flatnonzero(fixed == 0)
        # Column 0 carries all the fixed signs as one.
        expansion = np.column_stack([fixed, np.eye(size)[:, free]])
        reduced = expansion.T @ whole @ expansion
        if len(free) <= ENUMERATED_SIGNS:
            pool.offer(_all_signs(len(free)) @ expansion.T)
            continue
        stop = Stop(_NODE_TOLERANCE, pool.cutoff if nodes > 1 else None, deadline=deadline)
        relaxation = (BOUNDS[bound] if bound else fastest_bound(len(reduced)))(reduced, stop, warm)
        if relaxation.value >= pool.cutoff:
            continue
        pool.offer(_round(reduced, relaxation.vectors, rng) @ expansion.T)
        chosen = _branching_sign(reduced, relaxation.vectors)
        warm = _without(relaxation, chosen)
        for sign in (1.0, -1.0):
            child = fixed.copy()
            child[free[chosen - 1]] = sign
            heapq.heappush(queue, (max(inherited, relaxation.value), next(tickets), child, warm))
    proven = not queue or queue[0][0] >= pool.cutoff
    lower = pool.values[0] if proven else min(pool.values[0], queue[0][0])
    return QuadraticResult(pool.signs[:, 1:].astype(int), pool.values, float(lower), bool(proven), nodes)


class _Pool:
    """The best distinct sign vectors so far, each with +1 first."""

    def __init__(self, matrix: Array, keep: int):
        self._matrix, self._keep = matrix, keep
        self._rounding = 1e-12 * float(np.abs(matrix).sum())
        self.signs, self.values = np.zeros((0, len(matrix))), np.zeros(0)

    @property
    def cutoff(self) -> float:
        return float(self.values[-1]) - self._rounding if len(self.values) == self._keep else np.inf

    def offer(self, signs: Array) -> None:
        values = np.einsum("ki,ki->k", signs @ self._matrix, signs)
        for row in np.argsort(values):
            if values[row] >= self.cutoff:
                break
            x = signs[row] * signs[row, 0]
            if not (self.signs == x).all(axis=1).any():
                place = np.searchsorted(self.values, values[row])
                self.signs = np.insert(self.signs, place, x, axis=0)[: self._keep]
                self.values = np.insert(self.values, place, values[row])[: self._keep]


def _homogenised(matrix: Any, linear: Any) -> Array:
    """The symmetric matrix of the same quadratic in (1, x)."""
    matrix = as_matrix(matrix, magnitudes=False) if is_path(matrix) else as_numbers(matrix, "matrix")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or len(matrix) > MAX_MATRIX_ORDER:
        raise InputError(
            f"the matrix has shape {matrix.shape}", f"Give a square one up to {MAX_MATRIX_ORDER}"
        )
    linear = np.zeros(len(matrix)) if linear is None else as_numbers(linear, "linear")
    if linear.shape != (len(matrix),) or not (np.isfinite(matrix).all() and np.isfinite(linear).all()):
        raise InputError("the terms do not match, or are not finite", "Give an n by n matrix and n numbers")
    return np.block([[np.zeros((1, 1)), linear[None] / 2], [linear[:, None] / 2, (matrix + matrix.T) / 2]])


@cache
def _all_signs(count: int) -> Array:
    return np.array([(1.0, *signs) for signs in itertools.product((1.0, -1.0), repeat=count)])


def _round(matrix: Array, vectors: Array, rng: np.random.Generator) -> Array:
    """Random hyperplanes through the vectors (Goemans and Williamson, 1995), then single flips."""
    signs = np.where(rng.standard_normal((_ROUNDINGS, vectors.shape[1])) @ vectors.T < 0, -1.0, 1.0)
    couplings, rows = matrix - np.diag(np.diag(matrix)), np.arange(_ROUNDINGS)
    for _ in range(len(matrix)):
        gains = signs * (signs @ couplings)
        best = gains.argmax(axis=1)
        gaining = gains[rows, best] > 0
        if not gaining.any():
            break
        signs[rows[gaining], best[gaining]] *= -1
    return signs


def _branching_sign(matrix: Array, vectors: Array) -> int:
    """The sign that the relaxation leaves least decided, weighted by how much it matters."""
    undecided = 1.05 - np.abs(vectors[1:] @ vectors[0])
    weight = np.linalg.norm(matrix - np.diag(np.diag(matrix)), axis=1)[1:]
    return 1 + int((undecided * weight).argmax())


def _without(parent: Relaxation, index: int) -> Relaxation:
    """The parent's solution as a start for the child in which this sign joins the fixed ones."""
    dual = np.delete(parent.dual, index)
    dual[0] += parent.dual[index]
    # A full-rank factor is of no use as a start, and would fill the memory in a long queue.
    low_rank = parent.vectors.shape[1] < len(dual)
    vectors = np.delete(parent.vectors, index, axis=0) if low_rank else np.zeros((len(dual), 0))
    return Relaxation(parent.value, dual, vectors)
