"""Twins that nobody noticed, and the shadow of the beam stop, in simulated data."""

from dataclasses import replace

import numpy as np
import pytest
from molecules import SERINE_AMIDE, crystal_of, skeleton_of
from simulation import simulate

import kh_phase
from kh_phase.crystal.dataset import Records
from kh_phase.crystal.observations import Observations


def with_intensities(dataset, intensity):
    hkl, sigma = dataset.observations.hkl, dataset.observations.sigma
    return replace(
        dataset, observations=Observations(hkl, intensity, sigma), records=Records(hkl, intensity, sigma)
    )


@pytest.fixture(scope="module")
def true():
    return crystal_of(SERINE_AMIDE, "P-1", 240)


def test_sound_data_are_left_as_they_are(true):
    dataset = simulate(true)
    assert (
        kh_phase.solve(dataset, refine=True, jobs=1).refinement.dataset.observations is dataset.observations
    )


def test_an_unnoticed_twin_is_refined_and_written_as_hklf_5(true, tmp_path):
    dataset, share = simulate(true), 0.3
    # A half turn about a, built in Cartesian space. Reflections within 0.012 Å⁻¹ are measured as one.
    axes = true.cell.axes
    along, reciprocal = axes[0] / np.linalg.norm(axes[0]), np.linalg.inv(axes).T
    turned = dataset.observations.hkl @ reciprocal @ (2 * np.outer(along, along) - np.eye(3))
    partners = np.rint(turned @ axes.T).astype(int)
    overlaps = np.linalg.norm(turned - partners @ reciprocal, axis=1) < 0.012
    assert 0.1 < overlaps.mean() < 0.6
    second = np.abs(true.structure_factors(partners, dataset.scattering)) ** 2 * overlaps
    twin = with_intensities(dataset, dataset.observations.intensity + share / (1 - share) * second)

    solution = kh_phase.solve(twin, refine=True, jobs=1)
    assert solution.refinement.fractions == pytest.approx((1 - share, share), abs=0.02)
    assert solution.refinement.r1 < 0.025 and any("[1 0 0]" in own for own in solution.notes)
    kh_phase.write(solution, tmp_path)
    assert "HKLF 5" in (tmp_path / "simulated_a.res").read_text()
    again = kh_phase.refine(tmp_path / "simulated_a.res", as_given=True)
    assert again.r1 == pytest.approx(solution.refinement.r1, abs=0.001)


@pytest.fixture(scope="module")
def shadowed(true):
    """The data with one strong inner reflection hidden, and its indices."""
    dataset = simulate(true)
    data = dataset.observations
    inner = np.argsort(true.cell.inverse_d_squared(data.hkl))[:3]
    row = inner[data.intensity[inner].argmax()]
    return with_intensities(dataset, data.intensity * (np.arange(len(data)) != row)), data.hkl[row]


def omitted(path):
    lines = [own.split()[1:] for own in path.read_text().splitlines() if own.startswith("OMIT")]
    return np.abs(np.array(lines, dtype=int)).tolist()


def test_a_reflection_behind_the_beam_stop_is_omitted_with_a_note(shadowed, tmp_path):
    dataset, hkl = shadowed
    solution = kh_phase.solve(dataset, refine=True, jobs=1)
    kh_phase.write(solution, tmp_path)
    assert omitted(tmp_path / "simulated_a.res") == [np.abs(hkl).tolist()]
    assert solution.refinement.r1 < 0.025 and any("beam stop" in own for own in solution.notes)
    again = kh_phase.refine(tmp_path / "simulated_a.res", as_given=True)
    assert again.reflections == solution.refinement.reflections


def test_a_users_file_gets_the_omit_card_unless_it_is_refined_as_given(shadowed, tmp_path):
    dataset, hkl = shadowed
    kh_phase.write(kh_phase.solve(dataset, jobs=1), tmp_path)
    for as_given, wanted in ((True, []), (False, [np.abs(hkl).tolist()])):
        kh_phase.write(
            kh_phase.refine(tmp_path / "simulated_a.res", as_given=as_given), tmp_path / str(as_given)
        )
        assert omitted(next((tmp_path / str(as_given)).glob("*.res"))) == wanted


def test_as_given_adds_no_twin_and_no_omit(true, shadowed):
    dataset, _ = shadowed
    refinement = kh_phase.refine(skeleton_of(true), dataset, as_given=True)
    assert len(refinement.dataset.observations) == len(dataset.observations)
