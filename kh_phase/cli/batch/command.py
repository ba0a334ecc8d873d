"""kh-phase batch"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from ..._support.parallel.local import ThreadPool
from ..._support.parallel.pools import open_pool
from ..._support.parallel.work import PoolFailure
from ..._support.text.decoding import read_bytes
from ...errors import InputError
from ...io.atomic import check_writable
from ...io.backups import describe_backups
from ...io.file_names import PATTERN_SUFFIXES, is_saved_growth
from ...io.folders import DATA_SUFFIXES
from ...io.instrument import read_laboratorys_details
from ...io.own_files import BATCH_PAGE, BATCH_TABLE
from ...io.reading import known_molecule, read_model
from ...modelling.checks.grade import UNSOLVED
from ...search.options import available_cores
from .. import options
from ..console import INTERRUPTED, NOT_SOLVED, StatusLine, example, polite_interrupt, say
from . import folder
from .dispatch import Isolated, run_jobs
from .inputs import find_datasets, gather_files
from .job import Job, JobResult, Row
from .page import count_grades
from .worker import SolveJob

_MOST_NAMED = 5
_ALWAYS_NAMED = ("engine", "seed", "time_limit", "resolution")


@click.command(
    "batch", cls=options.ReadingCommand, epilog=example("kh-phase batch crystals/ extra.cif --out solved")
)
@click.argument("paths", nargs=-1, required=True, type=options.PATH)
@click.option(
    "--out", type=options.PATH, metavar="DIR", required=True, help="Gets a subfolder for each data set."
)
@options.solving
def command(paths: tuple[Path, ...], out: Path, scheduler: str | None, jobs: int | None, **given: Any) -> int:
    """Solve every data set in the given files and folders.

    Writes summary.csv and index.html. Run again, it skips what is finished and unchanged. The time limit is
    for each data set. The exit status is 0 if all are solved, and 3 otherwise.
    """
    datasets, passed_over = find_datasets(paths, out)
    if not any(path.exists() for path in datasets.values()):
        raise InputError(
            "no data sets found",
            f"Name files, or folders with files that end in {', '.join(DATA_SUFFIXES + PATTERN_SUFFIXES)}",
            paths[0],
        )
    check_writable([out / BATCH_TABLE, out / BATCH_PAGE], datasets.values())
    batch = _Batch(datasets, out, _job_for(given))
    work, cores = Isolated(SolveJob()), jobs or available_cores()
    with (
        polite_interrupt() as interrupted,
        open_pool(scheduler, work, lambda: ThreadPool(work, cores)) as pool,
        StatusLine() as status,
    ):
        ahead = pool.size if isinstance(pool, ThreadPool) else 2 * pool.size  # to hide the time in transit
        try:
            status.show(f"0 of {len(datasets)} done")
            for result in run_jobs(batch.pending_jobs(), pool, ahead, interrupted.is_set):
                batch.store(result)
                done = len(datasets) - batch.count("not run")
                status.show(f"{done} of {len(datasets)} done, {batch.count('solved')} solved")
        except PoolFailure as failure:
            pool.notes.append(
                f"{failure}. Mend the cluster, or do without --scheduler, and run the batch again."
            )
        status.show("")
        batch.report([*pool.notes, *_describe_passed_over(passed_over)])
    if interrupted.is_set():
        return INTERRUPTED
    return 0 if all(row.status == "solved" for row in batch.rows.values()) else NOT_SOLVED


def _job_for(given: dict[str, Any]) -> Job:
    """All but its data. A fault in a file that every job needs is reported once, and before any work."""
    density_map, files = given.pop("density_map"), dict[str, tuple[str, bytes]]()
    if given["details"] is not None:
        read_laboratorys_details(given["details"])
    if given["molecule"] is not None or given["sequence"] is not None:
        given["molecule"] = known_molecule(given["molecule"], given["sequence"])[1] or given["molecule"]
    if given["start"] is not None and not is_saved_growth(given["start"]):
        read_model(given["start"])
    for name in ("details", "molecule", "start"):
        if isinstance(path := given[name], Path):
            files[name], given[name] = (path.name, read_bytes(path)), None
    # An option at its default is left out, so that the entries of releases that lacked it still match.
    usual = command.make_context("batch", ["", "--out", ""]).params
    chosen = {name: own for name, own in given.items() if own != usual[name] or name in _ALWAYS_NAMED}
    reading = {name: chosen.pop(name) for name in options.READING if name in chosen}
    return Job("", "", "", {}, reading, chosen, density_map, files)


def _describe_passed_over(files: list[Path]) -> list[str]:
    more = f" and {len(files) - _MOST_NAMED} more" * (len(files) > _MOST_NAMED)
    names = ", ".join(map(str, files[:_MOST_NAMED])) + more
    return [f"Not taken for data: {names}. Name a file to have it read."] if files else []


class _Batch:
    def __init__(self, datasets: dict[str, Path], out: Path, template: Job):
        self._datasets, self._out, self._template, self._skipped = datasets, out, template, 0
        self.rows = {name: Row(name, "not run", source=str(path)) for name, path in datasets.items()}
        self.fingerprints: dict[str, str] = {}
        self._backups: dict[str, str] = {}

    def pending_jobs(self) -> Iterator[Job]:
        """Reads each data set's files only when a worker is free for them."""
        for name, path in self._datasets.items():
            try:
                root, files = gather_files(path)
            except InputError as error:
                self.rows[name] = Row(name, "bad input", source=str(path), message=str(error))
                continue
            job = replace(self._template, name=name, source=str(path), root=str(root), files=files)
            self.fingerprints[name] = folder.fingerprint(job)
            if finished := folder.finished_row(self._out, name, self.fingerprints[name]):
                self.rows[name] = replace(finished, source=str(path))
                self._skipped += 1
            else:
                yield job

    def store(self, result: JobResult) -> None:
        name = result.row.name
        try:
            self._backups |= folder.store(self._out, result, self.fingerprints[name])
            self.rows[name] = result.row
        except InputError as error:
            self.rows[name] = replace(
                result.row, status="failed", grade=UNSOLVED, report="", message=str(error)
            )

    def count(self, status: str) -> int:
        return sum(row.status == status for row in self.rows.values())

    def report(self, notes: list[str]) -> None:
        rows = list(self.rows.values())
        try:
            self._backups |= folder.write_summary(self._out, rows)  # first, since the terminal may have gone
        finally:
            for note in [describe_backups(self._backups)] * bool(self._backups) + notes:
                say(note)
        for row in rows:
            if row.status not in ("solved", "not run"):
                say(f"{row.name}: {row.status}. {row.message}")
        counts = ", ".join(
            f"{count} {status}" for status, count in Counter(row.status for row in rows).items()
        )
        say(f"{counts}; {self._skipped} skipped as done and unchanged.")
        say(f"Grades: {count_grades(rows)}.")
        say(f"See {self._out / BATCH_TABLE} and {self._out / BATCH_PAGE}")
