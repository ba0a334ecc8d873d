import csv
import os
import shutil

from waiting import wait_for

from kh_phase.batch import dispatch
from kh_phase.batch.dispatch import open_workers, run_jobs
from kh_phase.batch.folder import finished_row
from kh_phase.batch.job import Job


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


def test_version_1_entries_still_open(root):
    row = finished_row(root / "tests" / "stored", "batch-1", "0123")
    assert (row.status, row.space_group) == ("solved", "P21/c")


def test_a_crash_or_a_hang_costs_only_its_own_row(folder, monkeypatch):
    (folder / "crashing.py").write_text("import os; os._exit(9)")
    (folder / "hanging.py").write_text("import time; time.sleep(600)")
    monkeypatch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)
    monkeypatch.setattr(dispatch, "GRACE_SECONDS", 0)
    files = {name: (folder / name).read_bytes() for name in ("caffeine.ins", "caffeine.hkl")}
    modules = {"crashing": 60, "hanging": 0.2, "kh_phase.batch.worker": 60}
    jobs = [
        Job(module, "", "", files, {}, {"time_limit": limit}, False, module)
        for module, limit in modules.items()
    ]
    with open_workers(2) as workers:
        rows = {result.row.name: result.row for result in run_jobs(jobs, workers)}
    assert [rows[module].status for module in modules] == ["failed", "failed", "solved"]
    assert "status 9" in rows["crashing"].message and "stopped" in rows["hanging"].message


def test_a_dask_cluster_survives_a_killed_worker(folder, cluster):
    for number in range(8):
        add_case(folder, f"in/case{number}")
    run = cluster.start("kh_phase", "batch", "in", "--out", "out", "--scheduler", cluster.address, cwd=folder)
    wait_for(lambda: list(folder.glob("out/*/*.res")) and all(cluster.client.processing().values()))
    cluster.workers[0].kill()
    assert run.wait(timeout=200) == 0
    assert len(cluster.client.nthreads()) == 1
    assert list(statuses(folder / "out").values()) == ["solved"] * 8
