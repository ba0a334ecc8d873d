"""Solving without atomic resolution: the rank engine, restrained models and their verdict."""

import json
from dataclasses import replace

import numpy as np
import pytest
from simulation import random_structure, simulate

import kh_phase
from kh_phase.crystal.scattering import Scattering
from kh_phase.modelling.checks.verdict import Verdict
from kh_phase.phasing import rank_size
from kh_phase.search.options import Options
from kh_phase.search.schedule import step_of_trial
from kh_phase.search.trial import Trials


@pytest.fixture(scope="module")
def coarse(caffeine):
    return kh_phase.solve(caffeine, resolution=1.8, jobs=1)


def test_plain_solve_reaches_1_8_angstroms_by_rank(coarse, caffeine_model):
    assert (coarse.solved, coarse.method, coarse.space_group) == (True, "KH rank", "P21/c")
    assert kh_phase.compare(coarse.structure, caffeine_model).complete
    assert any("restrained" in note for note in coarse.notes)


def test_the_spectrum_has_a_step_at_the_atom_count_that_random_phases_lack(coarse):
    spectrum = coarse.spectrum
    assert spectrum.atoms == 56
    beyond, of_random = (np.std(values[56:]) for values in (spectrum.eigenvalues, spectrum.of_random_phases))
    assert beyond < 0.3 * of_random and spectrum.eigenvalues[:56].mean() == pytest.approx(1, abs=0.15)


def test_the_files_name_the_method_and_carry_the_restraints_and_the_plot(coarse, caffeine_solution, tmp_path):
    for solution, is_coarse in ((coarse, True), (caffeine_solution, False)):
        kh_phase.write(solution, tmp_path)
        res, page, summary = (
            (tmp_path / f"caffeine_a.{suffix}").read_text("utf-8") for suffix in ("res", "html", "json")
        )
        assert [card in res for card in ("DFIX", "DANG", "SIMU")] == [is_coarse] * 3
        assert ("Eigenvalues of the KH matrix" in page) == is_coarse
        assert json.loads(summary)["method"] == ("KH rank" if is_coarse else "density recycling")
        assert len(kh_phase.read_model(tmp_path / "caffeine_a.res")) == 14


def test_the_command_line(cli):
    assert "KH rank" in cli("solve", "caffeine.ins", "--engine", "rank").stdout
    assert "ruled out" in cli("solve", "caffeine.ins", "--engine", "rank", "--no-rank", status=2).stderr


def methods(dataset, **options):
    trials = Trials(dataset, Options(**options))
    return {type(step_of_trial(trials.spaces[0], trials.options, n)[0].method).__name__ for n in range(60)}


def test_the_rank_engine_takes_turns_only_where_it_is_wanted(caffeine):
    recycling = {"Recycling", "WatchedRecycling"}
    assert methods(caffeine) == methods(caffeine, resolution=1.8, rank=False) == recycling
    assert methods(caffeine, resolution=1.8) == {*recycling, "RankMethod"}
    assert methods(caffeine, engine="rank") == {"RankMethod"}


def test_past_its_order_the_engine_says_so_and_recycles(caffeine, monkeypatch):
    monkeypatch.setattr(rank_size, "MOST_ORDER", 100)
    solution = kh_phase.solve(caffeine, engine="rank", jobs=1)
    assert solution.solved and solution.method == "density recycling" and solution.spectrum is None
    assert any("stops at 100" in note and "recycling was used instead" in note for note in solution.notes)


def test_the_rank_holds_with_negative_scatterers():
    structure = random_structure("P-1", "CCOCNCCHHH", seed=1, volume_per_atom=16)
    dataset = simulate(structure, 1.4, scattering=Scattering("neutron", 1.0))
    solution = kh_phase.solve(dataset, engine="rank", jobs=1)
    assert solution.solved and kh_phase.compare(solution.structure, structure).complete
    assert solution.structure.elements.count("H") == 3
    assert np.count_nonzero(solution.spectrum.eigenvalues < -0.25) == 6


def test_a_missing_wedge(caffeine, caffeine_model):
    x, y, _ = (caffeine.observations.hkl @ np.linalg.inv(caffeine.cell.axes).T).T
    kept = caffeine.observations.select(np.abs(x) > np.tan(np.radians(30)) * np.abs(y))
    wedged = replace(caffeine, observations=kept)
    solutions = [
        kh_phase.solve(wedged, resolution=1.3, engine="rank", jobs=1, seed=seed) for seed in range(4)
    ]
    scores = [kh_phase.compare(solution.structure, caffeine_model) for solution in solutions]
    assert all(solution.solved and solution.quality.completeness < 0.72 for solution in solutions)
    # The wedge smears the map, and on some seeds it hides an atom or two.
    assert all(score.solved for score in scores) and any(score.complete for score in scores)


@pytest.mark.parametrize("seed", range(2))
def test_shuffled_coarse_data_are_not_claimed(seed):
    dataset = simulate(random_structure("P21", "C" * 12, seed), 1.8)
    data, rng = dataset.observations, np.random.default_rng(seed)
    order = np.argsort(dataset.cell.inverse_d_squared(data.hkl))
    # Equivalents stay alike, or the merging would average the shuffle away.
    keys = np.unique(np.round(dataset.cell.inverse_d_squared(data.hkl), 9), return_inverse=True)[1]
    source = order[
        (np.searchsorted(keys[order], keys) + rng.integers(4, 30, keys.max() + 1)[keys]) % len(keys)
    ]
    shuffled = replace(data, intensity=data.intensity[source], sigma=data.sigma[source])
    solution = kh_phase.solve(
        replace(dataset, observations=shuffled), jobs=1, progress=lambda state: state.trials >= 12
    )
    assert not solution.solved


def test_restrained_models_are_refused_for_partial_sites_and_a_handful_only_if_luck_could_do_as_well():
    fair = Verdict(0.25, 0.0, 1.1, 0.0, reflections=210, parameters=40, bond_scale=1.0, is_restrained=True)
    assert fair.solved and not replace(fair, partial=0.4).solved
    assert replace(fair, misfit=0.32, is_restrained=False).solved and not replace(fair, misfit=0.32).solved
    assert replace(fair, misfit=0.32, reflections=800).solved
    salt = Verdict(0.02, 0.0, 1.0, 0.0, reflections=8, parameters=3)
    assert salt.solved and not replace(salt, misfit=0.08).solved and not replace(salt, reflections=5).solved
