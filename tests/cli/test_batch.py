import csv
import gzip
import json
import os
import re
import shutil
from importlib import import_module

from samples import FORMATS
from waiting import wait_for

from kh_phase._support.parallel.local import ThreadPool
from kh_phase.cli import solve as cli_solve
from kh_phase.cli.batch import command as cli_batch
from kh_phase.cli.batch import dispatch
from kh_phase.cli.batch.dispatch import Isolated, run_jobs
from kh_phase.cli.batch.folder import finished_row
from kh_phase.cli.batch.inputs import find_datasets
from kh_phase.cli.batch.job import Job


def add_case(folder, name):
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    for suffix in (".ins", ".hkl"):
        shutil.copy(folder / f"caffeine{suffix}", folder / f"{name}{suffix}")


def statuses(out):
    with (out / "summary.csv").open(encoding="utf-8-sig", newline="") as table:
        return {row["name"]: row["status"] for row in csv.DictReader(table)}


def test_names_bad_files_and_running_again(cli, folder):
    for name in ("in/one/x", "in/two/X", "in/=cmd", "in/broken"):
        add_case(folder, name)
    (folder / "in" / "broken.hkl").write_text("")
    (folder / "in" / "symmetry.txt").write_text("SYMM -X, Y+1/2, -Z+1/2\n")
    ins = folder / "in" / "one" / "x.ins"
    ins.write_text(ins.read_text().replace("SYMM -X, Y+1/2, -Z+1/2", "+../symmetry.txt"))
    out = folder / "in" / "out"
    assert str(folder / "in" / "broken.hkl") in cli("batch", "in", "--out", out, status=3).stdout
    assert statuses(out) == {"'=cmd": "solved", "broken": "bad input", "one_x": "solved", "two_X": "solved"}
    assert 'href="./%3Dcmd/%3Dcmd_a.html"' in (out / "index.html").read_text("utf-8")
    untouched = (out / "=cmd" / "=cmd_a.res").stat().st_mtime_ns
    add_case(folder, "in/broken")
    (folder / "in" / "symmetry.txt").write_text("SYMM -X, 0.5+Y, 0.5-Z\n")
    (out / "two_X" / "X_a.res").unlink()
    assert "4 solved; 1 skipped" in cli("batch", "in", "--out", out).stdout
    assert (out / "=cmd" / "=cmd_a.res").stat().st_mtime_ns == untouched and (
        out / "two_X" / "X_a.res"
    ).exists()


def test_a_batch_takes_every_option_of_solve(cli, folder):
    solve, batch = ([option.name for option in own.command.params] for own in (cli_solve, cli_batch))
    assert solve[1:] == batch[1:]
    (folder / "mine.smi").write_text("Cn1cnc2c1c(=O)n(C)c(=O)n2C")
    options = ("--molecule", "mine.smi", "--start", "caffeine_model.res", "--macro", "--preset", "paper")
    for skipped in (0, 1):
        assert f"{skipped} skipped" in cli("batch", "caffeine.ins", "--out", "out", *options).stdout
    summary = json.loads((folder / "out" / "caffeine" / "caffeine_a.json").read_text())
    assert (summary["start"], summary["molecule"]["outcome"]) == ("given model", "same")
    assert "caffeine_a.pdb" in summary["files"]
    (folder / "mine.smi").write_text("Cn1cnc2c1c(=O)n(C)c(=S)n2C")
    assert "0 skipped" in cli("batch", "caffeine.ins", "--out", "out", *options).stdout
    cli("batch", "caffeine.ins", "--out", "out", "--molecule", "C1(", status=2)


def test_what_an_earlier_release_finished_is_skipped(cli, folder, root):
    stored = root / "tests" / "stored"
    out = shutil.copytree(stored / "batch-folder-3", folder / "out")
    shutil.copy(stored / "growth-1.ins", folder)
    (folder / "growth-1.hkl").write_bytes(gzip.decompress((stored / "growth-1.hkl.gz").read_bytes()))
    for suffix in ("hkl", "fcf", "cif", "html"):  # the sample leaves these out
        (out / "growth-1" / f"growth-1_a.{suffix}").touch()
    assert "1 skipped" in cli("batch", "growth-1.ins", "--out", out).stdout


def test_version_1_entries_still_open(root):
    row = finished_row(root / "tests" / "stored", "batch-1", "0123")
    assert (row.status, row.space_group) == ("solved", "P21/c")


FAULTY_WORK = """
import os, time
from kh_phase.cli.batch.worker import SolveJob

class Faulty(SolveJob):
    def run(self, item, stopped):
        if item.name == "crashing":
            os._exit(9)
        time.sleep(600 * (item.name == "hanging"))
        return super().run(item, stopped)
"""


def test_a_crash_or_a_hang_costs_only_its_own_row(folder, monkeypatch):
    (folder / "faulty_work.py").write_text(FAULTY_WORK)
    monkeypatch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setattr(dispatch, "GRACE_SECONDS", 0)
    files = {name: (folder / name).read_bytes() for name in ("caffeine.ins", "caffeine.hkl")}
    limits = {"crashing": 60, "hanging": 0.2, "sound": 60}
    jobs = [Job(name, "", "", files, {}, {"time_limit": limit}, False) for name, limit in limits.items()]
    pool = ThreadPool(Isolated(import_module("faulty_work").Faulty()), 2)
    rows = {result.row.name: result.row for result in run_jobs(jobs, pool, 2, lambda: False)}
    assert [rows[name].status for name in limits] == ["failed", "failed", "solved"]
    assert "status 9" in rows["crashing"].message and "stopped" in rows["hanging"].message


def test_every_kind_of_data_file_is_taken_and_the_others_are_named(tmp_path):
    loop = FORMATS["CIF loop"].encode()
    contents = {"a.ent": loop, "b.cif_pets": loop, "c.int": b"", "d-sf.cif.gz": gzip.compress(loop)}
    contents |= {"e.ins.gz": b"", "e.hkl.GZ": b"", "e.lst": b"", "model.ent": b"CRYST1", "table.txt": b""}
    for name, content in contents.items():
        (tmp_path / name).write_bytes(content)
    datasets, passed_over = find_datasets([tmp_path], tmp_path / "out")
    assert list(datasets) == ["a", "b", "c", "d-sf", "e"] and datasets["e"].name == "e.ins.gz"
    assert [path.name for path in passed_over] == ["model.ent", "table.txt"]


def test_gzipped_pairs_are_solved(cli, folder):
    (folder / "in").mkdir()
    (folder / "in" / "notes.txt").write_text("")
    for name in ("caffeine.ins", "caffeine.hkl"):
        (folder / "in" / f"{name}.gz").write_bytes(gzip.compress((folder / name).read_bytes()))
    assert "notes.txt" in cli("batch", "in", "--out", "out").stdout
    assert (folder / "out" / "caffeine" / "caffeine_a.res").exists()


def test_a_dask_cluster_survives_a_killed_worker(folder, cluster):
    for number in range(8):
        add_case(folder, f"in/case{number}")
    run = cluster.start("kh_phase", "batch", "in", "--out", "out", "--scheduler", cluster.address, cwd=folder)
    wait_for(lambda: list(folder.glob("out/*/*.res")) and all(cluster.client.processing().values()))
    cluster.workers[0].kill()
    assert run.wait(timeout=200) == 0
    assert len(cluster.client.nthreads()) == 1
    assert list(statuses(folder / "out").values()) == ["solved"] * 8


def test_the_page_lists_first_what_needs_a_person(cli, folder):
    for name in ("in/a_sound", "in/b_other_formula", "in/c_broken"):
        add_case(folder, name)
    ins = folder / "in" / "b_other_formula.ins"
    ins.write_text(re.sub("UNIT.*", "UNIT 36 44 12 8", ins.read_text()))
    (folder / "in" / "c_broken.hkl").write_text("")
    cli("batch", "in", "--refine", "--out", "out", status=3)
    with (folder / "out" / "summary.csv").open(encoding="utf-8-sig", newline="") as table:
        grades = {row["name"]: row["grade"] for row in csv.DictReader(table)}
    assert grades == {"a_sound": "finished", "b_other_formula": "check", "c_broken": "unsolved"}
    page = (folder / "out" / "index.html").read_text("utf-8")
    assert page.index("c_broken") < page.index("b_other_formula") < page.index("a_sound")
