"""The engines and two baselines against proven optima, on random matrices with a unit diagonal; 25 starts."""

import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import click
import numpy as np
from markdown_tables import print_heading, print_row
from threadpoolctl import threadpool_limits

from kh_phase import ConicSettings, Problem, maximize, verify
from kh_phase.maxdet.conic import ConicSearch
from kh_phase.maxdet.polish import flip_signs

STARTS = 25
KINDS = {"dense": (0.7, 1.0), "sparse": (0.6, 0.35)}
"""The largest entry, and the share of the entries that are not zero."""
TRIVIAL_BELOW = 0.8
"""A dense matrix is kept only if setting every sign to +1 gives less than this share of its optimum."""


def random_problems(kind, order, count):
    """Those that some signs make positive definite, each with its optimum and the seconds of the proof."""
    (largest, density), rng, found = KINDS[kind], np.random.default_rng(order), []
    verify(np.eye(3) + 0.1)  # loads the compiled search
    while len(found) < count:
        upper = np.triu(rng.uniform(0, largest, (order, order)) * (rng.random((order, order)) < density), 1)
        problem, began = Problem.from_matrix(np.eye(order) + upper + upper.T), time.perf_counter()
        optimum = best_value(verify(problem))
        is_trivial = problem.log_determinant(np.ones(problem.variable_count)) > optimum + np.log(
            TRIVIAL_BELOW
        )
        if np.isfinite(optimum) and not (is_trivial and kind == "dense"):
            found.append((problem, optimum, time.perf_counter() - began))
    return found


def best_value(result):
    return result.best.log_determinant if result.best else -np.inf


def flipped_random_signs(problem, starts):
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (starts, problem.variable_count))
    return max(problem.log_determinant(flip_signs(problem, own)) for own in signs)


def paper_starts(problem):
    """The best value of the published method, and how many of its starts end with the signs they
    began with."""
    search, best, counts = ConicSearch(problem, ConicSettings.paper()), -np.inf, Counter()
    for seed in np.random.SeedSequence(0).spawn(STARTS):
        if (end := search.run(seed)[0]) is not None:
            start = search.random_feasible_point(np.random.default_rng(seed))
            counts.update(ended=1, kept=int(np.array_equal(np.sign(start.x), end.x)))
            best = max(best, end.log_determinant)
    return best, counts


def measure(case, largest_conic):
    threadpool_limits(1)
    (problem, optimum, proof), values, counts = case, {}, Counter()
    seconds = {"proof": proof}
    values["all +1"] = problem.log_determinant(np.ones(problem.variable_count))
    began, values["random signs with flips"] = time.perf_counter(), flipped_random_signs(problem, STARTS)
    seconds["random signs with flips"] = time.perf_counter() - began
    began, values["ascent"] = time.perf_counter(), best_value(maximize(problem, engine="ascent"))
    seconds["ascent"] = time.perf_counter() - began
    if problem.order <= largest_conic:
        # The default is these same starts with the polish, so one run gives both figures.
        began, search = time.perf_counter(), ConicSearch(problem, ConicSettings(polish=False))
        ends = [end for seed in np.random.SeedSequence(0).spawn(STARTS) if (end := search.run(seed)[0])]
        values["conic"] = max(problem.log_determinant(flip_signs(problem, end.x)) for end in ends)
        seconds["conic"] = time.perf_counter() - began
        values["conic, no polish"] = max(end.log_determinant for end in ends)
        began, (values["paper"], counts) = time.perf_counter(), paper_starts(problem)
        seconds["paper"] = time.perf_counter() - began
    return seconds, {name: np.exp(value - optimum) for name, value in values.items()}, counts


@click.command()
@click.option("--kind", type=click.Choice(list(KINDS)), default="dense")
@click.option("--orders", default=(6, 9), nargs=2)
@click.option("--largest-conic", default=11)
@click.option("--matrices", default=10)
@click.option("--jobs", default=2)
def main(kind, orders, largest_conic, matrices, jobs):
    with ProcessPoolExecutor(jobs) as pool:
        for order in range(orders[0], orders[1] + 1):
            cases = random_problems(kind, order, matrices)
            seconds, shares, counts = zip(
                *pool.map(partial(measure, largest_conic=largest_conic), cases), strict=True
            )
            found = {name: np.array([entry[name] for entry in shares]) for name in shares[0]}
            figures = {
                name: f"{100 * own.mean():.0f} % ({np.sum(own > 1 - 1e-9)})" for name, own in found.items()
            }
            if order == orders[0]:
                print_heading(
                    "kind, n", *figures, "the paper's starts that end (with their first signs)", "seconds"
                )
            starts = sum(counts, Counter())
            times = ", ".join(
                f"{name} {np.median([entry[name] for entry in seconds]):.2g}" for name in seconds[0]
            )
            print_row(f"{kind}, {order}", *figures.values(), f"{starts['ended']} ({starts['kept']})", times)


if __name__ == "__main__":
    main()
