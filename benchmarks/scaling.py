"""How time and memory grow: with atoms and observations (simulated), and with cores."""

import shutil
import sys
import tempfile
import time
from pathlib import Path

import click
import numpy as np
from markdown_tables import print_heading, print_row
from processes import KH_PHASE, run_process
from threadpoolctl import threadpool_limits

import kh_phase
from kh_phase.io.formats.shelx_hkl import format_hkl
from kh_phase.io.formats.shelx_res import format_res
from kh_phase.io.report.solution_page import render_solution
from kh_phase.phasing.density.recycling import IN_GROUP
from kh_phase.phasing.density.symmetry_search import GroupMatch
from kh_phase.phasing.method import Task
from kh_phase.phasing.model_start import ModelStart
from kh_phase.phasing.prepared.space import make_space
from kh_phase.phasing.prepared.symmetry_guess import guess_symmetry
from kh_phase.phasing.recycling import Recycling
from kh_phase.search.model_building import build_model
from kh_phase.search.options import Options

ROOT = Path(__file__).parents[1]
READ_AND_MERGE = (
    "import sys, kh_phase; from kh_phase.crystal.merging import merge; data = kh_phase.read(sys.argv[1]); "
    "merge(data.observations, data.space_group.proper_rotations)"
)


def simulated(count):
    sys.path.insert(0, str(ROOT / "tests"))
    from simulation import random_structure, simulate

    true = random_structure("P21/c", ("S" + "CCCNCCO" * 7) * (count // 200) or "CCCNCCOCCCCCC"[: count // 4])
    return true, simulate(true, d_min=0.9)


@click.group()
def main():
    pass


@main.command()
@click.argument("counts", nargs=-1, type=int)
@click.option("--time-limit", default=120)
def atoms(counts, time_limit):
    """Chains of C, N and O with one S in 50, in P21/c at 0.9 Å. COUNTS are atoms per cell."""
    print_heading("atoms per cell", "found", "seconds", "MB")
    for count in counts or (50, 200, 1000, 2000, 5000):
        true, dataset = simulated(count)
        with tempfile.TemporaryDirectory() as scratch:
            reflections, hklf = format_hkl(dataset.records)
            Path(scratch, "x.hkl").write_bytes(reflections)
            Path(scratch, "x.ins").write_text(
                format_res(true.select(np.arange(0)), dataset, hklf, "simulated", [])
            )
            run = run_process([*KH_PHASE, "solve", Path(scratch, "x.ins"), "--time-limit", time_limit])
            score = kh_phase.compare(kh_phase.read_model(Path(scratch, "x_a.res")), true)
        print_row(
            4 * len(true),
            f"{score.matched * (run.status == 0):.0%}",
            f"{run.seconds:.1f}",
            round(run.megabytes),
        )


@main.command()
@click.argument("counts", nargs=-1, type=int)
def models(counts):
    """The model stage alone, from the true phases of the same crystals."""
    sizes, seconds = [], []
    for count in counts or (400, 600, 1000, 2000, 5000):
        true, dataset = simulated(count)
        space = make_space(dataset, guess_symmetry(dataset)[0], None, Options().admits)
        data, group, rng = space.data, space.odds.given, np.random.default_rng(0)
        with threadpool_limits(1):
            start = ModelStart(true)(data, group, rng, lambda: False)
            phases = Recycling(IN_GROUP)(Task(data, group, start.coefficients, 3, rng))
            began = time.perf_counter()
            model = build_model(space, phases.coefficients, GroupMatch.assumed(group), lambda: False)
            seconds.append(time.perf_counter() - began)
        sizes.append(4 * len(true))
        matched = kh_phase.compare(model.on_input_axes(), true).matched
        print(f"{sizes[-1]} atoms: {matched:.0%} found, {seconds[-1]:.2f} s", flush=True)
    print(f"time grows as n^{np.polyfit(np.log(sizes), np.log(seconds), 1)[0]:.2f}")


@main.command()
@click.argument("file", type=click.Path(exists=True))
@click.option("--time-limit", default=30)
def cores(file, time_limit):
    """The time that one core and two take for the same trials, on a data set that is not solved."""
    dataset, reached = kh_phase.read(file), {}
    for jobs in (2, 1):
        times = reached[jobs] = {}
        kh_phase.solve(
            dataset,
            jobs=jobs,
            time_limit=time_limit,
            progress=lambda state, times=times: times.update(
                {state.trials: times.get(state.trials, state.seconds)}
            ),
        )
    trials = min(map(max, reached.values()))
    print(f"trials: {max(reached[1])} on one core, {max(reached[2])} on two")
    print(f"two cores make {trials} trials {reached[1][trials] / reached[2][trials]:.2f} times as fast")


@main.command()
def observations():
    """Reading and merging copies of the example's lines, whole process."""
    lines = (ROOT / "data" / "caffeine.hkl").read_text().splitlines(keepends=True)[:-1]
    print_heading("observations", "columns", "seconds", "MB")
    for count in (100_000, 1_000_000, 10_000_000):
        with tempfile.TemporaryDirectory() as scratch:
            shutil.copy(ROOT / "data" / "caffeine.ins", scratch)
            for layout, block in (
                ("fixed", lines),
                ("free", [f"{line[:12]} {line[12:20]} {line[20:]}" for line in lines]),
            ):
                with Path(scratch, "caffeine.hkl").open("w") as file:
                    for start in range(0, count, len(block)):
                        file.writelines(block[: count - start])
                run = run_process([sys.executable, "-c", READ_AND_MERGE, Path(scratch, "caffeine.ins")])
                print_row(
                    f"{count:,}",
                    layout,
                    f"{run.seconds:.1f}" if run.status == 0 else "failed",
                    round(run.megabytes),
                )


@main.command()
@click.argument("files", nargs=-1, type=click.Path(exists=True))
def report(files):
    """The time to render each data set's page. The first includes importing the template engine."""
    for file in files:
        solution = kh_phase.solve(kh_phase.read(file))
        began = time.perf_counter()
        render_solution(solution)
        print(f"{len(solution.structure)} atoms: {time.perf_counter() - began:.3f} s")


@main.command()
@click.argument("folder", type=click.Path(exists=True))
def batch(folder):
    """The measured cases of FOLDER on one core and on two."""
    seconds = []
    for jobs in (1, 2):
        with tempfile.TemporaryDirectory() as scratch:
            seconds.append(
                run_process([*KH_PHASE, "batch", folder, "--out", scratch, "--jobs", jobs]).seconds
            )
    print(
        f"one core {seconds[0]:.1f} s, two cores {seconds[1]:.1f} s: "
        f"{seconds[0] / seconds[1]:.2f} times the throughput"
    )


if __name__ == "__main__":
    main()
