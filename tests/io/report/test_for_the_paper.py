"""The picture, the table of crystal data and the paragraph on the experiment."""

import re
from dataclasses import replace
from itertools import combinations
from xml.etree import ElementTree

import numpy as np
import pytest
from browser import findings_in
from from_smiles import far_apart
from simulation import random_structure

from kh_phase.chemistry.whole_molecules import whole_molecules
from kh_phase.crystal.cell import Cell
from kh_phase.crystal.experiment import Detail
from kh_phase.crystal.group_names import parse_space_group
from kh_phase.crystal.structure import Structure
from kh_phase.io.report.drawing import format_svg
from kh_phase.io.report.label_placing import place_labels
from kh_phase.io.report.molecule import make_scene
from kh_phase.io.report.paper import paper_parts
from kh_phase.io.report.solution_page import render_solution

HOSTILE = "</text></title><script>document.body.dataset.hacked=1</script>&\x01"
SVG = "{http://www.w3.org/2000/svg}"


def atoms_at(symbol, cell, elements, sites):
    count = len(sites)
    return Structure(
        cell, parse_space_group(symbol), elements, np.array(sites), np.ones(count), np.full(count, 0.03)
    )


def test_a_molecule_on_a_centre_is_whole_and_a_scattered_one_comes_once():
    ring = [(0.139 * np.cos(turn), 0.139 * np.sin(turn), 0) for turn in np.radians([0, 60, 120])]
    half = atoms_at("P-1", Cell(10, 10, 10), ("C",) * 3, ring)
    for structure in (half, replace(half, sites=half.sites * [[1], [-1], [1]] + [[0], [2], [-1]])):
        whole = whole_molecules(structure, 100)
        assert (len(whole.atoms), len(whole.bonds), whole.is_repeat.sum()) == (6, 6, 3)
        assert structure.cell.length(np.diff(whole.atoms.sites[whole.bonds], axis=1)) == pytest.approx(1.39)


def test_a_polymer_shows_the_neighbours_of_its_asymmetric_unit():
    salt = atoms_at("Fm-3m", Cell(5.64, 5.64, 5.64), ("Na", "Cl"), [(0, 0, 0), (0.5, 0.5, 0.5)])
    whole = whole_molecules(salt, 100)
    assert len(whole.atoms) == 12 and np.bincount(whole.bonds.ravel())[:2].tolist() == [6, 6]


@pytest.mark.parametrize("seed", range(4))
def test_the_view_keeps_the_hand_and_hides_no_more_than_the_flattest(seed):
    structure = far_apart("C[C@H](N)C(=O)OC1CC2CCC1C2", seed=seed).without_hydrogen()
    nearest = []
    for scene in (make_scene(structure, True), make_scene(structure, False)):
        assert np.linalg.det(scene.view) == pytest.approx(1)
        points = scene.placed(scene.whole.atoms.sites)[:, :2]
        nearest.append(min(np.linalg.norm(one - other) for one, other in combinations(points, 2)))
    assert nearest[0] > max(0.6, nearest[1] - 0.1)


@pytest.mark.parametrize("seed", range(5))
def test_no_two_labels_overlap_however_crowded_the_atoms(seed):
    points = np.random.default_rng(seed).uniform(0, 7, (50, 2))
    labels = place_labels(
        points, np.full(50, 0.3), np.zeros((0, 2), dtype=int), dict.fromkeys(range(50), 0.7)
    )
    assert len(labels) == 50
    for one, other in combinations(labels, 2):
        assert np.any(one.corners[0] >= other.corners[1] - 1e-9) or np.any(
            other.corners[0] >= one.corners[1] - 1e-9
        )


def test_the_picture_has_every_atom_at_its_size_and_text_stays_text():
    structure = random_structure("P21/c", "CCNCO").made_anisotropic()
    structure = replace(structure, names=(HOSTILE, *structure.labels()[1:]))
    picture = ElementTree.fromstring(format_svg(structure, HOSTILE))
    assert {own.text for own in picture.iter(f"{SVG}text")} == {HOSTILE[:-1] + "?", *structure.labels()[1:]}
    assert not list(picture.iter(f"{SVG}script"))
    radii = sorted(float(own.get("rx")) for own in picture.iter(f"{SVG}ellipse"))
    assert radii == pytest.approx(sorted(40 * 1.5382 * np.sqrt(structure.u_iso)), abs=0.06)


def with_details(solution, **items):
    details = tuple(Detail((tag,), (text,)) for tag, text in items.items())
    experiment = replace(solution.dataset.experiment, details=details, temperature=-173.15)
    return replace(solution, dataset=replace(solution.dataset, experiment=experiment))


def test_the_table_and_the_paragraph_say_what_is_known_and_no_more(caffeine_refined):
    solution = with_details(
        caffeine_refined, _diffrn_measurement_device_type=r"\k <goniometer>", _diffrn_orient_matrix_type="x"
    )
    parts = paper_parts(solution.best, solution.dataset, solution.start)
    rows = {str(name): str(value) for name, value in parts["rows"]}
    assert rows["Chemical formula"] == "C<sub>8</sub>H<sub>10</sub>N<sub>4</sub>O<sub>2</sub>"
    assert rows["Crystal system, space group"] == "monoclinic, <i>P</i>2<sub>1</sub>/<i>c</i>"
    assert (rows["Temperature (K)"], rows["Crystal size (mm)"]) == ("100", "?")
    paragraph = str(parts["paragraph"])
    assert "at 100 K with Mo Kα radiation" in paragraph and "κ &lt;goniometer&gt;" in paragraph
    assert "full-matrix" in paragraph and "absorption" not in paragraph and "?" not in paragraph


def test_the_browser_packs_the_cell_and_saves_its_view(caffeine_refined, tmp_path):
    probe = """
    const data = document.body.dataset;
    rotate(0.4, 0.2);
    data.svg = viewAsSvg();
    const holder = document.body.appendChild(document.createElement("div"));
    holder.innerHTML = data.svg;
    const boxes = [...holder.querySelectorAll("text")].map((own) => own.getBBox());
    const meet = (a, b) => a !== b && a.x < b.x + b.width && b.x < a.x + a.width
        && a.y < b.y + b.height && b.y < a.y + a.height;
    data.overlaps = boxes.filter((one) => boxes.some((other) => meet(one, other))).length;
    showPacking.click();
    data.packed = atoms.length;
    """
    page = render_solution(
        with_details(caffeine_refined, _exptl_crystal_colour=HOSTILE, _exptl_crystal_description="x")
    )
    assert not re.search(r"https?:|@import|url\(", page)
    found = findings_in(page, probe, tmp_path)
    picture = ElementTree.fromstring(found["svg"])
    assert len([*picture.iter(f"{SVG}ellipse")]) == 24 and len([*picture.iter(f"{SVG}text")]) == 14
    assert (found["overlaps"], found["packed"]) == ("0", str(4 * 24)) and "hacked" not in found
