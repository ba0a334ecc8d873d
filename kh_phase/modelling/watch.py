"""Keeping a refinement within its time, and telling the caller how it goes."""

from __future__ import annotations

from collections.abc import Callable

from .._support.arrays import median
from .._support.parallel.work import Clock
from .._support.records import frozen_value

_CYCLES_TO_FINISH = 20
"""The last hydrogen atoms, the mask and convergence take about as long as so many cycles."""
_RECENT_CYCLES = 5
_ASKING_INTERVAL = 0.5
"""Seconds. Within a long cycle, the caller is asked so often whether to go on."""


@frozen_value
class RefinementProgress:
    """It has the fields of a search's progress too, so that one function can watch both."""

    cycles: int
    best_r1: float
    seconds: float
    seconds_left: float
    trials: int = 0
    solved: bool = True


class Watch:
    def __init__(self, clock: Clock, progress: Callable[[RefinementProgress], bool | None] | None):
        self._clock, self._progress = clock, progress
        self._moment, self._durations, self._latest = clock.elapsed, list[float](), (0, 1.0)
        self._asked = clock.elapsed

    def after_cycle(self, count: int, r1: float) -> bool:
        """Whether to stop. Another cycle must leave time for the last sums, which take about as long."""
        self._durations.append(self._clock.elapsed - self._moment)
        self._latest = count, r1
        return self._is_stopped() or self._clock.left < 2 * self._cycle_seconds

    def can_spare(self) -> bool:
        """Whether there is more time than the last steps need."""
        return not self._is_stopped() and self._clock.left > _CYCLES_TO_FINISH * self._cycle_seconds

    def must_stop(self) -> bool:
        """Within a cycle: whether the time is up, or the caller asks for an end.

        A short cycle is never cut.
        """
        if self._clock.elapsed < self._asked + _ASKING_INTERVAL:
            return False
        self._ask()
        return self._clock.stopped()

    @property
    def _cycle_seconds(self) -> float:
        return median(self._durations[-_RECENT_CYCLES:])

    def _is_stopped(self) -> bool:
        self._ask()
        self._moment = self._clock.elapsed
        return self._clock.stopped()

    def _ask(self) -> None:
        clock = self._clock
        self._asked = clock.elapsed
        if self._progress and self._progress(
            RefinementProgress(*self._latest, clock.elapsed, max(clock.left, 0))
        ):
            clock.halt.set()
