"""What a search hands back, with the likely reasons if it failed."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from ..crystal.dataset import Dataset
from ..crystal.laue import SUSPECT_R_INT
from ..crystal.statistics import DataQuality
from ..crystal.structure import Structure
from .candidate import Candidate
from .options import Options
from .runner import TrialRecord

ATOMIC_RESOLUTION = 1.1
FAIR_COMPLETENESS = 0.8
TWINNED_SPREAD = 0.65


@dataclass(frozen=True, eq=False)
class Solution:
    dataset: Dataset
    options: Options
    candidates: tuple[Candidate, ...]
    """The best model, then its close rivals in other space groups."""
    quality: DataQuality
    working_resolution: float
    start: str
    """The kind of start that led to the best model."""
    trials: tuple[TrialRecord, ...]
    ended_by: str
    """One of solution, time limit, trial limit and interruption."""
    notes: tuple[str, ...]
    timings: Mapping[str, float]

    @property
    def best(self) -> Candidate:
        return self.candidates[0]

    @property
    def solved(self) -> bool:
        return self.best.verdict.solved

    @property
    def structure(self) -> Structure:
        return self.best.structure

    @property
    def space_group(self) -> str:
        return self.best.space_group

    @property
    def formula(self) -> str:
        return self.best.formula

    @property
    def r1(self) -> float:
        return self.best.r1

    @property
    def reasons(self) -> list[str]:
        """Why the structure may have resisted, each with what to try. Empty if it was solved."""
        if self.solved:
            return []
        reasons = self.best.verdict.objections + data_warnings(self.quality, self.working_resolution)
        if self.ended_by in ("time limit", "interruption"):
            count = len(self.trials)
            reasons.append(
                f"The {self.ended_by} came after {count} trials: raise --time-limit or change --seed."
            )
        if self.dataset.group_forced:
            reasons.append("The space group was forced: without --space-group, others are tried too.")
        if not self.dataset.composition.counts_known:
            reasons.append("The cell contents were guessed: give --formula.")
        return reasons


def data_warnings(quality: DataQuality, resolution: float) -> list[str]:
    checks = (
        (
            resolution > ATOMIC_RESOLUTION,
            f"The data reach only {resolution:.2f} Å, where atoms are barely resolved: measure further.",
        ),
        (
            quality.completeness < FAIR_COMPLETENESS,
            f"The data are only {quality.completeness:.0%} complete: add another orientation or crystal.",
        ),
        (
            (quality.r_int or 0) > SUSPECT_R_INT,
            f"Rint is {quality.r_int or 0:.2f}: the data may be poor, or the Laue class too high.",
        ),
        (
            quality.mean_abs_e2_minus_1 < TWINNED_SPREAD,
            f"<|E²-1|> is {quality.mean_abs_e2_minus_1:.2f}: suspect a twin, or amplitudes read as F².",
        ),
    )
    return [message for applies, message in checks if applies]
