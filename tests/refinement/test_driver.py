"""The one driver: its kept matrix, its linear algebra, and a target that is no list of reflections."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from simulation import random_structure, simulate

from kh_phase.crystal.structure_factors import DirectSum
from kh_phase.refinement import driver
from kh_phase.refinement.cholesky import Cholesky
from kh_phase.refinement.driver import Goal, refine
from kh_phase.refinement.intensities import intensity_target
from kh_phase.refinement.model import Model
from kh_phase.refinement.target import Residuals


def shaken(structure, distance=0.05):
    shifts = np.random.default_rng(0).normal(0, distance, structure.sites.shape)
    return replace(structure, sites=structure.sites + shifts @ np.linalg.inv(structure.cell.axes))


def target_for(structure):
    dataset = simulate(structure, 0.9)
    return intensity_target(structure, dataset.observations, dataset.scattering)


@pytest.mark.parametrize("size", [1, 95, 96, 250])
def test_a_kept_factor_solves_and_inverts_as_numpy_does(size):
    random = np.random.default_rng(size)
    rows, columns = random.normal(size=(size, 2 * size)), random.normal(size=(size, 3))
    matrix = rows @ rows.T
    factor, inverse = Cholesky(matrix), np.linalg.inv(matrix)
    assert factor.solve(columns) == pytest.approx(inverse @ columns)
    assert factor.inverse() == pytest.approx(inverse)
    assert np.sum(factor.whitened(columns) ** 2, axis=0) == pytest.approx(
        np.diag(columns.T @ inverse @ columns)
    )


@pytest.mark.parametrize("symbol", ["P21", "P21/c", "P41"])
def test_the_gradient_is_the_sum_of_the_jacobian(symbol):
    structure = random_structure(symbol, "CCNSO").made_anisotropic(np.arange(5) > 1)
    target, block = target_for(structure), np.arange(5)
    terms = DirectSum(structure, target.hkl, target.inverse_d_squared, target.factor, [block])
    slopes = np.random.default_rng(0).normal(size=(len(target), 2)) @ [1, 1j]
    expected = terms.jacobian(block, np.arange(len(target)), slopes).sum(axis=2)
    assert terms.gradient(slopes) == pytest.approx(
        expected, rel=1e-3, abs=1e-5 * float(np.abs(expected).max())
    )


def test_a_kept_matrix_ends_where_fresh_ones_do(monkeypatch):
    true = random_structure("P21", "CCNCOCCNCS")
    model, target, goal = (
        Model(shaken(true).made_anisotropic()),
        target_for(true),
        Goal(30, largest_shift=0.01),
    )
    kept = refine(model, target, goal)
    monkeypatch.setattr(driver, "_STALE_GAIN", -1)
    fresh = refine(model, target, goal)
    assert kept.cycle.has_converged and kept.chi_squared == pytest.approx(fresh.chi_squared, abs=0.01)
    assert kept.covariance.of_free_values == pytest.approx(fresh.covariance.of_free_values, rel=0.03)


@dataclass
class Pattern:
    """Simulated counts, each a mix of five neighbouring reflections, as in a powder pattern."""

    reflections: object
    rows: np.ndarray
    shares: np.ndarray
    counts: np.ndarray
    fixed_part = 0.0

    def __getattr__(self, name):
        assert name in ("hkl", "inverse_d_squared", "factor"), f"the driver asks a pattern for {name}"
        return getattr(self.reflections, name)

    def __len__(self):
        return len(self.counts)

    def compare(self, calculated, near=None):
        predicted = np.sum(self.shares * np.abs(calculated[self.rows]) ** 2, axis=0)
        root_weight = (self.counts + 1) ** -0.5
        slopes = 2 * self.shares * calculated[self.rows] * root_weight
        values = (self.counts - predicted) * root_weight
        return Residuals(values, slopes, np.zeros((0, len(self))), root_weight, self.rows), predicted

    def starting_from(self, prediction):
        return self

    def unit_variance(self, chi_squared, parameters):
        return 1.0


def test_the_target_need_not_be_reflections():
    true = random_structure("P21/c", "CCNCOS")
    reflections = target_for(true)
    centres = np.repeat(np.arange(2, len(reflections) - 2), 2)
    rows = np.argsort(reflections.inverse_d_squared)[centres + np.arange(-2, 3)[:, None]]
    shares = np.random.default_rng(0).random(rows.shape)
    factors = DirectSum(true, reflections.hkl, reflections.inverse_d_squared, reflections.factor).calculated
    pattern = Pattern(reflections, rows, shares, np.sum(shares * np.abs(factors[rows]) ** 2, axis=0))
    fit = refine(Model(shaken(true)), pattern, Goal(20, 1e-4))
    assert true.cell.length(fit.structure.sites - true.sites).max() < 1e-3
    assert fit.structure.u_iso == pytest.approx(true.u_iso, rel=0.01)
