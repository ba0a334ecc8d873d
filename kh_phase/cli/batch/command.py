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
from ...io.file_names import PATTERN_SUFFIXES
from ...io.folders import DATA_SUFFIXES
from ...io.instrument import read_laboratorys_details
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


@click.command(
    "batch", cls=options.ReadingCommand, epilog=example("kh-phase batch crystals/ extra.cif --out solved")
)
@click.argument("paths", nargs=-1, required=True, type=options.PATH)
@click.option(
    "--out", type=options.PATH, metavar="DIR", required=True, help="Gets a subfolder for each data set."
)
@click.option("--scheduler", metavar="ADDRESS", help="Use this Dask cluster instead of local processes.")
@options.jobs
@options.refine
@options.finishing
@options.solving
@options.density_map
@options.reading
@options.details
def command(
    paths: tuple[Path, ...],
    out: Path,
    scheduler: str | None,
    jobs: int | None,
    refine: bool,
    disorder: bool,
    mask: bool,
    engine: str,
    rank: bool,
    seed: int,
    time_limit: float,
    resolution: float | None,
    density_map: bool,
    details: Path | None,
    **reading: Any,
) -> int:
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
    check_writable([out / "summary.csv", out / "index.html"], datasets.values())
    solving = {"engine": engine, "seed": seed, "time_limit": time_limit, "resolution": resolution}
    # These are named only if they are used, so that the entries of earlier releases still match.
    solving |= {"refine": True} if refine else {}
    solving |= {
        name: False for name, is_on in (("rank", rank), ("disorder", disorder), ("mask", mask)) if not is_on
    }
    given = {key: value for key, value in reading.items() if value is not None}
    template = Job("", "", "", {}, given, solving, density_map)
    if details is not None:
        read_laboratorys_details(details)  # a fault in it is reported once, and before any work
        template = replace(template, details=(details.name, read_bytes(details)))
    batch = _Batch(datasets, out, template)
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
        say(f"See {self._out / 'summary.csv'} and {self._out / 'index.html'}")
