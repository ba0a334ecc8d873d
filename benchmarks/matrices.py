"""The engines against proven optima: unit diagonal, other entries uniform in [0, 0.4], 25 starts."""

import time
from concurrent.futures import ProcessPoolExecutor

import click
import numpy as np
from threadpoolctl import threadpool_limits

from kh_phase import ConicSettings, Problem, maximize, verify
from kh_phase.maxdet.conic import ConicSearch
from kh_phase.maxdet.polish import flip_signs

STARTS = 25


def random_problem(order, number):
    upper = np.triu(np.random.default_rng([order, number]).uniform(0, 0.4, (order, order)), 1)
    return Problem.from_matrix(np.eye(order) + upper + upper.T)


def best_value(result):
    return result.best.log_determinant if result.best else -np.inf


def measure(order, number, largest_conic):
    threadpool_limits(1)
    problem = random_problem(order, number)
    verify(random_problem(3, 0))  # loads the compiled search
    began = time.perf_counter()
    proof = verify(problem, time_limit=120)
    seconds, values = {"proof": time.perf_counter() - began}, {}
    if order <= largest_conic:
        # The default is these same starts with the polish, so one run gives both figures.
        began, search = time.perf_counter(), ConicSearch(problem, ConicSettings(polish=False))
        ends = [end for seed in np.random.SeedSequence(0).spawn(STARTS) if (end := search.run(seed)[0])]
        values["conic"] = max(problem.log_determinant(flip_signs(problem, end.x)) for end in ends)
        seconds["conic"] = time.perf_counter() - began
        values["conic, no polish"] = max(end.log_determinant for end in ends)
        values["paper"] = best_value(maximize(problem, settings=ConicSettings.paper()))
    values["ascent"] = best_value(maximize(problem, engine="ascent"))
    values["ascent, no polish"] = best_value(
        maximize(problem, engine="ascent", settings=ConicSettings(polish=False))
    )
    return (
        proof.proven_optimal,
        seconds,
        {name: np.exp(value - best_value(proof)) for name, value in values.items()},
    )


@click.command()
@click.option("--orders", default=(6, 12), nargs=2)
@click.option("--largest-conic", default=11)
@click.option("--matrices", default=10)
@click.option("--jobs", default=2)
def main(orders, largest_conic, matrices, jobs):
    with ProcessPoolExecutor(jobs) as pool:
        for order in range(orders[0], orders[1] + 1):
            runs = pool.map(measure, [order] * matrices, range(matrices), [largest_conic] * matrices)
            proven, seconds, shares = zip(*runs, strict=True)
            line = [f"n = {order}: {sum(proven)} proven"]
            for name in seconds[0]:
                times = [entry[name] for entry in seconds]
                line.append(f"{name} {np.median(times):.3f} s (longest {max(times):.3f})")
            for name in shares[0]:
                found = np.array([entry[name] for entry in shares])
                line.append(
                    f"{name} {found.mean():.1%} "
                    f"({(found > 1 - 1e-9).sum()} optimal, {(found == 0).sum()} none)"
                )
            print("; ".join(line), flush=True)


if __name__ == "__main__":
    main()
