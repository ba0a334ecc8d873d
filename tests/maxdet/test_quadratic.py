import cvxpy as cp
import numpy as np
import pytest

from kh_phase import minimize_quadratic
from kh_phase.maxdet.bounds import BOUNDS
from kh_phase.maxdet.bounds.relaxation import Stop


def random_terms(size, seed):
    rng = np.random.default_rng([size, seed])
    square = rng.standard_normal((size, size))
    matrix = (square + square.T, square @ square.T, np.rint(square + square.T) * 1e4)[seed % 3]
    return matrix, rng.standard_normal(size) * np.abs(matrix).mean() * (seed % 4)


def all_values(matrix, linear):
    """The quadratic at every sign vector, built up one sign at a time."""
    values, fields = np.array([np.trace(matrix)]), linear[None]
    for at in range(len(matrix)):
        values = np.concatenate([values + fields[:, 0], values - fields[:, 0]])
        fields = np.concatenate([fields[:, 1:] + sign * 2 * matrix[at, at + 1 :] for sign in (1, -1)])
    return np.sort(values)


@pytest.mark.parametrize("bound", [None, *BOUNDS])
@pytest.mark.parametrize(("size", "seed"), [(1, 1), (5, 0), (12, 1), (14, 2), (16, 4), (18, 3), (20, 7)])
def test_best_values_equal_brute_force(bound, size, seed):
    matrix, linear = random_terms(size, seed)
    for keep in (1, 4):
        result = minimize_quadratic(matrix, linear, keep=keep, bound=bound)
        assert result.proven_optimal and result.gap == 0
        assert result.values == pytest.approx(all_values(matrix, linear)[:keep])
        assert [x @ matrix @ x + linear @ x for x in result.signs] == pytest.approx(result.values)


@pytest.mark.parametrize("bound", BOUNDS)
@pytest.mark.parametrize("seed", range(6))
def test_converged_bounds_agree_with_clarabel(bound, seed):
    matrix, _ = random_terms(8 + 3 * seed, seed)
    scale, primal = np.abs(matrix).mean(), cp.Variable(matrix.shape, PSD=True)
    expected = cp.Problem(cp.Minimize(cp.trace(matrix / scale @ primal)), [cp.diag(primal) == 1]).solve(
        cp.CLARABEL
    )
    assert BOUNDS[bound](matrix, Stop(tolerance=5e-5), None).value == pytest.approx(
        scale * expected, rel=1e-4
    )


@pytest.mark.parametrize("bound", BOUNDS)
def test_bounds_are_valid_however_early_they_stop(bound):
    for seed in range(15):
        matrix, _ = random_terms(2 + seed, seed)
        optimum = all_values(matrix, np.zeros(len(matrix)))[0]
        unrelated = BOUNDS[bound](random_terms(2 + seed, seed + 1)[0], Stop(iterations=2), None)
        for iterations, start in ((0, None), (1, None), (3, unrelated), (40, None)):
            assert BOUNDS[bound](matrix, Stop(iterations=iterations), start).value <= optimum + 1e-9 * abs(
                optimum
            )


def test_a_stopped_search_carries_a_true_gap():
    matrix, linear = random_terms(20, 3)
    result = minimize_quadratic(matrix, linear, time_limit=0)
    assert not result.proven_optimal and result.gap > 0
    assert result.lower_bound <= all_values(matrix, linear)[0] <= result.values[0] + 1e-9


@pytest.mark.parametrize("bound", BOUNDS)
def test_degenerate_matrices(bound):
    assert minimize_quadratic(np.zeros((12, 12)), bound=bound).values[0] == 0
    assert minimize_quadratic(np.ones((13, 13)), bound=bound).values[0] == 1
