"""Our times to index and to solve measured patterns, beside those of FOX's engine, on one core each.

Each time runs until the first right answer, which the program need not know for one. FOX is run with two
settings, and the better counts for each pattern. For indexing those are its own peaks and ours. For placing
it gets the cell, the group, and as many molecules or atoms as the reference has; its runs have two lengths.
"""

import json
import subprocess
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import click
import numpy as np
from against_fox import describe_part
from powders import NOT_MEASURED, best_match, is_indexed

import kh_phase
from kh_phase.crystal.group_names import name_group, parse_space_group
from kh_phase.powder.fitting.peaks import find_peaks
from kh_phase.powder.fitting.points import Points
from kh_phase.powder.pipeline import prepare_search
from kh_phase.powder.search.hypotheses import with_neutral_ratio

PEAK_ERROR = 0.03
"""Degrees, as is usual for dichotomy."""
STEPS = (100_000, 1_000_000)
PROFILE_SECONDS = 20


def seconds_for_fox(task, python, seconds, is_right):
    command = [python, Path(__file__).with_name("fox_powder_engine.py")]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        timer = threading.Timer(seconds + PROFILE_SECONDS * ("parts" in task), process.kill)
        timer.start()
        json.dump(task | {"seconds": seconds}, process.stdin)
        process.stdin.close()
        results = (json.loads(line[4:]) for line in process.stdout if line.startswith("RUN"))
        elapsed = next((own[0] for own in results if is_right(own[2])), np.inf)
        failed = process.poll() not in (None, 0, -9)
        timer.cancel()
        process.kill()
    if failed:
        print(f"FOX's engine failed on {Path(task['path']).name}")
    return elapsed


def fastest(tasks, python, seconds, is_right):
    best = np.inf
    for task in tasks:
        best = min(best, seconds_for_fox(task, python, min(seconds, best), is_right))
    return best


def describe(pattern, peaks):
    return {
        "path": str(pattern.path),
        "wavelength": pattern.wavelength,
        "radiation": pattern.radiation,
        "has_doublet": peaks.fit.points.second_wavelength is not None and pattern.wavelength > 1.54,
    }


def index_both(pattern, python, seconds):
    began = time.monotonic()
    first = kh_phase.index(replace(pattern, cell=None, space_group=None), jobs=1, time_limit=seconds)[0]
    ours = time.monotonic() - began if is_indexed(vars(first), pattern) else np.inf
    peaks = find_peaks(Points.of(pattern))
    below, at, above = (1 / peaks.fit.points.inverse_d(peaks.angles + own * PEAK_ERROR) for own in (-1, 0, 1))
    lists = np.column_stack([at, below - above]).tolist(), None
    tasks = [describe(pattern, peaks) | {"peaks": own} for own in lists]
    return ours, fastest(tasks, python, seconds, lambda found: is_indexed(found, pattern))


def place_both(pattern, python, seconds):
    reference, trials = kh_phase.read_model(pattern.path.with_name("reference.cif")), prepare_search(pattern)
    trials.run(0, lambda: True)  # loads the code
    ours, number = 0.0, 1
    while ours < seconds:
        began, left = time.monotonic(), seconds - ours
        attempts = trials.run(number, lambda: time.monotonic() > began + left).attempts  # noqa: B023
        ours, number = ours + time.monotonic() - began, number + 1
        if any(best_match(own.atoms, reference)[0] >= 0.8 for own in attempts):
            break
    if pattern.molecule is None:
        atoms = reference if pattern.radiation == "neutron" else reference.without_hydrogen()
        parts = [{"elements": [name]} for name in atoms.elements]
    else:
        copies = np.ceil(trials.hypotheses[0].fillings[0].contents.copies).astype(int)
        pairs = zip(pattern.molecule.components, copies, strict=True)
        parts = [describe_part(own) for own, count in pairs for _ in range(count)]
    symbol = name_group(pattern.space_group, pattern.cell).full_symbol
    elements = tuple(name for own in parts for name in own["elements"])
    task = describe(pattern, find_peaks(Points.of(pattern))) | {
        "cell": pattern.cell.parameters,
        "group": symbol,
        "parts": parts,
        "is_molecular": pattern.molecule is not None,
        "has_special_positions": bool((reference.site_fraction < 1).any()),
        "resolution": 2.0 if pattern.molecule else 1.5,
    }

    def is_right(sites):
        ones = np.ones(len(elements))
        model = kh_phase.Structure(
            pattern.cell, parse_space_group(symbol), elements, np.array(sites), ones, ones
        )
        return best_match(model, reference, most_per_site=np.inf)[0] >= 0.8

    theirs = fastest([task | {"steps": own} for own in STEPS], python, seconds, is_right)
    return ours if ours < seconds else np.inf, theirs


def run_case(case, kind, python, seconds):
    smiles = case / f"{case.name}.smi"
    molecule = smiles.read_text().split()[0] if smiles.exists() else None
    pattern = kh_phase.read(case / f"{case.name}.xye", molecule=molecule)
    pattern = replace(pattern, molecule=pattern.molecule and with_neutral_ratio(pattern.molecule))
    ours, theirs = (index_both if kind == "index" else place_both)(pattern, python, seconds)
    print(f"{case.name:28} ours {ours:6.2f} s, FOX {theirs:6.2f} s", flush=True)
    return ours, theirs


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(exists=True, path_type=Path))
@click.option("--kind", type=click.Choice(["index", "place"]), default="place")
@click.option("--python", default="python3", help="One that has pyobjcryst.")
@click.option("--seconds", default=60.0)
@click.option("--only", default="", help="The beginnings of names, with commas between them.")
@click.option("--at-once", default=1)
def main(folder, only, at_once, **options):
    cases = [own.parent for own in sorted(folder.resolve().glob("*/reference.cif"))]
    cases = [
        own for own in cases if own.name not in NOT_MEASURED and own.name.startswith(tuple(only.split(",")))
    ]
    with ProcessPoolExecutor(at_once) as pool:
        times = np.array(list(pool.map(partial(run_case, **options), cases)))
    ours, theirs = np.isfinite(times).sum(axis=0)
    print(f"right, of {len(cases)}: ours {ours}, FOX {theirs}")
    capped = np.log(np.minimum(times, options["seconds"]))
    for label, rows in (
        ("both are right", np.isfinite(times).all(axis=1)),
        ("a failure counts as the limit", ...),
    ):
        print(f"our time over FOX's, where {label}: {np.exp(np.mean(capped[rows, 0] - capped[rows, 1])):.3f}")


if __name__ == "__main__":
    main()
