"""Without an inversion centre: are the ascent's phases right but for a phase factor on each row?"""

from pathlib import Path

import click
import numpy as np
from threadpoolctl import threadpool_limits
from true_phases import Case

import kh_phase
from kh_phase.crystal.merging import match_reflections
from kh_phase.kh.matrix import tie_cells
from kh_phase.kh.rows import choose_rows
from kh_phase.maxdet.ascent import Ascent
from kh_phase.phasing.density.recycling import ATOMIC
from kh_phase.phasing.spreading import random_coefficients, spread_phases

CYCLES, ASCENTS = 24, 4


def continuous_freedom(problem):
    """The dimension of the row phases θ that change no cell's tie, without the one common to all rows."""
    changes = np.eye(problem.order)[problem.rows] - np.eye(problem.order)[problem.columns]
    changes[problem.conjugated] *= -1
    first_cell = np.unique(problem.variables, return_index=True)[1][problem.variables]
    equations = np.vstack([changes - changes[first_cell], changes[problem.is_sign[problem.variables]]])
    return problem.order - np.linalg.matrix_rank(equations) - 1


def turned_towards(problem, x, true):
    """x after the row phases that bring it nearest to true, whether or not the ties allow them."""
    matrix = problem.matrix(x)
    row_phases = np.exp(1j * np.angle(np.linalg.eigh(problem.matrix(true) * matrix.conj())[1][:, -1]))
    cells = (np.outer(row_phases, row_phases.conj()) * matrix)[
        problem.rows, problem.columns
    ] / problem.weights
    total = np.zeros(len(x), dtype=complex)
    np.add.at(total, problem.variables, np.where(problem.conjugated, cells.conj(), cells))
    return np.exp(1j * np.angle(np.where(problem.is_sign, total.real, total)))


def run_trial(case, order, rng):
    data, group = case.data, case.group
    tied = tie_cells(choose_rows(data.amplitudes, order, rng), data.amplitudes, group)
    problem = tied.problem.with_diagonal(tied.problem.safe_diagonal())
    ascent = Ascent(problem)
    ends = ascent.run(ASCENTS, rng)
    found = ends[ascent.log_determinants(ends).argmax()]
    rows = match_reflections(tied.hkl, data.guessed_equivalents.unique, group.proper_rotations)
    true = rows.take(case.unique_phases) / tied.phasor
    weights = data.amplitudes.at_indices(tied.hkl).take(data.amplitudes.e) ** 2

    def nearest(x):
        """Agreement and phases on the better hand."""
        hands = (true, (true * tied.phasor**2).conj())
        turned = [turned_towards(problem, x, hand) for hand in hands]
        scores = [
            np.average((y * hand.conj()).real, weights=weights) for y, hand in zip(turned, hands, strict=True)
        ]
        return max(scores), turned[np.argmax(scores)]

    def solves(start):
        return case.is_solved(case.recycle(start, ATOMIC, CYCLES))

    agreement, turned = nearest(found)
    # Turning uses the reference, so random phases are turned too, to show how much that alone gives.
    chance, turned_random = nearest(ascent.run(1, rng, steps=0)[0])
    starts = {"as found": found, "turned": turned, "random and turned": turned_random, "true": true}
    return {
        "spare dimensions": continuous_freedom(problem) - len(group.polar_directions),
        "agreement when turned": agreement,
        "the same for random phases": chance,
        "det above the true phases'": problem.log_determinant(found) > problem.log_determinant(true),
        **{
            f"solved, {name}": solves(spread_phases(data, group, tied.hkl, x * tied.phasor, rng))
            for name, x in starts.items()
        },
        "solved, random": solves(random_coefficients(data, rng)),
    }


@click.command()
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--order", default=40)
@click.option("--trials", default=8)
def main(folder, order, trials):
    threadpool_limits(1)
    results = []
    for path in sorted(folder.glob("*/reference.cif")):
        if not kh_phase.read_model(path).group.is_centrosymmetric:
            case = Case(path)
            own = [run_trial(case, order, np.random.default_rng(seed)) for seed in range(trials)]
            print(
                f"{case.name:30}",
                *(f"{np.mean([trial[key] for trial in own]):5.2f}" for key in own[0]),
                flush=True,
            )
            results += own
    for key in results[0]:
        print(f"{key}: mean {np.mean([trial[key] for trial in results]):.2f}")
    with_freedom = np.mean([trial["spare dimensions"] > 0 for trial in results])
    print(f"matrices with a spare dimension: {with_freedom:.0%}")


if __name__ == "__main__":
    main()
