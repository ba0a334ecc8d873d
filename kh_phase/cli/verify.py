"""kh-phase verify"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from ..errors import located
from ..maxdet.exact import verify
from ..maxdet.multistart import ENGINES, maximize
from ..maxdet.problem import Maximum
from . import options
from .console import StatusLine, example, figure, polite_interrupt, say
from .sign_results import exponential, load_problem, print_result, summarise_result


@click.command(
    "verify",
    cls=options.ReadingCommand,
    epilog=example("kh-phase verify matrix.csv --against conic", "kh-phase verify NAME.ins --order 12"),
)
@click.argument("file", type=options.PATH)
@options.order
@click.option("--exhaustive", is_flag=True, help="Enumerate every pattern instead of pruning.")
@click.option("--against", type=click.Choice(ENGINES), help="Also report this engine's share of the optimum.")
@click.option("--starts", type=options.COUNT, default=25, show_default=True, help="For --against.")
@click.option("--time-limit", type=options.POSITIVE, default=60.0, show_default=True, help="Seconds.")
@options.conic
@options.seed
@options.jobs
@options.reading
@options.as_json
def command(
    file: Path,
    order: int | None,
    exhaustive: bool,
    against: str | None,
    starts: int,
    time_limit: float,
    preset: str,
    dikin: bool,
    polish: bool | None,
    seed: int,
    jobs: int | None,
    as_json: bool,
    **reading: Any,
) -> int:
    """Prove the maximum determinant of a matrix, by branch and bound.

    FILE is a matrix as for maximize or, with --order, a centrosymmetric data set. When the time limit
    comes first, the best pattern found is given with an upper bound, and is marked unproven.
    """
    problem, extra = load_problem(file, order, reading)
    from ..maxdet.compiling import IS_COMPILED  # only now, since numba takes a second to import

    if not IS_COMPILED:
        say("Note: numba is not available, so the search runs uncompiled and far more slowly.", err=True)
    with StatusLine() as status, polite_interrupt() as interrupted, located(file):

        def show(nodes: int, best: Maximum | None) -> bool:
            status.show(f"{nodes:,} nodes, best {figure(best.determinant if best else None, '.6g')}")
            return interrupted.is_set()

        result = verify(problem, exhaustive=exhaustive, time_limit=time_limit, progress=show)
        more: list[tuple[str, object]] = []
        if against is not None and result.best is not None:
            settings = options.conic_settings(preset, dikin, polish)
            found = maximize(
                problem,
                engine=against,
                starts=starts,
                seed=seed,
                jobs=jobs or 1,
                settings=settings,
                progress=lambda *_: interrupted.is_set(),
            ).best
            share = exponential(found.log_determinant - result.best.log_determinant) if found else 0.0
            determinant = exponential(found.log_determinant) if found else None
            extra["against"] = {"engine": against, "determinant": determinant, "share": share}
            more.append(
                (
                    against.capitalize(),
                    f"{figure(share, '.2%')} of the {'optimum' if result.proven_optimal else 'best found'}",
                )
            )
    return print_result(summarise_result(problem, result) | extra, as_json, more)
