"""Settings for processes of our own, which a library must not impose on its caller."""

from __future__ import annotations

import ctypes
import gc
import os
import signal
import sys
import threading
from contextlib import AbstractContextManager, nullcontext
from typing import cast

ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1")
_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -2, -3, -8
_has_one_thread = threading.Event()


def one_blas_thread() -> AbstractContextManager[object]:
    """While it lasts, matrix products keep to one thread. Finding the libraries takes some milliseconds."""
    if _has_one_thread.is_set():
        return nullcontext()
    from threadpoolctl import threadpool_limits

    return cast(AbstractContextManager[object], threadpool_limits(1))


def ending_signals() -> list[int]:
    """Ctrl-C, and what queueing systems and closing terminals send. One that nohup has ignored stays so."""
    names = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
    known = [getattr(signal, name) for name in names if hasattr(signal, name)]
    return [
        number for number in known if number == signal.SIGINT or signal.getsignal(number) != signal.SIG_IGN
    ]


def tune_process() -> None:
    """Call before numpy is imported."""
    # The work is shared out by trial, so BLAS threads would only compete with each other.
    for variable in ONE_THREAD:
        os.environ.setdefault(variable, "1")
    if "numpy" not in sys.modules and all(os.environ[variable] == "1" for variable in ONE_THREAD):
        _has_one_thread.set()
    gc.set_threshold(100_000)  # imports make many objects and no garbage
    # glibc hands every large temporary array back to the kernel, and then faults it in again.
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        for parameter, value in (
            (_M_MMAP_THRESHOLD, 2**25),
            (_M_TRIM_THRESHOLD, 2**27),
            (_M_TOP_PAD, 2**24),
            (_M_ARENA_MAX, 1),
        ):
            mallopt(parameter, value)
