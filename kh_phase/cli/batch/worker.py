"""Solving one job of a batch in a scratch folder."""

from __future__ import annotations

import tempfile
import time
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from ..._support.parallel.work import Stopped, Work
from ...crystal.dataset import Dataset
from ...errors import InputError
from ...io.file_names import MOLECULE_SUFFIXES, suffix_of
from ...io.outputs import format_files
from ...io.reading import read
from ...modelling.checks.grade import UNSOLVED
from ...search.solution import Solution
from ...solve import solve
from ..options import READING, arguments_of_solve
from .job import Job, JobResult, Row

if TYPE_CHECKING:
    from ...powder.solution import PowderSolution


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
        given = {**job.read_options, **job.solve_options}
        for option, (name, content) in job.named_files.items():
            given[option] = Path(scratch, option, name)
            given[option].parent.mkdir()
            given[option].write_bytes(content)
        if "molecule" not in given and "sequence" not in given:
            beside = (inputs / name for name in job.files if suffix_of(Path(name)) in MOLECULE_SUFFIXES)
            given["molecule"] = next(beside, None)
        macro, reading = given.pop("macro", None), {own: given.pop(own) for own in READING if own in given}
        try:
            dataset = read(inputs / next(iter(job.files)), **reading)
            solution = solve(dataset, jobs=1, progress=lambda _: stopped(), **arguments_of_solve(given))
        except InputError as error:
            message = str(error).replace(str(inputs), job.root)
            return JobResult(Row(job.name, "bad input", source=job.source, message=message))
    if isinstance(dataset, Dataset):
        row, files = _describe(job, solution), format_files(solution, job.density_map, macro)
    else:
        from ...powder.files import outputs

        row, files = _describe_powder(job, solution), outputs.format_files(solution)
    row = replace(row, seconds=round(time.monotonic() - began, 2), report=f"{job.name}/{dataset.name}_a.html")
    refinement = getattr(solution, "refinement", None)
    if "interruption" in (solution.ended_by, refinement and refinement.ended_by):
        message = "Interrupted; the best attempt so far is written."
        row = replace(row, status="not run", grade=UNSOLVED, message=message)
    return JobResult(row, files)


def _common_row(job: Job, solution: Solution | PowderSolution) -> Row:
    status = "solved" if solution.solved else "not solved"
    return Row(
        job.name, status, solution.space_group, solution.formula, source=job.source, grade=solution.grade
    )


def _describe_powder(job: Job, solution: PowderSolution) -> Row:
    message = " ".join(solution.reasons) or f"From a powder, with an Rwp of {solution.rwp:.3f}."
    return replace(_common_row(job, solution), message=message)


def _describe(job: Job, solution: Solution) -> Row:
    checks = [own for own in solution.grade_reasons if solution.refinement and own.kind != "molecule"]
    message = " ".join(solution.reasons or map(str, filter(None, [solution.best.identity, *checks[:1]])))
    return replace(_common_row(job, solution), r1=round(solution.r1, 4), message=message)
