import json
import os
import shutil
import subprocess
import sys
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from types import SimpleNamespace

import pytest
from forking import Commands
from waiting import wait_for

import kh_phase
from kh_phase._support.parallel.tuning import tune_process

ROOT = Path(__file__).parents[1]
tune_process()  # the tests run side by side, so threads of BLAS would only compete


@pytest.fixture(scope="session")
def root():
    return ROOT


@pytest.fixture(scope="session")
def measured():
    """The folder of measured data, as docs/architecture.md describes it."""
    if not os.environ.get("KH_PHASE_DATA"):
        pytest.skip("set KH_PHASE_DATA to test on measured data")
    return Path(os.environ["KH_PHASE_DATA"])


@pytest.fixture(scope="session")
def caffeine():
    return kh_phase.read(ROOT / "data" / "caffeine.ins")


@pytest.fixture(scope="session")
def caffeine_model():
    return kh_phase.read_model(ROOT / "data" / "caffeine_model.res").without_hydrogen()


@pytest.fixture(scope="session")
def caffeine_solution(caffeine):
    return kh_phase.solve(caffeine)


@pytest.fixture(scope="session")
def caffeine_refined(caffeine):
    return kh_phase.solve(caffeine, refine=True, jobs=1)


@pytest.fixture
def folder(tmp_path):
    """A scratch folder with the example files in it."""
    for name in ("caffeine.ins", "caffeine.hkl", "caffeine_model.res", "matrix.csv"):
        shutil.copy(ROOT / "data" / name, tmp_path)
    return tmp_path


@pytest.fixture(scope="session")
def commands():
    with closing(Commands()) as running:
        yield running


@pytest.fixture
def cli(folder, commands):
    """Runs kh-phase in that folder, and checks the exit status and that nothing crashed or warned."""

    def run(*words, status=0):
        process = commands.run([*map(str, words)], folder)
        assert "Traceback" not in process.stderr and "Warning:" not in process.stderr, process.stderr
        assert process.returncode == status, process.stdout + process.stderr
        return process

    return run


def close_quietly(client):
    with suppress(OSError):  # a test may have ended its scheduler
        client.close(timeout=2)


@pytest.fixture
def cluster(tmp_path):
    """A Dask scheduler and two workers on loopback, in a folder of their own."""
    distributed = pytest.importorskip("distributed")
    (elsewhere := tmp_path / "elsewhere").mkdir()
    contact = elsewhere / "scheduler.json"
    with ExitStack() as stack:

        def start(*words, cwd=elsewhere):
            process = stack.enter_context(
                subprocess.Popen([sys.executable, "-m", *words], cwd=cwd, stderr=subprocess.DEVNULL)
            )
            stack.callback(process.kill)
            return process

        local = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
        scheduler = start(
            "distributed.cli.dask_scheduler", *local, "--port", "0", "--scheduler-file", contact
        )
        wait_for(lambda: contact.exists() and contact.read_text().rstrip().endswith("}"))
        address = json.loads(contact.read_text())["address"]
        workers = [
            start("distributed.cli.dask_worker", address, *local, "--nthreads", "1", "--no-nanny")
            for _ in range(2)
        ]
        client = distributed.Client(address, set_as_default=False)
        stack.push(lambda *_: close_quietly(client))
        client.wait_for_workers(2, timeout=60)
        yield SimpleNamespace(
            address=address, client=client, scheduler=scheduler, workers=workers, start=start
        )
