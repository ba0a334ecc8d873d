"""kh-phase inspect"""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from ..crystal.agreement import assess_measurements, disagreement_note
from ..crystal.cell_checks import constraint_note
from ..crystal.composition import format_formula
from ..crystal.dataset import Dataset
from ..crystal.group_names import name_group
from ..errors import located
from ..io.reading import read
from ..io.summaries import summarise_dataset, to_json
from ..phasing.prepared.symmetry_guess import guess_symmetry
from ..search.solution import data_warnings
from . import options
from .console import example, figure, say, say_fields, say_table


@click.command("inspect", cls=options.ReadingCommand, epilog=example("kh-phase inspect XDS_ASCII.HKL"))
@click.argument("file", type=options.PATH)
@options.reading
@options.as_json
def command(file: Path, as_json: bool, **reading: Any) -> None:
    """Show what was understood of a data set, and judge its quality."""
    dataset = read(file, **reading)
    if not isinstance(dataset, Dataset):
        from .powder import describe_pattern

        describe_pattern(dataset, as_json)
        return
    with located(file):
        guesses = guess_symmetry(dataset)
        group, merged = guesses[-1].group, guesses[-1].merged
        absent = group.is_absent(merged.hkl)
        quality = assess_measurements(merged, dataset.observations, dataset.cell, group)
    summary = summarise_dataset(dataset) | asdict(quality)
    summary["laue_group"] = str(name_group(group.laue_group(), dataset.cell))
    summary["absent"] = int(group.is_absent(dataset.observations.hkl).sum())
    summary["absence_violations"] = int((absent & (merged.intensity > 5 * merged.sigma)).sum())
    summary["notes"] = [*dataset.notes, *(guess.note for guess in guesses if guess.note)]
    summary["notes"] += filter(
        None, [constraint_note(dataset.cell, group), disagreement_note(dataset, group, quality.r_int)]
    )
    summary["warnings"] = [
        *guesses[-1].cell_check.warnings,
        *data_warnings(quality, quality.usable_resolution),
    ]
    if as_json:
        click.echo(to_json(summary), nl=False)
    else:
        _describe(summary)


def _describe(summary: dict[str, Any]) -> None:
    say(f"{summary['name']}: read from {', '.join(summary['sources'])}")
    spread = summary["mean_abs_e2_minus_1"]
    say_fields(
        [
            ("Cell", " ".join(f"{value:.10g}" for value in summary["cell"])),
            ("Space group", f"{summary['space_group'] or 'not given'}; merged in {summary['laue_group']}"),
            ("Radiation", f"{summary['radiation']}, wavelength {figure(summary['wavelength'], 'g')}"),
            (
                "Cell contents",
                format_formula(summary["composition"]) + " (estimated)" * summary["composition_estimated"],
            ),
            ("Observations", f"{summary['observations']} (HKLF {summary['hklf']})"),
            *(("Rejected", f"{count}: {reason}") for reason, count in summary["rejected"].items()),
            (
                "Absences",
                f"{summary['absent']} observations dropped; {summary['absence_violations']} unique above 5σ",
            ),
            ("Unique", f"{summary['unique']}, Rint {figure(summary['r_int'])}"),
            ("Resolution", f"{summary['resolution']:.2f} Å, usable to {summary['usable_resolution']:.2f} Å"),
            ("Completeness", f"{summary['completeness']:.1%} to the usable resolution"),
            ("<|E²-1|>", f"{spread:.3f} (0.968 with an inversion centre, 0.736 without)"),
            *(("Note", note) for note in summary["notes"]),
            *(("Warning", warning) for warning in summary["warnings"]),
        ]
    )
    say()
    columns = {"d_max": ".2f", "d_min": ".2f", "unique": "d", "completeness": ".1%", "multiplicity": ".1f"}
    columns |= {"i_over_sigma": ".1f", "r_int": ".3f"}
    say_table(
        ["from Å", "to Å", "unique", "complete", "repeats", "I/σ", "Rint"],
        [[figure(shell[key], form) for key, form in columns.items()] for shell in summary["shells"]],
    )
