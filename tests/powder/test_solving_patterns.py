"""From a pattern to its files. It is one file, so that few processes compile the searches."""

import csv
import json
import os
import shutil
import signal
import subprocess
import sys
from dataclasses import replace

import gemmi
import numpy as np
import pytest
from browser import findings_in
from from_smiles import shaped
from patterns import ANGLES, BARITE, as_atoms, as_pattern, as_structure, example, shape_of
from simulation import packed

import kh_phase
from kh_phase.crystal.cell import Cell
from kh_phase.crystal.density.peaks import find_peaks
from kh_phase.phasing.placing.contents import Contents
from kh_phase.powder.fitting.lines import cell_of, metric_values
from kh_phase.powder.indexing.lattices import LATTICES, conventional_cells, reduced_cell
from kh_phase.powder.pipeline import prepare_search
from kh_phase.powder.search.hypotheses import Filling
from kh_phase.powder.search.placing import MoleculeSearch
from kh_phase.powder.search.recycling import OverlapRecycler

TRUE = as_structure(*BARITE)
KNOWN = {"cell": TRUE.cell, "space_group": TRUE.group, "formula": {"Ba": 1, "S": 1, "O": 4}}
OBLIQUE = Cell(6.1, 7.3, 8.9, 84, 103, 98)


@pytest.fixture(scope="module")
def barite(root):
    return kh_phase.solve(
        kh_phase.read(root / "data" / "barite.csv", formula="BaSO4"), jobs=1, time_limit=None
    )


@pytest.mark.parametrize("lattice", LATTICES, ids=lambda own: own.symbol)
def test_each_lattice_is_recognised_from_its_reduced_cell(lattice):
    cell = cell_of(lattice.basis, metric_values(lattice.basis, OBLIQUE))
    found = dict(conventional_cells(reduced := reduced_cell(cell, lattice.centring)))
    assert reduced_cell(found[lattice], lattice.centring).lengths == pytest.approx(reduced.lengths)
    assert lattice.group.fits(found[lattice]) and found[lattice].volume == pytest.approx(cell.volume)


def test_the_example_is_solved_unaided_and_refines_to_its_atoms(barite):
    assert (barite.solved, barite.grade, barite.space_group) == (True, "check", "Pnma")
    assert barite.formula == "Ba O4 S" and barite.cells[0].cell == pytest.approx(BARITE[0], rel=1e-3)
    match = kh_phase.compare(barite, TRUE)
    assert match.complete and match.typed == 1 and match.rms_distance < 0.03 and not barite.foreign_lines
    assert barite.rwp < 1.2 * barite.pawley_rwp and len(repr(barite)) < 400
    bonds = [own for own in barite.geometry.bonds if own.atoms[0] == "S1" and own.value < 2]
    true = np.sort(TRUE.cell.length((TRUE.sites[2:] - TRUE.sites[1] + 0.5) % 1 - 0.5)[[0, 1, 2, 2]])
    assert np.sort([own.value for own in bonds]) == pytest.approx(
        true, abs=4 * max(own.sigma for own in bonds)
    )
    assert all(0.001 < own.sigma < 0.02 for own in bonds)


def test_a_triclinic_cell_is_found_despite_a_zero_shift_and_foreign_lines(barite):
    atoms = [("S", tuple(site), 0.02) for site in np.random.default_rng(0).random((8, 3))]
    foreign = sum(0.05 / (1 + ((ANGLES - angle) / 0.04) ** 2) for angle in (17.7, 27.1))
    pattern = as_pattern(shape_of(OBLIQUE.parameters, "P -1", atoms, zero=0.07) + foreign)
    best = kh_phase.index(pattern, jobs=1, time_limit=None)[0]
    assert Cell(*best.cell).lengths == pytest.approx(reduced_cell(OBLIQUE).lengths, rel=2e-3)
    assert best.system == "triclinic" and best.zero == pytest.approx(0.07, abs=0.02)


def test_the_files_hold_the_model_and_the_pattern(barite, tmp_path):
    name = "a<b>&'c"
    res, cif, table, page, summary = kh_phase.write(
        replace(barite, pattern=replace(barite.pattern, name=name)), tmp_path
    )
    for path in (res, cif):
        assert kh_phase.compare(path, barite).rms_distance < 0.01
    block = gemmi.cif.read(str(cif)).sole_block()
    assert gemmi.cif.as_string(
        block.find_value("_chemical_name_common")
    ) == name and name not in page.read_text("utf-8")
    _, observed, sigma, calculated, *_ = np.array(
        list(csv.reader(table.read_text().splitlines()))[1:], float
    ).T
    rwp = np.linalg.norm((observed - calculated) / sigma) / np.linalg.norm(observed / sigma)
    stated = json.loads(summary.read_text())["rwp"], float(block.find_value("_pd_proc_ls_prof_wR_factor"))
    assert stated == pytest.approx((rwp, rwp), abs=1e-4)
    assert kh_phase.read(cif).intensity == pytest.approx(observed)
    res.write_text("my own work")
    kh_phase.write(replace(barite, pattern=replace(barite.pattern, name=name)), tmp_path)
    assert [own.read_text() for own in tmp_path.glob("*.bak*")] == ["my own work"]


def test_the_plot_can_be_zoomed(barite, tmp_path):
    page = kh_phase.write(barite, tmp_path)[3].read_text("utf-8")
    probe = """const shown = document.getElementById("pattern");
    document.body.dataset.before = shown.dataset.range;
    shown.dispatchEvent(new KeyboardEvent("keydown", {key: "+"}));
    document.body.dataset.after = shown.dataset.range;"""
    before, after = (
        np.ptp(np.array(own.split(), float)) for own in findings_in(page, probe, tmp_path).values()
    )
    assert after == pytest.approx(0.7 * before, abs=0.1) and before > 70


def test_a_mixture_and_a_wrong_formula_are_not_claimed():
    salt = (5.64, 5.64, 5.64, 90, 90, 90), "F m -3 m", [("Na", (0, 0, 0), 0.02), ("Cl", (0.5, 0, 0), 0.02)]
    mixture = as_pattern(shape_of(*BARITE) + 2 * shape_of(*salt), **KNOWN)
    wrong = as_pattern(shape_of(*BARITE), **KNOWN | {"formula": {"Ca": 1, "C": 1, "O": 3}})
    for pattern, check in ((mixture, "cell"), (wrong, "fit")):
        solution = kh_phase.solve(pattern, jobs=1, progress=lambda state: state.trials > 2)
        assert solution.grade == "unsolved" and check in [
            own.name for own in solution.checks if not own.passed
        ]
        assert solution.ended_by == "interruption" and len(solution.structure)


def test_a_second_phase_is_measured_where_the_lines_stand_apart():
    """Its lines further out would hide among the others, and so are not simulated."""
    angles = np.linspace(8, 110, 4081)
    shape = shape_of(*BARITE, angles)
    foreign = example.peaks(angles, np.array([7.5, 6.4, 4.9]), np.ones(3))
    pattern = as_pattern(shape + 0.07 * foreign * shape.sum() / foreign.sum(), angles, **KNOWN)
    solution = kh_phase.solve(pattern, jobs=1, progress=lambda state: state.trials > 4)
    assert (
        solution.refined.target.pawley.unexplained_share() < 0.08
        and kh_phase.compare(solution, TRUE).complete
    )
    assert "cell" in [own.name for own in solution.checks if not own.passed]


def test_preferred_orientation_is_refined_where_it_is_borne_out(barite):
    cell = gemmi.UnitCell(*BARITE[0])
    spacings, squares = example.reflections(*BARITE, 1.39)
    cosines = (gemmi.make_miller_array(cell, gemmi.SpaceGroup("P 1"), 1.39)[:, 2] / cell.c * spacings) ** 2
    shape = example.peaks(ANGLES, spacings, squares * (0.85**2 * cosines + (1 - cosines) / 0.85) ** -1.5)
    solution = kh_phase.solve(as_pattern(shape, **KNOWN), jobs=1, time_limit=None)
    assert solution.refined.target.axis == (0, 0, 1) and barite.refined.target.axis is None
    assert np.exp(solution.refined.fit.prediction.corrections[-1]) == pytest.approx(0.85, abs=0.01)
    assert kh_phase.compare(solution, TRUE).rms_distance < 0.05


def test_a_molecule_is_placed_and_gets_its_hydrogen():
    smiles = "CC(=O)Nc1ccc(O)cc1"
    true = packed("P21/c", *shaped(smiles), 210, closest=2.3)
    heavy = true.without_hydrogen()
    shape = shape_of(true.cell.parameters, "P 1 21/c 1", as_atoms(true), ANGLES[:2300])
    pattern = as_pattern(shape, ANGLES[:2300], cell=true.cell, space_group=true.group)
    solution = kh_phase.solve(
        pattern, molecule=smiles, jobs=1, time_limit=None, progress=lambda own: own.trials > 99
    )
    match = kh_phase.compare(solution, heavy)
    assert (
        solution.solved and solution.formula == "C8 H9 N O2" and match.complete and match.rms_distance < 0.15
    )
    assert "formula" not in [own.kind for own in solution.grade_reasons]
    (main,) = solution.pattern.molecule.components
    hydrate = replace(solution.pattern.molecule, components=(main, replace(main, smiles="O")))
    solution = replace(solution, pattern=replace(solution.pattern, molecule=hydrate))
    assert "formula" in [own.kind for own in solution.grade_reasons]


def test_a_saved_result_comes_back(barite, tmp_path):
    loaded = kh_phase.load_solution(kh_phase.write(barite, tmp_path)[0])
    assert (loaded.verdict, loaded.cells, repr(loaded)) == (barite.verdict, barite.cells, repr(barite))
    assert kh_phase.compare(loaded, barite).rms_distance < 0.005 and "Pnma" in loaded._repr_html_()
    assert loaded.structure.labels() == barite.structure.labels()


def test_a_run_finds_the_water_that_its_first_filling_lacks(root):
    elements, points = shaped("NC(=S)N")
    waters = [points[at] + 2.9 * (own := points[at] - points[1]) / np.linalg.norm(own) for at in (0, 3)]
    true = packed("P21/c", (*elements, "O", "O"), np.vstack([points, *waters]), 140, closest=2.5)
    shape = shape_of(true.cell.parameters, "P 1 21/c 1", as_atoms(true))
    given = kh_phase.read(root / "data" / "barite.csv", molecule="NC(=S)N.O").molecule
    pattern = as_pattern(shape, cell=true.cell, space_group=true.group, molecule=given)
    trials = prepare_search(pattern)
    too_dry_first = [Filling({}, 2.0 * n, 6 + 3 * n, Contents((1, n), 0.0)) for n in (1, 2, 3)]
    search = MoleculeSearch(
        trials.intensities, true.cell, true.group, too_dry_first, pattern.scattering, given
    )
    runs = [search.run(np.random.default_rng(seed), lambda: False) for seed in range(2)]
    best = min(runs, key=lambda own: own.cost)
    assert best.filling == 1 and kh_phase.compare(best.atoms, true.without_hydrogen()).complete


def test_a_porous_framework_gets_its_own_number_of_units():
    """Its volume would hold twice as many."""
    atoms = [("Si", (0.25, 0.5, 0), 0.01), ("O", (0, 0.355, 0.355), 0.02)]
    sodalite, angles = ((8.85, 8.85, 8.85, 90, 90, 90), "I m -3 m", atoms), np.linspace(8, 100, 3681)
    true = as_structure(*sodalite)
    known = {"cell": true.cell, "space_group": true.group, "formula": {"Si": 1, "O": 2}}
    solution = kh_phase.solve(
        as_pattern(shape_of(*sodalite, angles), angles, **known), jobs=1, time_limit=None
    )
    assert solution.solved and solution.formula_units == 12 and kh_phase.compare(solution, true).complete


@pytest.mark.parametrize("is_in_group", [False, True])
def test_recycling_parts_lines_that_coincide(is_in_group):
    """In P4/n, hkl and khl differ and have one angle. Equal shares would give each atom a ghost."""
    atoms = [("Br", (0.11, 0.42, 0.2), 0.02), ("Br", (0.38, 0.05, 0.63), 0.02)]
    crystal, angles = ((9.3, 9.3, 6.1, 90, 90, 90), "P 4/n:2", atoms), np.linspace(8, 90, 3281)
    true = as_structure(*crystal)
    known = {"cell": true.cell, "space_group": true.group, "formula": {"Br": 1}}
    trials = prepare_search(as_pattern(shape_of(*crystal, angles), angles, **known))
    recycler, rng, right = (
        OverlapRecycler(trials.intensities, true.cell, true.group),
        np.random.default_rng(0),
        0,
    )
    for _ in range(12):
        density = recycler.grid.with_spacing(0.3).density(recycler.phased(rng, is_in_group, lambda: False))
        sites, heights = find_peaks(density, 0, 17)
        found = replace(true.in_p1(), sites=sites[:16] @ recycler.basis.T)
        twins = (replace(true, sites=true.sites[:, order]).in_p1() for order in ([0, 1, 2], [1, 0, 2]))
        right += heights[16] < 0.4 * heights[15] and any(
            kh_phase.compare(found, own).complete for own in twins
        )
    assert right >= 4


def test_the_group_gets_its_standard_axes_and_the_model_keeps_its_fit():
    atoms = [("Cd", (0.41, 0.71, 0.0), 0.015), ("S", (0.97, 0.22, 0.48), 0.015)]
    crystal = (6.9, 5.3, 5.9, 90, 90, 90), "P c a 21", atoms
    solution = kh_phase.solve(
        as_pattern(shape_of(*crystal), formula={"Cd": 1, "S": 1}),
        jobs=1,
        progress=lambda own: own.trials > 20,
    )
    assert solution.structure.cell.lengths == pytest.approx(crystal[0][:3], rel=1e-3)
    assert solution.space_group == "Pca21" and solution.cells[0].cell[0] != pytest.approx(6.9, rel=1e-2)
    assert solution.rwp < 1.2 * solution.pawley_rwp and solution.verdict.misfit < 0.2


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_ctrl_c_keeps_the_best_attempt(barite, folder, root):
    shutil.copy(root / "data" / "barite.csv", folder / "b.xy")
    reader, terminal = os.openpty()
    flags = "--formula", "C9N3", "--cell", *map(str, BARITE[0]), "--time-limit", "200"
    command, shown = [sys.executable, "-m", "kh_phase", "solve", "b.xy", *flags], b""
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, stderr=terminal) as process:
        os.close(terminal)
        while b"searching" not in shown:
            shown += os.read(reader, 1000)
        process.send_signal(signal.SIGINT)
        assert b"NOT SOLVED" in process.communicate(timeout=100)[0] and process.returncode == 3
    os.close(reader)
    assert json.loads((folder / "b_a.json").read_text())["ended_by"] == "interruption"
    assert len(kh_phase.read_model(folder / "b_a.res"))


def test_the_command_gives_one_answer_on_any_cores_and_in_a_batch(barite, cli, folder, root):
    shutil.copy(root / "data" / "barite.csv", folder / "b.xy")
    flags = "--formula", "BaSO4", "--cell", *BARITE[0], "--space-group", "Pnma"
    assert "Rwp" in cli("solve", "b.xy", *flags, "--jobs", 2).stdout
    cli("batch", "b.xy", *flags, "--out", "all")
    assert (folder / "all" / "b" / "b_a.res").read_text() == (folder / "b_a.res").read_text()
    assert "b,solved,Pnma,Ba O4 S" in (folder / "all" / "summary.csv").read_text()


def test_a_cluster_gives_the_local_answer(cluster):
    pattern = as_pattern(shape_of(*BARITE), **KNOWN)
    there, here = (kh_phase.solve(pattern, jobs=1, scheduler=own) for own in (cluster.address, None))
    assert there.solved and there.structure.sites == pytest.approx(here.structure.sites)


@pytest.mark.parametrize("name", ["pbso4_neutron", "fluorapatite"])
def test_measured_patterns(measured, name):
    """The lines of fluorapatite coincide in pairs, as those of a perfect twin do."""
    folder = measured / "powder" / name
    solution, reference = kh_phase.solve(folder / name, jobs=1), kh_phase.read_model(folder / "reference.cif")
    exchanged = replace(
        reference, sites=reference.sites[:, [1, 0, 2]] if name == "fluorapatite" else reference.sites
    )
    matches = [kh_phase.compare(solution, own) for own in (reference, exchanged)]
    assert solution.solved and any(own.complete and own.rms_distance < 0.1 for own in matches)
