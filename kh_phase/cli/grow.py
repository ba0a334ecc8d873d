"""kh-phase grow"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from ..errors import located
from ..grow import grow, right_signs
from ..io.atomic import check_writable, write_atomically
from ..io.formats.matrix_file import read_indices
from ..io.growth_state import load_growth, save_growth
from ..io.reading import read, read_model
from ..io.summaries import to_json
from ..kh.growth import GrowthStep, NoDefinitePatternError
from ..maxdet.bounds import BOUNDS
from ..maxdet.multistart import ENGINES
from ..report.growth_page import render_growth
from . import options
from .console import NOT_SOLVED, StatusLine, example, figure, polite_interrupt, say, say_table

_CAVEAT = "Each proof covers one row, given the signs before it: not the whole matrix, and not the structure."


@click.command(
    "grow", cls=options.ReadingCommand, epilog=example("kh-phase grow NAME.ins --from 11 --to 19 --certify")
)
@click.argument("file", type=options.PATH)
@click.option("--from", "start", type=int, help="The order of the first matrix.  [default: 11]")
@click.option("--to", "stop", type=int, default=19, show_default=True, help="The last order.")
@click.option("--engine", type=click.Choice(ENGINES), default="conic", show_default=True)
@click.option("--starts", type=options.COUNT, default=25, show_default=True, help="For the first matrix.")
@click.option("--beam", type=click.IntRange(1, 1000), help="Carry this many sign sets.  [default: 1]")
@click.option("--rows", type=options.PATH, help="A file of h k l lines: the first rows of the matrix.")
@click.option(
    "--ridge", type=float, help="Added to the diagonal before it is scaled to 1.  [default: from the data]"
)
@click.option("--certify", is_flag=True, help="Prove each added row the best for the matrix so far.")
@click.option("--bound", type=click.Choice(list(BOUNDS)), help="For --certify.  [default: by size]")
@click.option(
    "--time-limit", type=options.POSITIVE, default=10.0, show_default=True, help="Seconds for each proof."
)
@click.option("--reference", type=options.PATH, help="A model (.res or .cif) to count right signs against.")
@click.option("--save", type=options.PATH, help="Keep the state in this file.")
@click.option("--resume", type=options.PATH, help="Carry on from a saved state.")
@click.option("--report", type=options.PATH, help="Write an HTML page of the run.")
@options.conic
@options.seed
@options.jobs
@options.reading
@options.as_json
def command(
    file: Path,
    start: int | None,
    stop: int,
    engine: str,
    starts: int,
    beam: int | None,
    rows: Path | None,
    ridge: float | None,
    certify: bool,
    bound: str | None,
    time_limit: float,
    reference: Path | None,
    save: Path | None,
    resume: Path | None,
    report: Path | None,
    preset: str,
    dikin: bool,
    polish: bool | None,
    seed: int,
    jobs: int | None,
    as_json: bool,
    **reading: Any,
) -> int:
    """Grow a KH matrix row by row, with the earlier signs fixed.

    The crystal must be centrosymmetric. Prints the determinant at each order, on a unit diagonal.
    """
    dataset = read(file, **reading)
    model = None if reference is None else read_model(reference)
    inputs = [*dataset.sources, *filter(None, (rows, reference))]
    check_writable(filter(None, [save]), inputs)
    check_writable(filter(None, [report]), [*inputs, *filter(None, (resume, save))])
    steps = [] if resume is None else load_growth(resume, dataset)
    with located(resume or file):
        growth = grow(
            dataset,
            min(11, stop) if start is None else start,
            stop,
            engine=engine,
            beam=beam or (len(steps[-1].beam) if steps else 1),
            starts=starts,
            seed=seed,
            jobs=jobs or 1,
            rows=() if rows is None else read_indices(rows),
            ridge=ridge,
            certify=certify or bound is not None,
            bound=bound,
            step_time_limit=time_limit,
            settings=options.conic_settings(preset, dikin, polish),
            resume=steps[-1] if steps else None,
        )
    failure = None
    with StatusLine() as status, polite_interrupt() as interrupted, located(file):
        status.show("solving the first matrix")
        try:
            for step in growth:
                steps.append(step)
                status.show(f"order {step.order} of {stop}, determinant {step.determinant:.4g}")
                if interrupted.is_set():
                    break
        except NoDefinitePatternError as error:
            failure = f"{error}. A larger --ridge allows more."
    if steps and save is not None:
        save_growth(save, steps, dataset)
    with located(reference):
        shares = [None if model is None else right_signs(step, dataset, model) for step in steps]
    if steps and report is not None:
        write_atomically(report, render_growth(dataset, steps, growth.matrix(steps[-1]), shares))
    if as_json:
        click.echo(
            to_json(_summarise(steps, shares) | {"engine": engine, "seed": seed, "ridge": growth.ridge}),
            nl=False,
        )
    elif steps:
        say(f"{dataset.name}: {engine} growth on a unit diagonal, ridge {growth.ridge:g}")
        _tabulate(steps, shares, engine)
    if failure:
        say(failure, err=as_json)
    return NOT_SOLVED if failure else 0


def _summarise(steps: list[GrowthStep], shares: list[float | None]) -> dict[str, Any]:
    entries = []
    for step, share in zip(steps, shares, strict=True):
        entry = {
            "order": step.order,
            "determinant": step.determinant,
            "log_determinant": step.log_determinant,
        }
        entry |= {
            key: getattr(step, key) for key in ("new_signs", "proven_optimal", "gap", "engine_was_optimal")
        }
        entries.append(entry | {"row": step.rows[-1], "right_signs": share})
    signs = zip(steps[-1].reflections, steps[-1].signs, strict=True) if steps else ()
    return {
        "steps": entries,
        "reflections": [{"hkl": hkl, "sign": sign} for hkl, sign in signs],
        "rows": steps[-1].rows if steps else [],
    }


def _tabulate(steps: list[GrowthStep], shares: list[float | None], engine: str) -> None:
    columns = {
        "n": [str(step.order) for step in steps],
        "det": [f"{step.determinant:.6g}" for step in steps],
        "log det": [f"{step.log_determinant:.4f}" for step in steps],
        "new row": ["-", *(" ".join(map(str, step.rows[-1])) for step in steps[1:])],
        "new signs": [str(step.new_signs) for step in steps],
    }
    if shares[0] is not None:
        columns["right signs"] = [figure(share, ".0%") for share in shares]
    examined = [step for step in steps[1:] if step.proven_optimal is not None]
    if any(step.gap is not None for step in steps):
        columns["proof"] = [
            "optimal" if s.proven_optimal else "-" if s.gap is None else f"gap {s.gap:.2g}" for s in steps
        ]
        columns[f"{engine} had it"] = [
            {True: "yes", False: "no", None: "-"}[step.engine_was_optimal] for step in steps
        ]
    say_table(list(columns), list(zip(*columns.values(), strict=True)))
    if examined:
        proven, had = (
            sum(bool(getattr(step, key)) for step in examined)
            for key in ("proven_optimal", "engine_was_optimal")
        )
        say(f"{proven} of {len(examined)} added rows proven optimal; {engine} already had {had} of them.")
        say(_CAVEAT)
