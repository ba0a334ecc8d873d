"""The kh-phase command."""

from __future__ import annotations

from importlib import import_module

import click

from ..version import VERSION
from .console import example, run

COMMANDS = (
    "solve",
    "refine",
    "check",
    "index",
    "inspect",
    "compare",
    "batch",
    "grow",
    "maximize",
    "verify",
    "select",
    "example",
)


class _Commands(click.Group):
    """Imports a subcommand only when it is asked for."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        module = "batch.command" if cmd_name == "batch" else cmd_name
        return import_module(f"{__package__}.{module}").command


@click.group(
    "kh-phase",
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog=example("kh-phase solve NAME.ins"),
)
@click.version_option(VERSION, prog_name="kh-phase")
def command() -> None:
    """Solve crystal structures by Karle-Hauptman matrices and density recycling.

    Exit status: 0 done, 3 not solved, 2 bad input or usage.
    """


def main() -> None:
    run(command)
