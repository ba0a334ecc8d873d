"""Running work on an existing Dask cluster."""

from __future__ import annotations

import logging
import pickle
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, wait
from contextlib import ExitStack, contextmanager, suppress
from typing import Generic

from threadpoolctl import threadpool_limits

from ...errors import InputError
from ...version import VERSION
from .work import Item, Pool, PoolFailure, Result, Work, describe_error

try:
    from distributed import Client, Event, KilledWorker
except ImportError:
    raise InputError("--scheduler needs Dask", "Install kh-phase with its [dask] extra") from None

ANSWER_SECONDS = 10
"""A scheduler that takes longer to answer is lost."""
FIRST_WORKER_SECONDS, NEW_WORKER_SECONDS = 2, 10
"""How long a cluster may be without workers: at the start, and after it had some, which may be restarted."""
_SECONDS_BETWEEN_CHECKS = 0.25
_MOST_NAMED = 4
_LOGGERS = ("distributed", "tornado", "asyncio")


@contextmanager
def open_cluster(
    scheduler: str, work: Work[Item, Result], make_local_pool: Callable[[], Pool[Item, Result]]
) -> Iterator[Pool[Item, Result]]:
    """A pool on the cluster or, if that has no workers, a local one that says so. The caller closes it."""
    with ExitStack() as stack:
        stack.enter_context(_quiet_logs())
        client = _connect(scheduler)
        stack.callback(_disconnect, client)
        with suppress(OSError):
            client.wait_for_workers(1, timeout=FIRST_WORKER_SECONDS)
        if threads := _check_cluster(client):
            yield ClusterPool(work, client, scheduler, threads)
        else:
            pool = make_local_pool()
            pool.notes.append(
                f"The cluster at {scheduler} has no workers, so the work was done on this machine."
            )
            yield pool


class ClusterPool(Generic[Item, Result]):
    """The item of a lost worker goes to another."""

    def __init__(self, work: Work[Item, Result], client: Client, address: str, threads: dict[str, int]):
        self._work, self._client, self._address = work, client, address
        self.size, self.notes = max(sum(threads.values()), 2), list[str]()
        self._workers, self._checked = set(threads), time.monotonic()
        self._last_had_workers, self._is_closing = self._checked, False
        self._failure: str | None = None
        self._has_delivered = False
        # As a task and not as scattered data, so that the scheduler can make it again if workers are lost.
        self._sent = client.submit(pickle.loads, pickle.dumps(work), pure=False)
        self._end = Event(f"kh-phase-end-{uuid.uuid4().hex}", client)
        self._executor = client.get_executor(pure=False)
        self._unfinished: dict[Future[bytes | None], Future[Result | None]] = {}

    def submit(self, item: Item) -> Future[Result | None]:
        try:
            packed = self._executor.submit(_run_on_worker, self._sent, item, self._end.name)
        except Exception:
            raise self._fail(self._lost_scheduler) from None
        self._unfinished[packed] = result = Future[Result | None]()
        packed.add_done_callback(self._deliver)
        return result

    def check(self, is_last: bool = False) -> None:
        if self._failure is not None:
            raise PoolFailure(self._failure)
        if is_last and not self._has_delivered:
            raise self._fail(f"The cluster at {self._address} gave no result in time, perhaps being busy")
        if (now := time.monotonic()) < self._checked + _SECONDS_BETWEEN_CHECKS and not is_last:
            return
        try:
            if self._client.status != "running":
                raise OSError
            workers = set(self._client.nthreads(callback_timeout=ANSWER_SECONDS))
        except Exception:
            raise self._fail(self._lost_scheduler) from None
        self._checked, self._workers = now, self._workers | workers
        if workers:
            self._last_had_workers = now
        elif is_last or now > self._last_had_workers + NEW_WORKER_SECONDS:
            raise self._fail(f"The cluster at {self._address} lost all its workers")
        if workers and (lost := len(self._workers - workers)):
            self.notes[:] = [f"The cluster at {self._address} lost {lost} of {len(self._workers)} workers."]

    def close(self, patience: float = 0.0) -> None:
        self._is_closing = True
        if self._failure != self._lost_scheduler and self._client.status == "running":
            with suppress(Exception):  # a cluster that has gone needs no stopping
                setting = self._client.scheduler.event_set
                self._client.sync(setting, name=self._end.name, callback_timeout=ANSWER_SECONDS)
                wait(list(self._unfinished.values()), timeout=0 if self._failure else patience)
        for packed in list(self._unfinished):
            packed.cancel()

    @property
    def _lost_scheduler(self) -> str:
        return f"The connection to the Dask scheduler at {self._address} was lost"

    def _fail(self, cause: str) -> PoolFailure:
        self._failure = self._failure or cause
        return PoolFailure(self._failure)

    def _deliver(self, packed: Future[bytes | None]) -> None:
        result = self._unfinished.pop(packed)
        try:
            content = packed.result()
            self._has_delivered |= content is not None
            result.set_result(None if content is None else self._work.unpack(content))
        except (Exception, CancelledError) as error:
            if self._is_closing:
                result.set_result(None)
            elif isinstance(error, CancelledError) or self._client.status != "running":
                result.set_exception(self._fail(self._lost_scheduler))
            elif isinstance(error, KilledWorker):
                result.set_exception(PoolFailure("Each worker of the cluster that took this work died"))
            else:
                result.set_exception(PoolFailure(f"A worker of the cluster failed ({describe_error(error)})"))


def _run_on_worker(work: Work[Item, Result], item: Item, end_name: str) -> bytes | None:
    end, has_ended, next_check = Event(end_name), False, 0.0

    def stopped() -> bool:
        nonlocal has_ended, next_check
        if not has_ended and time.monotonic() > next_check:
            try:
                has_ended = end.is_set()
            except Exception:  # without a scheduler, nobody waits for the result
                has_ended = True
            next_check = time.monotonic() + _SECONDS_BETWEEN_CHECKS
        return has_ended

    if stopped():
        return None
    # Not restored afterwards: the worker's other threads may be in the middle of an item.
    threadpool_limits(1)
    return work.pack(work.run(item, stopped))


def _connect(scheduler: str) -> Client:
    try:
        return Client(scheduler, timeout=ANSWER_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError):
        remedy = "Check the address, such as tcp://host:8786"
        raise InputError(f"no Dask scheduler answers at {scheduler}", remedy) from None


def _disconnect(client: Client) -> None:
    with suppress(Exception):
        client.close(timeout=FIRST_WORKER_SECONDS)


@contextmanager
def _quiet_logs() -> Iterator[None]:
    """Dask logs a page of tracebacks for a failure that the pool reports in one sentence."""
    with ExitStack() as stack:
        for name in [name for name in list(logging.root.manager.loggerDict) if name.startswith(_LOGGERS)]:
            logger = logging.getLogger(name)
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL + 1)
        yield


def _check_cluster(client: Client) -> dict[str, int]:
    """The threads of each worker. The scheduler unpacks every task, so it needs kh-phase too."""

    def installed() -> str | None:  # nested, so that it travels as code to where kh-phase is missing
        try:
            from kh_phase import __version__
        except ImportError:
            return None
        return __version__

    remedy = f"Install kh-phase {VERSION} on the scheduler and every worker, with the same Python and Dask"
    try:
        versions = {"the scheduler": client.run_on_scheduler(installed)}
        answers = client.run(installed, on_error="return")
        threads = dict(client.nthreads())
    except Exception as error:
        cause = f"the cluster cannot be asked for its versions ({describe_error(error)})"
        raise InputError(cause, remedy) from None
    # A worker that was lost meanwhile gets no job anyway.
    versions |= {
        f"the worker {at}": answer for at, answer in answers.items() if not isinstance(answer, OSError)
    }
    faults = [
        f"{place} has {f'kh-phase {version}' if isinstance(version, str) else 'no kh-phase'}"
        for place, version in versions.items()
        if version != VERSION
    ]
    if faults:
        raise InputError("; ".join(faults[:_MOST_NAMED]), remedy)
    return threads
