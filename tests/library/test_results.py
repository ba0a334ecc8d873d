"""How results show themselves, and come back from their files."""

import gzip
import json
import shutil
from dataclasses import fields, is_dataclass, replace
from html.parser import HTMLParser

import gemmi
import numpy as np
import pytest
from api_record import returned_objects
from simulation import random_structure, simulate, twinned

import kh_phase
from kh_phase import InputError, load_solution
from kh_phase.refinement.measures import Geometry, Measure


def parts_of(item, depth=3):
    yield item
    if is_dataclass(item) and depth:
        for own in fields(item):
            value = getattr(item, own.name)
            for part in value[:1] if isinstance(value, tuple) else [value]:
                if type(part).__module__.startswith("kh_phase"):
                    yield from parts_of(part, depth - 1)


def test_every_object_has_a_short_repr(caffeine_refined, caffeine, root):
    step = next(kh_phase.grow(caffeine, 40, 40, engine="ascent", probes=False))
    public = [caffeine_refined, step, *kh_phase.kh_matrix(caffeine, 30), kh_phase.verify(caffeine, order=8)]
    public += [kh_phase.read(root / "data" / "barite.csv"), *returned_objects().values()]
    texts = [repr(part) for item in public for part in parts_of(item)]
    assert len(texts) > 50 and [own for own in texts if len(own) > 520 or " at 0x" in own[:60]] == []
    assert repr(caffeine_refined).startswith("Solution(name='caffeine', solved=True, grade='finished'")


def test_notebook_views_show_the_figures_and_keep_a_name_as_text(caffeine_refined, caffeine):
    class Tags(HTMLParser):
        seen = set()

        def handle_starttag(self, tag, _):
            self.seen.add(tag)

    named, step = replace(caffeine, name="<script>x"), next(kh_phase.grow(caffeine, 6, 6, engine="ascent"))
    for result in (caffeine_refined, caffeine_refined.refinement):
        view = replace(result, dataset=named)._repr_html_()
        Tags().feed(view)
        assert f"{result.r1:.4f}" in view and "&lt;script&gt;x" in view
    assert "img" in Tags.seen and "script" not in Tags.seen
    assert f"{step.determinant:.6g}" in step._repr_html_()


def test_geometry_is_looked_up_by_label_and_agrees_with_gemmi(caffeine_refined):
    geometry, small = caffeine_refined.refinement.geometry, caffeine_refined.structure.to_gemmi()
    at, labels = {own.label: own.orth(small.cell) for own in small.sites}, geometry.torsions[3].atoms
    points, backwards = [at[own] for own in labels], [own.lower() for own in labels[::-1]]
    assert float(geometry.bond(*backwards[2:])) == pytest.approx(points[0].dist(points[1]))
    assert geometry.angle(*labels[:3]).value == pytest.approx(np.degrees(gemmi.calculate_angle(*points[:3])))
    assert geometry.torsion(*backwards).value == pytest.approx(np.degrees(gemmi.calculate_dihedral(*points)))
    with pytest.raises(InputError, match="has no bond"):
        geometry.bond(labels[0], labels[2])
    for kind in ("bonds", "angles", "torsions", "hydrogen_bonds"):
        assert len(json.loads(json.dumps(geometry.table(kind)))) == len(getattr(geometry, kind))


def test_a_measure_prints_as_in_a_paper_and_an_image_must_be_named_if_it_matters():
    lengths = {"2_655": 1.36951, "3_555": 2.1}
    geometry = Geometry(
        tuple(Measure(("Cu1", "O1"), (".", k), v, 0.00138) for k, v in lengths.items()), (), ()
    )
    bond = geometry.bond("O1@2_655", "Cu1")
    assert (str(bond), f"{bond:>11}", f"{bond:.2f}") == ("1.3695(14)", " 1.3695(14)", "1.37")
    assert geometry.table()[0] | {"value": 0} == {
        **{"atom_1": "Cu1", "atom_2": "O1", "symmetry_1": ".", "symmetry_2": "2_655"},
        **{"value": 0, "sigma": 0.00138, "text": "1.3695(14)"},
    }
    with pytest.raises(InputError, match="any of Cu1-O1@2_655, Cu1-O1@3_555"):
        geometry.bond("Cu1", "O1")


def assert_is_the_same(loaded, result):
    assert repr(loaded) == repr(result) and loaded.notes == result.notes
    assert loaded.structure.sites == pytest.approx(result.structure.sites, abs=1e-5)
    assert loaded.grade_reasons == result.grade_reasons


def test_a_saved_solution_comes_back_and_can_be_worked_on(caffeine_solution, tmp_path):
    kh_phase.write(caffeine_solution, tmp_path)
    for path in (tmp_path, tmp_path / "caffeine_a.json", tmp_path / "caffeine_a.res"):
        assert_is_the_same(loaded := load_solution(path), caffeine_solution)
    assert (loaded.quality, loaded.trials) == (caffeine_solution.quality, caffeine_solution.trials)
    assert (
        loaded.best.verdict == caffeine_solution.best.verdict and loaded.options == caffeine_solution.options
    )
    assert kh_phase.refine(loaded, jobs=1).grade == "finished"


def test_a_saved_refinement_comes_back_with_its_uncertainties(caffeine_refined, tmp_path):
    refinement = caffeine_refined.refinement
    for result in (caffeine_refined, refinement):
        assert_is_the_same(loaded := load_solution(kh_phase.write(result, tmp_path)[0]), result)
        assert_is_the_same(load_solution(kh_phase.write(loaded, tmp_path / "again")[0]), result)
    for bond in refinement.geometry.bonds:
        again = loaded.geometry.bond(*bond.atoms)
        assert (again.value, again.sigma) == pytest.approx((bond.value, bond.sigma), abs=5e-5)
    with pytest.raises(InputError, match="several results"):
        load_solution(tmp_path)


def test_a_model_on_odd_axes_comes_back_whole_and_reaches_gemmi_whole(caffeine, tmp_path):
    own, axes = caffeine.observations, np.array([[1, 1, 0], [0, 1, 0], [0, 1, 1]])
    odd = kh_phase.Dataset.from_arrays(
        own.hkl @ axes, own.intensity, own.sigma, cell=caffeine.cell.transformed(axes)
    )
    solution = kh_phase.solve(odd, refine=True, jobs=1)
    written = [path.name for path in kh_phase.write(solution, tmp_path)]
    again = [path.name for path in kh_phase.write(load_solution(tmp_path), tmp_path / "again")]
    assert again == written and "data_conventional_list4.fcf" in written
    assert len(solution.structure.to_gemmi().get_all_unit_cell_sites()) == 96


def test_a_failure_and_a_twin_come_back_as_what_they_were(caffeine, tmp_path):
    own, true = caffeine.observations, random_structure("P4", "CCNOCCSC")
    nonsense = replace(own, intensity=np.random.default_rng(0).permutation(own.intensity))
    twin = twinned(simulate(true), true, np.array([[0, 1, 0], [1, 0, 0], [0, 0, -1]]), (0.7, 0.3))
    for dataset, is_solved in ((replace(caffeine, observations=nonsense), False), (twin, True)):
        solution = kh_phase.solve(dataset, jobs=1, progress=lambda state: state.trials > 2)
        assert_is_the_same(loaded := load_solution(kh_phase.write(solution, tmp_path)[0]), solution)
        assert loaded.solved == is_solved and len(loaded.reasons) == len(solution.reasons)
    assert loaded.best.twin_fractions == pytest.approx((0.7, 0.3), abs=0.03)


@pytest.mark.parametrize("release", [1, 2, 3])
def test_the_results_of_each_release_open(root, tmp_path, caffeine_model, release):
    folder = shutil.copytree(root / "tests" / "stored" / f"solution-{release}", tmp_path / "old")
    reflections = gzip.decompress((root / "tests" / "stored" / "growth-1.hkl.gz").read_bytes())
    (folder / "growth-1_a.hkl").write_bytes(reflections.removesuffix(b"\n") + b"   0\n")
    loaded, stored = load_solution(folder), json.loads((folder / "growth-1_a.json").read_text())
    assert loaded.solved and (loaded.r1, loaded.formula) == (stored["r1"], stored["formula"])
    assert (loaded.refinement is not None) == (release == 3)
    assert kh_phase.compare(loaded, caffeine_model).complete


@pytest.mark.parametrize(
    ("suffix", "old", "new", "cause"),
    [
        ("res", "C1 ", "N9 ", "was changed after"),
        ("hkl", "1.", "2.", "was changed after"),
        ("json", '"version": 1', '"version": 2', "newer than this program"),
        ("json", '"misfit"', '"other"', "damaged"),
        ("json", '"misfit": ', '"misfit": "text", "other": ', "damaged"),
        ("json", "{", "", "damaged"),
    ],
)
def test_a_verdict_is_not_given_to_other_files(caffeine_solution, tmp_path, suffix, old, new, cause):
    kh_phase.write(caffeine_solution, tmp_path)
    path = tmp_path / f"caffeine_a.{suffix}"
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=cause):
        load_solution(tmp_path)
