"""What solve and refine both print."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from ..io.backups import Written, describe_backups
from ..search.candidate import Candidate
from ..search.runner import Progress
from .console import figure

if TYPE_CHECKING:
    from ..modelling.watch import RefinementProgress
    from ..powder.solution import PowderSolution


def describe_progress(progress: Progress | RefinementProgress) -> str:
    if isinstance(progress, Progress):
        state = f"{'confirming' if progress.solved else 'searching'}: {progress.trials} trials, best"
    else:
        state = f"refining: cycle {progress.cycles},"
    return f"{state} R1 {figure(progress.best_r1)}, {progress.seconds_left:.0f} s left"


def grade_fields(best: Candidate | PowderSolution) -> list[tuple[str, str]]:
    return [("Grade", best.grade), *(("Check", str(reason)) for reason in best.grade_reasons)]


def closing_fields(
    best: Candidate, notes: Sequence[str], reasons: Sequence[str], written: Written, folder: Path
) -> list[tuple[str, str]]:
    alerts = best.refinement.alerts if best.refinement else ()
    minor = [("Look at", alert.text) for alert in alerts if alert not in best.grade_reasons]
    return [*note_fields(notes, reasons), *minor, *file_fields(written, folder)]


def note_fields(notes: Sequence[str], reasons: Sequence[str]) -> list[tuple[str, str]]:
    return [("Note", note) for note in notes] + [("Likely reason", reason) for reason in reasons]


def file_fields(written: Written, folder: Path) -> list[tuple[str, str]]:
    fields = [("Note", describe_backups(written.backups))] if written.backups else []
    first, *others = written.paths
    return [*fields, ("Files", " ".join(map(str, [first, *(path.relative_to(folder) for path in others)])))]
