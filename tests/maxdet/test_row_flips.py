import itertools
from dataclasses import replace

import numpy as np
import pytest

from kh_phase import Problem, maximize, verify
from kh_phase.maxdet.parity import Span, pack
from kh_phase.maxdet.row_flips import find_row_flips


def random_tied_problem(seed):
    """Sparse or dense, with few or many ties, and at times with fixed cells or a cell of zero weight."""
    rng = np.random.default_rng(seed)
    order = int(rng.integers(3, 8))
    rows, columns = np.triu_indices(order, 1)
    kept = rng.permutation(len(rows))[: rng.integers(2, min(len(rows), 12) + 1)]
    owner = np.arange(len(kept)) % max(len(kept) - rng.integers(0, 4), 2)
    weights = rng.uniform(0.02, 0.12, len(kept)) * rng.choice((-1, 1), len(kept))
    weights[-1] *= seed % 5 != 0
    problem = Problem(np.eye(order), rows[kept], columns[kept], owner, weights)
    return problem.with_fixed(np.eye(problem.variable_count)[0]) if seed % 3 == 0 else problem


def all_signs(count):
    return np.array(list(itertools.product((1.0, -1.0), repeat=count)))


def family_by_brute_force(problem, x):
    """Every y for which some D makes A(y) = D A(x) D."""
    flipped = {(problem.matrix(x) * np.outer(d, d) + 0.0).tobytes() for d in all_signs(problem.order)}
    idle = np.bincount(problem.variables, problem.weights != 0) == 0
    return {
        tuple(y)
        for y in all_signs(problem.variable_count)
        if (problem.matrix(y) + 0.0).tobytes() in flipped and (y == x)[idle].all()
    }


@pytest.mark.parametrize("seed", range(60))
def test_the_symmetry_equals_brute_force(seed):
    problem = random_tied_problem(seed)
    x = np.random.default_rng(seed).choice((1.0, -1.0), problem.variable_count)
    flips, family = find_row_flips(problem), family_by_brute_force(problem, x)
    choices = (all_signs(flips.dimension) < 0).astype(int)
    assert {tuple(y) for y in x * (-1.0) ** (choices @ flips.changed())} == family
    assert len(family) == 2**flips.dimension == 2 ** len(Span(pack(flips.changed())))
    (representative,) = {tuple(problem.canonical(np.array(y))) for y in family}
    assert representative in family


@pytest.mark.parametrize("seed", range(20))
def test_verify_visits_one_of_each_family_and_finds_the_optimum(seed):
    problem = random_tied_problem(seed)
    everything = all_signs(problem.variable_count)
    result = verify(problem, exhaustive=True)
    assert result.counts["patterns"] * len(family_by_brute_force(problem, everything[0])) == len(everything)
    best = max(map(problem.log_determinant, everything))
    assert [result.best.log_determinant, verify(problem).best.log_determinant] == pytest.approx([best, best])


def test_maxima_of_one_family_count_once():
    rows, columns = np.triu_indices(5, 1)
    variables = np.array([0, 1, 2, 3, 4, 5, 6, 7, 8, 0])
    problem = Problem(np.eye(5), rows, columns, variables, np.random.default_rng(0).uniform(0.1, 0.4, 10))
    maxima = maximize(problem, engine="ascent", starts=40).maxima
    assert find_row_flips(problem).dimension == 3
    for one, other in itertools.combinations(maxima, 2):
        assert tuple(other.x) not in family_by_brute_force(problem, one.x)
    assert len(maxima) < 8


def test_flips_keep_the_determinant_of_phases():
    real = random_tied_problem(1)
    rng = np.random.default_rng(0)
    problem = replace(real, conjugated=rng.random(len(real.rows)) < 0.5, weights=real.weights * (0.6 + 0.8j))
    x = np.exp(2j * np.pi * rng.random(problem.variable_count))
    changed = find_row_flips(problem).changed()
    assert len(changed)
    for y in np.where(changed, -x, x):
        assert problem.log_determinant(y) == pytest.approx(problem.log_determinant(x))
        assert problem.canonical(y) == pytest.approx(problem.canonical(x))
