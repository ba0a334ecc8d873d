from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize
from simulation import random_matrix

from kh_phase import ConicSettings, InputError, Problem, maximize, verify
from kh_phase.maxdet.conic import ConicSearch, steepest_ascent
from kh_phase.maxdet.conic_subproblem import Subproblem
from kh_phase.maxdet.trust_region import Point, TrustRegion

MATRIX, SPARSE = random_matrix(6, 7, 0.7), random_matrix(7, 5, 0.6, density=0.35)


@pytest.mark.parametrize(
    ("engine", "settings"),
    [
        ("ascent", ConicSettings()),
        ("conic", ConicSettings(polish=False)),
        ("conic", ConicSettings(dikin=True, polish=False)),
    ],
)
@pytest.mark.parametrize("matrix", [MATRIX, SPARSE], ids=["dense", "sparse"])
def test_engines_reach_the_proven_optimum_where_all_plus_one_does_not(engine, settings, matrix):
    result, optimum = maximize(matrix, engine=engine, starts=10, settings=settings), verify(matrix).best
    assert np.linalg.det(matrix) < 0.8 * optimum.determinant
    assert result.best.determinant == pytest.approx(optimum.determinant)
    assert np.linalg.det(matrix * Problem.from_matrix(matrix).sign_matrix(result.best.x)) == pytest.approx(
        result.best.determinant
    )
    assert not result.proven_optimal


def test_the_example_matrix_is_not_solved_by_all_plus_one(root):
    matrix = np.loadtxt(root / "data" / "matrix.csv", delimiter=",")
    assert 0 < np.linalg.det(matrix) < 0.8 * verify(matrix).best.determinant


def test_the_ascent_of_the_paper_goes_entry_by_entry_until_nothing_gains():
    """Beside Figure 2 of the paper, written out on a dense matrix."""
    problem = Problem.from_matrix(MATRIX)
    start = np.resize([0.5, -0.3, 1.0, 0.2], problem.variable_count)
    signs, sweeps, has_gained = problem.matrix(start) / MATRIX, 0, True
    while has_gained:
        has_gained, sweeps = False, sweeps + 1
        for i, j in zip(problem.rows[start < 1], problem.columns[start < 1], strict=True):
            before, moved = np.linalg.det(MATRIX * signs), signs.copy()
            step = 0.9 * np.linalg.inv(MATRIX * signs)[i, j] * before * MATRIX[i, j]
            moved[i, j] = moved[j, i] = np.clip(signs[i, j] + step, -1, 1)
            if np.log(np.linalg.det(MATRIX * moved) / before) > 1e-6:
                signs, has_gained = moved, True
    assert sweeps > 20
    assert steepest_ascent(Point(start, problem)).x == pytest.approx(signs[problem.rows, problem.columns])


def test_the_repeller_of_the_paper_keeps_the_signs_of_a_start():
    search = ConicSearch(Problem.from_matrix(random_matrix(6, 0)), ConicSettings.paper())
    for seed in np.random.SeedSequence(0).spawn(3):
        start = search.random_feasible_point(np.random.default_rng(seed))
        assert search.run(seed)[0].x.tolist() == np.sign(start.x).tolist()


def test_paper_preset_gives_distinct_ranked_sign_patterns():
    maxima = maximize(SPARSE, starts=8, settings=ConicSettings.paper()).maxima
    values = [maximum.log_determinant for maximum in maxima]
    assert len(values) > 1 and (np.diff(values) < -1e-9).all()
    assert all(set(maximum.x) <= {-1, 1} for maximum in maxima)


@pytest.mark.parametrize("last_row_only", [False, True])
def test_subproblem_agrees_with_a_general_optimiser(last_row_only):
    problem = Problem.from_matrix(random_matrix(4, 1))
    problem = problem.with_fixed(1.0 * (problem.columns < 3)) if last_row_only else problem
    start = np.resize([0.5, -0.4, 0.7], problem.variable_count)

    def model(x):
        return -problem.log_determinant(x) - 0.1 * np.sum(
            2 * (x - start) / start - ((x - start) / start) ** 2
        )

    ball = {"type": "ineq", "fun": lambda x: 0.09 - np.sum((x - start) ** 2)}
    expected = minimize(model, start, constraints=ball, bounds=[(-1, 1)] * len(start), tol=1e-12).x
    found, _ = Subproblem(problem, None).solve(start, np.full(len(start), 0.1), np.ones(len(start)), 0.3)
    assert found == pytest.approx(expected, abs=3e-3)


def test_algorithm_one_lowers_the_repeller_objective():
    problem = Problem.from_matrix(MATRIX)
    start, weights = Point(np.resize([0.2, -0.1], 15), problem), np.full(15, 0.02)
    end = TrustRegion(problem, ConicSettings()).minimise(start, weights, Counter())
    before, after = (-point.log_determinant - weights @ np.log(point.x**2) for point in (start, end))
    assert after < before - 0.1


def test_free_diagonal_keeps_its_trace_and_is_stationary():
    best = maximize(MATRIX, starts=5, settings=ConicSettings(trace=6)).best
    matrix = Problem.from_matrix(MATRIX).with_diagonal(best.diagonal).matrix(best.x)
    assert best.diagonal.sum() == pytest.approx(6)
    assert np.ptp(np.diag(np.linalg.inv(matrix))) < 1e-5
    assert np.linalg.det(matrix) == pytest.approx(best.determinant)


def test_a_row_that_is_definite_only_with_its_free_signs():
    matrix = np.array([[1, 0.8, 0.8], [0.8, 1, 0.8], [0.8, 0.8, 1]])
    problem = Problem.from_matrix(matrix).with_fixed(np.array([1, 1, 0]))
    assert problem.log_determinant(np.zeros(1)) == -np.inf
    assert maximize(problem, starts=2).best.determinant == pytest.approx(np.linalg.det(matrix))


def test_solver_failures_drop_starts_and_are_counted(monkeypatch):
    monkeypatch.setattr(Subproblem, "solve", lambda *_: None)
    result = maximize(MATRIX, starts=2)
    assert (
        result.best is None and result.counts["dropped_starts"] == 2 and result.counts["solver_failures"] == 6
    )


@pytest.mark.parametrize("engine", ["conic", "ascent"])
def test_no_definite_pattern_and_no_variables(engine):
    assert maximize(np.kron(np.eye(2), [[1, 3], [3, 1]]), engine=engine, starts=2).best is None
    assert maximize(np.diag([2.0, 3.0]), engine=engine).best.determinant == pytest.approx(6)


def test_jobs_do_not_change_the_result():
    settings = replace(ConicSettings.paper(), loops=1)
    one, two = (maximize(SPARSE, starts=4, jobs=jobs, settings=settings) for jobs in (1, 2))
    assert [m.x.tolist() for m in one.maxima] == [
        m.x.tolist() for m in two.maxima
    ] and one.counts == two.counts


@pytest.mark.parametrize(
    "matrix", [[[1, 2, 3]], [[1, 0.1], [0.2, 1]], [[1, -0.1], [-0.1, 1]], [[np.nan]], [[0.0]], [[1], [1, 2]]]
)
def test_bad_matrices(matrix):
    with pytest.raises(InputError):
        maximize(matrix)


def test_matrices_that_share_their_signs_are_maximised_as_one():
    one = Problem.from_matrix(MATRIX)
    rows, columns = (np.concatenate([cells, cells + one.order]) for cells in (one.rows, one.columns))
    both = Problem(np.eye(12), rows, columns, np.tile(one.variables, 2), np.tile(one.weights, 2), blocks=2)
    assert maximize(both, engine="ascent").best.log_determinant == pytest.approx(
        2 * verify(MATRIX).best.log_determinant
    )


def test_a_cell_of_unknown_size_goes_to_the_value_that_the_others_predict():
    problem = Problem.from_matrix([[1, 0.5, 0.6], [0.5, 1, 0.5], [0.6, 0.5, 1]])
    result = maximize(replace(problem, is_loose=np.array([False, True, False])), engine="ascent")
    # The determinant is highest where the corner is the product of the other two cells.
    assert result.best.determinant == pytest.approx(0.75**2, abs=0.01)
