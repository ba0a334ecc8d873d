import json
import os
import shutil
import signal
import subprocess
import sys
import sysconfig

import numpy as np
import pytest

import kh_phase
from kh_phase.cli.main import COMMANDS


def scramble(path):
    lines = path.read_text().splitlines()[:-1]
    values = np.random.default_rng(0).permutation([line[12:] for line in lines])
    path.write_text("".join(f"{line[:12]}{value}\n" for line, value in zip(lines, values, strict=True)))


def test_solve_writes_its_files_and_leaves_the_input(cli, folder):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    process = cli("solve", "caffeine", "--seed", 3)
    assert process.stderr == "" and all(
        word in process.stdout for word in ("P21/c", "C8 N4 O2", "R1", "KH ascent")
    )
    assert {path.name for path in set(folder.iterdir()) - set(before)} == {
        ".kh-phase-files.json",
        *(f"caffeine_a.{s}" for s in ("res", "hkl", "fcf", "cif", "json", "html")),
    }
    assert all(path.read_bytes() == content for path, content in before.items())
    summary = json.loads((folder / "caffeine_a.json").read_text())
    assert (summary["version"], summary["solved"], summary["seed"]) == (1, True, 3)
    score = json.loads(cli("compare", "caffeine_a.res", "caffeine_model.res", "--json").stdout)
    assert score["complete"] and score["typed"] == 1


def test_a_failure_is_marked_in_every_file(cli, folder):
    scramble(folder / "caffeine.hkl")
    assert (
        "Likely reason" in cli("solve", "caffeine.ins", "--time-limit", 0.5, "--out", "a/b", status=3).stdout
    )
    for suffix in ("res", "cif", "fcf", "html"):
        assert "NOT SOLVED" in (folder / "a" / "b" / f"caffeine_a.{suffix}").read_text("utf-8").upper()


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_progress_shows_on_a_terminal_and_ctrl_c_keeps_the_best(folder):
    scramble(folder / "caffeine.hkl")
    reader, terminal = os.openpty()
    command = [sys.executable, "-m", "kh_phase", "solve", "caffeine.ins", "--time-limit", "200"]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, stderr=terminal) as process:
        os.close(terminal)
        assert b"searching" in os.read(reader, 1000)
        process.send_signal(signal.SIGINT)
        assert b"NOT SOLVED" in process.communicate(timeout=100)[0] and process.returncode == 3
    os.close(reader)
    assert json.loads((folder / "caffeine_a.json").read_text())["ended_by"] == "interruption"
    assert len(kh_phase.read_model(folder / "caffeine_a.res"))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["solve", "missing.ins"], "missing.ins"),
        (["solve", "empty"], "holds no reflections"),
        (["solve", "caffeine", "--out", "matrix.csv/x"], "cannot write"),
        (["solve", "caffeine", "--space-group", "P4"], "contradicts"),
        (["solve", "caffeine", "--cell", "1", "2", "3"], "--cell"),
        (["solve", "caffeine", "--cell", "900 900 900 90 90 90"], "reach only"),
        (["solve", "caffeine", "--time-limit", "nan"], "positive"),
        (["solve", "caffeine", "--formula", "Xy2"], "unknown element"),
        (["compare", "caffeine.ins", "caffeine_model.res"], "no atoms"),
    ],
)
def test_bad_input(cli, folder, words, message):
    (folder / "empty").mkdir()
    process = cli(*words, status=2)
    assert message in process.stderr and process.stderr.count("Error") == 1 and process.stdout == ""


def test_a_grid_past_the_limit_is_refused(cli, folder):
    hkl = np.random.default_rng(0).integers(1, 480, (300, 3))
    np.savetxt(folder / "t.txt", np.column_stack([hkl, np.arange(300) - 5, np.ones(300)]), "%d")
    assert "grid points" in cli("solve", "t.txt", "--cell", "700 750 800 80 85 95", status=2).stderr


def test_inspect(cli, folder):
    summary = json.loads(cli("inspect", "caffeine.hkl", "--json").stdout)
    count = len((folder / "caffeine.hkl").read_text().splitlines()) - 1
    assert (summary["space_group"], summary["observations"], summary["cell"][1]) == ("P21/c", count, 16.8)
    assert (
        summary["unique"] == sum(shell["unique"] for shell in summary["shells"])
        and summary["completeness"] == 1
    )
    (folder / "caffeine.ins").unlink()
    assert (
        "merged in P2/m" in cli("inspect", "caffeine.hkl", "--cell", 8.95, 16.8, 7.25, 90, 101.5, 90).stdout
    )


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_every_help_has_an_example(cli, command):
    assert f"kh-phase {command}" in cli(*command.split(), "--help").stdout.partition("Example:")[2]


def test_a_routine_solution_loads_no_heavy_library(folder):
    script = "import sys, kh_phase as k; k.write(k.solve(k.read('caffeine'))); print(*sys.modules)"
    modules = subprocess.run(
        [sys.executable, "-c", script], cwd=folder, capture_output=True, text=True, check=True
    ).stdout.split()
    assert "gemmi" in modules and not {"scipy", "cvxpy", "numba", "distributed", "rdkit"} & set(modules)
    assert "kh_phase.powder" not in modules


@pytest.mark.parametrize(
    ("flags", "group", "ignored"),
    [
        (["-t2"], "P21/c", []),
        (["-a", "-m100", "-l2", "-d0.9"], "P21/c", ["-m100", "-l2"]),
        (['-s"P2(1)_c"'], "P21/c", []),
        (["-c"], "P21", []),
    ],
)
def test_the_shelxt_calling_convention(folder, flags, group, ignored):
    program = shutil.which("kh-phase-xt", path=sysconfig.get_path("scripts"))
    process = subprocess.run([program, "caffeine", *flags], cwd=folder, capture_output=True, check=True)
    assert [
        line.split()[1] for line in process.stdout.decode(errors="replace").splitlines() if "ignored" in line
    ] == ignored
    assert (folder / "caffeine_a.res").read_text().startswith(f"TITL caffeine_a in {group}\n")
    assert (folder / "caffeine_a.hkl").read_text().splitlines()[:-1] == (
        folder / "caffeine.hkl"
    ).read_text().splitlines()[:-1]
    assert not list(folder.glob("*.lxt"))
