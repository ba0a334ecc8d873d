"""The examples in examples/ and in the manual run as they are printed."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import kh_phase

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXPECTED = {
    "solve_coarse_data.py": "100% of the atoms found by KH rank; solved: True",
    "solve_with_conic_starts.py": "100% of the atoms found, from a KH conic start",
    "grow_and_steer.py": "row (1, 2, 3), proven True",
    "select_sensors.py": "proven True",
    "maximize_and_verify.py": "every sign +1: 55.7% of it\n  default: 100.0%",
}


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text("utf-8"))


@pytest.mark.parametrize("script", sorted(path.name for path in (ROOT / "examples").glob("*.py")))
def test_example_scripts(script, tmp_path):
    process = subprocess.run(
        [sys.executable, ROOT / "examples" / script], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert EXPECTED[script] in process.stdout


def test_python_in_the_manual(tmp_path):
    shutil.copytree(ROOT / "data", tmp_path / "data")
    code = "\n".join(block for page in PAGES for block in blocks(page, "python"))
    process = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert process.returncode == 0 and "P21/c" in process.stdout, process.stderr


def test_commands_in_the_manual(cli, folder):
    shutil.copytree(ROOT / "data", folder / "data")
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    commands = [match[1] for line in lines if (match := re.search(r"(?:^|/)kh-phase (.*data\b.*)", line))]
    assert len(commands) > 5
    for command in commands:
        cli(*shlex.split(command, comments=True))


def test_links_lead_somewhere_and_the_api_is_documented():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
    manual = (ROOT / "docs" / "python.md").read_text("utf-8")
    assert [
        name for name in kh_phase.__all__ if f"`{name}" not in manual or not callable(getattr(kh_phase, name))
    ] == []


def test_the_example_data_come_from_their_script(tmp_path, caffeine):
    subprocess.run([sys.executable, ROOT / "data" / "make_example.py", tmp_path], check=True)
    assert kh_phase.read(tmp_path / "caffeine.ins").observations.intensity == pytest.approx(
        caffeine.observations.intensity, abs=0.02
    )
