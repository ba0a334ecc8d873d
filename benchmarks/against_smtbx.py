"""Compare a refinement with what smtbx makes of its .res file: R1, shifts, uncertainties, the solvent
mask and the time of a cycle."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import click
import numpy as np
from markdown_tables import print_heading, print_row
from threadpoolctl import threadpool_limits

import kh_phase
from kh_phase.modelling.task import RefinementTask
from kh_phase.refinement.driver import Goal, refine
from kh_phase.refinement.ties.reparametrisation import Reparametrisation


def ask_smtbx(res, *flags):
    command = [sys.executable, Path(__file__).with_name("smtbx_refinement.py"), res, *flags]
    one_core = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    process = subprocess.run(command, capture_output=True, text=True, env=os.environ | one_core)
    if process.returncode:
        raise RuntimeError(process.stderr.strip().splitlines()[-1:])
    return json.loads(process.stdout)


def compare_with_smtbx(refinement, res):
    """Shifts and uncertainties are those of the atoms that do not ride."""
    theirs, structure, sigmas = ask_smtbx(res), refinement.structure, refinement.uncertainties
    u_sigmas = np.where(structure.is_anisotropic[:, None], sigmas.u_aniso, sigmas.u_iso[:, None])
    # smtbx counts both Friedel mates as independent, where SHELXL and kh-phase count them once.
    freedom = np.array([len(refinement.merged), refinement.reflections]) - refinement.parameters
    ours, other = (
        np.hstack([sigmas.sites, u_sigmas]) * np.sqrt(freedom[0] / freedom[1]),
        np.array(theirs["sigmas"]),
    )
    # The floating origin leaves one atom of a polar structure with hardly any uncertainty.
    is_compared = (refinement.model.parents < 0)[:, None] & (other > 1e-7) & (ours > 1e-7)
    return {
        "r1": theirs["r1"] - refinement.r1,
        "r1_by_its_defaults": theirs["r1_by_its_defaults"] - refinement.r1,
        "parameters": theirs["parameters"] - refinement.parameters,
        "shift": float(np.max(np.abs(theirs["shifts"])[is_compared] / other[is_compared])),
        "sigma": float(np.max(np.abs(ours[is_compared] / other[is_compared] - 1))),
        "seconds": theirs["seconds"],
    } | {
        key: sum(getattr(void, key) for void in refinement.voids) / theirs[key] - 1
        for key in ("volume", "electrons")
        if key in theirs
    }


def seconds_per_cycle(refinement):
    """The mean of a few whole cycles: structure factors, derivatives, the normal matrix and the shifts."""
    task = RefinementTask(refinement.dataset, refinement.model, True, refinement.twinning, refinement.weights)
    target, constraints = task.target(refinement.structure, task.twinning), Reparametrisation(task.model)
    with threadpool_limits(1):
        start = time.perf_counter()
        for _ in range(3):
            refine(task.model, target, Goal(0), constraints)
    return (time.perf_counter() - start) / 3


@click.command()
@click.argument("cases", nargs=-1, type=click.Path(exists=True, file_okay=False, path_type=Path))
def main(cases):
    """Each of CASES is a folder ID with ID.ins and ID.hkl. Only X-ray structures are compared."""
    rows = []
    for case in cases:
        solution = kh_phase.solve(case / f"{case.name}.ins", refine=True, jobs=1)
        if solution.refinement is None or solution.dataset.scattering.radiation != "xray":
            continue
        with tempfile.TemporaryDirectory() as scratch:
            try:
                row = compare_with_smtbx(solution.refinement, kh_phase.write(solution, scratch)[0])
            except RuntimeError as error:
                print(f"{case.name:28} smtbx failed: {error}", flush=True)
                continue
        row["time"] = seconds_per_cycle(solution.refinement) / row["seconds"]
        print(f"{case.name:28}", " ".join(f"{key} {value:.4g}" for key, value in row.items()), flush=True)
        rows.append(row)
    limits = {
        "r1": 0.002,
        "r1_by_its_defaults": 0.002,
        "shift": 0.5,
        "sigma": 0.1,
        "volume": 0.15,
        "electrons": 0.15,
    }
    print_heading("difference", "limit", "within it", "largest")
    for key, limit in limits.items():
        sizes = np.abs([row[key] for row in rows if key in row])
        largest = sizes.max(initial=0)
        print_row(key, limit, f"{np.sum(sizes < limit)} of {len(sizes)}", f"{largest:.4f}")
    ratio = np.exp(np.nanmean(np.log([row["time"] for row in rows])))
    print(f"our time per cycle over its own, geometric mean: {ratio:.2f}")


if __name__ == "__main__":
    main()
