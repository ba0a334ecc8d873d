"""kh-phase solve"""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from .._support.text.listing import counted
from ..crystal.dataset import Dataset
from ..io.backups import Written
from ..io.outputs import prepare_folder, write_files
from ..io.own_files import LETTERS
from ..io.reading import read
from ..io.report.facts import conventional_facts, model_facts, rival_in_words, time_taken
from ..search.solution import Solution
from ..solve import solve
from . import options
from .console import NOT_SOLVED, StatusLine, example, figure, polite_interrupt, say, say_fields
from .summary import closing_fields, describe_progress, grade_fields


@click.command(
    "solve", cls=options.ReadingCommand, epilog=example("kh-phase solve NAME.ins --refine --out solved")
)
@click.argument("file", type=options.PATH)
@click.option("--out", type=options.PATH, metavar="DIR", help="The output folder. By default, the input's.")
@options.solving
def command(file: Path, out: Path | None, density_map: bool, macro: bool | None, **given: Any) -> int:
    """Solve a structure and write NAME_a.res, ready to refine or, with --refine, finished.

    FILE is any file of the data set, NAME without a suffix, or the instrument's folder. It may also be a
    powder pattern, with --molecule or --formula. Ctrl-C or SIGTERM keeps the best model so far.
    """
    dataset = read(file, **{name: given.pop(name) for name in options.READING})
    choices = options.arguments_of_solve(given)
    if not isinstance(dataset, Dataset):
        from . import powder

        return powder.solve_and_write(dataset, out, choices)
    if choices["start"] is not None:  # so that a clash with an output shows before the search
        dataset = replace(dataset, sources=(*dataset.sources, choices["start"]))
    return solve_and_write(dataset, out, density_map, choices, macro)


def solve_and_write(
    dataset: Dataset,
    out: Path | None,
    density_map: bool,
    choices: dict[str, Any],
    macro: bool | None = None,
    for_front_end: bool = False,
) -> int:
    folder = prepare_folder(dataset, out)
    with StatusLine() as status, polite_interrupt() as interrupted:

        def show(progress: Any) -> bool:
            status.show(describe_progress(progress))
            return interrupted.is_set()

        solution = solve(dataset, progress=show, **choices)
        written = write_files(solution, folder, density_map, macro, for_front_end)
    _summarise(solution, written, folder)
    return 0 if solution.solved else NOT_SOLVED


def _summarise(solution: Solution, written: Written, folder: Path) -> None:
    best, quality, trials = solution.best, solution.quality, len(solution.trials)
    verdict = "solved" if solution.solved else "NOT SOLVED; the best attempt is written"
    verdict += "" if solution.refinement is None else f" and {solution.refinement.outcome}"
    say(f"{solution.dataset.name}: {verdict}")
    fields = [
        *grade_fields(best),
        *model_facts(best).items(),
        *conventional_facts(solution.conventional).items(),
        ("Method", solution.method),
        ("Start", f"{solution.start}; {counted(trials, 'trial')} {time_taken(solution.timings)}"),
        (
            "Data",
            f"{quality.unique} unique to {quality.resolution:.2f} Å, {quality.completeness:.0%} complete, "
            f"Rint {figure(quality.r_int)}, <|E²-1|> {quality.mean_abs_e2_minus_1:.2f}",
        ),
    ]
    for letter, rival in zip(LETTERS[1:], solution.candidates[1:], strict=False):
        fields.append((f"Rival _{letter}", rival_in_words(rival, best)))
    say_fields([*fields, *closing_fields(best, solution.notes, solution.reasons, written, folder)])
