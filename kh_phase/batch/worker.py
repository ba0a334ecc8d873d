"""The program that solves one job of a batch in a scratch folder."""

from __future__ import annotations

import pickle
import sys
import tempfile
import time
from pathlib import Path

from ..errors import InputError
from ..io.outputs import write
from ..io.reading import read
from ..solve import solve
from .job import Job, JobResult, Row


def solve_job(job: Job) -> JobResult:
    began = time.monotonic()
    with tempfile.TemporaryDirectory() as scratch:
        inputs = Path(scratch, "in")
        for name, content in job.files.items():
            (inputs / name).parent.mkdir(parents=True, exist_ok=True)
            (inputs / name).write_bytes(content)
        try:
            solution = solve(
                read(inputs / next(iter(job.files)), **job.read_options), jobs=1, **job.solve_options
            )
            written = write(solution, Path(scratch, "out"), density_map=job.density_map)
        except InputError as error:
            message = str(error).replace(str(inputs), job.root)
            return JobResult(Row(job.name, "bad input", source=job.source, message=message))
        files = {path.name: path.read_bytes() for path in written}
    if solution.ended_by == "interruption":
        raise SystemExit("interrupted")
    row = Row(
        name=job.name,
        status="solved" if solution.solved else "not solved",
        space_group=solution.space_group,
        formula=solution.formula,
        r1=round(solution.r1, 4),
        seconds=round(time.monotonic() - began, 2),
        source=job.source,
        report=f"{job.name}/{solution.dataset.name}_a.html",
        message=" ".join(solution.reasons),
    )
    return JobResult(row, files)


if __name__ == "__main__":
    sys.stdout.buffer.write(pickle.dumps(solve_job(pickle.load(sys.stdin.buffer))))
