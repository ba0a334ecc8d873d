"""Runs kh-phase in forks of a process that has done the imports, which saves most of a short command's time.

Each command still has a process of its own, with its own streams, signals and exit status.
"""

import json
import os
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress
from importlib import import_module
from pathlib import Path

TIMEOUT = 300
IMPORTED = ("kh_phase.cli.solve", "kh_phase.cli.refine", "kh_phase.cli.inspect", "cvxpy", "numba")


def environment():
    kept = {name: value for name, value in os.environ.items() if name != "PYTEST_CURRENT_TEST"}
    return kept | {"PYTHONUTF8": "1"}


class Commands:
    def __init__(self):
        self._environment, self._server = environment(), None

    def run(self, words, folder):
        """Like subprocess.run. A new interpreter is started if a fork would be unsafe, or not the same."""
        settings = {"encoding": "utf-8", "env": environment()}
        if sys.platform != "linux" or environment() != self._environment:
            command = [sys.executable, "-m", "kh_phase", *words]
            return subprocess.run(command, cwd=folder, capture_output=True, timeout=TIMEOUT, **settings)
        if self._server is None:
            pipe = subprocess.PIPE
            self._server = subprocess.Popen([sys.executable, __file__], stdin=pipe, stdout=pipe, **settings)
        with tempfile.TemporaryDirectory() as scratch:
            streams = [Path(scratch, name) for name in ("out", "err")]
            print(json.dumps([words, str(folder), *map(str, streams)]), file=self._server.stdin, flush=True)
            status = int(self._server.stdout.readline())
            return subprocess.CompletedProcess(words, status, *(own.read_text("utf-8") for own in streams))

    def close(self):
        if self._server is not None:
            self._server.communicate()


def serve():
    """Returns only in a fork, which is then ready to run its command."""
    import_module("kh_phase._support.parallel.tuning").tune_process()
    for name in IMPORTED:
        with suppress(ImportError):
            import_module(name)
    while request := sys.stdin.readline():
        if child := os.fork():
            print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
            continue
        words, folder, *streams = json.loads(request)
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        for number, path in enumerate(streams, 1):
            os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), number)
        os.chdir(folder)
        signal.alarm(TIMEOUT)
        sys.argv[1:] = words
        return
    sys.exit()


if __name__ == "__main__":
    serve()
    import_module("kh_phase.cli.main").main()
