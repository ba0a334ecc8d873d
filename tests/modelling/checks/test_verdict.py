"""Wrong models and wrong cells are not claimed, and poor data of a right model are."""

import json
from dataclasses import replace

import numpy as np
import pytest
from simulation import random_structure, simulate

from kh_phase import compare, read, read_model, solve, write
from kh_phase.crystal.cell import Cell
from kh_phase.crystal.cell_checks import check_cell, constrained
from kh_phase.crystal.composition import Composition
from kh_phase.crystal.group_names import parse_space_group
from kh_phase.crystal.merging import merge
from kh_phase.crystal.observations import Observations
from kh_phase.crystal.scattering import Scattering
from kh_phase.modelling.checks.hand import Hand
from kh_phase.modelling.checks.verdict import Verdict
from kh_phase.search.notes import solution_notes
from kh_phase.search.options import Options
from kh_phase.search.ranking import cost_of
from kh_phase.search.trial import Trials

MOLECULE = "CCCNCCCCOCCS"


def warnings_of(dataset):
    group = dataset.space_group
    merged = merge(dataset.observations, group.proper_rotations)
    return check_cell(dataset.cell, group, merged, dataset.scattering.wavelength).warnings


def with_noise(dataset, spread):
    """Each unique intensity times a random factor, which is about what dynamical scattering does to R1."""
    merged = merge(dataset.observations, dataset.space_group.proper_rotations)
    intensity = merged.intensity * np.random.default_rng(0).lognormal(0, spread, len(merged))
    return replace(dataset, observations=Observations(merged.hkl, intensity, merged.sigma))


@pytest.mark.parametrize(
    "cell",
    [(8.95, 16.8, 7.25, 90, 78.5, 90), (16.8, 8.95, 7.25, 90, 101.5, 90), (7.16, 13.44, 5.8, 90, 101.5, 90)],
)
def test_a_wrong_cell_is_not_claimed(caffeine, cell):
    solution = solve(replace(caffeine, cell=Cell(*cell)))
    assert not solution.solved and "cell does not fit the data" in " ".join(solution.reasons)
    assert solution.ended_by == "repetition"


def test_a_cell_that_is_a_tenth_off_is_doubted(caffeine):
    (warning,) = warnings_of(replace(caffeine, cell=Cell(8.7, 17.9, 7.25, 90, 101.5, 90)))
    assert "does not fit the data" in warning


def test_reflections_of_a_centred_lattice_show_up_a_primitive_cell_of_another_shape():
    dataset = simulate(random_structure("C2/c", MOLECULE))
    cell = Cell(*dataset.cell.lengths * [1.2, 0.85, 1], *dataset.cell.parameters[3:])
    warnings = warnings_of(replace(dataset, cell=cell, space_group=parse_space_group("P21/c")))
    assert "does not fit the data" in warnings[0]


def test_an_ellipsoid_of_data_passes_if_the_bonds_are_normal(caffeine):
    hkl = caffeine.observations.hkl
    inside = caffeine.cell.within(hkl * [1, 1.3, 1], 0.85)
    solution = solve(replace(caffeine, observations=caffeine.observations.select(inside)))
    assert solution.solved and solution.notes[0].startswith("The data are anisotropic")
    assert "does not fit" not in " ".join(solution.notes)


@pytest.mark.parametrize("symbol", ["P-1", "C2/c", "P212121", "I41/a", "R-3", "Fddd"])
def test_right_cells_get_no_warning_even_with_a_missing_cone(symbol):
    dataset = simulate(random_structure(symbol, "CCCNCCOS"))
    hkl = dataset.observations.hkl
    along_c = np.abs(hkl @ np.linalg.inv(dataset.cell.axes).T)[:, 2] / np.sqrt(
        dataset.cell.inverse_d_squared(hkl)
    )
    for limit in (1.1, 0.9, 0.7, 0.4):
        assert warnings_of(replace(dataset, observations=dataset.observations.select(along_c < limit))) == ()


def test_reflections_beyond_half_the_wavelength(caffeine):
    (warning,) = warnings_of(replace(caffeine, scattering=Scattering("xray", 2.29)))
    assert "below λ/2 = 1.145 Å" in warning


@pytest.mark.parametrize("factors", [(2, 1, 1), (1, 3, 1), (2, 1, 2)])
@pytest.mark.parametrize("with_noise_between", [False, True])
def test_a_multiplied_axis_is_named(factors, with_noise_between):
    small = simulate(random_structure("P-1", MOLECULE))
    cell, data = small.cell.transformed(np.diag(factors)), small.observations
    hkl, intensity, sigma = data.hkl * factors, data.intensity, data.sigma
    if with_noise_between:
        hkl = np.vstack([hkl, hkl + (np.array(factors) > 1)])
        intensity = np.append(intensity, np.random.default_rng(0).normal(0, sigma.min(), len(sigma)))
        sigma = np.append(sigma, np.full(len(sigma), sigma.min()))
    observations = Observations(hkl, intensity, sigma).select(cell.within(hkl, 0.8))
    (warning,) = warnings_of(replace(small, cell=cell, observations=observations))
    assert f"smaller cell {small.cell}." in warning


def test_a_cell_is_constrained_to_the_group(cli, folder):
    ins = folder / "caffeine.ins"
    given = read(ins).cell
    assert constrained(given, parse_space_group("P21/c")) == given
    ins.write_text(ins.read_text().replace("90 101.5 90", "90.8 101.5 89.3"))
    assert read(ins).cell != given
    assert "constrained" in json.loads(cli("inspect", ins, "--json").stdout)["notes"][0]
    assert "constrained" in cli("solve", ins).stdout
    assert [read_model(folder / f"caffeine_a.{suffix}").cell for suffix in ("res", "cif")] == [given, given]


def test_inspect_warns_of_a_wrong_cell(cli):
    assert (
        "does not fit the data"
        in cli("inspect", "caffeine.ins", "--cell", "8.95 16.8 7.25 90 78.5 90").stdout
    )


@pytest.mark.parametrize("spread", [0.7, 1.0])
def test_poor_electron_data_are_claimed_once_trials_agree(spread):
    true = random_structure("P21/c", MOLECULE)
    solution = solve(with_noise(simulate(true, scattering=Scattering("electron", 0.0251)), spread))
    verdict = solution.best.verdict
    assert solution.solved and solution.space_group == "P21/c" and compare(solution.structure, true).complete
    assert solution.r1 > 0.2 and verdict.is_borne_out
    assert 1 < len(solution.trials) < 10
    assert not replace(verdict, is_borne_out=False).solved


def test_fewer_reflections_and_odd_bonds_ask_for_a_better_fit():
    ample = Verdict(0.3, implausible=0, filled=1, partial=0, reflections=2000, parameters=60, bond_scale=1)
    scarce = replace(ample, reflections=270)
    assert ample.solved and scarce.solved and replace(ample, irregular=0.6).solved
    assert not replace(ample, irregular=0.6, bond_scale=None).solved
    assert not replace(scarce, irregular=0.6).solved and not replace(scarce, reflections=160).solved


def test_data_that_do_not_part_bonded_atoms_confirm_only_a_known_molecule():
    true = random_structure("P21/c", ["Se", *"CCNCCCOCC"])
    solution = solve(simulate(true, 2.5), time_limit=2, jobs=1)
    verdict = solution.candidates[0].verdict
    assert verdict.resolution == pytest.approx(2.5, abs=0.15)
    assert not solution.solved and "give the molecule" in solution.reasons[0]
    perfect = replace(verdict, misfit=0.05)
    assert not perfect.checks[0].passed and replace(perfect, is_placed=True).checks[0].passed


def test_with_coarse_data_a_model_must_fit_better_than_its_heavy_atoms_alone():
    true = random_structure("P-1", "UOOOOOO")
    verdict = solve(simulate(true, 1.5), jobs=1).candidates[0].verdict
    assert verdict.solved
    assert verdict.light_share == pytest.approx(np.sqrt(7 * 8**2 / (92**2 + 6 * 8**2)), rel=0.3)
    fair = replace(verdict, misfit=verdict.light_share, strain=None)  # its oxygen is not bonded to anything
    assert not fair.solved and replace(fair, light_share=1.0).solved


def test_a_fair_fit_with_split_atoms_and_a_restrained_one_with_odd_distances_are_refused():
    fair = Verdict(0.45, implausible=0, filled=1, partial=0.1, reflections=800, parameters=30)
    assert fair.solved and not replace(fair, partial=0.5).solved
    assert replace(fair, partial=0.5, misfit=0.2).solved
    restrained = Verdict(0.2, 0, 1, 0, reflections=360, parameters=40, bond_scale=1, is_restrained=True)
    assert restrained.solved and not replace(restrained, irregular=0.6).solved


@pytest.mark.parametrize("misfit", [0.3, 0.53])
def test_a_cell_that_does_not_fit_is_refused_for_electrons_too(misfit):
    fitting = Verdict(misfit, 0, 1, 0, reflections=4000, parameters=60, bond_scale=1, is_dynamical=True)
    assert fitting.solved and not replace(fitting, bond_scale=1.2).solved


def test_a_poor_model_is_not_claimed_in_place_of_a_refused_better_one(caffeine):
    model = Trials(caffeine, Options()).run(1, lambda: False).models[0]
    passed = Verdict(misfit=0.3, implausible=0, filled=1, partial=0, reflections=2000, parameters=60)
    far_better, poor, better = (
        cost_of(replace(model, verdict=verdict))
        for verdict in (
            replace(passed, filled=0.1, misfit=0.15),
            passed,
            replace(passed, filled=0.1, misfit=0.28),
        )
    )
    assert far_better < poor < better


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("reflections", {"reflections": 9, "parameters": 1}),
        ("cell", {"bond_scale": 1.2}),
        ("cell", {"bond_scale": None, "strain": 6, "formula_cost": 15}),
        ("cell", {"irregular": 0.4, "strain": 15, "formula_cost": 6}),
        ("reflections", {"reflections": 18, "parameters": 10, "misfit": 0.03, "is_placed": True}),
        ("fit", {"misfit": 0.6}),
        ("fit", {"reflections": 500, "is_restrained": True, "strain": 8}),
        ("bonds", {"implausible": 0.5}),
        ("filling", {"filled": 0.3}),
        ("filling", {"filled": 4, "misfit": 0.4}),
        ("repeats", {"misfit": 0.4, "is_borne_out": False}),
    ],
)
def test_each_check_alone_refuses_a_model_and_says_what_to_try(name, change):
    sound = Verdict(0.2, implausible=0, filled=1, partial=0, reflections=2000, parameters=60, bond_scale=1)
    verdict = replace(sound, **change)
    (failed,) = [check for check in verdict.checks if not check.passed]
    assert sound.solved and not verdict.solved
    assert failed.name == name and verdict.objections == [failed.advice]


def test_the_summary_and_the_report_show_every_check(caffeine_solution, tmp_path):
    write(caffeine_solution, tmp_path)
    checks = json.loads((tmp_path / "caffeine_a.json").read_text("utf-8"))["candidates"][0]["verdict"][
        "checks"
    ]
    assert [check["name"] for check in checks] == [
        "reflections",
        "cell",
        "fit",
        "bonds",
        "filling",
        "repeats",
    ]
    page = (tmp_path / "caffeine_a.html").read_text("utf-8")
    assert all(check["passed"] and check["evidence"] in page for check in checks)


def test_the_given_group_is_written_when_it_loses(tmp_path):
    true = random_structure("P21/c", MOLECULE)
    solution = solve(simulate(true, space_group=parse_space_group("P2/c")))
    assert solution.space_group == "P21/c" and "P2/c" in [c.space_group for c in solution.candidates[1:]]
    (given,) = [
        p.read_text() for p in write(solution, tmp_path) if p.suffix == ".res" and "in P2/c" in p.read_text()
    ]
    assert "NOT SOLVED in this group" in given


@pytest.mark.parametrize("name", ["p1b_c10h12n2o2", "p1b_c10h12n2o2_b", "p21c_c14h14o2"])
def test_small_organics_at_low_resolution_are_right_or_not_claimed(measured, name):
    case = measured / "structures" / name
    solution = solve(read(case / name), resolution=1.5, progress=lambda state: state.trials >= 30)
    assert not solution.solved or compare(solution.structure, read_model(case / "reference.cif")).solved


@pytest.mark.parametrize(
    ("name", "group"),
    [("p622_c24h12lao6_ed", "P622"), ("pbnm_br3cspb", "Pbnm"), ("p21n_c8h9no2_ed", "P21/n")],
)
def test_measured_electron_data(measured, name, group):
    solution = solve(read(measured / "hard" / name / name))
    score = compare(solution.structure, read_model(measured / "hard" / name / "reference.cif"))
    assert solution.solved and solution.space_group == group and score.complete and score.typed == 1


@pytest.mark.parametrize(("name", "group"), [("bmmb_c12h20fen8o", "Bmmb"), ("c2c_c18h7f5", "C2/c")])
def test_disorder_does_not_lower_the_symmetry(measured, name, group):
    dataset = read(measured / "structures" / name / name)
    assert solve(replace(dataset, space_group=dataset.space_group.laue_group())).space_group == group


def test_another_crystals_incomplete_reflections_are_not_claimed_on_a_similar_cell(measured):
    own, other = (read(measured / "structures" / name / name) for name in ("p21c_c8h18mgo14", "p21c_c7h5no4"))
    mixed = replace(own, observations=other.observations, records=other.records)
    solution = solve(mixed, jobs=1, progress=lambda state: state.trials >= 8)
    assert not solution.solved and "cell does not fit the data" in solution.reasons[0]


@pytest.mark.parametrize(
    ("cell_of", "data_of"),
    [
        ("p212121_cs10h3o53sbw14", "pna21_c8h11n3o1f2"),
        ("pnma_c5h14agcl3n2o12", "bmmb_c12h20fen8o"),
    ],
)
def test_nonsensical_distances_do_not_vouch_for_a_cell_of_another_shape(measured, cell_of, data_of):
    own, other = (read(measured / "structures" / name / name) for name in (cell_of, data_of))
    mixed = replace(own, observations=other.observations, records=other.records)
    assert not solve(mixed, jobs=1, progress=lambda state: state.trials >= 5).solved


def test_an_alloy_whose_data_end_on_an_ellipsoid_is_claimed(measured):
    dataset = read(measured / "structures" / "c2m_ge4inrh2sm4" / "c2m_ge4inrh2sm4")
    vectors = dataset.observations.hkl @ np.linalg.inv(dataset.cell.axes).T
    inside = np.linalg.norm(vectors * [0.8, 0.95, 0.8], axis=1) <= 1
    solution = solve(replace(dataset, observations=dataset.observations.select(inside)))
    assert solution.solved and solution.notes[0].startswith("The data are anisotropic")


def test_friedel_pairs_that_speak_against_the_centre_get_a_note(measured):
    path = measured / "service" / "p21_c12h16n8ndo4w" / "p21_c12h16n8ndo4w"
    dataset = read(path)
    by_group = {
        name: solve(read(path, space_group=name), jobs=1, time_limit=3).best for name in ("P21/m", "P21")
    }
    data = Trials(dataset, Options()).spaces[0].data

    def has_note(flack, sigma):
        rival = replace(by_group["P21"], verdict=by_group["P21/m"].verdict)  # both pass
        candidates = [by_group["P21/m"], replace(rival, hand=Hand(False, flack, sigma, 2000))]
        return any("may be false" in note for note in solution_notes(data, candidates, Options()))

    assert has_note(0.2, 0.02) and not has_note(0.46, 0.02) and not has_note(0.2, 0.1)


def test_odd_chemistry_or_a_wrong_formula_alone_does_not_condemn_a_cell():
    dense = Verdict(0.2, implausible=0, filled=1, partial=0, reflections=2000, parameters=60, strain=1)
    assert replace(dense, formula_cost=15).convincing
    strained = replace(dense, strain=6, formula_cost=0)
    assert strained.solved and not strained.convincing


@pytest.mark.parametrize("name", ["p21c_c14h14o2", "p21n_c6h10n4cl2cu1", "c2c_c68h27al2f73gan6o8"])
def test_small_or_disordered_molecules_whose_data_end_on_an_ellipsoid_are_claimed(measured, name):
    dataset = read(measured / "structures" / name / name)
    vectors = dataset.observations.hkl @ np.linalg.inv(dataset.cell.axes).T
    inside = np.linalg.norm(vectors * [0.85, 1.05, 0.85], axis=1) <= 1
    solution = solve(replace(dataset, observations=dataset.observations.select(inside)), jobs=1)
    assert solution.solved and any(own.startswith("The data are anisotropic") for own in solution.notes)


def test_a_strained_model_of_elements_that_the_formula_lacks_is_refused():
    """Atoms at random places have no chains or rings that could vouch for the cell."""
    true = random_structure("P21/c", ["Gd", "Cl", "Cl", "O", "O", "O"], volume_per_atom=16)
    assert solve(simulate(true), jobs=1).solved
    organic = Composition({"C": 8, "O": 12, "Cl": 8})
    solution = solve(simulate(true, composition=organic), jobs=1, time_limit=3)
    assert "Gd" in solution.structure.elements and "and the formula" in " ".join(solution.reasons)
