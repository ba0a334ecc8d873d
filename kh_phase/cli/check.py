"""kh-phase check"""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path

import click

from ..check import NOT_CHECKCIF, Validation, check
from ..io.summaries import to_json
from ..version import VERSION
from . import options
from .console import NOT_SOLVED, example, say, say_fields, say_table

FORMAT, FORMAT_VERSION = "kh-phase check", 1


@click.command("check", epilog=example("kh-phase check NAME_a.cif"))
@click.argument("file", type=options.PATH)
@click.option(
    "--data", type=options.PATH, metavar="FILE", help="The reflections. By default, those in or beside FILE."
)
@options.block
@options.as_json
def command(file: Path, data: Path | None, block: str | None, as_json: bool) -> int:
    """Validate a refined CIF, offline. This is not checkCIF.

    It computes the formula, the density, the absorption, the geometry and the R factors again, and runs the
    checks that give the grade. An alert of level A means that something is wrong, B that someone must look,
    and C is worth knowing. No file is written. The exit status is 3 if there is an alert of level A.
    """
    validation = check(file, data, block=block)
    if as_json:
        heading = {"format": FORMAT, "version": FORMAT_VERSION, "program_version": VERSION}
        summary = heading | {"grade": validation.grade} | asdict(validation)
        click.echo(to_json(summary | {"notes": [*validation.notes, NOT_CHECKCIF]}), nl=False)
    else:
        _describe(validation)
    return NOT_SOLVED if any(alert.level == "A" for alert in validation.alerts) else 0


def _describe(validation: Validation) -> None:
    levels = [alert.level for alert in validation.alerts]
    counts = ", ".join(f"{levels.count(level)} {level}" for level in "ABC")
    say(f"{validation.name} in {validation.space_group}: {validation.grade}; alerts {counts}")
    for alert in validation.alerts:
        say(f"  {alert.level}  {alert.kind}: {alert}")
    say()
    figures = [own for own in validation.figures if (own.stated, own.found) != (None, None)]
    say_table(["", "stated", "found"], [[own.name, _shown(own.stated), _shown(own.found)] for own in figures])
    say()
    say_fields([("Note", note) for note in (*validation.notes, NOT_CHECKCIF)])


def _shown(value: float | str | None) -> str:
    if value is None or isinstance(value, str):
        return value or "-"
    return f"{round(value, 4 if abs(value) < 1 else 3 if abs(value) < 100 else 2):.10g}"
