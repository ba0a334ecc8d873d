"""The figures that go into a paper, on simulated crystals whose true values are known."""

import re
from dataclasses import replace

import gemmi
import numpy as np
import pytest
from users_files import COPPER, Job, crystal_from, note_with, written

import kh_phase
from kh_phase.crystal.observations import Observations
from kh_phase.modelling.checks.hand import measure_hand

WEAK_SIGNAL, STRONG_SIGNAL = "OCC(O)C(O)C=O", "SCC(O)CS"


def acentric(folder, smiles=STRONG_SIGNAL, symbol="P212121", d_min=0.85):
    return Job(folder, crystal_from(smiles, symbol, 40), d_min, scattering=COPPER, friedel_pairs=True)


def true_intensities(job, hkl):
    return np.abs(job.true.structure_factors(hkl, COPPER, anomalous=True)) ** 2


def write_noisy(job, hkl, true, *batch, seed=0):
    sigma = 0.03 * true + 0.02 * np.median(true)
    job.write_reflections(
        hkl, job.unit * np.random.default_rng(seed).normal(true, sigma), job.unit * sigma, *batch
    )


@pytest.mark.parametrize(
    ("smiles", "noise"), [(WEAK_SIGNAL, 0.01), (STRONG_SIGNAL, 0.01), (STRONG_SIGNAL, 0.05)]
)
@pytest.mark.parametrize("share", [0, 0.3])
def test_flacks_x_has_no_bias_and_its_uncertainty_is_its_scatter(tmp_path, smiles, noise, share):
    job = acentric(tmp_path, smiles)
    hkl = job.dataset.observations.hkl
    true = (1 - share) * true_intensities(job, hkl) + share * true_intensities(job, -hkl)
    sigma = noise * (true + np.sqrt(true * np.median(true)))
    errors = [
        sign * sigma * own for own in np.random.default_rng(0).normal(size=(30, len(hkl))) for sign in (1, -1)
    ]
    hands = [measure_hand(job.true, Observations(hkl, true + own, sigma), COPPER) for own in errors]
    found = np.array([hand.flack for hand in hands])
    assert found.mean() == pytest.approx(share, abs=0.004)
    assert found.std() == pytest.approx(np.mean([hand.flack_sigma for hand in hands]), rel=0.3)


def test_the_x_of_an_inversion_twin_is_its_refined_fraction(tmp_path):
    job = acentric(tmp_path)
    hkl = job.dataset.observations.hkl
    write_noisy(job, hkl, 0.6 * true_intensities(job, hkl) + 0.4 * true_intensities(job, -hkl))
    refinement = job.refine("TWIN", "BASF 0.2", "*")
    hand = refinement.hand
    assert (hand.flack, hand.flack_sigma) == pytest.approx(
        (refinement.fractions[1], *refinement.uncertainties.fractions)
    )
    assert abs(hand.flack - 0.4) < 3 * hand.flack_sigma
    assert "0.446 ± 0.005" in str(replace(hand, flack=0.446, flack_sigma=0.005))


def test_hklf_5_data_get_an_x_and_no_false_rint(cli, folder):
    job = acentric(folder)
    hkl = job.dataset.observations.hkl
    other = hkl[:, [1, 0, 2]] * (1, 1, -1)
    true = 0.7 * true_intensities(job, hkl) + 0.3 * true_intensities(job, other)
    write_noisy(job, np.hstack([other, hkl]).reshape(-1, 3), np.repeat(true, 2), np.tile([-2, 1], len(hkl)))
    refinement = kh_phase.refine(job.write("BASF 0.3", "*", hklf="HKLF 5"), disorder=False)
    assert abs(refinement.hand.flack) < 3 * refinement.hand.flack_sigma < 0.1
    assert "Rint 0.000" not in cli("solve", job.res).stdout


def test_friedel_mates_that_say_nothing_new_leave_the_uncertainties(tmp_path):
    job = Job(tmp_path, crystal_from(WEAK_SIGNAL, "P21"))
    seen, sigmas = job.dataset.observations, []
    seen = seen.select((seen.hkl[:, 0] > 0) & (seen.hkl[:, 1] >= 0))  # one of each Laue class
    for signs in ([1], [1, -1]):
        columns = (np.tile(job.unit * own, len(signs)) for own in (seen.intensity, seen.sigma))
        job.write_reflections(np.vstack([sign * seen.hkl for sign in signs]), *columns)
        refinement = job.refine("*")
        sigmas.append(np.mean([bond.sigma for bond in refinement.geometry.bonds if bond.sigma]))
    assert sigmas[1] == pytest.approx(sigmas[0], rel=0.05)


def test_omit_spares_the_friedel_mate(tmp_path):
    job = acentric(tmp_path)
    counts = [
        job.refine(*cards, "*", as_given=True).reflections
        for cards in ([], ["OMIT 1 2 3"], ["OMIT -1 -2 3", "OMIT -1 2 3"])
    ]
    assert np.diff(counts).tolist() == [-1, -1]


def test_the_fcf_gives_the_figures_of_the_cif(tmp_path):
    refinement = acentric(tmp_path).refine("*")
    block = gemmi.cif.read(str(written(refinement, ".fcf")))[0]
    seen, sigma, amplitude = (
        np.array([*block.find_values(f"_refln_{tag}")], float)
        for tag in ("F_squared_meas", "F_squared_sigma", "F_calc")
    )
    is_strong = seen > 2 * sigma
    r1 = np.abs(np.sqrt(seen[is_strong]) - amplitude[is_strong]).sum() / np.sqrt(seen[is_strong]).sum()
    assert len(seen) == refinement.reflections and r1 == pytest.approx(refinement.r1, abs=2e-4)
    assert refinement.largest_shift <= 0.01 and refinement.ended_by == "convergence"


@pytest.mark.parametrize("card", ["BASF 0.2", "REM"])
def test_batches_on_two_scales(cli, folder, card):
    job = Job(folder, crystal_from(STRONG_SIGNAL, "P21/c", 40))
    seen = job.dataset.observations
    batch = np.arange(len(seen)) % 2 + 1
    scale = job.unit * np.where(batch == 2, 0.2, 1)
    job.write_reflections(seen.hkl, scale * seen.intensity, scale * seen.sigma, batch)
    if card == "REM":
        assert note_with(job.refine("*"), "BASF 0.2")
    else:
        outputs = (cli(command, job.write(card)).stdout for command in ("inspect", "solve"))
        one, other = (float(re.search(r"Rint (\d\.\d+)", text)[1]) for text in outputs)
        assert one == other and 0.01 < one < 0.05


def test_the_unit_of_an_electron_map(cli, folder):
    job = Job(
        folder,
        crystal_from(STRONG_SIGNAL, volume_per_atom=45),
        scattering=replace(COPPER, radiation="electron", wavelength=0.0251),
    )
    output = cli("refine", job.write("*"), "--radiation", "electron").stdout
    assert "Å⁻²" in output and "Å/Å³" not in output
