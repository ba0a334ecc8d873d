"""What solve and inspect do with a powder pattern."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from ..io.summaries import to_json
from ..powder.files.facts import facts_of
from ..powder.files.outputs import prepare_folder, summarise_pattern, write_files
from ..powder.pattern import Pattern
from ..powder.watch import PatternProgress
from ..solve import solve
from .console import NOT_SOLVED, StatusLine, polite_interrupt, say, say_fields
from .summary import file_fields, grade_fields, note_fields


@contextmanager
def showing_progress() -> Iterator[Callable[[PatternProgress], bool]]:
    with StatusLine() as status, polite_interrupt() as interrupted:

        def show(progress: PatternProgress) -> bool:
            trials = f", {progress.trials} trials" * bool(progress.trials)
            status.show(f"{progress.stage}{trials}, {progress.seconds_left:.0f} s left")
            return interrupted.is_set()

        yield show


def solve_and_write(pattern: Pattern, out: Path | None, choices: dict[str, Any]) -> int:
    folder = prepare_folder(pattern, out)
    with showing_progress() as show:
        solution = solve(pattern, progress=show, **choices)
        written = write_files(solution, folder)
    outcome = "solved and refined" if solution.solved else "NOT SOLVED; the best attempt is written"
    say(f"{pattern.name}: {outcome}")
    fields = [*grade_fields(solution), *facts_of(solution).items()]
    if solution.foreign_lines:
        strongest = sorted(solution.foreign_lines, key=lambda own: -own.share)[:8]
        fields.append(("Unexplained", "lines at " + ", ".join(f"{own.two_theta:.2f}°" for own in strongest)))
    say_fields([*fields, *note_fields(solution.notes, solution.reasons), *file_fields(written, folder)])
    return 0 if solution.solved else NOT_SOLVED


def describe_pattern(pattern: Pattern, as_json: bool) -> None:
    notes = [
        *pattern.notes,
        *["The wavelength is not known. Give it with --wavelength."] * (not pattern.wavelength),
    ]
    summary = summarise_pattern(pattern) | {"notes": notes}
    if as_json:
        click.echo(to_json(summary), nl=False)
        return
    first, last = summary["angle_range"]
    say(f"{pattern.name}: a powder pattern, read from {', '.join(summary['sources'])}")
    say_fields(
        [
            ("Points", f"{len(pattern)}, from {first:g} to {last:g}° in 2θ"),
            ("Counts", f"{pattern.intensity.min():g} to {pattern.intensity.max():g}"),
            ("Radiation", f"{pattern.radiation}, wavelength {pattern.wavelength or 'not given'}"),
            ("Cell", pattern.cell or "not given"),
            *(("Note", note) for note in notes),
        ]
    )
