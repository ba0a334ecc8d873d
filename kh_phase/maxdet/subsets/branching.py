"""Branch and bound over subsets, highest bound first."""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..._support.arrays import Array
from .exchange import greedy_rows, swapped_rows
from .instance import Instance
from .interior import Goal
from .mixing import Relaxed, relax

PROOF_TOLERANCE = 1e-7
"""In the log determinant. Subsets within this of the best count as ties."""
_ROOT_TOLERANCE, _NODE_TOLERANCE = 1e-5, 1e-3
_ENUMERATED_ENTRIES = 3000
"""A node whose subsets hold no more entries than this is quicker to go through than to bound."""
_RESTARTS, _SHAKE = 30, 1.0
"""Greedy choices after the first, each with random preferences of this spread."""
_ROUNDED_NODES, _ROUNDING_WEIGHT = 200, 5.0
"""The first nodes, and as many-th later ones, start a greedy choice that prefers their x this strongly."""


@dataclass(frozen=True, order=True)
class _Node:
    negated_bound: float
    number: int
    chosen: Array = field(compare=False)
    free: Array = field(compare=False)
    x: Array = field(compare=False)
    tuning: Array | None = field(compare=False)


class Tree:
    def __init__(
        self, instance: Instance, rows: Array, bound: tuple[str, ...], seconds_left: Callable[[], float]
    ):
        """rows are any that are not singular."""
        self._instance, self._bound, self._seconds_left = instance, bound, seconds_left
        self.rows, self.value = swapped_rows(instance, rows)
        self.nodes, self._numbers, self._open = 0, itertools.count(), list[_Node]()
        rng, count = np.random.default_rng(0), len(instance)
        for _ in range(_RESTARTS):
            if seconds_left() > 0:
                self._try(rng.normal(0, _SHAKE, count))
        self.root_bound = instance.hadamard().bound
        self._push(
            self.root_bound, np.arange(0), np.arange(count), np.full(count, instance.size / count), None
        )

    @property
    def is_finished(self) -> bool:
        return not self._open or -self._open[0].negated_bound <= self._cutoff

    @property
    def upper_bound(self) -> float:
        return self.value if self.is_finished else -self._open[0].negated_bound

    @property
    def _cutoff(self) -> float:
        return self.value + PROOF_TOLERANCE

    def visit_next(self) -> None:
        node = heapq.heappop(self._open)
        self.nodes += 1
        size = self._instance.size - len(node.chosen)
        rest = self._instance.restricted(node.chosen, node.free) if 0 <= size <= len(node.free) else None
        if rest is None:
            return
        is_root = self.nodes == 1
        is_small = math.comb(len(rest), size) * size**2 <= _ENUMERATED_ENTRIES
        if size in (0, len(rest)) or (is_small and not is_root):
            subsets = np.array([*itertools.combinations(range(len(rest)), size)], dtype=int)
            self._offer(np.concatenate([node.chosen, node.free[subsets[rest.values(subsets).argmax()]]]))
            return
        goal = Goal(
            self._cutoff, _ROOT_TOLERANCE if is_root else _NODE_TOLERANCE, is_root, self._seconds_left
        )
        relaxed = relax(rest, self._bound, node.x, node.tuning, goal)
        if is_root:
            self.root_bound = relaxed.ceiling.bound
        if relaxed.ceiling.bound > self._cutoff:
            self._round(node, relaxed.x)
            self._branch(node, relaxed)

    def _round(self, node: _Node, x: Array) -> None:
        if self.nodes < _ROUNDED_NODES or self.nodes % _ROUNDED_NODES == 0:
            whole = np.zeros(len(self._instance))
            whole[node.chosen], whole[node.free] = 1, x
            self._try(_ROUNDING_WEIGHT * whole)

    def _branch(self, node: _Node, relaxed: Relaxed) -> None:
        """Fixes the rows that the duals settle, and splits on one of the others."""
        if_in, if_out = (
            np.minimum(bounds, -node.negated_bound) for bounds in relaxed.ceiling.bounds_if_forced()
        )
        is_in, is_out = if_out <= self._cutoff, if_in <= self._cutoff
        if (is_in & is_out).any():
            return
        is_free = ~is_in & ~is_out
        chosen = np.concatenate([node.chosen, node.free[is_in]])
        if not is_free.any():
            self._push(float(if_in.max()), chosen, node.free[is_free], relaxed.x[is_free], relaxed.tuning)
            return
        # Choosing the least likely row is soon cut off. That proves sooner than to split the most doubtful.
        row = int(np.where(is_free, relaxed.x, np.inf).argmin())
        is_free[row] = False
        for bound, own in ((if_in[row], np.append(chosen, node.free[row])), (if_out[row], chosen)):
            self._push(float(bound), own, node.free[is_free], relaxed.x[is_free], relaxed.tuning)

    def _push(self, bound: float, chosen: Array, free: Array, x: Array, tuning: Array | None) -> None:
        heapq.heappush(self._open, _Node(-bound, next(self._numbers), chosen, free, x, tuning))

    def _try(self, preference: Array) -> None:
        if (rows := greedy_rows(self._instance, preference)) is not None:
            self._offer(rows)

    def _offer(self, rows: Array) -> None:
        rows, value = swapped_rows(self._instance, rows)
        if value > self.value:
            self.rows, self.value = rows, value
