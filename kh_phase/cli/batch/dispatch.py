"""Running jobs on local cores or a Dask cluster.

Each job runs in a process of its own, which is why a crash or a hang costs only that job.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import closing

from ..._support.parallel.child import ChildProcess, ProcessLost
from ..._support.parallel.work import Pool, PoolFailure, Stopped, Work, describe_error
from .job import Job, JobResult, Row

GRACE_SECONDS = 60.0
"""Added to twice the time limit before a job's process is killed."""
WINDING_UP_SECONDS = 5.0
"""What the running jobs get after an interruption, to hand in their best attempts."""
_POLL_SECONDS = 0.2


class Isolated(Work[Job, JobResult]):
    """Runs other work in a new process for each job."""

    def __init__(self, work: Work[Job, JobResult]):
        self._work = work

    def run(self, item: Job, stopped: Stopped) -> JobResult:
        seconds = 2 * item.solve_options["time_limit"] + GRACE_SECONDS
        try:
            with closing(ChildProcess(self._work)) as child:
                child.send_work()
                return child.run(item, stopped, seconds, WINDING_UP_SECONDS)
        except ProcessLost as loss:
            return JobResult(item.not_run()) if stopped() else _failure(item, f"Its process {loss}")
        except Exception as error:  # such as a full scratch disk
            return _failure(item, f"Its process failed ({describe_error(error)})")


def run_jobs(
    jobs: Iterable[Job], pool: Pool[Job, JobResult], ahead: int, stopped: Stopped
) -> Iterator[JobResult]:
    """The results, in the order in which they come. Only so many jobs are read ahead.

    Raises PoolFailure, after the results that did come, if the cluster is lost. It closes the pool.
    """
    running: dict[Future[JobResult | None], Job] = {}
    waiting = iter(jobs)
    try:
        while not stopped():
            while len(running) < ahead and (job := next(waiting, None)):
                running[pool.submit(job)] = job
            if not running:
                break
            for future in wait(running, _POLL_SECONDS, FIRST_COMPLETED).done:
                job = running.pop(future)
                try:
                    yield future.result() or JobResult(job.not_run())
                except PoolFailure as failure:
                    pool.check()  # if the whole cluster is lost, that is said once
                    yield _failure(job, str(failure))
            pool.check()
    finally:
        pool.close(WINDING_UP_SECONDS)
    for future in running:
        if future.done() and future.exception() is None and (result := future.result()):
            yield result


def _failure(job: Job, cause: str) -> JobResult:
    return JobResult(Row(job.name, "failed", source=job.source, message=f"{cause}. Run the batch again."))
