"""The clock of a run on a pattern, which also tells the caller what is going on."""

from __future__ import annotations

import threading
from collections.abc import Callable

from .._support.parallel.work import Clock
from .._support.records import frozen_value


@frozen_value
class PatternProgress:
    stage: str
    seconds: float
    seconds_left: float
    trials: int = 0
    best_r1: None = None
    solved: bool = False


class Watch:
    def __init__(self, clock: Clock, progress: Callable[[PatternProgress], bool | None] | None):
        self.clock, self._progress, self._thread = clock, progress, threading.get_ident()
        self._stage, self._trials = "", 0
        self.timings = dict[str, float]()
        """Seconds by stage."""
        self._began = clock.elapsed

    def begin(self, stage: str, trials: int = 0) -> None:
        if self._stage:
            self.timings[self._stage] = self.timings.get(self._stage, 0) + self.clock.elapsed - self._began
        self._stage, self._trials, self._began = stage, trials, self.clock.elapsed
        self.stopped()

    def stopped(self) -> bool:
        if self._progress is not None and self._stage and threading.get_ident() == self._thread:
            state = PatternProgress(self._stage, self.clock.elapsed, max(self.clock.left, 0), self._trials)
            if self._progress(state):
                self.clock.halt.set()
        return self.clock.stopped()
