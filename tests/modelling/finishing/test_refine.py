"""Refining simulated crystals to the end, against the models that made their data."""

from dataclasses import replace

import numpy as np
import pytest
from molecules import PYRIDINIUM_CHLORIDE, SERINE_AMIDE, crystal_of, hydrogen_errors, skeleton_of
from simulation import random_structure, simulate, twinned

import kh_phase
from kh_phase.crystal.experiment import Experiment
from kh_phase.crystal.observations import Observations
from kh_phase.crystal.scattering import Scattering
from kh_phase.crystal.twin_laws import Twinning
from kh_phase.modelling.displacements import principal_values
from kh_phase.modelling.finishing import procedure
from kh_phase.refinement.model import Restraint, Riding

COPPER = Scattering("xray", 1.54184)


def with_intensities(dataset, intensity):
    return replace(dataset, observations=replace(dataset.observations, intensity=intensity))


def keywords_of(refinement):
    return {tie.keyword for tie in refinement.model.ties_of(Restraint)}


def test_the_example_is_finished(caffeine, root):
    solution = kh_phase.solve(caffeine, refine=True)
    refinement, true = (
        solution.refinement,
        kh_phase.read_model(root / "data" / "caffeine_model.res", as_written=True),
    )
    assert solution.formula == "C8 H10 N4 O2" and solution.r1 == refinement.r1 < 0.02
    assert refinement.ended_by == "convergence" and refinement.largest_shift < 0.2
    assert (refinement.extinction, refinement.alerts, refinement.guessed_hydrogens, refinement.notes) == (
        None,
        (),
        (),
        (),
    )
    found, wanted = (
        np.sort(principal_values(own.without_hydrogen()), axis=0) for own in (solution.structure, true)
    )
    assert found == pytest.approx(wanted, abs=0.0015)
    assert kh_phase.compare(refinement, true).rms_distance < 0.005


@pytest.mark.parametrize(
    ("rows", "symbol"), [(SERINE_AMIDE, "P21/c"), (SERINE_AMIDE, "P212121"), (PYRIDINIUM_CHLORIDE, "P-1")]
)
def test_every_hydrogen_atom_is_found_in_its_place(rows, symbol):
    true = crystal_of(rows, symbol)
    refinement = kh_phase.refine(skeleton_of(true), simulate(true))
    assert refinement.structure.contents() == true.contents() and refinement.guessed_hydrogens == ()
    assert hydrogen_errors(refinement.structure, true).max() < 0.08
    donors = [bond.angle.atoms[::2] for bond in refinement.geometry.hydrogen_bonds]
    assert (("N1", "Cl1") in donors) == (rows is PYRIDINIUM_CHLORIDE)


def test_a_nitrogen_atom_gets_no_hydrogen_that_the_map_denies():
    true = crystal_of(PYRIDINIUM_CHLORIDE, "P-1")
    true = true.select(np.arange(len(true)) != 7)
    assert kh_phase.refine(skeleton_of(true), simulate(true)).structure.contents() == true.contents()


def in_noise(true):
    dataset = simulate(true)
    noise = np.random.default_rng(0).lognormal(0, 1, len(dataset.observations))
    return kh_phase.refine(
        skeleton_of(true), with_intensities(dataset, dataset.observations.intensity * noise)
    )


def test_hydrogen_that_noisy_data_cannot_show_is_called_a_guess():
    refinement = in_noise(crystal_of(SERINE_AMIDE))
    assert "H2O" in refinement.guessed_hydrogens
    assert any("O2" in note and "guess" in note for note in refinement.notes)


def test_the_charges_settle_a_proton_that_noisy_data_cannot_show():
    refinement = in_noise(crystal_of(PYRIDINIUM_CHLORIDE, "P-1"))
    assert [str(own) for own in refinement.moieties] == [
        "C5 H6 N +",
        "Cl -",
    ] and not refinement.guessed_hydrogens


def test_water_on_a_twofold_axis_has_one_hydrogen_atom_of_its_own():
    frame = random_structure("C2/c", "SO", cell=None, volume_per_atom=60)
    axes = np.linalg.inv(frame.cell.axes)
    sites = np.array([[0.25, 0.25, 0], [0, 0.6, 0.25], [0, 0.6, 0.25] + np.array([0.65, 0.5, 0]) @ axes])
    true = replace(frame.select([0, 1, 1]), elements=("S", "O", "H"), sites=sites)
    found = kh_phase.refine(skeleton_of(true), simulate(true)).structure
    assert found.contents() == true.contents() and found.occupancy.tolist() == [1, 1, 1]


@pytest.mark.parametrize(
    ("scattering", "celsius", "length"),
    [
        (COPPER, None, 0.93),
        (COPPER, -40, 0.94),
        (COPPER, -173, 0.95),
        (Scattering("electron", 0.025), -173, 1.09),
    ],
)
def test_bonds_to_hydrogen_suit_the_radiation_and_the_temperature(scattering, celsius, length):
    true = crystal_of(PYRIDINIUM_CHLORIDE, "P-1")
    dataset = simulate(true, 0.9, scattering=scattering, experiment=Experiment(celsius))
    bonds = kh_phase.refine(skeleton_of(true), dataset).geometry.bonds
    assert [bond.value for bond in bonds if bond.atoms == ("C1", "H1")] == pytest.approx([length])


def test_neutrons_refine_hydrogen_freely():
    true = crystal_of(SERINE_AMIDE)
    start = replace(true, u_aniso=None, sites=true.sites + 0.002)
    refinement = kh_phase.refine(start, simulate(true, scattering=Scattering("neutron", 1.0)))
    assert refinement.structure.is_anisotropic.all() and not refinement.model.ties_of(Riding)
    assert hydrogen_errors(refinement.structure, true).max() < 0.01


def test_extinction_is_found():
    true = crystal_of(SERINE_AMIDE)
    dataset = simulate(true, scattering=COPPER)
    intensity, hkl = dataset.observations.intensity, dataset.observations.hkl
    two_theta = 2 * np.arcsin(1.54184 * np.sqrt(true.cell.inverse_d_squared(hkl)) / 2)
    weakened = intensity / np.sqrt(1 + 0.001 * 0.02 * np.abs(intensity) * 1.54184**3 / np.sin(two_theta))
    assert kh_phase.refine(
        skeleton_of(true), with_intensities(dataset, weakened)
    ).extinction == pytest.approx(0.02, rel=0.1)


@pytest.mark.parametrize("other_hand", [0, 0.3, 1])
def test_the_hand_is_settled_and_an_inversion_twin_is_refined(other_hand):
    true = crystal_of(PYRIDINIUM_CHLORIDE, "P21")
    dataset = simulate(true, scattering=COPPER, friedel_pairs=True)
    intensity = dataset.observations.intensity
    mixed = (1 - other_hand) * intensity + other_hand * np.roll(intensity, len(intensity) // 2)
    refinement = kh_phase.refine(skeleton_of(true), with_intensities(dataset, mixed))
    assert refinement.fractions == (pytest.approx((0.7, 0.3), abs=0.02) if other_hand == 0.3 else ())
    assert refinement.hand.flack == pytest.approx(other_hand % 1, abs=0.03)
    assert any("inverted" in note for note in refinement.notes) == (other_hand == 1)


def test_the_origin_of_a_polar_structure_stays():
    true = crystal_of(PYRIDINIUM_CHLORIDE, "P1")
    start = skeleton_of(true, 0.05)
    found = kh_phase.refine(start, simulate(true)).structure.without_hydrogen()
    weights = np.array([49, *[36] * 5, 289])
    assert weights @ (found.sites - start.sites) / weights.sum() == pytest.approx(np.zeros(3), abs=2e-4)


def test_the_fractions_of_a_merohedral_twin():
    true, law = crystal_of(SERINE_AMIDE, "P4", 500), np.array([[0, 1, 0], [1, 0, 0], [0, 0, -1]])
    dataset = replace(twinned(simulate(true), true, law, (0.65, 0.35)), twin_hint=Twinning(law, (0.5, 0.5)))
    refinement = kh_phase.refine(skeleton_of(true), dataset)
    assert refinement.fractions == pytest.approx((0.65, 0.35), abs=0.005) and refinement.r1 < 0.02
    assert refinement.structure.contents() == true.contents()


def test_domains_that_the_data_cannot_tell_apart_leave_the_atoms_alone():
    true, law = crystal_of(SERINE_AMIDE, "P4/n", 500), np.array([[0, 1, 0], [1, 0, 0], [0, 0, -1]])
    dataset, twinning = twinned(simulate(true), true, law, (0.7, 0.3)), Twinning(law, (0.7, 0.3))
    plain, doubled = (
        kh_phase.refine(true, replace(dataset, twin_hint=hint))
        for hint in (twinning, twinning.with_inverses(0.5))
    )
    assert doubled.twinning.of_one_hand().fractions == pytest.approx(plain.fractions, abs=0.001)
    assert doubled.uncertainties.sites == pytest.approx(plain.uncertainties.sites, rel=0.01)


def test_the_fractions_of_a_twin_whose_reflections_name_their_domains():
    true = crystal_of(SERINE_AMIDE)
    single = simulate(true).observations
    other = np.random.default_rng(0).permutation(len(single))
    is_listed = np.column_stack([np.arange(len(single)) % 3 > 0, np.ones(len(single), dtype=bool)]).ravel()
    total = 0.75 * single.intensity + 0.25 * single.intensity[other] * is_listed[::2]
    hkl = np.stack([single.hkl[other], single.hkl], axis=1).reshape(-1, 3)
    sigma = np.hypot(single.sigma, 0.3 * single.sigma[other])
    both = Observations(hkl, total.repeat(2), sigma.repeat(2), np.tile([-2, 1], len(single))).select(
        is_listed
    )
    refinement = kh_phase.refine(skeleton_of(true), replace(simulate(true), observations=both))
    assert refinement.fractions == pytest.approx((0.75, 0.25), abs=0.005) and refinement.r1 < 0.03


@pytest.mark.parametrize(
    ("d_min", "restraints", "is_anisotropic", "words"),
    [
        (0.8, set(), True, None),
        (1.2, {"DELU", "SIMU"}, True, "alike"),
        (1.5, {"DFIX", "DANG", "SIMU"}, False, "isotropic"),
    ],
)
def test_it_goes_only_as_far_as_the_reflections_allow(d_min, restraints, is_anisotropic, words):
    true = crystal_of(SERINE_AMIDE, "P212121", 200)
    refinement = kh_phase.refine(skeleton_of(true), simulate(true), resolution=d_min)
    assert (
        keywords_of(refinement) == restraints and refinement.structure.is_anisotropic.any() == is_anisotropic
    )
    assert [words in note for note in refinement.notes if "reflections for each" in note] == [True] * bool(
        words
    )


def test_an_atom_that_would_turn_non_positive_is_restrained_and_named():
    true = random_structure("P-1", "WWOCCO").made_anisotropic()
    tensors = true.u_aniso.copy()
    tensors[2, 0] = -0.01
    refinement = kh_phase.refine(skeleton_of(true), simulate(replace(true, u_aniso=tensors)))
    assert "ISOR" in keywords_of(refinement) and principal_values(refinement.structure).min() > 0
    assert any("O1" in note and "ellipsoid" in note for note in refinement.notes)


def test_a_refinement_that_diverges_leaves_the_model_that_it_was_given(
    monkeypatch, caffeine, caffeine_solution
):
    """Its atoms are thrown about between the steps, where no damping can help."""

    def thrown(model, *_):
        return replace(model, structure=skeleton_of(model.structure, jolt=1.0))

    monkeypatch.setattr(procedure, "with_ellipsoids", thrown)
    refinement = kh_phase.refine(caffeine_solution.structure, caffeine)
    assert refinement.ended_by == "divergence" and "NOT REFINED" in refinement.outcome
    assert refinement.structure.sites == pytest.approx(caffeine_solution.structure.sites)
    assert refinement.structure.u_aniso is None
    solution = kh_phase.solve(caffeine, refine=True)
    assert solution.solved and solution.refinement is None and "diverged" in solution.notes[-1]


def test_more_parameters_earn_a_wrong_model_nothing(caffeine):
    shuffled = with_intensities(
        caffeine, np.random.default_rng(0).permutation(caffeine.observations.intensity)
    )
    solution = kh_phase.solve(shuffled, refine=True, time_limit=1, jobs=1)
    assert not solution.solved and solution.refinement is None and "not refined" in solution.notes[-1]
    refinement = kh_phase.refine(solution.structure, shuffled, time_limit=1)
    assert not refinement.verdict.solved and "NOT CONFIRMED" in refinement.outcome


def test_the_time_limit_and_an_interruption_keep_the_last_sound_model(caffeine_solution):
    seen = []
    stopped = kh_phase.refine(
        caffeine_solution, progress=lambda state: seen.append(state.best_r1) or state.cycles == 2
    )
    late = kh_phase.refine(caffeine_solution, time_limit=1e-6)
    assert (stopped.ended_by, late.ended_by) == ("interruption", "time limit") and stopped.r1 == seen[-1]
    assert stopped.r1 <= late.r1 < caffeine_solution.r1 and stopped.outcome == "refined in part"


def alerts_of(model, true):
    return {alert.kind: alert.text for alert in kh_phase.refine(model, simulate(true)).alerts}


def test_a_missing_atom_shows_as_a_peak_and_a_void():
    true = crystal_of(PYRIDINIUM_CHLORIDE, "P-1")
    alerts = alerts_of(skeleton_of(true.select(np.arange(len(true)) != 6)), true)
    assert "from N1" in alerts["peak"] and "void" in alerts


def test_a_wrong_element_fails_the_rigid_bond_test():
    true = crystal_of(SERINE_AMIDE)
    start = skeleton_of(true)
    assert "rigid bond" not in alerts_of(start, true)
    assert (
        "C1–C2"
        in alerts_of(
            replace(start, elements=("C", "C", "C", *start.elements[3:]), names=("C1", "C3", "C2", *"WXYZ")),
            true,
        )["rigid bond"]
    )


def test_long_ellipsoids_and_short_contacts_are_named():
    frame = random_structure("P-1", "SSSO", volume_per_atom=150).made_anisotropic()
    sites, tensors = frame.sites.copy(), frame.u_aniso.copy()
    sites[3], tensors[0, 0] = np.array([1.05, 0, 0]) @ np.linalg.inv(frame.cell.axes), 0.3
    true = replace(frame, sites=sites, u_aniso=tensors)
    alerts = alerts_of(true, true)
    assert "S1" in alerts["ellipsoid"] and "O1···O1′ (2.10 Å)" in alerts["contact"]
