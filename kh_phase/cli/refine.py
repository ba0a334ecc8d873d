"""kh-phase refine"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from ..io.outputs import prepare_folder, write_files
from ..io.report.facts import model_facts
from ..modelling.watch import RefinementProgress
from ..refine import Wishes, refine_with_options
from ..search.candidate import refined_candidate
from . import options
from .console import NOT_SOLVED, StatusLine, example, polite_interrupt, say, say_fields
from .summary import closing_fields, describe_progress, grade_fields


@click.command("refine", epilog=example("kh-phase refine NAME.res"))
@click.argument("model", type=options.PATH)
@click.option(
    "--data", type=options.PATH, metavar="FILE", help="The reflections. By default, those in or beside MODEL."
)
@click.option("--out", type=options.PATH, metavar="DIR", help="The output folder. By default, the model's.")
@click.option("--as-given", is_flag=True, help="Refine only the model's own parameters, and add nothing.")
@options.finishing
@click.option("--force-mask", is_flag=True, help="Mask every void that holds any electrons.")
@options.molecule
@options.invert
@options.time_limit
@options.jobs
@click.option("--resolution", type=options.POSITIVE, help="Use data to this many Å. By default, all.")
@options.density_map
@options.macro
@options.describing
@options.details
def command(
    model: Path,
    data: Path | None,
    out: Path | None,
    disorder: bool,
    mask: bool,
    as_given: bool,
    force_mask: bool,
    invert: bool,
    time_limit: float,
    jobs: int | None,
    resolution: float | None,
    density_map: bool,
    macro: bool | None,
    **reading: Any,
) -> int:
    """Refine a model on F² and write NAME_refined.res.

    MODEL is a .res or a .cif, which is never changed. The result keeps its cards, remarks and items. Its
    atoms become anisotropic, and get any hydrogen that they lack. Disorder is split, and smeared solvent is
    masked. Ctrl-C or SIGTERM keeps the last sound model.

    The exit status is 3 if the refinement diverges, or the model fails the checks of a solution.
    """
    with StatusLine() as status, polite_interrupt() as interrupted:

        def show(progress: RefinementProgress) -> bool:
            status.show(describe_progress(progress))
            return interrupted.is_set()

        refinement = refine_with_options(
            model,
            data,
            time_limit,
            resolution,
            show,
            Wishes(invert, disorder, mask, as_given, force_mask, jobs),
            reading,
            lambda dataset: prepare_folder(dataset, out, True),
        )
        written = write_files(refinement, out, density_map, macro)
    candidate, verdict = refined_candidate(refinement), refinement.verdict
    say(f"{refinement.dataset.name}: {refinement.outcome}")
    closing = closing_fields(
        candidate, refinement.notes, verdict.objections, written, written.paths[0].parent
    )
    say_fields([*grade_fields(candidate), *model_facts(candidate).items(), *closing])
    return 0 if verdict.solved and refinement.ended_by != "divergence" else NOT_SOLVED
