"""A process that runs work for its parent, and the parent's end of it.

It is a plain subprocess, since multiprocessing would run a caller's unguarded script again. It never outlives
its parent: it ends as soon as its input is closed.
"""

from __future__ import annotations

import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from math import inf
from pathlib import Path
from typing import IO, Any, Generic

from .tuning import ONE_THREAD, ending_signals, tune_process
from .work import Item, Result, Stopped, Work

_STOP = None
"""The message that cuts the running item short. Every other is a tuple."""
_POLL_SECONDS = 0.05


class ProcessLost(Exception):
    """str() completes the words "the process"."""


class ChildProcess(Generic[Item, Result]):
    def __init__(self, work: Work[Item, Result]):
        self._work, self._last_words = work, ""
        self._answers = queue.SimpleQueue[Any]()
        try:
            pipe = subprocess.PIPE
            self._process = subprocess.Popen(
                _command(), stdin=pipe, stdout=pipe, stderr=pipe, env=_environment()
            )
        except OSError as error:
            raise ProcessLost(f"could not be started ({error.strerror})") from None
        self._readers = [threading.Thread(target=own, daemon=True) for own in (self._listen, self._overhear)]
        for reader in self._readers:
            reader.start()

    def send_work(self) -> None:
        """Returns once the process is ready for items."""
        self._send((self._work,))
        self._answer(lambda: False, inf, inf)

    def run(self, item: Item, stopped: Stopped, seconds: float = inf, patience: float = inf) -> Result:
        """Raises what the work raised, or ProcessLost.

        The process is killed after so many seconds, or if it goes on for patience seconds once stopped.
        """
        self._send((item,))
        return self._work.unpack(self._answer(stopped, seconds, patience))

    def kill(self) -> None:
        """A call that is waiting for the process raises ProcessLost."""
        self._process.kill()

    def close(self) -> None:
        self.kill()
        for reader in self._readers:
            reader.join()
        with suppress(OSError), self._process:  # this closes the pipes and waits
            pass

    def _send(self, message: Any) -> None:
        assert self._process.stdin is not None
        with suppress(OSError):  # the answer then fails to come, and says why
            _write(message, self._process.stdin)

    def _answer(self, stopped: Stopped, seconds: float, patience: float) -> bytes:
        deadline, is_told = time.monotonic() + seconds, False
        while time.monotonic() < deadline:
            if not is_told and (is_told := stopped()):
                self._send(_STOP)
                deadline = min(deadline, time.monotonic() + patience)
            with suppress(queue.Empty):
                answer = self._answers.get(timeout=_POLL_SECONDS)
                if isinstance(answer, BaseException):
                    raise answer
                return bytes(answer)
        self.kill()
        raise ProcessLost(f"was stopped after {seconds:.0f} s")

    def _listen(self) -> None:
        assert self._process.stdout is not None
        with suppress(Exception):  # a process that dies may leave any part of a message
            while True:
                self._answers.put(pickle.load(self._process.stdout))
        self._readers[1].join()
        self._answers.put(ProcessLost(_describe_end(self._process.wait(), self._last_words)))

    def _overhear(self) -> None:
        assert self._process.stderr is not None
        for line in self._process.stderr:
            self._last_words = line.decode(errors="replace").strip()[:200] or self._last_words


def _describe_end(status: int, last_words: str) -> str:
    if status >= 0:
        return f"ended with status {status}" + f" ({last_words})" * bool(last_words)
    hint = ", as when memory runs out" if -status == getattr(signal, "SIGKILL", None) else ""
    return f"was killed by signal {-status}{hint}"


def _command() -> list[str]:
    """This Python, without the working folder on its path."""
    return [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"]


def _environment() -> dict[str, str]:
    """In it a child finds this very package, installed or not, and uses one core."""
    package_home = str(Path(__file__).parents[3])
    search_path = os.pathsep.join(filter(None, [package_home, os.environ.get("PYTHONPATH")]))
    return os.environ | {"PYTHONPATH": search_path} | ONE_THREAD


def _write(message: Any, pipe: IO[bytes]) -> None:
    pickle.dump(message, pipe)
    pipe.flush()


def serve() -> None:
    for number in ending_signals():
        signal.signal(number, signal.SIG_IGN)  # they often reach the whole group, and the parent decides
    tune_process()
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # so that nothing printed spoils an answer
    (work,) = pickle.load(sys.stdin.buffer)
    work.shared()
    items, stop = queue.SimpleQueue[Any](), threading.Event()
    threading.Thread(target=_take_orders, args=(items, stop), daemon=True).start()
    _write(b"ready", answers)
    while True:
        try:
            answer: bytes | Exception = work.pack(work.run(items.get(), stop.is_set))
        except Exception as error:
            answer = error
        _write(answer, answers)


def _take_orders(items: queue.SimpleQueue[Any], stop: threading.Event) -> None:
    try:
        while True:
            if (message := pickle.load(sys.stdin.buffer)) is _STOP:
                stop.set()
            else:
                stop.clear()
                items.put(message[0])
    finally:
        os._exit(0)
