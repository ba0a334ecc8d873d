"""The algebra behind the rank engine, on matrices that have nothing to do with crystals."""

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import toeplitz

from kh_phase.maxdet.block_family import split_family
from kh_phase.maxdet.leading_eigenpairs import LeadingEigenpairs
from kh_phase.maxdet.rank_projection import RankProjection
from kh_phase.maxdet.rank_search import Iterate, RankSearch

ORDER = 41


def toeplitz_family(mirrored):
    """A symmetric Toeplitz matrix commutes with the reversal of its rows."""
    units = [toeplitz(unit) for unit in np.eye(ORDER)]

    def cells(left, right):
        return sparse.csr_array(np.stack([(left @ unit @ right.T).ravel() for unit in units], axis=1))

    actions = [np.eye(ORDER), np.eye(ORDER)[::-1]][: 1 + mirrored]
    return split_family(cells, [sparse.csr_array(action) for action in actions])


@pytest.mark.parametrize("mirrored", [False, True])
def test_blocks_have_the_eigenvalues_of_the_whole_and_give_their_variables_back(mirrored):
    family, variables = toeplitz_family(mirrored), np.random.default_rng(0).normal(size=ORDER).astype("f")
    assert sorted(family.orders) == ([20, 21] if mirrored else [41])
    assert family.eigenvalues(variables) == pytest.approx(
        np.linalg.eigvalsh(toeplitz(variables))[::-1], abs=1e-4
    )
    assert family.nearest_variables(family.matrix(variables)) == pytest.approx(variables, abs=1e-5)


def test_the_nearest_variables_are_the_means_of_the_diagonals():
    matrix = np.random.default_rng(1).normal(size=(ORDER, ORDER)).astype("f")
    matrix += matrix.T
    means = [np.diag(matrix, offset).mean() for offset in range(ORDER)]
    assert toeplitz_family(False).nearest_variables(matrix.ravel()) == pytest.approx(means, abs=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_warm_eigenpairs_follow_a_drifting_matrix(seed):
    rng = np.random.default_rng(seed)
    factor, follower = rng.normal(size=(200, 40)), LeadingEigenpairs(40, shift=20)
    for _ in range(10):
        factor += 0.05 * rng.normal(size=factor.shape)
        noise = rng.normal(size=(200, 200))
        matrix = (factor @ factor.T + 0.1 * (noise + noise.T)).astype("f")
        values, vectors = follower.of(matrix)
    assert vectors.dtype == np.float32
    assert values == pytest.approx(np.linalg.eigvalsh(matrix)[-40:], rel=2e-3)
    assert vectors.T @ vectors == pytest.approx(np.eye(40), abs=1e-3)


def test_warm_eigenpairs_recover_from_a_matrix_that_cancels_their_shift():
    follower = LeadingEigenpairs(5, shift=1)
    follower.of(np.eye(60, dtype="f"))
    assert follower.of(-np.eye(60, dtype="f"))[0] == pytest.approx([-1] * 5)


def test_the_projection_keeps_both_ends_of_the_spectrum_and_clips_a_giant():
    family = toeplitz_family(False)
    vectors = np.linalg.qr(np.random.default_rng(2).normal(size=(ORDER, ORDER)))[0]
    values = np.array([20, 3, 1, 0.5, -0.2, -4] + [0] * (ORDER - 6))
    matrix = ((vectors * values) @ vectors.T).astype("f").ravel()
    projected = RankProjection(family, np.array([1.0, 1, 1, -1]), ceiling=1.5)(matrix)
    expected = np.array([1.5 * 8, 3, 1, 0, 0, -4] + [0] * (ORDER - 6))
    assert projected == pytest.approx(((vectors * expected) @ vectors.T).ravel(), abs=1e-3)


def test_the_search_finds_the_signs_of_a_sum_of_cosines():
    family, rng = toeplitz_family(True), np.random.default_rng(0)
    true = np.cos(np.outer(np.arange(ORDER), [0.5, 1.3, 2.3])).sum(axis=1).astype("f")

    def with_sizes(variables):
        return np.copysign(np.abs(true), variables)

    search = RankSearch(family, with_sizes, RankProjection(family, np.full(6, ORDER / 2), 1.7), memory=0.995)
    start = with_sizes(np.append(1, rng.normal(size=ORDER - 1)).astype("f"))
    assert family.eigenvalues(start)[6] > 1
    found = search.settled(search.closest(Iterate.at(family, start), 1000, lambda: False), 5, lambda: False)
    # Negating every second variable only mirrors the frequencies.
    alternating = (-1) ** np.arange(ORDER)
    assert min(np.abs(found - true).max(), np.abs(found - alternating * true).max()) < 0.05
