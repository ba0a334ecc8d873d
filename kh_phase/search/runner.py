"""Running trials on several threads until one convinces. Results are taken in order of their number."""

from __future__ import annotations

import itertools
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field

from .group_choice import Model
from .options import Options
from .setting import Setting
from .trial import Trial, run_trial

CONFIRMATIONS = 2
MOST_EXTRA_TRIALS = 8
SAME_COST = 1.06
MOST_TRIALS = 3000
"""Small cells get through this many long before the time limit, and more would not help."""


@dataclass(frozen=True)
class TrialRecord:
    start: str
    log_determinant: float | None
    """Per row of the start's matrix; None for a random start."""
    r1: float | None
    """None if the phases were not worth a model."""
    solved: bool


@dataclass(frozen=True)
class Progress:
    trials: int
    seconds: float
    best_r1: float | None
    solved: bool


@dataclass
class Outcome:
    best: Trial | None = None
    records: list[TrialRecord] = field(default_factory=list)
    ended_by: str = "trial limit"

    @property
    def leader(self) -> Model | None:
        return self.best.models[0] if self.best else None


class Search:
    def __init__(self, settings: list[Setting], options: Options, began: float):
        self._settings, self._options, self._began = settings, options, began
        self._halt = threading.Event()
        self._costs: list[float] = []
        self.outcome = Outcome()

    def run(self, progress: Callable[[Progress], bool | None] | None) -> Outcome:
        numbers, running = iter(range(MOST_TRIALS)), deque[Future[Trial]]()
        with ThreadPoolExecutor(self._options.jobs) as pool:
            try:
                while not self._is_settled():
                    # The first trial usually succeeds, and runs faster alone.
                    ahead = 1 if not self.outcome.records else 2 * self._options.jobs - 1
                    running += (
                        pool.submit(self._trial, n) for n in itertools.islice(numbers, ahead - len(running))
                    )
                    if not running:
                        break
                    while wait([running[0]], timeout=0.2).not_done:
                        self._report(progress)
                    self._take(running.popleft().result())
                    self._report(progress)
                    if self._stopped() and not self._is_settled():
                        self.outcome.ended_by = "interruption" if self._halt.is_set() else "time limit"
                        break
                else:
                    self.outcome.ended_by = "solution"
            except KeyboardInterrupt:
                self.outcome.ended_by = "interruption"
            finally:
                self._halt.set()
                pool.shutdown(cancel_futures=True)
        if self.outcome.ended_by != "solution":
            for future in running:
                if not future.cancelled():
                    self._take(future.result())
        if self.outcome.best is None:
            self._take(self._trial(0))
        return self.outcome

    def _trial(self, number: int) -> Trial:
        turn, which = divmod(number, len(self._settings))
        return run_trial(
            self._settings[which], turn, self._options, self._stopped, lambda: self.outcome.best is not None
        )

    def _stopped(self) -> bool:
        return self._halt.is_set() or time.monotonic() - self._began > self._options.time_limit

    def _take(self, trial: Trial) -> None:
        outcome, model = self.outcome, trial.models[0] if trial.models else None
        solved = model is not None and model.verdict.solved
        outcome.records.append(
            TrialRecord(trial.start, trial.log_determinant, model.fit.r1 if model else None, solved)
        )
        if model is not None and (outcome.leader is None or model.rank < outcome.leader.rank):
            outcome.best = trial
        if model is not None and solved:
            self._costs.append(model.cost)

    def _is_settled(self) -> bool:
        """A convincing model ends the search. A fair one must be found again, or resist improvement."""
        leader, done = self.outcome.leader, len(self.outcome.records)
        if leader is None or not self._costs or done < len(self._settings):
            return False
        # Without an inversion centre, a blend of both hands can recur.
        needed = CONFIRMATIONS + (0 if leader.target.group.is_centrosymmetric else 2)
        confirmed = sum(cost < SAME_COST * leader.cost for cost in self._costs) >= needed
        first_solved = next(n for n, record in enumerate(self.outcome.records, 1) if record.solved)
        return leader.verdict.convincing or confirmed or done - first_solved >= MOST_EXTRA_TRIALS

    def _report(self, progress: Callable[[Progress], bool | None] | None) -> None:
        if progress is not None:
            leader, seconds = self.outcome.leader, time.monotonic() - self._began
            if progress(
                Progress(
                    len(self.outcome.records), seconds, leader.fit.r1 if leader else None, bool(self._costs)
                )
            ):
                self._halt.set()
