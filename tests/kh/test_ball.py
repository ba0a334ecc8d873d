import numpy as np
import pytest
from simulation import random_structure

from kh_phase.kh.ball import Ball

GROUPS = ["P1", "P-1", "P21", "P21/c", "Pna21", "P212121", "P41", "P3121", "P-62c", "P213"]


@pytest.mark.parametrize("shifted", [False, True])
@pytest.mark.parametrize("symbol", GROUPS)
def test_the_blocks_are_the_complex_kh_matrix_and_its_rank_is_the_atom_count(symbol, shifted):
    structure = random_structure(symbol, "CC", volume_per_atom=45)
    origin = np.array([0.13, 0.29, 0.41]) * shifted
    sites = structure.expanded()[0] - origin
    ball = Ball(structure.cell, structure.group.shifted(origin), d_rows=2.2)
    waves = np.exp(2j * np.pi * ball.rows @ sites.T)
    factors = np.exp(2j * np.pi * ball.equivalents.unique @ sites.T).sum(axis=1)
    variables = ball.variables(len(sites), factors)
    eigenvalues = ball.family.eigenvalues(variables)
    assert eigenvalues == pytest.approx(np.linalg.eigvalsh(waves @ waves.conj().T)[::-1], abs=2e-3)
    assert np.count_nonzero(eigenvalues > 0.01) == len(sites) < len(ball.rows) / 2
    assert (len(ball.family.orders) > 1) == (symbol != "P1")
    again = ball.unique_values(ball.family.nearest_variables(ball.family.matrix(variables)))
    in_a_cell = ball.family.weights[1::2] > 0
    assert again[in_a_cell] == pytest.approx(factors[in_a_cell], abs=1e-3)
