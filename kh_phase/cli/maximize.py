"""kh-phase maximize"""

from __future__ import annotations

import time
from pathlib import Path
from typing import Any

import click

from ..errors import located
from ..maxdet.multistart import maximize
from ..maxdet.problem import Maximum
from . import options
from .console import StatusLine, example, figure, polite_interrupt
from .sign_results import load_problem, print_result, summarise_result


@click.command(
    "maximize",
    cls=options.ReadingCommand,
    epilog=example(
        "kh-phase maximize matrix.csv --starts 50 --json", "kh-phase maximize NAME.ins --order 12"
    ),
)
@click.argument("matrix", type=options.PATH)
@options.order
@options.matrix_engine
@click.option("--starts", type=options.COUNT, default=25, show_default=True, help="Random starts.")
@click.option(
    "--trace", type=options.POSITIVE, help="Free the diagonal of the sign matrix, under this trace."
)
@click.option("--time-limit", type=options.POSITIVE, help="Take no further start after this many seconds.")
@options.conic
@options.seed
@options.jobs
@options.reading
@options.as_json
def command(
    matrix: Path,
    order: int | None,
    engine: str,
    starts: int,
    trace: float | None,
    time_limit: float | None,
    preset: str,
    dikin: bool,
    polish: bool | None,
    seed: int,
    jobs: int | None,
    as_json: bool,
    **reading: Any,
) -> int:
    """Find signs that maximise the determinant of a matrix.

    MATRIX is symmetric and non-negative, as text, CSV or .npy. With --order, it is a centrosymmetric data
    set.
    """
    (problem, extra), began = load_problem(matrix, order, reading), time.monotonic()
    settings = options.conic_settings(preset, dikin, polish, trace)
    with StatusLine() as status, polite_interrupt() as interrupted, located(matrix):

        def show(done: int, best: Maximum | None) -> bool:
            status.show(f"start {done} of {starts}, best {figure(best.determinant if best else None, '.6g')}")
            return interrupted.is_set() or (time_limit is not None and time.monotonic() - began > time_limit)

        result = maximize(
            problem, engine=engine, starts=starts, seed=seed, jobs=jobs or 1, settings=settings, progress=show
        )
    summary = summarise_result(problem, result) | extra | {"engine": engine, "preset": preset, "seed": seed}
    return print_result(summary, as_json, [("Maxima", f"{len(result.maxima)} distinct")])
