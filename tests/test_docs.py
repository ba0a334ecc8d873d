"""Every command and example of the manual runs as it is printed, and the reference is current."""

import json
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import sysconfig
from dataclasses import asdict
from pathlib import Path

import pytest
from api_record import JSON_COMMANDS

import kh_phase
from kh_phase.cli.example import FILES
from kh_phase.modelling.checks.hand import Hand
from kh_phase.modelling.finishing.disorder_summary import DisorderedGroup
from kh_phase.powder.fitting.pawley import ForeignLine
from kh_phase.refinement.solvent_mask import Void

ROOT = Path(__file__).parents[1]
PAGES = {own.name: own for own in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
MAKER = runpy.run_path(str(ROOT / "docs" / "make_reference.py"))
EXPECTED = {
    "solve_coarse_data.py": "100% of the atoms found by KH rank; solved: True",
    "solve_with_conic_starts.py": "100% of the atoms found, from a KH conic start",
    "grow_and_steer.py": "row (1, 2, 3), proven True",
    "grow_verify_and_solve.py": "finished: C8 H10 N4 O2, from grown signs",
    "select_sensors.py": "proven True",
    "maximize_and_verify.py": "every sign +1: 55.7% of it\n  default: 100.0%",
}
INSTALLING = re.compile(r"python3 -m venv|\. \.venv/bin/activate|\S*pip install|\S*pytest")
"""These are for .ci/run: a test cannot install what it tests."""


def blocks_of(page):
    return re.findall(r"(?ms)^```(\w+)\n(.*?)^```", PAGES[page].read_text("utf-8"))


def without_decimals(text):
    """Another machine may round them otherwise."""
    return " ".join(re.sub(r"-?\d+\.\d+", "#", text).split())


@pytest.mark.parametrize("script", sorted(path.name for path in (ROOT / "examples").glob("*.py")))
def test_example_scripts(script, tmp_path):
    process = subprocess.run(
        [sys.executable, ROOT / "examples" / script], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert EXPECTED[script] in process.stdout


@pytest.mark.parametrize("page", [own for own in PAGES if {"sh", "python"} & dict(blocks_of(own)).keys()])
def test_a_page_runs_and_prints_what_it_shows(page, cli, folder):
    cli("example", "data")
    printed = ""
    for language, text in blocks_of(page):
        for command in re.split(r" && |\n", text.strip()) if language == "sh" else ():
            program, *words = shlex.split(command, comments=True)
            if program.endswith("kh-phase"):
                printed = cli(*words).stdout
            elif not INSTALLING.match(command):
                subprocess.run(
                    [shutil.which(program, path=sysconfig.get_path("scripts")), *words],
                    cwd=folder,
                    check=True,
                )
        for excerpt in text.split("\n...\n") if language == "output" else ():
            assert without_decimals(excerpt) in without_decimals(printed)
    if code := "\n".join(text for language, text in blocks_of(page) if language == "python"):
        process = subprocess.run([sys.executable, "-c", code], cwd=folder, capture_output=True, text=True)
        assert process.returncode == 0, process.stderr


def test_links_lead_to_files_and_headings():
    for page in PAGES.values():
        for target, anchor in re.findall(r'(?:\]\(|src=")([^)#"]*)(?:#([^)]+))?', page.read_text("utf-8")):
            assert (path := page.parent / target if target else page).exists(), f"{page.name}: {target}"
            if anchor:
                headings = re.findall(r"(?m)^#+ (.+)", path.read_text("utf-8").lower())
                assert anchor in [re.sub(r"[^\w -]", "", own).replace(" ", "-") for own in headings], (
                    page.name
                )


def test_the_options_and_scripts_that_the_manual_names_exist():
    flags = {
        flag for own in MAKER["commands"]().values() for p in own.params for flag in p.opts + p.secondary_opts
    }
    scripts = "".join(own.read_text("utf-8") for own in (ROOT / "benchmarks").glob("*.py"))
    for name, page in PAGES.items():
        known = flags | set(re.findall(r"--[a-z-]+", scripts * (name == "benchmarks.md")))
        assert (
            set(re.findall(r"(?<![\w<!-])--[a-z][a-z-]+", text := page.read_text("utf-8"))) - known == set()
        ), name
        assert [
            own for own in re.findall(r"(?:benchmarks|data|docs)/\w+\.py", text) if not (ROOT / own).exists()
        ] == []


def test_the_reference_is_current():
    assert MAKER["reference"]() == PAGES["reference.md"].read_text("utf-8"), "run docs/make_reference.py"


def test_the_reference_has_every_json_key_and_no_other(cli, folder):
    shapes, seen = MAKER["read_words"]()["json"], set()

    def entries(shape):
        own = {key: (shape, entry) for keys, entry in shapes[shape]["keys"].items() for key in keys.split()}
        return own | {
            key: entry for other in shapes[shape].get("has", ()) for key, entry in entries(other).items()
        }

    def visit(value, shape):
        for item in value if isinstance(value, list) else [value] * (value is not None):
            for key, inner in item.items():
                owner, entry = entries(shape)[key]
                seen.add((owner, key))
                if isinstance(entry, str):
                    assert "{" not in json.dumps(inner) or isinstance(inner, str), (shape, key)
                elif entry[1]:
                    visit(inner, entry[1])

    shutil.copy(ROOT / "data" / "barite.csv", folder)
    cli("batch", "caffeine.ins", "--out", "out", "--refine", "--molecule", "Cn1cnc2c1c(=O)n(C)c(=O)n2C")
    cli("refine", "out/caffeine/caffeine_a.res", "--out", ".")
    cli("solve", "barite.csv", "--formula", "BaSO4", "--jobs", 1)
    lines = JSON_COMMANDS | {
        "index": "index barite.csv --jobs 1",
        "check": "check out/caffeine/caffeine_a.cif",
    }
    lines["grow"] += " --reference caffeine_model.res"
    for name, line in lines.items():
        shape = "maximize and verify" if name in ("maximize", "verify") else name
        visit(json.loads(cli(*line.split(), "--json").stdout), f"{shape} output")
    visit(json.loads(cli("inspect", "barite.csv", "--json").stdout), "inspect output for a pattern")
    files = {"out/caffeine/caffeine_a.json": "solution file", "out/caffeine/batch-entry.json": "batch entry"}
    files |= {"caffeine_a_refined.json": "refinement file", "barite_a.json": "powder file"}
    for name, shape in (files | {"growth.json": "growth file", ".kh-phase-files.json": "ledger"}).items():
        visit(json.loads((folder / name).read_text()), shape)
    # The examples have none of these.
    rare = {"its hand": Hand(True), "one void": Void((), 0, 0), "foreign line": ForeignLine(0, 0, 0)}
    for shape, record in (rare | {"disordered group": DisorderedGroup("", (), (), 0, 0)}).items():
        visit(asdict(record), shape)
    unseen = {
        shape for shape in shapes for key, (owner, _) in entries(shape).items() if (owner, key) not in seen
    }
    assert unseen == {"conventional axes", "texture"}


def test_the_example_data_come_from_their_script(tmp_path, caffeine, cli, folder):
    subprocess.run([sys.executable, ROOT / "data" / "make_example.py", tmp_path], check=True)
    for name in ("caffeine.ins", "crystal"):
        made = kh_phase.read(tmp_path / name).observations
        assert made.intensity == pytest.approx(caffeine.observations.intensity, abs=0.02)
    cli("example", "copy")
    assert all((folder / "copy" / own).read_bytes() == (ROOT / "data" / own).read_bytes() for own in FILES)
