"""The output folder of a batch: a subfolder per data set, summary.csv and index.html."""

from __future__ import annotations

import csv
import hashlib
import io
import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, fields
from pathlib import Path, PurePath

from ..io.atomic import write_atomically
from .job import Job, JobResult, Row
from .page import render_batch

FORMAT = "kh-phase batch entry"
VERSION = 1
_ENTRY = "batch-entry.json"


def fingerprint(job: Job) -> str:
    digest = hashlib.sha256(
        json.dumps([job.read_options, job.solve_options, job.density_map], sort_keys=True).encode()
    )
    for name, content in job.files.items():
        digest.update(name.encode(errors="replace") + hashlib.sha256(content).digest())
    return digest.hexdigest()


def finished_row(out: Path, name: str, expected: str) -> Row | None:
    """The row of an earlier run on the same input and options, if its files are all still there."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        entry = json.loads((out / name / _ENTRY).read_bytes())
        current = (
            entry["format"] == FORMAT and entry["version"] <= VERSION and entry["fingerprint"] == expected
        )
        if current and all((out / name / file).is_file() for file in entry["files"]):
            return Row(**entry["row"])
    return None


def store(out: Path, result: JobResult, of_input: str) -> None:
    """The entry is written last, and only for a run that finished."""
    folder = out / result.row.name
    with suppress(OSError, ValueError, KeyError, TypeError):
        for name in set(json.loads((folder / _ENTRY).read_bytes())["files"]) - set(result.files):
            earlier = folder / PurePath(name).name
            if earlier.is_file() and earlier.stat().st_mtime <= (folder / _ENTRY).stat().st_mtime:
                earlier.unlink()
        (folder / _ENTRY).unlink()
    if result.files:
        with suppress(OSError):  # the write then fails, and says why
            folder.mkdir(exist_ok=True)
        for name, content in result.files.items():
            write_atomically(folder / PurePath(name).name, content)
        entry = {"format": FORMAT, "version": VERSION, "fingerprint": of_input, "files": list(result.files)}
        write_atomically(folder / _ENTRY, json.dumps(entry | {"row": asdict(result.row)}, indent=1))


def write_summary(out: Path, rows: Sequence[Row]) -> None:
    table = io.StringIO()
    writer = csv.writer(table)
    writer.writerow(field.name for field in fields(Row))
    writer.writerows(map(_as_text, asdict(row).values()) for row in rows)
    text = table.getvalue()
    # Spreadsheets need the mark to read anything but ASCII; other readers are better off without it.
    write_atomically(out / "summary.csv", text if text.isascii() else "\ufeff" + text)
    write_atomically(out / "index.html", render_batch(rows))


def _as_text(value: object) -> object:
    """A leading apostrophe keeps a spreadsheet from running a name as a formula."""
    is_formula = isinstance(value, str) and (
        value.lstrip().startswith(("=", "+", "-", "@")) or value[:1] in ("\t", "\r")
    )
    return f"'{value}" if is_formula else value
