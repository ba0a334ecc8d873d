"""Least squares on F², against finite differences, brute force and the scatter of repeated experiments."""

from dataclasses import replace

import numpy as np
import pytest
from molecules import SERINE_AMIDE, crystal_of, skeleton_of
from simulation import random_structure, simulate

import kh_phase
from kh_phase.crystal.merging import merge_for_refinement
from kh_phase.crystal.observations import Observations
from kh_phase.crystal.scattering import Scattering
from kh_phase.crystal.structure_factors import OCCUPANCY
from kh_phase.crystal.symmetry import P1
from kh_phase.crystal.twin_laws import SINGLE_CRYSTAL
from kh_phase.refinement.driver import Goal, refine
from kh_phase.refinement.fit import Fit
from kh_phase.refinement.intensities import intensity_target
from kh_phase.refinement.model import (
    FreeVariable,
    Model,
    Restraint,
    RigidGroup,
    SharedSite,
    SharedU,
)
from kh_phase.refinement.ties.reparametrisation import Reparametrisation
from kh_phase.refinement.weights import Weights

COPPER = Scattering("xray", 1.54184)
SPECIAL_SITES = {
    "P-1": (0, 0.5, 0),
    "C2": (0, 0.3, 0),
    "Pmn21": (0, 0.2, 0.4),
    "I-4": (0, 0, 0.3),
    "R3": (0, 0, 0.2),
    "P6522": (0.3, 0, 0),
    "P213": (0.1, 0.1, 0.1),
}


def target_for(structure, dataset, twinning=None, **changes):
    return replace(intensity_target(structure, dataset.observations, dataset.scattering, twinning), **changes)


def assert_gradient_is_that_of_chi_squared(model, target, least_kind=0, settles=True):
    """With the scale and the weights held, and the restraints included."""
    constraints, structure = Reparametrisation(model), model.structure
    fit = refine(model, target, Goal(0))
    parameters = fit.cycle.parameters
    variance = fit.chi_squared / (len(target) - len(parameters))

    def cost(shifts):
        moved = parameters.applied(structure, shifts)
        moved = constraints.settled(moved, structure) if settles else moved
        strain = sum(own.residual @ own.residual for own in constraints.restraints(moved))
        calculated = Fit(Model(moved), target).calculated
        terms = calculated[None] if target.overlaps is None else calculated[target.overlaps.row]
        total = fit.prediction.fractions @ np.abs(terms) ** 2
        sine = target.scattering.wavelength * np.sqrt(target.measured_inverse_d_squared) / 2
        loss = (
            0.001
            * fit.prediction.extinction
            * total
            * target.scattering.wavelength**3
            / np.sin(2 * np.arcsin(sine))
        )
        predicted = fit.prediction.overall_scale**2 * total / np.sqrt(1 + loss)
        return (
            np.sum(((target.merged.intensity - predicted) * fit.residuals.root_weight) ** 2)
            + variance * strain
        )

    (equations,) = fit.cycle.equations
    widths = np.diag(equations.matrix)[: len(parameters)] ** -0.5
    expected = np.array([(cost(-step) - cost(step)) / 4 for step in np.diag(widths)])
    is_tested = np.isin(np.arange(len(parameters)), parameters.column[parameters.kind >= least_kind])
    found, expected = (equations.gradient * widths)[is_tested], expected[is_tested]
    assert np.abs(expected).max() > 1
    assert found == pytest.approx(expected, abs=0.02 * np.abs(expected).max())


@pytest.mark.parametrize("symbol", SPECIAL_SITES)
def test_derivatives_in_every_crystal_system(symbol):
    """With a special position, f'', extinction and, where there can be one, an inversion twin."""
    true = random_structure(symbol, "COS", volume_per_atom=30)
    true = replace(true, sites=np.vstack([true.sites[:2], SPECIAL_SITES[symbol]]))
    dataset = simulate(true, 1.0, scattering=COPPER, friedel_pairs=True)
    wrong = replace(skeleton_of(true, 0.05), u_iso=true.u_iso * [1.3, 0.8, 1.4]).made_anisotropic()
    twinning = None if true.group.is_centrosymmetric else SINGLE_CRYSTAL.with_inverses(0.3)
    assert true.site_fraction[2] < 1
    assert_gradient_is_that_of_chi_squared(
        Model(wrong), target_for(true, dataset, twinning, extinction=0.002)
    )


def test_derivatives_of_riding_and_turning_hydrogen():
    true = crystal_of(SERINE_AMIDE)
    dataset = simulate(true, 1.0)
    model = kh_phase.refine(skeleton_of(true), dataset).model
    other = simulate(
        replace(true, sites=true.sites + np.random.default_rng(0).normal(0, 0.002, true.sites.shape)), 1.0
    )
    assert_gradient_is_that_of_chi_squared(model, target_for(true, other), settles=False)


MIRROR = {1: (-np.eye(3, dtype=int), np.ones(3))}
TIES = [
    Restraint((0, 1, 1, 2), "DFIX", (1.3, 0.002)),
    Restraint((0, 1), "DFIX", (3.0, 0.01), images=MIRROR),
    Restraint((0, 1), "DFIX", (-1.7, 0.002)),
    Restraint((0, 1, 0, 2, 2, 3), "SADI", (0.005,)),
    Restraint((0, 1, 2, 3, 4), "FLAT", (0.005,)),
    Restraint((0, 1, 2, 3), "SIMU", (0.0002, 0.0004, 2.0)),
    Restraint((0, 1, 2), "ISOR", (0.0001, 0.0002)),
    Restraint((0, 1, 2, 3), "DELU", (0.0001, 0.0002)),
    Restraint((0, 1, 2, 3), "RIGU", (0.0001, 0.0002)),
    RigidGroup((0, 1, 2)),
    SharedU((0, 2)),
    SharedSite((3, 4)),
    FreeVariable((3, 4), (OCCUPANCY,) * 2, (1, -1), (0, 1)),
]


@pytest.mark.parametrize("tie", TIES, ids=lambda tie: getattr(tie, "keyword", type(tie).__name__))
def test_derivatives_of_each_restraint_and_constraint(tie):
    true = random_structure("P-1", "CCNCO")
    wrong = skeleton_of(true).made_anisotropic(np.arange(5) != 3)
    noise = np.random.default_rng(0).normal(0, 0.003, (5, 6))
    model = Model(replace(wrong, u_aniso=wrong.u_aniso + noise), (tie,))
    model = replace(model, structure=Reparametrisation(model).settled(model.structure, model.structure))
    # DELU and RIGU leave out that the bond turns, as in other programs.
    least_kind = OCCUPANCY if getattr(tie, "keyword", "") in ("DELU", "RIGU") else 0
    assert_gradient_is_that_of_chi_squared(model, target_for(true, simulate(true, 1.0)), least_kind)


def test_uncertainties_are_the_scatter_of_repeated_experiments():
    true = random_structure("P21/c", "CCO")
    refined = [kh_phase.refine(true, simulate(true, 0.9, seed)) for seed in range(12)]
    errors = [(own.structure.sites - true.sites) / own.uncertainties.sites for own in refined]
    lengths = true.cell.length(np.diff(true.sites, axis=0))
    bonds = [
        (bond.value - length) / bond.sigma
        for own in refined
        for bond, length in zip(own.geometry.bonds, lengths, strict=True)
    ]
    angles = np.array([(own.geometry.angles[0].value, own.geometry.angles[0].sigma) for own in refined])
    assert np.std(errors) == pytest.approx(1, abs=0.2) and np.std(bonds) == pytest.approx(1, abs=0.35)
    assert angles[:, 0].std(ddof=1) == pytest.approx(angles[:, 1].mean(), rel=0.5)


def test_blocks_reach_the_minimum_of_the_full_matrix():
    true = random_structure("P21", "CCNCOCCNCS" * 2)
    model, target = (
        Model(skeleton_of(true).made_anisotropic()),
        target_for(true, simulate(true, 0.9)),
    )
    full = refine(model, target, Goal(30, 0.01))
    blocks = refine(model, target, Goal(60, 0.01, most_in_matrix=50))
    assert len(blocks.cycle.equations) > 2 and blocks.cycle.has_converged
    assert blocks.chi_squared == pytest.approx(full.chi_squared, abs=1)
    assert np.median(blocks.covariance.of_free_values / full.covariance.of_free_values) == pytest.approx(
        1, abs=0.2
    )


@pytest.mark.parametrize(("a", "b"), [(0.05, 0), (0.03, 2.0), (0, 5.0)])
def test_the_weights_find_the_errors_that_were_put_in(a, b):
    rng = np.random.default_rng(0)
    true = 300 * rng.exponential(size=20_000) ** 2
    sigma = np.sqrt(4 + 0.2 * true)
    observed = rng.normal(true, np.sqrt(sigma**2 + (a * true) ** 2 + b * true))
    found = Weights().fitted(observed, sigma, true, 0)
    assert found.a == pytest.approx(a, abs=0.012) and found.b == pytest.approx(b, abs=0.1 + 0.2 * b)


def test_merging_keeps_friedel_mates_apart_and_weighs_as_shelxl_does():
    hkl = np.array([[1, 2, 3]] * 3 + [[-1, -2, -3]])
    merged = merge_for_refinement(
        Observations(hkl, np.array([100.0, 140, 2, 7]), np.array([5.0, 7, 4, 1])), P1.rotations
    )
    weights = np.array([100 / 25, 140 / 49, 3 / 4])
    mean = weights @ [100, 140, 2] / weights.sum()
    assert merged.intensity == pytest.approx([7, mean])
    assert merged.sigma == pytest.approx([1, np.abs(np.array([100, 140, 2]) - mean).sum() / (3 * np.sqrt(2))])
