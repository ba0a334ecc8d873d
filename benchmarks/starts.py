"""Solutions per second from KH starts and from random ones, each with the best of several settings."""

import itertools
import time
from pathlib import Path

import click
import numpy as np
from scipy.stats import gmean
from threadpoolctl import threadpool_limits
from true_phases import Case

from kh_phase.density.recycling import ATOMIC, COARSE, HEAVY
from kh_phase.phasing import starts
from kh_phase.phasing.method import Budget
from kh_phase.phasing.recycled import Recycled

RECIPES = {"atomic": ATOMIC, "coarse": COARSE, "heavy": HEAVY}
CYCLES = (6, 12, 24)
ORDERS = (16, 40)


def one_variant(starter):
    def start(*arguments):
        whole = starter(*arguments)
        return starts.Start(whole.kind, itertools.islice(whole.alternatives, 1))

    return start


def contestants():
    yield "random", "", starts.random_start
    for order in ORDERS:
        starter = starts.AscentStart(1, order, starts=2)
        yield "KH, all variants", f"order {order}, ", starter
        yield "KH, one variant", f"order {order}, ", one_variant(starter)


def measure(case, method, cycles, trials):
    """The share of trials solved, and solutions per second. No solution at all counts as half of one."""
    solved, seconds = 0, 0.0
    for seed in range(trials):
        began = time.process_time()
        phases = method(case.data, case.group, np.random.default_rng(seed), Budget(cycles))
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
        for (start, detail, starter), recipe, cycles in itertools.product(contestants(), RECIPES, CYCLES):
            if kind == "centrosymmetric" or start != "KH, all variants":  # phases are not raced
                settings = figures.setdefault((kind, start), {})
                result = measure(case, Recycled(starter, RECIPES[recipe]), cycles, trials)
                settings.setdefault(f"{detail}{recipe}, {cycles} cycles", []).append(result)
    for (kind, start), settings in sorted(figures.items()):
        rates = {name: gmean([rate for _, rate in results]) for name, results in settings.items()}
        best = max(rates, key=rates.get)
        share = np.mean(settings[best], axis=0)[0]
        print(f"{kind}, {start}: {rates[best]:.1f} per second, {share:.0%} of trials ({best})")


if __name__ == "__main__":
    main()
