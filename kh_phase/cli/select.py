"""kh-phase select"""

from __future__ import annotations

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import numpy as np

from .._support.arrays import Array
from ..crystal.dataset import Dataset
from ..errors import InputError, located
from ..grow import grow
from ..io.atomic import check_writable
from ..io.backups import describe_backups, write_named
from ..io.reading import as_dataset, read
from ..io.summaries import to_json
from ..kh.growth import NoDefinitePatternError
from ..maxdet.matrix_input import read_matrix
from ..maxdet.subsets.mixing import BOUNDS, parse_bound
from ..maxdet.subsets.selection import Selection, select
from . import options
from .console import NOT_SOLVED, StatusLine, example, polite_interrupt, say, say_fields
from .sign_results import exponential

_FIRST_ORDER = 11


@click.command(
    "select",
    cls=options.ReadingCommand,
    epilog=example(
        "kh-phase select matrix.csv --size 4", "kh-phase select NAME.ins --order 30 --size 12 --out rows.txt"
    ),
)
@click.argument("file", type=options.PATH)
@click.option("--size", type=int, required=True, help="How many rows to choose.")
@click.option("--order", type=int, help="Choose from a data set's signed KH matrix, grown to this order.")
@click.option(
    "--bound",
    default="linx",
    show_default=True,
    metavar="NAME",
    help=f"{', '.join(BOUNDS)}; or two joined by +.",
)
@click.option("--time-limit", type=options.POSITIVE, default=60.0, show_default=True, help="Seconds.")
@click.option("--out", type=options.PATH, metavar="FILE", help="Write the rows; h k l lines for grow --rows.")
@options.seed
@options.reading
@options.as_json
def command(
    file: Path,
    size: int,
    order: int | None,
    bound: str,
    time_limit: float,
    out: Path | None,
    seed: int,
    as_json: bool,
    **reading: Any,
) -> int:
    """Choose the rows whose principal submatrix has the largest determinant, by branch and bound.

    FILE is a symmetric positive semidefinite matrix or, with --order, a centrosymmetric data set. When the
    time limit comes first, the best rows found are given with an upper bound, and are marked unproven.
    """
    parse_bound(bound, order or 0)
    if order is not None and not 1 <= size <= order:
        raise InputError(f"cannot choose {size} of {order} rows", "Give a size from 1 to the order")
    dataset = None if order is None else as_dataset(read(file, **reading))
    check_writable(filter(None, [out]), dataset.sources if dataset else [file])
    with StatusLine() as status, polite_interrupt() as interrupted, located(file):

        def show(text: str) -> bool:
            status.show(text)
            return interrupted.is_set()

        if dataset is None or order is None:
            options.refuse_dataset(file)
            matrix, hkl = read_matrix(file, magnitudes=False), None
        else:
            matrix, hkl = _grown_matrix(dataset, order, seed, show)
        result = select(
            matrix,
            size,
            bound=bound,
            time_limit=time_limit,
            progress=lambda nodes, best: show(
                f"{nodes:,} nodes, log det {best.log_determinant:.6f}, gap {best.gap:.4f}"
            ),
        )
    summary = _summarise(result, len(matrix), bound)
    if hkl is not None:
        # Cells hold differences of rows, so all may move together until the first is 0 0 0, as grow needs.
        summary["hkl"] = (hkl[list(result.rows)] - hkl[result.rows[0]]).tolist()
    lines = [" ".join(map(str, np.ravel(row))) for row in summary.get("hkl", summary["rows"])]
    is_found = math.isfinite(result.log_determinant)
    if not is_found:
        say(f"Every choice is singular: the rank of the matrix is below {size}.", err=as_json)
    elif out is not None and (backups := write_named({out: "\n".join([*lines, ""]).encode()})):
        say(describe_backups(backups), err=as_json)
    if as_json:
        click.echo(to_json(summary), nl=False)
    elif is_found:
        _describe(summary, lines)
    return 0 if is_found else NOT_SOLVED


def _grown_matrix(
    dataset: Dataset, order: int, seed: int, show: Callable[[str], bool]
) -> tuple[Array, Array]:
    """The signed matrix and its rows. All variants of its signs give each subset the same determinant."""
    growth = grow(dataset, min(_FIRST_ORDER, order), order, engine="ascent", seed=seed)
    try:
        for step in growth:
            if show(f"growing: order {step.order} of {order}"):
                raise click.Abort
    except NoDefinitePatternError as error:
        raise InputError(str(error), "Ask for a lower order") from None
    return growth.matrix(step), np.array(step.rows)


def _summarise(result: Selection, order: int, bound: str) -> dict[str, Any]:
    def finite(value: float) -> float | None:
        return value if math.isfinite(value) else None

    return {
        "order": order,
        "size": len(result.rows),
        "rows": list(result.rows),
        "determinant": exponential(result.log_determinant),
        "log_determinant": finite(result.log_determinant),
        "proven_optimal": result.proven_optimal,
        "upper_bound": exponential(result.log_upper_bound),
        "log_upper_bound": finite(result.log_upper_bound),
        "gap": result.gap,
        "bound": bound,
        "log_root_bound": finite(result.log_root_bound),
        "counts": {"nodes": result.nodes},
    }


def _describe(summary: dict[str, Any], lines: list[str]) -> None:
    state = "proven optimal" if summary["proven_optimal"] else "unproven"
    say(f"{summary['size']} of {summary['order']} rows, log det {summary['log_determinant']:.6f}: {state}")
    fields: list[tuple[str, object]] = [("Rows, from 0", " ".join(map(str, summary["rows"])))]
    if "hkl" in summary:
        fields.append(("Indices", ", ".join(lines)))
    if not summary["proven_optimal"]:
        fields.append(("Upper bound", f"log {summary['log_upper_bound']:.6f}, a gap of {summary['gap']:.6f}"))
    say_fields([*fields, ("Work", f"{summary['counts']['nodes']:,} nodes")])
