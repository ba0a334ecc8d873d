"""The tally of a search: its best trial so far, and whether that settles the matter."""

from __future__ import annotations

from dataclasses import dataclass, field

from .modelling import Model
from .trial import Trial

# Tuned on the routine benchmark.
CONFIRMATIONS, CONFIRMATIONS_WITHOUT_CENTRE = 2, 4
"""How often a fair model must be found. Without an inversion centre, a blend of both hands can recur."""
SAME_COST = 1.06
"""A model within this factor of the leader's cost counts as finding it again."""
MOST_EXTRA_TRIALS = 8
"""About one round of the schedule."""


@dataclass(frozen=True)
class TrialRecord:
    start: str
    log_determinant: float | None
    """Per row of the start's matrix; None for a random start."""
    r1: float | None
    """None if the phases were not worth a model."""
    solved: bool


@dataclass
class Outcome:
    best: Trial | None = None
    """The trial with the best model or, while none has a model, the one whose phases have the most merit."""
    records: list[TrialRecord] = field(default_factory=list)
    solved_costs: list[float] = field(default_factory=list)
    ended_by: str = "trial limit"
    _best_number: int = 0

    @property
    def leader(self) -> Model | None:
        return self.best.models[0] if self.best and self.best.models else None

    def add(self, trial: Trial) -> None:
        if self._is_improved_by(trial):
            self.best, self._best_number = trial, len(self.records)
        self.records.append(_record(trial))
        if self.records[-1].solved:
            self.solved_costs.append(trial.models[0].cost)

    def replace_best(self, trial: Trial) -> None:
        self.best, self.records[self._best_number] = trial, _record(trial)

    @property
    def is_settled(self) -> bool:
        """A convincing model ends the search. A fair one must be found again, or resist improvement."""
        leader = self.leader
        if leader is None or not self.solved_costs:
            return False
        needed = CONFIRMATIONS if leader.target.group.is_centrosymmetric else CONFIRMATIONS_WITHOUT_CENTRE
        confirmed = sum(cost < SAME_COST * leader.cost for cost in self.solved_costs) >= needed
        first_solved = next(n for n, record in enumerate(self.records, 1) if record.solved)
        return leader.verdict.convincing or confirmed or len(self.records) - first_solved >= MOST_EXTRA_TRIALS

    def _is_improved_by(self, trial: Trial) -> bool:
        if self.leader is not None:
            return bool(trial.models) and trial.models[0].rank < self.leader.rank
        return self.best is None or bool(trial.models) or trial.phases.merit > self.best.phases.merit


def _record(trial: Trial) -> TrialRecord:
    phases, model = trial.phases, trial.models[0] if trial.models else None
    solved = model is not None and model.verdict.solved
    return TrialRecord(phases.source, phases.log_determinant, model.fit.r1 if model else None, solved)
