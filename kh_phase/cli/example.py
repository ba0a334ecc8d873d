"""kh-phase example"""

from __future__ import annotations

from contextlib import suppress
from importlib import metadata
from pathlib import Path

import click

from ..errors import InputError
from ..io.atomic import check_writable
from ..io.backups import describe_backups, write_named
from . import options
from .console import example, say

FILES = (
    *("crystal/sample.p4p", "crystal/sample.hkl", "laboratory.cif"),
    *("caffeine.ins", "caffeine.hkl", "caffeine_model.res", "barite.csv", "matrix.csv"),
)


@click.command("example", epilog=example("kh-phase example data"))
@click.argument("folder", type=options.PATH)
def command(folder: Path) -> None:
    """Copy the simulated data of the manual into a folder.

    A file in the way gets a numbered backup.
    """
    source = _installed_data()
    check_writable(folder / name for name in FILES)
    if backups := write_named({folder / name: (source / name).read_bytes() for name in FILES}):
        say(describe_backups(backups))
    say(f"The simulated examples are in {folder}.")


def _installed_data() -> Path:
    """A wheel puts them under share/, and a clone has them beside the package."""
    places = [Path(__file__).parents[2] / "data"]
    with suppress(metadata.PackageNotFoundError):
        listed = metadata.files("kh-phase") or ()
        places += [Path(own.locate()).parent for own in listed if own.name == FILES[-1]]
    for place in places:
        if all((place / name).is_file() for name in FILES):
            return place
    raise InputError("the examples were not installed", "Take the folder data from a clone of kh-phase")
