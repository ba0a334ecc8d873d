import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import kh_phase

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="session")
def root():
    return ROOT


@pytest.fixture(scope="session")
def measured():
    """The folder with structures/, hard/, faults/ and formats/."""
    if not os.environ.get("KH_PHASE_DATA"):
        pytest.skip("set KH_PHASE_DATA to test on measured data")
    return Path(os.environ["KH_PHASE_DATA"])


@pytest.fixture(scope="session")
def caffeine():
    return kh_phase.read(ROOT / "data" / "caffeine.ins")


@pytest.fixture(scope="session")
def caffeine_model():
    return kh_phase.read_model(ROOT / "data" / "caffeine_model.res")


@pytest.fixture(scope="session")
def caffeine_solution(caffeine):
    return kh_phase.solve(caffeine)


@pytest.fixture
def folder(tmp_path):
    """A scratch folder with the example files in it."""
    for name in ("caffeine.ins", "caffeine.hkl", "caffeine_model.res", "matrix.csv"):
        shutil.copy(ROOT / "data" / name, tmp_path)
    return tmp_path


@pytest.fixture
def cli(folder):
    """Runs kh-phase in that folder, and checks the exit status and that nothing crashed or warned."""

    def run(*words, status=0):
        process = subprocess.run(
            [sys.executable, "-m", "kh_phase", *map(str, words)],
            cwd=folder,
            capture_output=True,
            encoding="utf-8",
            env=os.environ | {"PYTHONUTF8": "1"},
            timeout=300,
        )
        assert "Traceback" not in process.stderr and "Warning:" not in process.stderr, process.stderr
        assert process.returncode == status, process.stdout + process.stderr
        return process

    return run
