import numpy as np
import pytest
from simulation import random_structure

from kh_phase.crystal.cell import Cell
from kh_phase.crystal.density.grid import Grid
from kh_phase.crystal.density.peaks import find_peaks
from kh_phase.crystal.group_enumeration import groups_in_laue_class
from kh_phase.crystal.scattering import Scattering
from kh_phase.phasing.density.symmetry_search import SymmetrySearch

CELL = Cell(5, 6, 7, 80, 115, 100)


def test_density_is_the_direct_sum_and_transforms_back():
    grid, rng = Grid(CELL, 1.2, 0.5), np.random.default_rng(0)
    coefficients = (rng.standard_normal((len(grid.hkl), 2)) @ [1, 1j]).astype(np.complex64)
    density = grid.density(coefficients)
    direct = 2 * (coefficients @ np.exp(-2j * np.pi * grid.hkl @ np.divide((3, 5, 2), grid.shape))).real
    assert density[3, 5, 2] * np.sqrt(density.size) == pytest.approx(direct, rel=1e-4)
    assert grid.coefficients(density) == pytest.approx(coefficients, abs=1e-4)


def test_peaks_lie_between_grid_points_and_come_highest_first():
    grid, sites = Grid(CELL, 0.7, 0.3), np.array([[0.993, 0.41, 0.02], [0.52, 0.13, 0.67]])
    coefficients = np.exp(2j * np.pi * grid.hkl @ sites.T) @ [2, 1] * np.exp(-grid.inverse_d_squared)
    offsets = find_peaks(grid.density(coefficients), 0, 2)[0] - sites
    assert CELL.length(offsets - np.rint(offsets)).max() < 0.05


@pytest.mark.parametrize(
    "symbol", ["P-1", "P21", "Cc", "P21/c", "Pna21", "I212121", "I222", "P41", "R-3c", "P213"]
)
def test_group_and_origin_are_found_in_shifted_noisy_phases(symbol):
    structure, rng = random_structure(symbol, "CCCCCO"), np.random.default_rng(1)
    basis = structure.cell.reduced_basis(structure.group.centring)
    grid, true = Grid(structure.cell.transformed(basis), 0.9, 0.45), structure.group.transformed(basis)
    factors = structure.structure_factors(np.rint(grid.hkl @ np.linalg.inv(basis)), Scattering())
    shift = rng.random(3)
    factors *= np.exp(
        2j * np.pi * grid.hkl @ shift + 0.3j * rng.standard_normal(len(factors)) + grid.inverse_d_squared
    )
    groups = groups_in_laue_class(true)
    matches = SymmetrySearch(grid, np.abs(factors) ** 2, groups).find(factors, groups[-1])
    best = max((p for p in matches if p.agreement > 0.8), key=lambda p: len(p.group))
    assert best.group.origin_matching(true) is not None
    found, wanted = best.group.shifted(-best.origin), true.shifted(-shift)
    for rotation, translation in zip(found.rotations, found.translations, strict=True):
        error = translation - wanted.translations[(wanted.rotations == rotation).all(axis=(1, 2))][0]
        assert np.abs(error - np.rint(error)).max() < 0.01
