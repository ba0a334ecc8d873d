"""kh-phase-xt: the solver behind the calling convention that front ends use for SHELXT."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from .._support.text.decoding import parse_number
from ..errors import InputError
from ..io.file_names import plain_or_packed
from .console import example, run, say


@click.command(
    "kh-phase-xt",
    context_settings={"ignore_unknown_options": True},
    epilog=example('kh-phase-xt name -t2 -d0.9 -s"P2(1)_c"'),
    no_args_is_help=True,
)
@click.argument("words", nargs=-1, type=click.UNPROCESSED, metavar="NAME [FLAGS]")
def command(words: tuple[str, ...]) -> int:
    """Solve NAME.ins and NAME.hkl into NAME_a.res and NAME_a.hkl, as a front end expects of SHELXT.

    \b
    -tN      use N cores
    -dX      use data to X Å
    -sNAME   force a space group, with _ for /
    -c       Sohncke groups only
    -n       non-centrosymmetric groups only
    -a       all groups of the Laue class (the default)

    Any other flag is noted and ignored. The exit status is that of kh-phase solve.
    """
    from ..io.reading import as_dataset, read  # numpy must load after the process is tuned
    from .solve import solve_and_write

    names = [word for word in words if not word.startswith("-")]
    if len(names) != 1:
        raise InputError(
            f"{len(names)} names are given", "Give one, and glue values to their flags: name -t2"
        )
    choices: dict[str, Any] = {}
    space_group = None
    for word in (word for word in words if word.startswith("-")):
        flag, value = word[1:2].lower(), word[2:].strip("\"'")
        if flag == "t" and value:
            choices["jobs"] = int(min(max(parse_number(value, "-t"), 0), 256)) or None
        elif flag == "d" and value:
            choices["resolution"] = abs(parse_number(value, "-d"))
        elif flag == "s" and value:
            space_group = value
        elif flag in ("c", "n") and not value:
            choices["groups"] = (
                "sohncke" if flag == "c" or choices.get("groups") == "sohncke" else "non-centrosymmetric"
            )
        elif flag != "a" or value:
            say(f"Note: {word} has no meaning here and is ignored.")
    path = Path(names[0])
    pair = plain_or_packed(path.with_name(f"{path.name}.ins"))
    dataset = as_dataset(read(pair if pair.is_file() else path, space_group=space_group))
    return solve_and_write(dataset, None, False, choices, for_front_end=True)


def main() -> None:
    run(command)
