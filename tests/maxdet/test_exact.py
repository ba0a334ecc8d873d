import itertools

import numpy as np
import pytest
from simulation import random_matrix

from kh_phase import Problem, kh_matrix, verify
from kh_phase.maxdet import exact


def brute_force(problem):
    """Every sign of every variable, judged by eigenvalues."""
    signs = np.array(list(itertools.product((1, -1), repeat=problem.variable_count)))
    upper = np.zeros((len(signs), problem.order, problem.order))
    upper[:, problem.rows, problem.columns] = signs[:, problem.variables] * problem.weights
    eigenvalues = np.linalg.eigvalsh(problem.base + upper + upper.transpose(0, 2, 1))
    definite = eigenvalues[eigenvalues[:, 0] > 0]
    return definite.prod(axis=1).max() if len(definite) else None


def tied_problem(seed, order=8, variables=11):
    rng = np.random.default_rng(seed)
    rows, columns = np.triu_indices(order, 1)
    owner = rng.permutation(np.arange(len(rows)) % variables)
    weights = rng.uniform(0, 0.45, variables)[owner] * rng.choice((-1, 1), len(rows))
    return Problem(np.diag(rng.uniform(0.8, 1.5, order)), rows, columns, owner, weights)


PROBLEMS = {
    "dense": lambda seed: Problem.from_matrix(random_matrix(6, seed, 0.55)),
    "sparse": lambda seed: Problem.from_matrix(random_matrix(8, seed, 0.6, density=0.35)),
    "scaled": lambda seed: Problem.from_matrix(40 * random_matrix(5, seed) + np.diag(np.arange(5.0) * 9)),
    "hardly feasible": lambda seed: Problem.from_matrix(random_matrix(5, seed, 0.95)),
    "tied": tied_problem,
    "partly fixed": lambda seed: tied_problem(seed).with_fixed(np.array([1, -1, 1] + [0] * 8)),
}


@pytest.mark.parametrize("kind", PROBLEMS)
@pytest.mark.parametrize("mode", ["pruned", "pruned without an incumbent", "exhaustive"])
def test_optimum_equals_brute_force(kind, mode, monkeypatch):
    if "without" in mode:
        monkeypatch.setattr(exact._Tree, "offer", lambda *_: None)
        monkeypatch.setattr(exact, "_NODES_BETWEEN_CHECKS", 97)
    for seed in range(10):
        problem = PROBLEMS[kind](seed)
        result, expected = verify(problem, exhaustive=mode == "exhaustive"), brute_force(problem)
        assert result.proven_optimal
        assert result.best is None if expected is None else result.best.determinant == pytest.approx(expected)


def test_indefinite_matrices_are_never_scored():
    # Two negative eigenvalues give this matrix a large positive determinant.
    result = verify(np.kron(np.eye(2), [[1, 3], [3, 1]]))
    assert result.best is None and result.proven_optimal


def test_exhaustive_search_visits_every_distinct_pattern():
    assert verify(random_matrix(6, 0, 0.1), exhaustive=True).counts["patterns"] == 2 ** (15 - 5)


def test_a_measured_style_kh_matrix(caffeine):
    problem, _ = kh_matrix(caffeine, 7)
    assert len(problem.rows) > problem.variable_count
    assert verify(problem).best.determinant == pytest.approx(brute_force(problem))


@pytest.mark.parametrize("nodes", [3, 40, 500])
def test_a_stopped_search_gives_a_valid_bound(nodes, monkeypatch):
    optima = [verify(random_matrix(10, seed)).best.log_determinant for seed in range(5)]
    monkeypatch.setattr(exact, "_NODES_BETWEEN_CHECKS", nodes)
    monkeypatch.setattr(exact._Tree, "offer", lambda *_: None)
    for seed, optimum in enumerate(optima):
        result = verify(random_matrix(10, seed), progress=lambda *_: True)
        assert not result.proven_optimal and optimum - 1e-9 <= result.log_upper_bound <= 0
