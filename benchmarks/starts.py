"""Solutions per second from KH starts and from random ones, each with the best of several settings."""

import itertools
import time
from functools import partial
from pathlib import Path

import click
import numpy as np
from markdown_tables import print_heading, print_row
from scipy.stats import gmean
from threadpoolctl import threadpool_limits
from true_phases import Case

from kh_phase.phasing import starts
from kh_phase.phasing.density.recycling import ATOMIC, COARSE
from kh_phase.phasing.method import Task
from kh_phase.phasing.recycling import Recycling

SETTINGS = {"atomic": ATOMIC, "coarse": COARSE}
CYCLES = (6, 12, 24)
STARTS = [
    ("random", "", starts.random_start),
    *(("KH", f"order {order}, ", partial(starts.ascent_start, orders=(order, order))) for order in (16, 40)),
]


def measure(case, starter, method, cycles, trials):
    """The share of trials solved, and solutions per second. No solution at all counts as half of one."""
    solved, seconds = 0, 0.0
    for seed in range(trials):
        began, rng = time.process_time(), np.random.default_rng(seed)
        start = starter(case.data, case.group, rng, lambda: False)
        phases = method(Task(case.data, None, start.coefficients, cycles, rng))
        seconds += time.process_time() - began
        solved += case.is_solved(phases.coefficients)
    return solved / trials, max(solved, 0.5) / seconds


@click.command()
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--trials", default=4)
@click.option("--resolution", type=float)
def main(folder, trials, resolution):
    threadpool_limits(1)
    figures = {}
    for path in sorted(folder.glob("*/reference.cif")):
        case = Case(path, resolution)
        kind = "centrosymmetric" if case.group.is_centrosymmetric else "others"
        for (start, detail, starter), name, cycles in itertools.product(STARTS, SETTINGS, CYCLES):
            result = measure(case, starter, Recycling(SETTINGS[name]), cycles, trials)
            results = figures.setdefault((kind, start), {})
            results.setdefault(f"{detail}{name}, {cycles} cycles", []).append(result)
    print_heading("crystals", "start", "solutions per second", "share of trials", "best setting")
    for (kind, start), settings in sorted(figures.items()):
        rates = {name: gmean([rate for _, rate in results]) for name, results in settings.items()}
        best = max(rates, key=rates.get)
        share = np.mean(settings[best], axis=0)[0]
        print_row(kind, start, f"{rates[best]:.0f}", f"{share:.0%}", best)


if __name__ == "__main__":
    main()
