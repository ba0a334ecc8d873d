"""The FFT route of large models, against gemmi's direct sums and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from fitting import refine
from simulation import MOLYBDENUM, gemmi_structure_factors, random_structure, simulate

import kh_phase
from kh_phase.crystal.merging import merge
from kh_phase.crystal.scattering import Scattering
from kh_phase.crystal.structure_factors import OCCUPANCY, U_ISO, XYZ
from kh_phase.modelling.building.builder import Draft
from kh_phase.refinement import driver
from kh_phase.refinement.amplitudes import AmplitudeTarget
from kh_phase.refinement.fourier_sum import FourierSum
from kh_phase.refinement.target import Residuals

PLAIN = Scattering("xray")


def case(symbol, elements, scattering=PLAIN):
    structure = random_structure(symbol, elements)
    merged = merge(
        simulate(structure, 0.9, scattering=scattering).observations, structure.group.proper_rotations
    )
    merged = merged.select(~structure.group.is_absent(merged.hkl))
    return structure, AmplitudeTarget(structure.cell, structure.group, merged, scattering)


@pytest.mark.parametrize("symbol", ["P1", "P21/c", "C2", "P3121"])
def test_structure_factors_are_those_of_gemmi(symbol):
    structure, target = case(symbol, [*"CCNCO", "Fe", "W"])
    sites = np.concatenate([structure.sites[:-1], np.zeros((1, 3))])  # special in two of the groups
    structure = replace(
        structure, sites=sites, u_iso=np.geomspace(0.3, 0.005, 7), occupancy=np.linspace(0.4, 1, 7)
    )
    expected = gemmi_structure_factors(structure, target.merged.hkl)
    errors = np.abs(FourierSum(structure, target).calculated - expected)
    assert errors.max() < 0.01 * np.sqrt(np.mean(np.abs(expected) ** 2))


@pytest.mark.parametrize("scattering", [PLAIN, Scattering("neutron", 1.0)])
def test_gradients_are_those_of_finite_differences(scattering):
    structure, target = case("P3121", "CCNHS", scattering)
    weights = np.random.default_rng(0).normal(size=(len(target), 2)) @ [1, 1j]
    residuals = Residuals(
        np.ones(len(target)), weights[None], np.zeros((0, len(target))), np.ones(len(target))
    )
    gradient = FourierSum(structure, target).gradient(residuals)
    for name, found in (
        ("sites", gradient[XYZ].T),
        ("u_iso", gradient[U_ISO]),
        ("occupancy", gradient[OCCUPANCY]),
    ):
        column, expected = getattr(structure, name), np.zeros(found.shape)
        for at in np.ndindex(found.shape):
            step = np.zeros(found.shape)
            step[at] = 5e-4
            ahead, behind = (
                replace(structure, **{name: column + sign * step}).structure_factors(
                    target.merged.hkl, scattering
                )
                for sign in (1, -1)
            )
            expected[at] = np.vdot(weights, ahead - behind).real / 1e-3
        assert found == pytest.approx(expected, abs=0.02 * np.abs(expected).max())


@pytest.mark.parametrize("symbol", ["P21", "P21/c"])
def test_refinement_atom_by_atom_ends_where_that_in_blocks_does(symbol, monkeypatch):
    true, target = case(symbol, "CCNCO" * 14, MOLYBDENUM)
    shifts = np.random.default_rng(0).normal(0, 0.08, true.sites.shape) @ np.linalg.inv(true.cell.axes)
    start = replace(true, sites=true.sites + shifts, u_iso=np.full(70, 0.04))
    in_blocks = refine(start, target, 6, True)
    significance = Draft.of(in_blocks).significance
    monkeypatch.setattr(driver, "is_quicker_by_fft", lambda _: True)
    by_fft = refine(start, target, 6, True)
    assert by_fft.r1 != in_blocks.r1 and by_fft.r1 < 1.25 * in_blocks.r1 < 0.04
    assert kh_phase.compare(by_fft.structure, true).rms_distance < 0.01
    assert Draft.of(by_fft).significance == pytest.approx(significance, rel=0.3)
