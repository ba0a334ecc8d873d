"""The output folder of a batch: a subfolder per data set, summary.csv and index.html."""

from __future__ import annotations

import csv
import hashlib
import io
import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, fields, replace
from pathlib import Path, PurePath

from ...io.atomic import as_bytes
from ...io.backups import write_results
from ...io.ledger import digest_of
from ...io.own_files import BATCH_ENTRY, BATCH_FORMAT, BATCH_PAGE, BATCH_TABLE, possible_names
from ...modelling.checks.grade import CHECK, GRADES, UNSOLVED
from .job import Job, JobResult, Row
from .page import render_batch

VERSION = 1


def fingerprint(job: Job) -> str:
    digest = hashlib.sha256(
        json.dumps([job.read_options, job.solve_options, job.density_map], sort_keys=True).encode()
    )
    for name, content in [*job.files.items(), *job.named_files.values()]:
        digest.update(name.encode(errors="replace") + hashlib.sha256(content).digest())
    return digest.hexdigest()


def finished_row(out: Path, name: str, expected: str) -> Row | None:
    """The row of an earlier run on the same input and options, if its files are all still there."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        entry = json.loads((out / name / BATCH_ENTRY).read_bytes())
        current = (
            entry["format"] == BATCH_FORMAT
            and entry["version"] <= VERSION
            and entry["fingerprint"] == expected
        )
        if current and all((out / name / file).is_file() for file in entry["files"]):
            row = Row(**entry["row"])
            # An entry from before there were grades is not known to be finished.
            is_graded = "grade" in entry["row"] and row.grade in GRADES
            return row if is_graded else replace(row, grade=CHECK if row.status == "solved" else UNSOLVED)
    return None


def store(out: Path, result: JobResult, of_input: str) -> dict[str, str]:
    """Gives the backups that it made. A job without files leaves those of an earlier run alone."""
    if not result.files:
        return {}
    contents = {PurePath(name).name: content for name, content in result.files.items()}
    entry = {
        "format": BATCH_FORMAT,
        "version": VERSION,
        "fingerprint": "" if result.row.status == "not run" else of_input,  # so that it is run again
        "files": list(contents),
        "row": asdict(result.row),
        "digests": {name: digest_of(content) for name, content in contents.items()},
    }
    stems = [name.removesuffix("_a.json") for name in contents if name.endswith("_a.json")]
    own_names = [name for stem in stems for name in possible_names(stem, False)]
    contents[BATCH_ENTRY], folder = json.dumps(entry, indent=1).encode(), result.row.name
    backups = write_results(out / folder, contents, own_names).backups
    return {f"{folder}/{old}": f"{folder}/{new}" for old, new in backups.items()}


def write_summary(out: Path, rows: Sequence[Row]) -> dict[str, str]:
    """Gives the backups that it made."""
    table = io.StringIO()
    writer = csv.writer(table)
    writer.writerow(field.name for field in fields(Row))
    writer.writerows(map(_as_text, asdict(row).values()) for row in rows)
    text = table.getvalue()
    # Spreadsheets need the mark to read anything but ASCII; other readers are better off without it.
    summary = as_bytes(text if text.isascii() else "\ufeff" + text)
    return write_results(out, {BATCH_TABLE: summary, BATCH_PAGE: as_bytes(render_batch(rows))}).backups


def _as_text(value: object) -> object:
    """A leading apostrophe keeps a spreadsheet from running a name as a formula."""
    is_formula = isinstance(value, str) and (
        value.lstrip().startswith(("=", "+", "-", "@")) or value[:1] in ("\t", "\r")
    )
    return f"'{value}" if is_formula else value
