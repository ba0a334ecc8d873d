"""kh-phase check, on a simulated crystal's CIF with errors planted in it, and on published ones."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
from disordered import trifluoromethyl, turned_group
from from_smiles import shaped
from simulation import packed, random_structure, simulate, twinned

import kh_phase
from kh_phase.chemistry.main_conformation import with_parts_inferred
from kh_phase.crystal.cell import Cell
from kh_phase.crystal.scattering import Scattering
from kh_phase.crystal.symmetry import SpaceGroup
from kh_phase.modelling.checks.missed_symmetry import find_missed_symmetry


@pytest.fixture(scope="module")
def cysteine():
    true = packed("P21", *shaped("CSC[C@H](NC(C)=O)C(=O)OC"), 330, closest=2.3)
    dataset = simulate(true, 0.83, scattering=Scattering("xray", 1.54184), friedel_pairs=True)
    return kh_phase.solve(dataset, refine=True, jobs=1).refinement


def cif_of(refinement, folder):
    return kh_phase.write(refinement, folder)[0].with_suffix(".cif").read_text()


def without(kind, text):
    return re.sub(rf"(?s)_shelx_{kind}_file\n;.*?\n;", "", text)


def grave(text, folder):
    (folder / "x.cif").write_text(text)
    return {
        (own.level, own.kind): own.text for own in kh_phase.check(folder / "x.cif").alerts if own.level < "C"
    }


def test_our_own_cif_gets_the_alerts_of_its_grade_and_its_own_figures(cysteine, tmp_path):
    (tmp_path / "x.cif").write_text(cif_of(cysteine, tmp_path))
    found = kh_phase.check(tmp_path / "x.cif")
    assert found.has_data and found.grade == cysteine.grade == "finished"
    assert [own.kind for own in found.alerts] == [*(own.kind for own in cysteine.alerts), "missing item"]
    formula, *numbers = found.figures
    assert formula.found == formula.stated == "C7 H13 N O3 S"
    for figure in numbers:
        assert figure.found == pytest.approx(
            figure.stated, rel=0.005, abs=0.01 if figure.name == "Flack x" else 1e-4
        )


def renamed(old, new):
    return lambda model: replace(model, elements=tuple(new if own == old else own for own in model.elements))


def without_a_hydrogen(model):
    return model.select(np.arange(len(model)) != np.flatnonzero(model.is_hydrogen)[-1])


@pytest.mark.parametrize(
    ("change", "with_data", "alone"),
    [
        (renamed("N", "C"), ("B", "element"), ("B", "radical")),
        (renamed("O", "C"), ("A", "element"), ("B", "charge")),
        (without_a_hydrogen, ("A", "radical"), ("A", "radical")),
        (lambda model: replace(model, sites=-model.sites), ("A", "hand"), ("A", "hand")),
    ],
)
def test_an_error_that_was_refined_and_written_up_is_caught(cysteine, tmp_path, change, with_data, alone):
    text = cif_of(kh_phase.refine(change(cysteine.structure), cysteine.dataset, as_given=True), tmp_path)
    assert with_data in grave(text, tmp_path) and alone in grave(without("hkl", text), tmp_path)


@pytest.mark.parametrize(
    ("pattern", "new", "alert"),
    [
        (r"(_cell_formula_units_Z +)2", r"\g<1>4", ("A", "Z")),
        (r"(_refine_ls_R_factor_gt +)\S+", r"\g<1>0.0050", ("A", "R factor")),
        (r"(_exptl_crystal_density_diffrn +)\S+", r"\g<1>1.5", ("A", "stated figure")),
        (r"(_exptl_absorpt_coefficient_mu +)", r"\g<1>1", ("B", "stated figure")),
        (r"(S1 C\d )1.8", r"\g<1>1.7", ("B", "stated figure")),
        (r"(?m)^(O1) O ", r"\1 N ", ("B", "embedded model")),
        (r"(_chemical_formula_sum +'C)7", r"\g<1>8", ("B", "formula")),
    ],
)
def test_an_edited_item_is_caught_with_or_without_the_reflections(cysteine, tmp_path, pattern, new, alert):
    text, count = re.subn(pattern, new, cif_of(cysteine, tmp_path), count=1)
    assert count and alert in grave(text, tmp_path) and alert in grave(without("hkl", text), tmp_path)


@pytest.mark.parametrize(
    ("symbol", "kept"), [("P-1", 1), ("P21/c", 2), ("C2/c", 1), ("P212121", 2), ("P4/n", 1), ("R-3", 3)]
)
def test_a_subgroup_is_named_after_its_group(symbol, kept):
    true = random_structure(symbol, "CCNCOCCS")
    group, random = true.group, np.random.default_rng(0)
    assert find_missed_symmetry(true) is None
    subgroup = SpaceGroup(group.rotations[:kept], group.translations[:kept], group.centring)
    whole = replace(true.in_p1(), group=subgroup)
    origin = random.random(len(subgroup.polar_directions)) @ subgroup.polar_directions
    noise = random.normal(0, 0.01, whole.sites.shape) @ np.linalg.inv(true.cell.axes)
    missed = find_missed_symmetry(
        replace(whole, sites=whole.sites + origin + noise).select(first_images(whole))
    )
    assert missed.what == f"the symmetry of {symbol}" and missed.misfit < 0.05


def first_images(structure):
    kept = []
    for atom in range(len(structure)):
        gaps = structure.sites[kept] - structure.select([atom]).expanded()[0][:, None]
        kept += [atom] * bool(structure.cell.length(gaps - np.rint(gaps)).min(initial=1) > 0.1)
    return np.array(kept)


def test_a_doubled_cell_is_a_missed_translation():
    true = random_structure("P1", "CCNCOCCS")
    half = replace(true, cell=replace(true.cell, a=2 * true.cell.a), sites=true.sites * [0.5, 1, 1])
    doubled = half.joined(replace(half, sites=half.sites + [0.5, 0, 0]))
    assert find_missed_symmetry(doubled).what == "a further translation by 0.50 0.00 0.00"


def test_an_unnoticed_twin_is_named(tmp_path):
    true = random_structure("P21/c", "CCCNCCCCOCCS", cell=Cell(9, 10.5, 12.5, 90, 90.1, 90))
    dataset = twinned(simulate(true), true, np.diag([1, -1, -1]), (0.85, 0.15))
    text = cif_of(kh_phase.refine(true, dataset, as_given=True), tmp_path)
    assert "turned by 180°" in grave(text, tmp_path)["B", "twin"]


def test_parts_are_inferred_where_a_cif_has_none():
    true = turned_group(trifluoromethyl, (20, 75), 0.7)
    assert with_parts_inferred(replace(true, parts=None)).part.tolist() == true.part.tolist()


def test_the_command(cysteine, cli, folder):
    text = cif_of(cysteine, folder)
    (folder / "x.cif").write_text(text.replace("   0   0   1", "   0   x   1", 1))
    before = sorted(folder.iterdir())
    output = cli("check", "x.cif").stdout
    assert "not checkCIF" in output and "no usable reflections" in output and "checksum" in output
    (folder / "x.cif").write_text(re.sub(r"(_cell_formula_units_Z +)2", r"\g<1>1", text))
    summary = json.loads(cli("check", "x.cif", "--json", status=3).stdout)
    assert summary["grade"] == "check" and summary["has_data"]
    assert summary["alerts"][0].keys() == {"kind", "text", "level", "remedy"}
    assert all(own["remedy"] for own in summary["alerts"]) and sorted(folder.iterdir()) == before
    assert "no atoms" in cli("check", "caffeine.ins", status=2).stderr


@pytest.mark.parametrize(
    ("name", "kinds"), [("p21_c18h24o5", []), ("p1b_c14h19n3s", []), ("p21_c16h10fno3s", ["hand"])]
)
def test_published_cifs(measured, name, kinds):
    found = kh_phase.check(
        measured / "journal" / name / "published.cif", measured / "journal" / name / f"{name}.hkl"
    )
    assert [own.kind for own in found.alerts if own.level == "A"] == kinds
    r1 = next(own for own in found.figures if own.name == "R1")
    assert r1.found == pytest.approx(r1.stated, abs=0.001)
