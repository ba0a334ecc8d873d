import json
from dataclasses import replace

import numpy as np
import pytest
from known_crystals import CAFFEINE, embedded, helix, packed
from rdkit import Chem
from simulation import simulate

import kh_phase
from kh_phase import compare, solve
from kh_phase.chemistry.compound.perception import describe_molecule
from kh_phase.crystal.composition import estimate_composition
from kh_phase.crystal.group_names import parse_space_group
from kh_phase.crystal.merging import merge
from kh_phase.crystal.observations import Observations
from kh_phase.phasing.placing import kernel
from kh_phase.phasing.placing.amplitudes import point_amplitudes
from kh_phase.phasing.placing.bodies import Site, make_body, make_packing, make_skeleton
from kh_phase.phasing.placing.contents import likely_contents, permutations_for, symmetry_elements
from kh_phase.phasing.placing.hopping import invert


def molecule_of(smiles):
    return describe_molecule(Chem.MolFromSmiles(smiles))


def within_trials(count):
    return {"jobs": 1, "time_limit": None, "progress": lambda state: state.trials >= count}


@pytest.mark.parametrize(
    ("symbol", "is_special"), [("P21/c", False), ("P21/c", True), ("P41", False), ("P1", False)]
)
def test_the_cost_is_that_of_direct_sums_and_its_gradient_that_of_differences(symbol, is_special):
    component, rng = molecule_of("OCCc1ccc(CCO)cc1").components[0], np.random.default_rng(0)
    true = packed(embedded(Chem.MolFromSmiles(component.smiles)), symbol)
    cell, group, dataset = true.cell, true.group, simulate(true, 2.0)
    merged = merge(dataset.observations, group.proper_rotations)
    merged = merged.select(~group.is_absent(merged.hkl))
    site = None
    if is_special:
        (centre,) = symmetry_elements(group, 2)
        site = Site(centre, permutations_for(component, group.rotations[centre], 2)[0], 2)
    bodies = [make_body(component, site)]
    skeleton, packing = (
        make_skeleton(bodies, [np.full(len(component), 6.0)], 0.01),
        make_packing(bodies, cell, group),
    )
    data = point_amplitudes(merged, cell, group, component, dataset.scattering).innermost(len(merged))
    start = component.points[bodies[0].atoms] + rng.random(3)
    angles, work = (
        kernel.torsion_angles(start, skeleton.rotors),
        np.empty((2, len(start), *data.waves.shape[::2]), "f4"),
    )

    def cost(values):
        return kernel.cost_of(start, angles, values, skeleton, data, packing, work)

    values = rng.normal(0, 0.1, len(angles) + 6)
    differences = [
        (cost(values + step)[0] - cost(values - step)[0]) / 2e-4 for step in 1e-4 * np.eye(len(values))
    ]
    assert cost(values)[2] == pytest.approx(differences, rel=0.03, abs=0.01)
    sites = kernel.moved(start, values, skeleton) @ np.linalg.inv(cell.axes)
    hkl = merged.hkl[np.argsort(cell.inverse_d_squared(merged.hkl), kind="stable")]
    direct = np.abs(np.exp(2j * np.pi * group.images(sites) @ hkl.T).sum(axis=0).T @ skeleton.powers)
    calculated, observed = direct * data.factors[: len(hkl)], data.observed[: len(hkl)]
    assert cost(values)[1] == pytest.approx(np.linalg.lstsq(calculated[:, None], observed)[1][0], rel=1e-3)


@pytest.mark.parametrize(
    ("smiles", "symbol", "molecules", "copies"),
    [
        (CAFFEINE, "P21/c", 4, (1,)),
        (CAFFEINE, "P-1", 4, (2,)),
        ("c1ccccc1-c1ccccc1", "P21/c", 2, (0.5,)),
        ("OC(=O)c1ccccc1.O", "P212121", 4, (1, 1)),
    ],
)
def test_the_copies_follow_from_the_volume(smiles, symbol, molecules, copies):
    molecule = molecule_of(smiles)
    volume = molecules * sum(own.volume for own in molecule.components)
    found = likely_contents(molecule, parse_space_group(symbol), volume, estimate_composition([], volume))
    assert found[0].copies == copies


@pytest.fixture(scope="module")
def placed(caffeine):
    return solve(caffeine, molecule=CAFFEINE, resolution=2.2, jobs=1, time_limit=None)


def test_coarse_data_are_solved_with_the_molecule(placed, caffeine_model, tmp_path):
    score = compare(placed, caffeine_model)
    assert placed.solved and placed.method == "placing the molecule" and score.matched == score.typed == 1
    kh_phase.write(placed, tmp_path)
    assert json.loads((tmp_path / "caffeine_a.json").read_text("utf-8"))["molecule"]["outcome"] == "assumed"
    cards = [line.split() for line in (tmp_path / "caffeine_a.res").read_text("utf-8").splitlines() if line]
    lengths = [float(card[1]) for card in cards if card[0] == "DFIX"]
    assert min(lengths) < 1.25 and max(lengths) > 1.43 and any(card[0] == "FLAT" for card in cards)


def test_the_answer_does_not_depend_on_the_jobs(placed, caffeine):
    again = solve(caffeine, molecule=CAFFEINE, resolution=2.2, jobs=2, time_limit=None)
    assert again.structure.sites == pytest.approx(placed.structure.sites, abs=1e-5)


def test_the_molecule_gives_the_hydrogen_atoms_of_a_coarse_model(placed, tmp_path, cli):
    refinement = kh_phase.refine(placed)
    assert refinement.structure.is_hydrogen.sum() == 10 and refinement.r1 < placed.r1
    path = kh_phase.write(placed, tmp_path / "out")[0]
    assert "assumed" in cli("refine", path, "--molecule", CAFFEINE, "--resolution", 2.2).stdout


def test_a_wrong_molecule_and_shuffled_data_are_not_claimed(caffeine):
    assert not solve(caffeine, molecule="CC(=O)Oc1ccccc1C(=O)O", resolution=2.5, **within_trials(8)).solved
    merged = merge(caffeine.observations_to(2.5), caffeine.space_group.proper_rotations)
    merged = merged.select(~caffeine.space_group.is_absent(merged.hkl))
    order = np.random.default_rng(0).permutation(len(merged))
    shuffled = replace(
        caffeine, observations=Observations(merged.hkl, merged.intensity[order], merged.sigma[order])
    )
    assert not solve(shuffled, molecule=CAFFEINE, **within_trials(8)).solved


def test_too_few_reflections_are_not_claimed(caffeine):
    assert not solve(caffeine, molecule=CAFFEINE, resolution=3.99, **within_trials(8)).solved


def test_a_molecule_on_an_inversion_centre(measured):
    case = measured / "structures" / "p21c_c14h14o2"
    solution = solve(case / case.name, molecule="C#Cc1cc(OCC)c(C#C)cc1OCC", resolution=2, **within_trials(16))
    assert (
        solution.solved
        and len(solution.structure) == 8
        and compare(solution, case / "reference.cif").complete
    )


@pytest.mark.parametrize(("smiles", "symbol"), [("O[C@H]1CCCC[C@@H]1Cl", "P41"), ("ClC1CCC(Br)CC1", "P21/c")])
def test_another_pucker_an_open_stereocentre_and_the_other_hand_are_found(smiles, symbol):
    mol = embedded(
        Chem.MolFromSmiles(smiles.replace("@@", "#").replace("@", "@@").replace("#", "@")), seed=11
    )
    true = packed(mol, symbol, volume_per_atom=26)
    solution = solve(simulate(true, 1.8), molecule=smiles, **within_trials(16))
    assert solution.solved and compare(solution, true).complete


def test_water_that_was_not_named_is_found(caffeine_model):
    true = packed(embedded(Chem.MolFromSmiles(CAFFEINE)), "P21/c", volume_per_atom=22)
    sites = np.random.default_rng(0).random((500, 3))
    near = kh_phase.crystal.neighbours.find_contacts(true.cell, true.group, sites, true.sites, 2.7)
    water = replace(true.select([0]), elements=("O",), sites=np.delete(sites, near.first, axis=0)[:1])
    solution = solve(simulate(true.joined(water), 1.8), molecule=CAFFEINE, **within_trials(16))
    assert solution.solved and compare(solution, true.joined(water)).matched == 1
    assert "did not name: O" in str(solution.best.identity)


def test_a_simulated_helix_is_solved_from_its_sequence():
    true = packed(helix("AAGAA"), "P21", volume_per_atom=24)
    solution = solve(simulate(true, 1.9), sequence="AAGAA", **within_trials(80))
    score = compare(solution, true)
    assert solution.solved and score.matched > 0.9 and not score.inverted


@pytest.mark.parametrize(
    ("smiles", "count"),
    [
        ("CCC(C#N)(C(C)C)c1ccccc1", 1),
        ("CCN(C)CC1CCCO1", 2),
        ("CC[C@H](C)O", 0),
        ("CC(C)O", 0),
        ("C1CC2CC1CO2", 0),
    ],
)
def test_an_open_centre_is_inverted_and_no_bond_changes(smiles, count):
    body = make_body(component := molecule_of(smiles).components[0])
    before, is_bond = (
        component.conformers[0][body.atoms],
        component.steps[np.ix_(body.atoms, body.atoms)] == 1,
    )
    assert len(body.open_centres) == count
    for centre in body.open_centres:
        invert(after := before.copy(), centre)
        lengths = [np.linalg.norm(own[:, None] - own, axis=2)[is_bond] for own in (before, after)]
        volumes = [np.linalg.det(own[is_bond[centre.atom]][:3] - own[centre.atom]) for own in (before, after)]
        assert lengths[1] == pytest.approx(lengths[0]) and volumes[1] == pytest.approx(-volumes[0], rel=0.2)
        assert np.sum((after != before).any(axis=1)) <= len(before) / 2
