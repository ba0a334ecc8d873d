"""The maximum of a concave function over 0 ≤ x ≤ 1 with a fixed sum, by a primal-dual interior-point method.

Every iterate gives a bound, since the function lies below its tangent.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..._support.arrays import Array
from ..._support.records import frozen_value
from .instance import Ceiling, Instance
from .terms import Expansion

_MOST_ITERATIONS = 40
_CENTRING, _TO_BOUNDARY = 0.1, 0.97
_RECENTRING = 0.1
"""A start is moved this share of the way to the middle, since its parent's optimum is on the boundary."""
_SETTLED = 0.25
"""A node that cannot be cut off is left once its gap is this share of its height above the cutoff."""


@frozen_value
class Goal:
    cutoff: float
    """A bound below this ends the work."""
    tolerance: float
    """In the log determinant."""
    is_root: bool
    """The root is solved to the tolerance even when it is clear that it cannot be cut off."""
    seconds_left: Callable[[], float]


def maximise(
    expand: Callable[[Array], Expansion], instance: Instance, start: Array, goal: Goal
) -> tuple[Ceiling, Array]:
    """The lowest ceiling that was met, and the last point."""
    count, x = len(instance), inside(start, instance.size)
    best, at_zero, at_one = None, np.zeros(count), np.zeros(count)
    for iteration in range(_MOST_ITERATIONS):
        here = expand(x)
        ceiling = instance.ceiling(here.value - float(here.gradient @ x), here.gradient)
        best = ceiling if best is None or ceiling.bound < best.bound else best
        value = instance.constant + here.value + float(instance.bonus @ x)
        enough = max(goal.tolerance, 0 if goal.is_root else _SETTLED * (value - goal.cutoff))
        if best.bound <= goal.cutoff or best.bound - value <= enough or goal.seconds_left() <= 0:
            break
        if iteration == 0:
            at_zero, at_one = ((ceiling.bound - value) / count / room for room in (x, 1 - x))
        x, at_zero, at_one = _step(ceiling.slopes, here.hessian, x, at_zero, at_one)
    assert best is not None
    return best, x


def inside(x: Array, size: int) -> Array:
    """A point near x that has the right sum and is clear of the boundary."""
    total, count = x.sum(), len(x)
    x = x * size / total if total > size else 1 - (1 - x) * (count - size) / (count - total)
    return np.asarray((1 - _RECENTRING) * x + _RECENTRING * size / count)


def _step(gradient: Array, hessian: Array, x: Array, at_zero: Array, at_one: Array) -> tuple[Array, ...]:
    """One Newton step in x and in the duals of its two limits."""
    room = 1 - x
    barrier = _CENTRING * (at_zero @ x + at_one @ room) / (2 * len(x))
    system = -hessian
    system.flat[:: len(x) + 1] += at_zero / x + at_one / room
    pull = gradient + barrier / x - barrier / room
    free, of_sum = np.linalg.solve(system, np.column_stack([pull, np.ones(len(x))])).T
    move = free - of_sum * (free.sum() / of_sum.sum())
    zero_move, one_move = (barrier - at_zero * move) / x - at_zero, (barrier + at_one * move) / room - at_one
    primal = _TO_BOUNDARY / max((-move / x).max(), (move / room).max(), _TO_BOUNDARY)
    dual = _TO_BOUNDARY / max((-zero_move / at_zero).max(), (-one_move / at_one).max(), _TO_BOUNDARY)
    return x + primal * move, at_zero + dual * zero_move, at_one + dual * one_move
