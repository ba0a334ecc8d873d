"""Running trials until one convinces. Results are taken in order of their number."""

from __future__ import annotations

import itertools
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Generic, Protocol, TypeVar

from .._support.parallel.work import Clock, Pool, PoolFailure, Stopped, Work
from .._support.records import frozen_value

MOST_TRIALS = 3000
"""Small cells get through this many long before the time limit, and more would not help."""
_QUEUED_PER_JOB = 12
"""Trials differ tenfold in length, and the other jobs must have work while the earliest holds them up."""
_SECONDS_ALONE = (1.5, 0.3)
"""Before the first trial has failed, and after. A search that ends sooner would not repay a new process."""
_SECONDS_BETWEEN_REPORTS, _WINDING_UP_SECONDS = 0.2, 0.6


@frozen_value
class Progress:
    trials: int
    seconds: float
    best_r1: float | None
    solved: bool
    seconds_left: float = 0.0


Trial = TypeVar("Trial")
Added = TypeVar("Added", contravariant=True)


class Keeper(Protocol[Added]):
    """The tally of a search."""

    def __len__(self) -> int:
        """The number of trials so far."""

    def add(self, trial: Added) -> None: ...

    def reason_to_end(self) -> str | None: ...

    def standing(self) -> tuple[float | None, bool]:
        """The R1 of the best model, and whether that would be claimed."""

    def ensure_model(self, stopped: Stopped) -> None: ...


class Search(Generic[Trial]):
    def __init__(
        self,
        trials: Work[int, Trial],
        tally: Keeper[Trial],
        pool: Pool[int, Trial],
        clock: Clock,
        progress: Callable[[Progress], bool | None] | None,
        fewest: int = 1,
    ):
        """It does not end before the fewest trials are done."""
        self._trials, self._pool, self._clock, self._progress = trials, pool, clock, progress
        self._running = deque[Future[Trial | None]]()
        self._numbers, self._began = iter(range(MOST_TRIALS)), time.monotonic()
        self.tally, self.notes, self._fewest = tally, pool.notes, fewest
        self.failure: str | None = None

    def run(self) -> str:
        """Gives the reason for ending."""
        try:
            try:
                ended_by = self._run_trials()
            finally:
                # At the time limit, the last trials may hold the best attempt.
                self._pool.close(_WINDING_UP_SECONDS if self._clock.stopped() else 0)
            if ended_by == "time limit":
                self._pool.check(is_last=True)
        except KeyboardInterrupt:
            ended_by = "interruption"
            self._clock.halt.set()
        except PoolFailure as failure:
            ended_by, self.failure = "cluster failure", str(failure)
        for future in self._running if ended_by not in ("solution", "repetition") else ():
            if future.done() and future.exception() is None and (trial := future.result()):
                self.tally.add(trial)
        if not len(self.tally):
            self.tally.add(self._trials.run(0, self._clock.stopped))
        self.tally.ensure_model(self._clock.stopped)
        return ended_by

    def _run_trials(self) -> str:
        tally, running = self.tally, self._running
        while not self._clock.stopped():
            self._submit_ahead()
            if not running:
                return "trial limit"
            is_done = wait([running[0]], timeout=_SECONDS_BETWEEN_REPORTS).done
            if is_done and (trial := running.popleft().result()):
                tally.add(trial)
            self._report()
            if is_done and len(tally) >= self._fewest and (reason := tally.reason_to_end()):
                return reason
            self._pool.check()
        return "interruption" if self._clock.halt.is_set() else "time limit"

    def _submit_ahead(self) -> None:
        is_alone = time.monotonic() - self._began < _SECONDS_ALONE[len(self.tally) > 0]
        ahead = 1 if is_alone else 1 + _QUEUED_PER_JOB * (self._pool.size - 1)
        for number in itertools.islice(self._numbers, max(ahead - len(self._running), 0)):
            self._running.append(self._pool.submit(number))

    def _report(self) -> None:
        best_r1, solved = self.tally.standing()
        state = Progress(
            trials=len(self.tally),
            seconds=self._clock.elapsed,
            best_r1=best_r1,
            solved=solved,
            seconds_left=max(self._clock.left, 0),
        )
        if self._progress is not None and self._progress(state):
            self._clock.halt.set()
