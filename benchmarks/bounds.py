"""The three semidefinite bounds beside cvxpy/Clarabel, on the quadratic that a new KH row poses."""

import time

import click
import cvxpy as cp
import numpy as np
from markdown_tables import print_heading, print_row
from threadpoolctl import threadpool_limits

from kh_phase import minimize_quadratic
from kh_phase.maxdet.bounds import BOUNDS
from kh_phase.maxdet.bounds.relaxation import Stop


def row_quadratic(size, seed):
    """Simulated: aᵀA⁻¹a for a random definite A and random sizes of a."""
    rng = np.random.default_rng([size, seed])
    upper = np.triu(rng.standard_normal((size, size)), 1) / (2.6 * np.sqrt(size))
    sizes = rng.uniform(0.2, 1, size)
    return np.linalg.inv(np.eye(size) + upper + upper.T) * np.outer(sizes, sizes)


def clarabel(matrix):
    """On the dual, which it solves faster than the primal."""
    dual = cp.Variable(len(matrix))
    return cp.Problem(cp.Maximize(cp.sum(dual)), [matrix - cp.diag(dual) >> 0]).solve(
        cp.CLARABEL, tol_gap_rel=1e-4
    )


def timed(function, *arguments, **keywords):
    began = time.perf_counter()
    return function(*arguments, **keywords), time.perf_counter() - began


@click.command()
@click.option("--largest-clarabel", default=100)
@click.option("--time-limit", default=10.0)
def main(largest_clarabel, time_limit):
    threadpool_limits(1)
    clarabel(row_quadratic(5, 0))
    print_heading("signs", *BOUNDS, "cvxpy and Clarabel")
    for size in (20, 50, 100, 200, 500):
        runs = {name: [] for name in [*BOUNDS, *(["Clarabel"] if size <= largest_clarabel else [])]}
        for seed in range(3):
            matrix = row_quadratic(size, seed)
            exact = BOUNDS["interior-point"](matrix, Stop(1e-8), None).value
            for name, results in runs.items():
                if name == "Clarabel":
                    value, seconds = timed(clarabel, matrix)
                else:
                    found, seconds = timed(
                        BOUNDS[name], matrix, Stop(1e-4, deadline=time.monotonic() + time_limit), None
                    )
                    value = found.value
                results.append((seconds, abs(value / exact - 1)))
        figures = (
            f"{np.median(r, axis=0)[0] * 1e3:.1f} ms (error {np.max(r, axis=0)[1]:.0e})"
            for r in runs.values()
        )
        print_row(size, *figures)
    for size in (20, 30, 40, 50):
        seconds = {
            name: np.mean(
                [
                    timed(minimize_quadratic, row_quadratic(size, seed), bound=name, time_limit=time_limit)[1]
                    for seed in range(3)
                ]
            )
            for name in BOUNDS
        }
        print_row(f"whole proof, {size}", *(f"{value:.2f} s" for value in seconds.values()))


if __name__ == "__main__":
    main()
