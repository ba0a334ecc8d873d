"""Work gives the same results anywhere; a lost process or cluster is named; signals lose nothing."""

import json
import os
import signal
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import threadpool_limits
from waiting import wait_for

import kh_phase
from kh_phase._support.parallel import child
from kh_phase._support.parallel.child import ChildProcess, ProcessLost
from kh_phase.search import runner
from kh_phase.search.options import Options
from kh_phase.search.trial import Trials

needs_proc = pytest.mark.skipif(not Path("/proc/self/task").exists(), reason="lists processes as Linux does")


@pytest.fixture
def started(caffeine):
    work = Trials(caffeine, Options(resolution=1.8))
    with closing(ChildProcess(work)) as process:
        process.send_work()
        yield work, process


@pytest.fixture(scope="module")
def alone(caffeine):
    """A solution on one core that took several trials. Which seed gives one depends on the processor."""
    solutions = (kh_phase.solve(caffeine, resolution=1.8, seed=seed, jobs=1) for seed in range(20))
    return next(solution for solution in solutions if solution.solved and len(solution.trials) >= 4)


@pytest.fixture
def endless(folder):
    """Data that no structure fits, so that a search goes on until it is stopped."""
    rows = [
        row for row in (folder / "caffeine.hkl").read_text().splitlines() if row[:12].split() != ["0"] * 3
    ]
    values = np.random.default_rng(0).permutation([row[12:] for row in rows])
    (folder / "caffeine.hkl").write_text("".join(f"{r[:12]}{v}\n" for r, v in zip(rows, values, strict=True)))
    return folder


def children_of(pid):
    return [
        int(own) for task in Path(f"/proc/{pid}/task").glob("*/children") for own in task.read_text().split()
    ]


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def test_a_process_gives_the_very_same_trial(started):
    work, process = started
    with threadpool_limits(1):
        here, there = work.run(4, lambda: False), process.run(4, lambda: False)
    assert there.space is here.space and there.models[0].space is here.space
    assert np.array_equal(here.phases.coefficients, there.phases.coefficients)
    assert here.models[0].verdict == there.models[0].verdict


def test_an_error_comes_back_and_a_lost_process_is_noticed(started):
    _, process = started
    with pytest.raises(TypeError):
        process.run("no number", lambda: False)
    process.kill()
    with pytest.raises(ProcessLost):
        process.run(0, lambda: False)


@pytest.mark.parametrize(
    ("command", "note"),
    [
        (None, None),
        (["no such program"], "could not be started"),
        ([sys.executable, "-c", "1/0"], "status 1"),
    ],
)
def test_the_answer_is_that_of_one_job_whether_or_not_processes_start(
    caffeine, alone, monkeypatch, command, note
):
    monkeypatch.setattr(runner, "_SECONDS_ALONE", (0, 0))
    if command:
        monkeypatch.setattr(child, "_command", lambda: command)
    shared = kh_phase.solve(caffeine, resolution=1.8, seed=alone.options.seed, jobs=3)
    assert alone.solved and alone.trials == shared.trials
    assert np.array_equal(alone.structure.sites, shared.structure.sites)
    assert [note in said for said in shared.notes if said not in alone.notes] == ([True] if note else [])


@needs_proc
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP"])
@pytest.mark.parametrize(("command", "status"), [("solve", 3), ("batch", 130)])
def test_a_signal_keeps_the_best_attempt_and_leaves_no_process(endless, name, command, status):
    words = [sys.executable, "-m", "kh_phase", command, "caffeine.ins", "--jobs", "2", "--out", "out"]
    with subprocess.Popen(words, cwd=endless, stderr=subprocess.PIPE, start_new_session=True) as run:
        wait_for(lambda: children_of(run.pid))
        (job,) = children_of(run.pid)
        wait_for(lambda: len(list(Path(f"/proc/{job}/task").iterdir())) > 1)  # it has its work
        os.killpg(run.pid, getattr(signal, name))
        if name != "SIGINT":
            run.send_signal(getattr(signal, name))  # timeout and closing terminals send it twice
        assert (run.communicate()[1], run.returncode) == (b"", status)
    assert not is_running(job)
    (summary,) = (json.loads(path.read_text()) for path in endless.glob("out/**/caffeine_a.json"))
    assert summary["ended_by"] == "interruption" and not any("process" in note for note in summary["notes"])
    if command == "batch":
        assert "not run" in (endless / "out" / "summary.csv").read_text()


@needs_proc
@pytest.mark.parametrize("command", ["solve", "batch"])
def test_no_process_outlives_a_parent_that_is_killed(endless, command):
    words = [
        sys.executable,
        "-m",
        "kh_phase",
        command,
        "caffeine.ins",
        "-j2",
        "--time-limit=600",
        "--out=out",
    ]
    with subprocess.Popen(words, cwd=endless) as run:
        wait_for(lambda: children_of(run.pid))
        (job,) = children_of(run.pid)
        run.kill()
    wait_for(lambda: not is_running(job))


def test_a_cluster_that_loses_a_worker_gives_the_local_answer_and_then_rests(caffeine, alone, cluster):
    def kill_one(progress):
        if progress.trials >= 2:
            cluster.workers[0].kill()

    spread = kh_phase.solve(
        caffeine, resolution=1.8, seed=alone.options.seed, scheduler=cluster.address, progress=kill_one
    )
    assert spread.trials == alone.trials
    assert np.array_equal(spread.structure.sites, alone.structure.sites)
    assert len(cluster.client.nthreads()) == 1
    wait_for(
        lambda: not any(cluster.client.run(lambda dask_worker: dask_worker.state.executing_count).values())
    )


def test_a_cluster_that_has_lost_its_workers_is_named_and_then_done_without(endless, cluster, cli, caffeine):
    from kh_phase._support.parallel import cluster as module

    def kill_all(progress):
        for worker in cluster.workers if progress.trials else ():
            worker.kill()

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(module, "NEW_WORKER_SECONDS", 0)
        lost = kh_phase.solve(endless / "caffeine.ins", scheduler=cluster.address, progress=kill_all)
    (reason,) = lost.reasons
    assert lost.ended_by == "cluster failure" and "lost all its workers" in reason and len(lost.structure)
    local = kh_phase.solve(caffeine, scheduler=cluster.address)
    assert local.solved and "has no workers" in local.notes[-1]
    said = cli("batch", caffeine.path, "--out", "out", "--scheduler", cluster.address).stdout
    assert "has no workers" in said and "1 solved" in said


@pytest.mark.parametrize(("command", "written"), [("solve", "caffeine_a.res"), ("batch", "summary.csv")])
def test_a_lost_scheduler_is_named_and_the_data_are_not_blamed(endless, cluster, command, written):
    words = ["-m", "kh_phase", command, "caffeine.ins", "--out", "out", "--scheduler", cluster.address]
    pipe = subprocess.PIPE
    with subprocess.Popen([sys.executable, *words], cwd=endless, stdout=pipe, stderr=pipe, text=True) as run:
        wait_for(lambda: any("_run_on_worker" in str(keys) for keys in cluster.client.processing().values()))
        cluster.scheduler.kill()
        said, errors = run.communicate()
    assert (run.returncode, errors) == (3, "") and (endless / "out" / written).exists()
    assert said.count(f"scheduler at {cluster.address} was lost") == 1 and "fits the data" not in said
