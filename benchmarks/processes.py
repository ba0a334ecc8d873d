"""Timing a whole process and reading its peak memory (Linux and macOS)."""

import os
import subprocess
import sys
import time
from dataclasses import dataclass

KH_PHASE = [sys.executable, "-m", "kh_phase"]


@dataclass(frozen=True)
class Run:
    status: int
    seconds: float
    megabytes: float


def run_process(command, output=subprocess.DEVNULL):
    began = time.perf_counter()
    process = subprocess.Popen([str(word) for word in command], stdout=output)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return Run(process.returncode, time.perf_counter() - began, megabytes)
