"""Processes of our own: how to start one, and settings that a library must not impose on its caller."""

from __future__ import annotations

import ctypes
import gc
import os
import sys
from pathlib import Path

_THREAD_COUNTS = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -2, -3, -8


def child_command(*arguments: str) -> list[str]:
    """This Python, without the working folder on its path."""
    return [sys.executable, "-P", *arguments]


def child_environment() -> dict[str, str]:
    """In it a child finds this very package, installed or not, and uses one core."""
    package_home = str(Path(__file__).parents[1])
    search_path = os.pathsep.join(filter(None, [package_home, os.environ.get("PYTHONPATH")]))
    return os.environ | {"PYTHONPATH": search_path} | dict.fromkeys(_THREAD_COUNTS, "1")


def tune_process() -> None:
    """Call before numpy is imported."""
    # The work is shared out by trial, so BLAS threads would only compete with each other.
    for variable in _THREAD_COUNTS:
        os.environ.setdefault(variable, "1")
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
