"""Where the signs of a KH matrix can go."""

import csv
import json
from dataclasses import replace

import gemmi
import numpy as np
import pytest
from simulation import random_structure, simulate

import kh_phase
from kh_phase import InputError
from kh_phase.crystal.merging import match_reflections
from kh_phase.grow import sign_start
from kh_phase.phasing.prepared.space import make_space
from kh_phase.phasing.prepared.symmetry_guess import guess_symmetry
from kh_phase.search.options import Options

ORIGINS = np.indices((2, 2, 2)).reshape(3, -1).T / 2


@pytest.fixture(scope="module")
def grown(caffeine):
    growth = kh_phase.grow(caffeine, 11, 30, engine="ascent")
    return growth, list(growth)[-1]


def test_signs_start_a_solution(grown, caffeine, caffeine_model):
    solution = kh_phase.solve(caffeine, start=grown[1])
    assert solution.start == "grown signs" and kh_phase.compare(solution, caffeine_model).complete
    other = simulate(random_structure("P21/c", "CCNOCC"))
    with pytest.raises(InputError, match="not from this step of these data"):
        kh_phase.solve(other, start=grown[1])


@pytest.mark.parametrize("symbol", ["C2/c", "Pbca"])
def test_the_start_has_the_phases_of_the_signs_on_the_axes_of_the_search(symbol):
    dataset = simulate(true := random_structure(symbol, "CCNOCCSC"))
    start = sign_start(list(kh_phase.grow(dataset, 12, 12, engine="ascent"))[-1], dataset)
    data = make_space(dataset, guess_symmetry(dataset)[0], None, Options().admits).data
    hkl = np.rint(data.grid.hkl @ np.linalg.inv(data.basis)).astype(int)
    is_signed = match_reflections(hkl, start.hkl, true.group.proper_rotations).found
    right, expected = (
        np.sign(true.structure_factors(own, dataset.scattering).real) for own in (start.hkl, hkl)
    )
    begun = replace(start, signs=right)(data, data.guessed_group, np.random.default_rng(0), lambda: False)
    assert (
        is_signed.sum() > len(right) and np.mean((begun.coefficients.real * expected)[is_signed] > 0) > 0.97
    )


def test_the_map_has_its_peaks_on_the_atoms_and_the_phases_give_that_map(grown, caffeine_model, tmp_path):
    growth, step = grown
    grid = gemmi.read_ccp4_map(str(growth.write(tmp_path / "e.ccp4", step))).grid
    grid.normalize()
    heights = [
        [grid.interpolate_value(gemmi.Fractional(*x)) for x in caffeine_model.sites + o] for o in ORIGINS
    ]
    assert np.median(heights, axis=1).max() > 3
    mtz = gemmi.read_mtz_file(str(growth.write(tmp_path / "e.mtz", step)))
    theirs = mtz.transform_f_phi_to_map("E", "PHI", exact_size=grid.shape)
    assert np.corrcoef(theirs.array.ravel(), grid.array.ravel())[0, 1] > 0.999
    with pytest.raises(InputError, match="gives no format"):
        growth.write(tmp_path / "e.txt", step)


def test_the_commands_pass_signs_on(cli, folder):
    outputs = ("--save", "state", "--phases", "e.csv", "--map", "e.map", "--json")
    said = json.loads(cli("grow", "caffeine", "--engine", "ascent", "--to", 14, *outputs).stdout)
    rows = csv.DictReader((folder / "e.csv").read_text().splitlines())
    listed = [{"hkl": [int(own[k]) for k in "hkl"], "sign": 1 - int(own["phase"]) // 90} for own in rows]
    assert listed == said["reflections"] and (folder / "e.map").exists()
    assert "grown signs" in cli("solve", "caffeine", "--start", "state").stdout
    assert "gives no format" in cli("grow", "caffeine", "--map", "e.mtz", status=2).stderr


def test_the_indices_of_a_matrix_are_those_of_its_cells(caffeine, caffeine_model, cli):
    problem, _ = kh_phase.kh_matrix(caffeine, 9)
    cells = problem.row_indices[problem.rows] - problem.row_indices[problem.columns]
    true = (
        caffeine_model.structure_factors(own, caffeine.scattering).real
        for own in (cells, problem.reflections)
    )
    of_cells, of_variables = map(np.sign, true)
    assert (np.sign(problem.cell_values(of_variables)) == of_cells).all()
    proof, found = kh_phase.verify(caffeine, order=9), kh_phase.maximize(caffeine, order=9, engine="ascent")
    assert (proof.reflections == problem.reflections).all() and (found.reflections == proof.reflections).all()
    for words in (["verify"], ["maximize", "--engine", "ascent"]):
        said = json.loads(cli(*words, "caffeine.ins", "--order", 9, "--json").stdout)
        assert [own["hkl"] for own in said["reflections"]] == problem.reflections.tolist()
        signs = np.array([own["sign"] for own in said["reflections"]], dtype=float)
        assert problem.log_determinant(signs) == pytest.approx(proof.best.log_determinant)
    with pytest.raises(InputError, match="needs the order"):
        kh_phase.maximize(caffeine)
