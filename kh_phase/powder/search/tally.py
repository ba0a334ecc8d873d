"""The best attempts on a pattern so far, and whether they settle the matter."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable

import numpy as np

from ..._support.parallel.work import Stopped
from ..._support.records import record
from .attempt import Attempt, score_of
from .hypotheses import Filling, Hypothesis
from .trials import PatternTrial, PatternTrials

TIMES_NEEDED = 3
"""A better model than one that came this often is unlikely to have been missed."""
_SAME_ERRORS, _SAME_COST = 0.5, 1.3
"""Two attempts are the same if their predictions differ by less than this share of the leader's squared
errors, and their costs by less than this factor. A prediction without contrast is like no other."""
_SAME_SCORE = 1.0
"""A leader that gains less is not refined afresh."""
_FEWEST_RUNS, _LIKELY = 2, (1.5, 4.5)
"""A hypothesis must have had so many runs if it costs less than the first number, or if it costs less than
the second and has fewer free values than the leader's."""
_REPETITIONS = 40
"""A model that cannot be claimed ends the search once it has come this often, and in a third of all runs."""


@record
class Entry:
    attempt: Attempt
    hypothesis: Hypothesis
    score: float
    """Negative log probability."""

    @property
    def filling(self) -> Filling:
        return self.hypothesis.fillings[self.attempt.filling]


class PatternTally:
    def __init__(self, trials: PatternTrials, is_sound: Callable[[Entry], bool]):
        """is_sound refines an entry, and says whether it would be claimed if it came often enough."""
        self._trials, self._is_sound, self._count = trials, is_sound, 0
        self.entries = list[Entry]()
        """Best first."""
        self._runs = Counter[Hypothesis]()
        self._judged: tuple[Entry, bool] | None = None

    def __len__(self) -> int:
        return self._count

    def add(self, trial: PatternTrial) -> None:
        own, count = self._trials.hypotheses[trial.hypothesis], self._trials.intensities.count
        for attempt in trial.attempts:
            score = score_of(attempt.cost, attempt.freedom, count) + own.fillings[attempt.filling].cost
            self.entries.append(Entry(attempt, own, score))
        self.entries.sort(key=lambda entry: entry.score)
        self._runs[own] += len(trial.attempts)
        self._count += 1

    def standing(self) -> tuple[None, bool]:
        return None, self._judged is not None and self._judged[1]

    def ensure_model(self, stopped: Stopped) -> None:
        """Every trial gives one."""

    def times_found(self) -> int:
        leader = self.entries[0].attempt
        intensities = self._trials.intensities
        errors, contrast = intensities.observed - leader.predicted, intensities.without_mean(leader.predicted)
        reach = _SAME_ERRORS * min(errors @ errors, contrast @ contrast / 2)
        alike = (own.attempt for own in self.entries if own.attempt.cost < _SAME_COST * leader.cost)
        return sum(bool(np.sum((own.predicted - leader.predicted) ** 2) <= reach) for own in alike)

    def judged_leader(self) -> Entry:
        """The best entry, or the one that was refined already if that is as good."""
        leader = self.entries[0]
        return (
            self._judged[0] if self._judged and self._judged[0].score < leader.score + _SAME_SCORE else leader
        )

    def reason_to_end(self) -> str | None:
        leader, found = self.entries[0], self.times_found()
        likely = [
            own
            for own in self._trials.hypotheses
            if own.cost < _LIKELY[bool(own.size < leader.hypothesis.size)]
        ]
        if found < TIMES_NEEDED or min(self._runs[own] for own in likely) < _FEWEST_RUNS:
            return None
        if self._judged is None or self._judged[0] is not self.judged_leader():
            self._judged = leader, self._is_sound(leader)
        if self._judged[1]:
            return "solution"
        return "repetition" if found >= max(_REPETITIONS, len(self.entries) / 3) else None
