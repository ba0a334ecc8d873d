"""Options that several commands take."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import click

from .._support.text.decoding import NUMBER, parse_number
from ..crystal.scattering import RADIATIONS
from ..errors import InputError
from ..io.file_names import DESCRIPTION_SUFFIXES, REFLECTION_SUFFIXES, locate, suffix_of
from ..io.interpretation import VALUE_KINDS
from ..maxdet.conic_settings import ConicSettings
from ..search.options import DEFAULT_TIME_LIMIT, ENGINES

Decorator: TypeAlias = Callable[[Any], Any]
PATH = click.Path(path_type=Path, readable=False)
COUNT = click.IntRange(1, 100_000)
_RADIATION_NAMES = {"x-ray": "xray", "x-rays": "xray", "electrons": "electron", "neutrons": "neutron"}


class _Positive(click.ParamType):
    name = "number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        number = click.FLOAT.convert(value, param, ctx)
        if not 0 < number < math.inf:
            self.fail(f"{value} is not a positive number.", param, ctx)
        return float(number)


POSITIVE = _Positive()


class ReadingCommand(click.Command):
    """Takes the six numbers of --cell with or without quotes."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        if "--cell" in args:
            first = last = args.index("--cell") + 1
            while last < min(len(args), first + 6) and NUMBER.fullmatch(args[last].rstrip(",")):
                last += 1
            if last > first:
                args = [*args[:first], " ".join(args[first:last]), *args[last:]]
        return super().parse_args(ctx, args)


def _parse_cell(_: click.Context, __: click.Parameter, text: str | None) -> list[float] | None:
    if text is None:
        return None
    numbers = [parse_number(word, "--cell") for word in text.replace(",", " ").split()]
    if len(numbers) != 6:
        raise InputError(f"--cell holds {len(numbers)} numbers", "Give a b c alpha beta gamma")
    return numbers


def _parse_radiation(_: click.Context, __: click.Parameter, text: str | None) -> str | None:
    return None if text is None else _RADIATION_NAMES.get(text.lower(), text.lower())


def _together(*decorators: Decorator) -> Decorator:
    def apply(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


block = click.option("--block", metavar="NAME", help="The data block of a CIF that has several.")
wavelength = click.option("--wavelength", type=POSITIVE, help="In Å.")
radiation = click.option(
    "--radiation",
    callback=_parse_radiation,
    metavar=f"[{'|'.join(RADIATIONS)}]",
    help="By default, from the files.",
)
describing = _together(
    wavelength,
    radiation,
    click.option(
        "--values", type=click.Choice(VALUE_KINDS), help="What the reflection file holds: I, F or E."
    ),
    block,
)
reading = _together(
    click.option(
        "--cell", callback=_parse_cell, metavar="A B C AL BE GA", help="The cell, in Å and degrees."
    ),
    click.option("--space-group", metavar="NAME", help="Force this group: P21/c, 'P2(1)/c' or 14."),
    click.option("--formula", help="One formula unit, such as 'C12 H22 O11'."),
    describing,
)
molecule = _together(
    click.option(
        "--molecule",
        metavar="SMILES|FILE",
        help="The compound: SMILES, or a .smi, .mol, .sdf, .pdb or .cif file.",
    ),
    click.option("--sequence", metavar="LETTERS", help="The compound, if it is a peptide: NNQQ, say."),
)
details = click.option(
    "--details", type=PATH, metavar="FILE.cif", help="Your laboratory's CIF items. They overrule all others."
)
seed = click.option(
    "--seed", type=click.IntRange(0, 2**63), default=0, show_default=True, help="For the random starts."
)
jobs = click.option("--jobs", "-j", type=click.IntRange(1, 256), help="Cores to use.")
matrix_engine = click.option(
    "--engine",
    type=click.Choice(("conic", "ascent")),
    default="conic",
    show_default=True,
    help="The conic trust-region method, or the quicker ascent.",
)
order = click.option("--order", type=int, help="Take the tied KH matrix of this order from a data set.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON instead of text.")
density_map = click.option(
    "--map", "density_map", is_flag=True, help="Also write the density as a .ccp4 map."
)
refine = click.option(
    "--refine",
    is_flag=True,
    help="Finish the structure: anisotropic atoms, hydrogen, and least squares on F².",
)
finishing = _together(
    click.option(
        "--no-disorder", "disorder", flag_value=False, default=True, help="In refining, split no atoms."
    ),
    click.option("--no-mask", "mask", flag_value=False, default=True, help="In refining, mask no solvent."),
)
invert = click.option("--invert", is_flag=True, help="Write the other hand, if the data leave it open.")
time_limit = click.option(
    "--time-limit", type=POSITIVE, default=DEFAULT_TIME_LIMIT, show_default=True, help="Seconds."
)
macro = click.option(
    "--macro/--no-macro", default=None, help="Also write a .pdb and an .mtz. By default, above 200 atoms."
)
_searching = _together(
    click.option(
        "--engine",
        type=click.Choice(ENGINES),
        default="ascent",
        show_default=True,
        help="The source of starting phases, or the rank engine alone.",
    ),
    click.option(
        "--rank/--no-rank", default=True, help="Let the rank engine take turns on coarse data (on)."
    ),
    seed,
    time_limit,
    click.option(
        "--resolution", type=POSITIVE, help="Use data to this many Å. By default the search stops at 0.8."
    ),
)
conic = _together(
    click.option(
        "--preset",
        type=click.Choice(["default", "paper"]),
        default="default",
        help="paper: the conic method as published.",
    ),
    click.option("--dikin", is_flag=True, help="Use the Dikin ellipsoid as the conic trust region."),
    click.option(
        "--polish/--no-polish",
        default=None,
        help="End each start with single sign flips (on, except in the paper preset).",
    ),
)
solving = _together(
    refine,
    finishing,
    molecule,
    invert,
    _searching,
    jobs,
    click.option(
        "--start",
        type=PATH,
        metavar="FILE",
        help="Start from these atoms (.res, .cif or .pdb), or from the signs that grow --save kept.",
    ),
    click.option("--scheduler", metavar="ADDRESS", help="Work on this Dask cluster, not on this machine."),
    density_map,
    macro,
    reading,
    details,
    conic,
)
"""All that solve and batch take, but for their input and output."""
READING = (
    *("cell", "space_group", "formula", "wavelength", "radiation", "values", "block"),
    *("molecule", "sequence", "details"),
)
"""The options that are keywords of read."""


def arguments_of_solve(given: Mapping[str, Any]) -> dict[str, Any]:
    """From options of the search, as the command line has them. Any may be missing."""
    rest = dict(given)
    settings = conic_settings(
        rest.pop("preset", "default"), rest.pop("dikin", False), rest.pop("polish", None)
    )
    return rest | {"settings": settings}


def refuse_dataset(file: Path) -> None:
    """For a command that was given no --order, and so expects a matrix."""
    if suffix_of(locate(file)) in (*DESCRIPTION_SUFFIXES, *REFLECTION_SUFFIXES):
        raise InputError("a data set needs the order of its matrix", "Add --order 12, say", file)


def conic_settings(
    preset: str, dikin: bool, polish: bool | None, trace: float | None = None
) -> ConicSettings:
    settings = ConicSettings.paper() if preset == "paper" else ConicSettings()
    return replace(settings, dikin=dikin, trace=trace, polish=settings.polish if polish is None else polish)
