"""The files of a refined model, read back by us, by gemmi and by smtbx; and the models that users bring."""

import json
import subprocess
import sys
from dataclasses import replace
from importlib.util import find_spec

import gemmi
import numpy as np
import pytest
from molecules import PYRIDINIUM_CHLORIDE, SERINE_AMIDE, crystal_of, skeleton_of
from simulation import random_structure, simulate, twinned

import kh_phase
from kh_phase._support.text.uncertain_numbers import with_uncertainty
from kh_phase.crystal.scattering import Scattering
from kh_phase.crystal.twin_laws import Twinning
from kh_phase.io.document.given_model import read_given_model
from kh_phase.io.formats.shelx_model_cards import tie_cards
from kh_phase.refinement.model import FreeVariable, Model, Restraint, Riding, RigidGroup, SharedU

LAW = np.array([[0, 1, 0], [1, 0, 0], [0, 0, -1]])


def refined(case):
    symbol = {"plain": "P21/c", "polar": "P21", "twin": "P4", "restrained": "P212121"}[case]
    true = crystal_of(
        PYRIDINIUM_CHLORIDE if case in ("polar", "restrained") else SERINE_AMIDE,
        symbol,
        500 if case == "twin" else 220,
    )
    scattering = Scattering("xray", 1.54184 if case == "polar" else 0.71073)
    dataset = simulate(
        true, 1.18 if case == "restrained" else 0.85, scattering=scattering, friedel_pairs=True
    )
    if case == "twin":
        dataset = replace(twinned(dataset, true, LAW, (0.7, 0.3)), twin_hint=Twinning(LAW, (0.5, 0.5)))
    return kh_phase.refine(skeleton_of(true), dataset)


@pytest.mark.skipif(not find_spec("cctbx"), reason="needs cctbx")
@pytest.mark.parametrize("case", ["plain", "polar", "twin", "restrained"])
def test_smtbx_carries_on_from_the_res_with_nothing_moving(case, root, tmp_path):
    refinement = refined(case)
    res = kh_phase.write(refinement, tmp_path)[0]
    process = subprocess.run(
        [sys.executable, root / "benchmarks" / "smtbx_refinement.py", res], capture_output=True, text=True
    )
    assert process.returncode == 0, process.stderr
    theirs, own = json.loads(process.stdout), refinement.model.parents < 0
    sigmas = np.hstack([refinement.uncertainties.sites, refinement.uncertainties.u_aniso])[own]
    # smtbx counts both Friedel mates as independent, where SHELXL and kh-phase count them once.
    sigmas *= np.sqrt(
        (len(refinement.merged) - refinement.parameters) / (refinement.reflections - refinement.parameters)
    )
    assert (
        theirs["r1"] == pytest.approx(refinement.r1, abs=2e-4)
        and theirs["parameters"] == refinement.parameters
    )
    assert np.abs(np.array(theirs["shifts"])[own] / sigmas).max() < 0.5
    assert np.array(theirs["sigmas"])[own] == pytest.approx(sigmas, rel=0.1)


def test_only_the_restraints_that_we_apply_are_written():
    """smtbx throws the atoms about if DELU names an isotropic one. An ISOR without atoms would hold all."""
    atoms = random_structure("P-1", "SNOC")
    ties = (
        Restraint((0, 1, 2), "DELU", (0.01, 0.01)),
        Restraint((0, 3), "RIGU", (0.004, 0.004)),
        Restraint((0, 1), "SIMU", (0.02, 0.04, 2)),
        Restraint((0, 1, 2), "ISOR", (0.01, 0.01)),
        Restraint((0,), "ISOR", (0.005, 0.005)),
        Restraint((1,), "ISOR", (0.003, 0.003)),
    )
    isotropic = Model(atoms, ties)
    assert len(tie_cards(isotropic)) == len(ties)
    assert tie_cards(isotropic.made_anisotropic(np.array([False, True, True, True]))) == [
        "DELU 0.01 0.01 N1 O1",
        "SIMU 0.02 0.04 2 S1 N1",
        "ISOR 0.01 0.01 O1",
        "ISOR 0.003 0.003 N1",
    ]


@pytest.mark.parametrize("case", ["plain", "twin", "restrained"])
@pytest.mark.parametrize("suffix", [".res", ".cif"])
def test_we_carry_on_from_our_own_files_with_nothing_moving(case, suffix, tmp_path):
    first = refined(case)
    again = kh_phase.refine(kh_phase.write(first, tmp_path)[0].with_suffix(suffix))
    assert (again.parameters, again.restraints) == (first.parameters, first.restraints)
    assert again.structure.labels() == first.structure.labels() and again.r1 == pytest.approx(
        first.r1, abs=1e-4
    )
    assert (
        np.abs((again.structure.sites - first.structure.sites) / first.uncertainties.sites)[
            first.model.parents < 0
        ].max()
        < 0.3
    )


def test_the_geometry_of_the_cif_follows_from_its_atoms_and_symmetry_codes(tmp_path):
    path = kh_phase.write(refined("polar"), tmp_path)[3]
    crystal, block = gemmi.read_small_structure(str(path)), gemmi.cif.read(str(path)).sole_block()
    sites = {site.label: site.fract.tolist() for site in crystal.sites}

    def point(label, code):
        number, _, steps = ("1_555" if code == "." else code).partition("_")
        image = (
            gemmi.Op(crystal.symops[int(number) - 1]).apply_to_xyz(sites[label])
            + np.array([*map(int, steps)])
            - 5
        )
        return crystal.cell.orthogonalize(gemmi.Fractional(*image))

    bonds = block.find(
        "_geom_bond_", ["atom_site_label_1", "atom_site_label_2", "site_symmetry_2", "distance"]
    )
    donors = block.find(
        "_geom_hbond_", ["atom_site_label_D", "atom_site_label_A", "site_symmetry_A", "distance_DA"]
    )
    assert len(bonds) == 12 and len(donors) == 1 and "(" in bonds[1][3]
    for one, other, code, distance in (*bonds, *donors):
        assert point(one, ".").dist(point(other, code)) == pytest.approx(
            gemmi.cif.as_number(distance), abs=0.004
        )
    angles = block.find("_geom_angle", ["_atom_site_label_1", "_atom_site_label_2", "_atom_site_label_3", ""])
    assert len(angles) == 18
    for *labels, angle in angles:
        expected = np.degrees(gemmi.calculate_angle(*(point(label, ".") for label in labels)))
        assert gemmi.cif.as_number(angle) == pytest.approx(expected, abs=0.3)


@pytest.mark.parametrize(
    ("value", "sigma", "text"),
    [
        (1.52345, 0.0012, "1.5235(12)"),
        (1.52345, 0.002, "1.523(2)"),
        (109.47, 2.6, "109(3)"),
        (-1e-9, 0, "0.000"),
    ],
)
def test_numbers_are_rounded_to_their_uncertainties(value, sigma, text):
    assert with_uncertainty(value + 1e-12, sigma, 3) == text


def test_the_command_keeps_the_labels_and_never_replaces_its_input(cli, folder):
    model = folder / "caffeine_model.res"
    before = model.read_bytes()
    output = cli("refine", model.name, "--data", "caffeine.hkl").stdout
    summary = json.loads((folder / "caffeine_model_refined.json").read_text())
    labels = kh_phase.read_model(folder / "caffeine_model_refined.res", as_written=True).labels()
    assert model.read_bytes() == before and labels == kh_phase.read_model(model, as_written=True).labels()
    assert summary["confirmed"] and summary["r1"] < 0.02 and f"{summary['r1']:.4f}" in output
    cli("refine", "caffeine_model_refined.res")
    assert (folder / "caffeine_model_refined_refined.res").exists() and not list(folder.glob("*.bak*"))
    assert "no reflections in or beside" in cli("refine", model.name, status=2).stderr
    assert "holds no atoms" in cli("refine", "caffeine.ins", status=2).stderr


def test_solve_and_batch_write_the_refined_model_and_its_r1(cli, folder):
    cli("solve", "caffeine.ins", "--refine")
    cli("batch", "caffeine.ins", "--refine", "--out", "many")
    for place in (folder, folder / "many" / "caffeine"):
        summary, res = (
            json.loads((place / "caffeine_a.json").read_text()),
            (place / "caffeine_a.res").read_text(),
        )
        assert (
            summary["r1"] == summary["refinement"]["r1"] < 0.02
            and summary["refinement"]["hydrogen_atoms"] == 10
        )
        assert all(f"\n{card}" in res for card in ("AFIX 137", "AFIX 43", "WGHT", "Q20"))
    assert "0 skipped" in cli("batch", "caffeine.ins", "--out", "many").stdout
    assert json.loads((folder / "many" / "caffeine" / "caffeine_a.json").read_text())["refinement"] is None


USERS_CARDS = """FVAR 1 0.6 0.3
EQIV $1 -x, -y, -z
DFIX 1.38 0.01 N1 C2 C2 N3_$1
SADI_RING C4 C5 C5 C6
RIGU N1 > N3
EADP O13 O14
SUMP 1 0.01 1 2 1 3
CHIV C2
DFIX 1.5 C99 C2
"""


@pytest.fixture
def users_model(folder):
    """With a residue, a rigid group, free variables and a held coordinate."""
    lines = (folder / "caffeine_model.res").read_text().splitlines(keepends=True)
    text = "".join(line for line in lines if not line.startswith("H") or line.startswith("HKLF"))
    for old, new in {
        "\nN1 ": f"\n{USERS_CARDS}N1 ",
        "\nC4 ": "\nRESI 3 RING\nAFIX 6\nC4 ",
        "\nN7 ": "\nAFIX 0\nRESI 0\nN7 ",
        "\nO13": "\nPART 1 21\nO13",
        "\nO14": "\nPART 1 31\nO14",
        "\nHKLF": "\nPART 0\nHKLF",
        " 0.43529": "10.43529",
    }.items():
        assert old in text
        text = text.replace(old, new)
    (path := folder / "caffeine.res").write_text(text)
    return path


def test_the_cards_of_a_model_are_read(users_model):
    given = read_given_model(users_model)
    model, labels = given.model, given.model.structure.labels()
    named = {tie.keyword: [labels[atom] for atom in tie.atoms] for tie in model.ties_of(Restraint)}
    assert named == {
        "DFIX": ["N1", "C2", "C2", "N3"],
        "SADI": ["C4_3", "C5_3", "C5_3", "C6_3"],
        "RIGU": ["N1", "C2", "N3"],
        "SUMP": ["O13", "O14"],
        "CHIV": ["C2", "N1", "N3", "O13"],
    }
    assert model.structure.occupancy[12:].tolist() == [0.6, 0.3] and model.structure.sites[
        6, 0
    ] == pytest.approx(0.43529)
    assert [tie.atoms for kind in (RigidGroup, SharedU, FreeVariable) for tie in model.ties_of(kind)] == [
        (3, 4, 5),
        (12, 13),
        (12,),
        (13,),
    ]
    (note,) = given.notes
    assert "C99" in note and "DFIX (line 16)" in note


def test_the_cards_of_a_model_are_honoured_and_written_again(users_model):
    users_model.write_text(
        users_model.read_text().replace("C2 N3_$1", "C2 N3").replace("SUMP 1 0.01", "SUMP 1.9 0.0001")
    )
    given, refinement = read_given_model(users_model).model.structure, kh_phase.refine(users_model)
    found = refinement.structure.without_hydrogen()
    sides = [own.cell.length(own.sites[3:6] - own.sites[[4, 5, 3]]) for own in (given, found)]
    assert sides[1] == pytest.approx(sides[0]) and found.sites[6, 0] == pytest.approx(0.43529, abs=1e-9)
    assert found.occupancy[12:].sum() == pytest.approx(1.9, abs=0.003) and found.u_iso[12] == found.u_iso[13]
    res = kh_phase.write(refinement)[0]
    again = read_given_model(res).model
    assert "\nCHIV C2\nDFIX 1.5 C99 C2\n" in res.read_text() and "RESI 3 RING" in res.read_text()
    assert again.structure.labels() == refinement.structure.labels()
    assert sorted((type(tie).__name__, tie.atoms) for tie in again.ties) == sorted(
        (type(tie).__name__, tie.atoms) for tie in refinement.model.ties
    )


def test_hydrogen_of_a_plain_cif_rides_and_long_labels_are_kept(tmp_path):
    first = refined("plain")
    path = kh_phase.write(first, tmp_path)[3]
    text = path.read_text().partition("_shelx_res_file")[0].replace("\nO1 ", "\nOxygen(1) ")
    (plain := tmp_path / "plain.cif").write_text(text)
    refinement = kh_phase.refine(plain, path.with_suffix(".hkl"))
    shapes = [{tie.atoms: tie.shape for tie in own.model.ties_of(Riding)} for own in (refinement, first)]
    assert shapes[0] == shapes[1] and len(shapes[0]) == 5
    assert "Oxygen(1)" in refinement.structure.labels() and any(
        "Oxygen(1) is O1" in note for note in refinement.notes
    )
    res, _, _, cif, *_ = kh_phase.write(refinement)
    assert "\nOxygen(1) O " in cif.read_text() and len(kh_phase.read_model(res)) == len(first.structure)
