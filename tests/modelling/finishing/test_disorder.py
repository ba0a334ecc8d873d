"""Disorder and solvent in simulated crystals, against the models that made their data."""

import json
import subprocess
import sys
from collections import Counter
from dataclasses import replace
from functools import cache
from importlib.util import find_spec

import gemmi
import numpy as np
import pytest
from disordered import (
    DICHLOROMETHANE,
    NEXT,
    TOLUENE,
    benzothienyl,
    ethyl,
    site_errors,
    smeared_solvent,
    solvent_on_a_centre,
    tert_butyl,
    thienyl,
    trifluoromethyl,
    turned_group,
    turned_perchlorate,
    with_guests,
)
from molecules import PYRIDINIUM_CHLORIDE, crystal_of
from simulation import simulate

import kh_phase
from kh_phase._support.parallel.work import Clock
from kh_phase.chemistry.surroundings import find_surroundings
from kh_phase.crystal.atoms import u_equivalent, u_from_star
from kh_phase.io.report.molecule import describe_molecule
from kh_phase.modelling.cycles import Cycles
from kh_phase.modelling.hydrogen.adding import with_bonds_made_plain, with_unclear_groups_as_placed
from kh_phase.modelling.improve import decide
from kh_phase.modelling.moves.mask import propose_masks
from kh_phase.modelling.task import RefinementTask
from kh_phase.modelling.watch import Watch
from kh_phase.modelling.workspace import Workspace
from kh_phase.refinement.model import Link, Model, Riding

CRYSTALS = {
    "CF3": lambda: turned_group(trifluoromethyl, (10, 65), 0.6),
    "tert-butyl": lambda: turned_group(tert_butyl, (0, 55), 0.7, "P21", 400, seed=1),
    "ethyl": lambda: turned_group(ethyl, (90, -90), 0.75),
    "thienyl": lambda: turned_group(thienyl, (20, 200), 0.55, volume=380),
    "benzothienyl": lambda: turned_group(benzothienyl, (20, 200), 0.55, volume=480, seed=1),
    "perchlorate": lambda: turned_perchlorate(0.6),
    "dichloromethane": lambda: solvent_on_a_centre(DICHLOROMETHANE),
    "toluene": lambda: solvent_on_a_centre(TOLUENE),
    "smear": lambda: smeared_solvent(60),
}


@cache
def finished(case):
    true = CRYSTALS[case]()
    return true, kh_phase.solve(simulate(true, 0.83), refine=True, jobs=1)


def the_major_part(true):
    """As a chemist would have it before noticing the disorder."""
    major = true.select(true.part < 2)
    return replace(major, occupancy=np.ones(len(major)), parts=None, names=tuple(major.labels()))


@pytest.mark.parametrize("case", [own for own in CRYSTALS if own != "smear"])
def test_both_parts_are_found_with_their_occupancies_and_hydrogen(case):
    true, solution = finished(case)
    (group,) = solution.refinement.disorder
    distances, errors = site_errors(solution.structure, true, (true.part != 0) & ~true.is_hydrogen)
    assert distances.max() < 0.1 and np.abs(errors).max() < 0.02 and not solution.refinement.voids
    assert group.kind == ("symmetry" if true.part.min() < 0 else "two parts")
    assert solution.structure.contents() == pytest.approx(true.contents(), abs=1e-6)
    assert group.second in ((), tuple(f"{label}B" for label in group.first))
    assert solution.refinement.extinction is None


def test_an_atom_beside_a_split_one_has_hydrogen_for_each_part():
    true, solution = finished("ethyl")
    distances, errors = site_errors(solution.structure, true, (true.part != 0) & true.is_hydrogen)
    assert len(distances) == 10 and distances.max() < 0.2 and np.abs(errors).max() < 0.02


def test_a_split_molecule_is_still_the_one_that_was_given():
    true = CRYSTALS["tert-butyl"]()
    solution = kh_phase.solve(simulate(true, 0.83), refine=True, jobs=1, molecule="CC(C)(C)c1ccc(Cl)cc1")
    assert len(solution.refinement.disorder) == 1 and solution.best.identity.outcome == "same"


def test_disorder_in_half_of_the_atoms_does_not_cost_the_inversion_centre():
    true = turned_group(trifluoromethyl, (25, 75), 0.68, volume=300, seed=4)
    solution = kh_phase.solve(simulate(true, 0.83), jobs=1)
    assert solution.solved and solution.space_group == "P-1"
    assert replace(solution.best.verdict, implausible=0.5).solved  # as if all its sites were taken for whole


def test_a_group_that_only_swings_is_not_split():
    """Its ellipsoids are long enough to be tried, but a Gaussian explains them."""
    true = the_major_part(turned_group(trifluoromethyl, (10, 65), 0.6))
    points, to_fractional = true.sites @ true.cell.axes, np.linalg.inv(true.cell.axes)
    along = np.cross(points[-4] - points[0], points - points[-4]) * (np.array(true.elements) == "F")[:, None]
    cartesian = 0.06 * np.eye(3) + 0.03 * along[:, None] * along[..., None]
    tensors = u_from_star(to_fractional.T @ cartesian @ to_fractional, true.cell)
    true = replace(true, u_aniso=tensors, u_iso=u_equivalent(tensors, true.cell))
    refinement = kh_phase.refine(replace(true.without_hydrogen(), u_aniso=None), simulate(true))
    longest = np.linalg.eigvalsh(cartesian)[:, 2].max()
    assert 2 * np.sqrt(longest - 0.06) > 0.6 and refinement.disorder == () and refinement.r1 < 0.03


def test_a_users_atoms_keep_their_names_when_they_are_split():
    true = CRYSTALS["tert-butyl"]()
    given, dataset = the_major_part(true), simulate(true, 0.83)
    refinement = kh_phase.refine(given, dataset)
    assert refinement.disorder[0].occupancy == pytest.approx(0.7, abs=0.02)
    first = refinement.structure.select(refinement.structure.part < 2)
    assert sorted(first.labels()) == sorted(given.labels())
    assert kh_phase.refine(given, dataset, disorder=False).structure.parts is None


@pytest.mark.parametrize(("bromine", "major"), [(0.25, "Cl"), (0.8, "Br")])
def test_two_elements_share_a_site(bromine, major):
    salt = crystal_of(PYRIDINIUM_CHLORIDE, "P-1")
    occupancy = np.append(np.where(np.array(salt.elements) == "Cl", 1 - bromine, 1), bromine)
    true = replace(salt.select([*range(len(salt)), 6]), elements=(*salt.elements, "Br"), occupancy=occupancy)
    solution = kh_phase.solve(simulate(true), refine=True, jobs=1)
    (group,) = solution.refinement.disorder
    assert (group.kind, group.first) == ("shared site", (f"{major}1",))
    assert solution.structure.contents() == pytest.approx(true.contents(), abs=0.04)
    assert kh_phase.compare(solution, true).typed == 1


def test_a_mask_counts_the_electrons_and_leaves_the_intensities():
    true, solution = finished("smear")
    refinement, (void,) = solution.refinement, solution.refinement.voids
    assert void.electrons == pytest.approx(60, rel=0.15) and len(solution.structure) == len(true) - 20
    bare = kh_phase.refine(solution.structure, solution.dataset, mask=False)
    assert bare.voids == () and bare.r1 > 1.5 * refinement.r1 and "void" in [own.kind for own in bare.alerts]
    measured = solution.dataset.observations.intensity
    assert np.sort(refinement.merged.intensity)[-50:] == pytest.approx(np.sort(measured)[-50:])


def test_extinction_takes_no_share_of_the_mask():
    _, solution = finished("smear")
    task = RefinementTask(
        solution.dataset, solution.refinement.model, True, None, solution.refinement.weights
    )
    work, counts = Workspace(task, Cycles(Watch(Clock(np.inf), None))), []
    for extinction in (None, 0.02):
        work.keep(task.model, replace(work.first_target, extinction=extinction))
        work.renew_mask()
        counts.append(work.fit.target.mask.voids[0].electrons)
    assert counts[1] == pytest.approx(counts[0], rel=0.01)


def test_a_group_whose_parent_lost_a_bond_only_rides():
    model = finished("ethyl")[1].refinement.model
    structure = model.structure
    assert with_unclear_groups_as_placed(model, structure.is_hydrogen).ties == model.ties
    methyl = next(own.atoms[0] for own in model.ties_of(Riding) if own.shape.afix == 137)
    broken = model.select(np.arange(len(structure)) != methyl)
    broken = broken.select(~broken.structure.is_hydrogen | (broken.parents >= 0))
    codes = [
        Counter(own.shape.afix for own in with_unclear_groups_as_placed(broken, among).ties_of(Riding))
        for among in (np.zeros(len(broken.structure), dtype=bool), broken.structure.is_hydrogen)
    ]
    assert codes[0] - codes[1] == {23: 1} and codes[1] - codes[0] == {3: 1}


def test_a_contact_that_only_shelxl_takes_for_a_bond_gets_a_free_card():
    model = finished("ethyl")[1].refinement.model
    structure, riding = model.structure, next(own for own in model.ties_of(Riding) if own.shape.afix == 43)
    parent, hydrogen = structure.sites[list(riding.atoms)]
    links = []
    for distance in (2.0, 2.3):
        site = parent + (hydrogen - parent) * distance / riding.length
        stray = replace(structure.select([riding.atoms[0]]), sites=site[None], names=("C99",))
        plain = with_bonds_made_plain(replace(model, structure=structure.joined(stray)))
        links.append(
            [(own.atoms, own.is_bond) for own in plain.ties_of(Link) if riding.atoms[0] in own.atoms]
        )
    assert links == [[((riding.atoms[0], len(structure)), False)], []]


def test_a_mask_has_the_inversion_centre_though_the_atoms_absorb(tmp_path):
    res = kh_phase.write(finished("smear")[1], tmp_path)[0]
    real, imaginary = np.loadtxt(res.with_suffix(".fab"))[:, 3:].T
    assert "DISP Cl" in res.read_text() and np.abs(real).max() > 10 and not imaginary.any()


@pytest.mark.parametrize("are_real", [False, True])
def test_faint_sites_give_way_to_a_mask_only_if_it_fits_better(are_real):
    true = smeared_solvent(60)
    guests = 1.7 * np.array([[1, 1, 0], [1, -1, 0], [0, 0, 0.7]])
    model = with_guests(true.select(true.u_iso < 0.1), "OOO", guests, 0.3, 0.1)
    dataset, named = simulate(model if are_real else true, 0.9), replace(model, names=tuple(model.labels()))
    atoms = []
    for is_users in (False, True):
        work = Workspace(RefinementTask(dataset, Model(named), is_users), Cycles(Watch(Clock(np.inf), None)))
        kept = decide(work, [propose_masks])
        assert bool(kept) == (work.fit.target.mask is not None) == (not are_real and not is_users)
        atoms.append(len(work.fit.structure))
    assert atoms == [len(model) - 3 * (not are_real), len(model)]


def test_a_triple_bond_that_motion_shortens_is_still_a_bond():
    host = CRYSTALS["smear"]().select([0])
    points = np.array([[2, 2, 2], [3.05, 2, 2]])
    bonds = [
        len(find_surroundings(with_guests(host, "CN", points, occupancy, 0.1).select([1, 2]))[0].bonded)
        for occupancy in (1.0, 0.5)
    ]
    assert bonds == [1, 0]


def test_an_empty_void_and_a_missing_group_get_no_mask():
    true = smeared_solvent(60)
    host = true.select(true.u_iso < 0.1)
    assert kh_phase.refine(host, simulate(host, 0.9)).voids == ()
    whole = the_major_part(CRYSTALS["perchlorate"]())
    lacking = whole.select(np.array(whole.elements) != "O")
    refinement = kh_phase.refine(lacking, simulate(whole, 0.9))
    assert refinement.verdict.solved and refinement.voids == () and refinement.peaks[3].height > 2


@pytest.mark.parametrize("case", ["ethyl", "toluene", "smear"])
def test_the_files_carry_on_where_the_refinement_ended(case, tmp_path):
    solution = finished(case)[1]
    refinement, (res, *others) = solution.refinement, kh_phase.write(solution, tmp_path)
    cards = {line.split()[0] for line in res.read_text().splitlines() if line}
    assert cards >= ({"ABIN"} if case == "smear" else {"PART", "SADI", "SIMU", "DELU"})
    assert (res.with_suffix(".fab") in others) == (case == "smear") == ("ABIN" in cards)
    again = kh_phase.refine(res)
    assert again.structure.labels() == refinement.structure.labels() and again.r1 == pytest.approx(
        refinement.r1, abs=1e-3
    )
    assert [own.first for own in again.disorder] == [own.first for own in refinement.disorder]
    block = gemmi.cif.read(str(res.with_suffix(".cif"))).sole_block()
    groups = [int(own.replace(".", "0")) for own in block.find_values("_atom_site_disorder_group")]
    assert groups == refinement.structure.part.tolist()
    assert [own != "." for own in block.find_values("_atom_site_disorder_assembly")] == [
        own != 0 for own in groups
    ]
    electrons = [float(own) for own in block.find_values("_smtbx_masks_void_count_electrons")]
    assert electrons == [round(own.electrons, 1) for own in refinement.voids]
    assert (block.find_value("_shelx_fab_file") is not None) == (case == "smear")
    summary = json.loads(res.with_suffix(".json").read_text())["refinement"]
    assert (len(summary["disorder"]), len(summary["voids"])) == ((0, 1) if case == "smear" else (1, 0))
    page = res.with_suffix(".html").read_text("utf-8")
    assert ("Masked voids" if case == "smear" else "Occupancy of the first") in page


def test_a_mask_goes_with_its_model(tmp_path):
    res = kh_phase.write(finished("smear")[1], tmp_path)[0]
    kh_phase.write(finished("CF3")[1], tmp_path)
    assert not res.with_suffix(".fab").exists()
    kh_phase.write(finished("smear")[1], tmp_path)
    res.write_text(res.read_text() + "REM my own work\n")
    kh_phase.write(finished("CF3")[1], tmp_path)
    assert {"simulated_a.res.bak1", "simulated_a.fab.bak1"} <= {own.name for own in tmp_path.iterdir()}


def test_the_viewer_knows_the_minor_part():
    drawn = describe_molecule(finished("CF3")[1].best)
    assert sorted(atom["label"] for atom in drawn["atoms"] if atom.get("minor")) == ["F1B", "F2B", "F3B"]


@pytest.mark.skipif(not find_spec("cctbx"), reason="needs cctbx")
@pytest.mark.parametrize("case", ["tert-butyl", "ethyl", "dichloromethane", "smear"])
def test_smtbx_gets_the_same_r1_and_the_same_mask(case, root, tmp_path):
    refinement = finished(case)[1].refinement
    script = root / "benchmarks" / "smtbx_refinement.py"
    res = kh_phase.write(refinement, tmp_path)[0]
    process = subprocess.run([sys.executable, script, res, "--r1"], capture_output=True, text=True)
    assert process.returncode == 0, process.stderr
    theirs = json.loads(process.stdout)
    assert (
        theirs["r1"] == pytest.approx(refinement.r1, abs=3e-4)
        and theirs["parameters"] == refinement.parameters
    )
    for void in refinement.voids:
        assert (void.volume, void.electrons) == pytest.approx(
            (theirs["volume"], theirs["electrons"]), rel=0.1
        )


def test_the_flags_turn_them_off(cli, folder):
    for case, flag in (("CF3", "--no-disorder"), ("smear", "--no-mask")):
        res = kh_phase.write(finished(case)[1], folder / case)[0]
        printed = cli("solve", res, "--refine", flag, "--out", "off").stdout
        assert "solved and refined" in printed and "Disorder" not in printed and "Solvent mask" not in printed
    assert "electrons in one void" in cli("refine", res).stdout


def test_a_substituent_turns_over_with_its_ring():
    def bromothienyl(turn):
        return [*thienyl(turn)[:-1], ("Br", NEXT + 4, 1.87, NEXT + 3, 127, NEXT + 2, 180)]

    true = turned_group(bromothienyl, (20, 200), 0.57, volume=460)
    solution = kh_phase.solve(simulate(true, 0.83), refine=True, jobs=1)
    distances, errors = site_errors(solution.structure, true, (true.part != 0) & ~true.is_hydrogen)
    assert distances.max() < 0.15 and np.abs(errors).max() < 0.02
