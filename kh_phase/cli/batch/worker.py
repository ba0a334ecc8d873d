"""Solving one job of a batch in a scratch folder."""

from __future__ import annotations

import tempfile
import time
from dataclasses import replace
from pathlib import Path

from ..._support.parallel.work import Stopped, Work
from ...errors import InputError
from ...io.file_names import MOLECULE_SUFFIXES, suffix_of
from ...io.outputs import format_files
from ...io.reading import read
from ...modelling.checks.grade import UNSOLVED
from ...solve import solve
from .job import Job, JobResult, Row


class SolveJob(Work[Job, JobResult]):
    def run(self, item: Job, stopped: Stopped) -> JobResult:
        return _solve_job(item, stopped)


def _solve_job(job: Job, stopped: Stopped) -> JobResult:
    began = time.monotonic()
    with tempfile.TemporaryDirectory() as scratch:
        inputs = Path(scratch, "in")
        for name, content in job.files.items():
            (inputs / name).parent.mkdir(parents=True, exist_ok=True)
            (inputs / name).write_bytes(content)
        details = None
        if job.details is not None:
            details = Path(scratch, "details", job.details[0])
            details.parent.mkdir()
            details.write_bytes(job.details[1])
        try:
            molecule = next(
                (inputs / name for name in job.files if suffix_of(Path(name)) in MOLECULE_SUFFIXES), None
            )
            dataset = read(
                inputs / next(iter(job.files)), molecule=molecule, details=details, **job.read_options
            )
            solution = solve(dataset, jobs=1, progress=lambda _: stopped(), **job.solve_options)
        except InputError as error:
            message = str(error).replace(str(inputs), job.root)
            return JobResult(Row(job.name, "bad input", source=job.source, message=message))
    checks = [own for own in solution.grade_reasons if solution.refinement and own.kind != "molecule"]
    row = Row(
        name=job.name,
        status="solved" if solution.solved else "not solved",
        space_group=solution.space_group,
        formula=solution.formula,
        r1=round(solution.r1, 4),
        seconds=round(time.monotonic() - began, 2),
        source=job.source,
        report=f"{job.name}/{solution.dataset.name}_a.html",
        message=" ".join(solution.reasons or map(str, filter(None, [solution.best.identity, *checks[:1]]))),
        grade=solution.grade,
    )
    if "interruption" in (solution.ended_by, solution.refinement and solution.refinement.ended_by):
        row = replace(
            row, status="not run", grade=UNSOLVED, message="Interrupted; the best attempt so far is written."
        )
    return JobResult(row, format_files(solution, job.density_map))
