"""Running trials on several threads until one convinces. Results are taken in order of their number."""

from __future__ import annotations

import itertools
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass

from .options import Options
from .outcome import Outcome
from .space import SearchSpace
from .trial import Trial, run_trial

MOST_TRIALS = 3000
"""Small cells get through this many long before the time limit, and more would not help."""
_SECONDS_BETWEEN_REPORTS = 0.2


@dataclass(frozen=True)
class Progress:
    trials: int
    seconds: float
    best_r1: float | None
    solved: bool


class Search:
    """The trials take turns among the spaces."""

    def __init__(
        self,
        spaces: list[SearchSpace],
        options: Options,
        began: float,
        progress: Callable[[Progress], bool | None] | None,
    ):
        self._spaces, self._options, self._began, self._progress = spaces, options, began, progress
        self._halt = threading.Event()
        self._running = deque[Future[Trial]]()
        self._outcome = Outcome()

    def run(self) -> Outcome:
        outcome = self._outcome
        with ThreadPoolExecutor(self._options.jobs) as pool:
            try:
                outcome.ended_by = self._run_trials(pool)
            except KeyboardInterrupt:
                outcome.ended_by = "interruption"
            finally:
                self._halt.set()
                pool.shutdown(cancel_futures=True)
        if outcome.ended_by not in ("solution", "repetition"):
            for future in self._running:
                if not future.cancelled():
                    outcome.add(future.result())
        self._ensure_model()
        return outcome

    def _run_trials(self, pool: Executor) -> str:
        """Gives the reason for ending."""
        outcome, running, numbers = self._outcome, self._running, iter(range(MOST_TRIALS))
        while True:
            # The first trial usually succeeds, and runs faster alone.
            ahead = 2 * self._options.jobs - 1 if outcome.records else 1
            for number in itertools.islice(numbers, ahead - len(running)):
                running.append(pool.submit(self._trial, number))
            if not running:
                return "trial limit"
            while wait([running[0]], timeout=_SECONDS_BETWEEN_REPORTS).not_done:
                self._report()
            outcome.add(running.popleft().result())
            self._report()
            if len(outcome.records) >= len(self._spaces) and (reason := outcome.reason_to_end()):
                return reason
            if self._stopped():
                return "interruption" if self._halt.is_set() else "time limit"

    def _ensure_model(self) -> None:
        """There must be a best attempt to write, even if no phases were worth a model."""
        outcome = self._outcome
        if outcome.best is None:  # interrupted before the first trial began
            outcome.add(self._trial(0))
        if outcome.best is not None and outcome.leader is None:
            outcome.replace_best(outcome.best.with_models(self._stopped))

    def _trial(self, number: int) -> Trial:
        turn, which = divmod(number, len(self._spaces))
        return run_trial(self._spaces[which], turn, self._options, self._stopped)

    def _stopped(self) -> bool:
        return self._halt.is_set() or time.monotonic() - self._began > self._options.time_limit

    def _report(self) -> None:
        outcome, leader = self._outcome, self._outcome.leader
        state = Progress(
            trials=len(outcome.records),
            seconds=time.monotonic() - self._began,
            best_r1=leader.fit.r1 if leader else None,
            solved=leader is not None and leader.verdict.solved,
        )
        if self._progress is not None and self._progress(state):
            self._halt.set()
