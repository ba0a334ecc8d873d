"""kh-phase index"""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path

import click

from ..index import as_pattern, index
from ..io.reading import read
from ..io.summaries import to_json
from ..powder.rietveld.verdict import MOST_FOREIGN
from ..version import VERSION
from . import options
from .console import NOT_SOLVED, example, say, say_fields, say_table
from .powder import showing_progress

FORMAT, FORMAT_VERSION = "kh-phase index", 1
_CLOSE_BEHIND = -10
"""In log odds."""


@click.command("index", epilog=example("kh-phase index NAME.xye --wavelength 1.5406"))
@click.argument("file", type=options.PATH)
@options.wavelength
@options.radiation
@options.block
@options.seed
@options.jobs
@options.time_limit
@options.as_json
def command(
    file: Path,
    wavelength: float | None,
    radiation: str | None,
    block: str | None,
    seed: int,
    jobs: int | None,
    time_limit: float,
    as_json: bool,
) -> int:
    """List the cells that a powder pattern may have, the best first.

    The exit status is 3 if even the best leaves much of the pattern unexplained.
    """
    pattern = read(file, wavelength=wavelength, radiation=radiation, block=block)
    with showing_progress() as show:
        cells = index(as_pattern(pattern), seed=seed, jobs=jobs, time_limit=time_limit, progress=show)
    notes, is_poor = [*pattern.notes], cells[0].unexplained > MOST_FOREIGN
    notes += ["No cell explains the pattern. The sample may be a mixture, or its lines too broad."] * is_poor
    notes += ["The second cell fits nearly as well."] * (len(cells) > 1 and cells[1].score > _CLOSE_BEHIND)
    if as_json:
        heading = {"format": FORMAT, "version": FORMAT_VERSION, "program_version": VERSION}
        click.echo(to_json(heading | {"cells": [*map(asdict, cells)], "notes": notes}), nl=False)
    else:
        rows = [
            [
                *(f"{own.system} {own.centring}", *(f"{edge:.4f}" for edge in own.cell[:3])),
                *(f"{angle:.2f}" for angle in own.cell[3:]),
                *(f"{own.volume:.1f}", f"{own.score:.0f}", f"{own.rwp:.3f}", f"{own.unexplained:.1%}"),
            ]
            for own in cells
        ]
        say(f"{pattern.name}: the likeliest cells, in Å and degrees")
        say_table(["lattice", "a", "b", "c", "α", "β", "γ", "volume", "log odds", "Rwp", "unexplained"], rows)
        say_fields([("Space groups", ", ".join(cells[0].space_groups)), *(("Note", own) for own in notes)])
    return NOT_SOLVED if is_poor else 0
