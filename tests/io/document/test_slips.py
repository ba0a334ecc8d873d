"""A model with an ordinary slip is mended with a note, or refused by name."""

from dataclasses import replace

import numpy as np
import pytest
from disordered import host_around_origin, with_guests
from users_files import Job, crystal_from, distances, note_with, numbered, points, written

import kh_phase
from kh_phase import InputError
from kh_phase.crystal.scattering import Scattering
from kh_phase.io.document.given_model import read_given_model
from kh_phase.refinement.model import Restraint, Riding

SMILES = "c1cc(Cl)ccc1CC(O)C"


@pytest.fixture
def job(tmp_path):
    return Job(tmp_path, crystal_from(SMILES))


@pytest.fixture
def on_a_centre(tmp_path):
    """Cu1 lies on the inversion centre at the origin."""
    true = with_guests(host_around_origin(3, 330), ["Cu"], np.zeros((1, 3)), 1, 0.03)
    return Job(tmp_path, numbered(true))


def rows_of(job):
    atoms = job.true.without_hydrogen()
    return [
        [*own[:2], *own[2].round(5), 1]
        for own in zip(atoms.labels(), atoms.elements, atoms.sites, strict=True)
    ]


@pytest.mark.parametrize("typed", ["", "10.5", "11"])
def test_an_atom_on_a_special_position_is_one_atom(on_a_centre, typed):
    refinement = on_a_centre.refine("*", on_a_centre.atom("Cu1", rest=typed))
    assert refinement.structure.contents()["Cu"] == 1 and refinement.r1 < 0.025
    assert any("Cu1" in note for note in refinement.notes) == (typed == "11")
    line = next(own for own in written(refinement).read_text().splitlines() if own.upper().startswith("CU1"))
    assert float(line.split()[5]) == 10.5


@pytest.mark.parametrize(
    ("card", "shift", "is_moved"),
    [
        ("REM", 0.05, True),
        ("REM", 0.3, False),
        ("SPEC 0.7", 0.3, True),
        ("SPEC 0.02", 0.05, False),
        ("PART -1", 0.05, False),
    ],
)
def test_an_atom_beside_a_special_position_is_put_on_it(on_a_centre, card, shift, is_moved):
    given = on_a_centre.read("*", card, on_a_centre.atom("Cu1", shift=(shift, 0, 0), rest="10.5"))
    assert np.linalg.norm(points(given.model.structure, "Cu1")) == pytest.approx(
        shift * (not is_moved), abs=1e-4
    )
    assert any("Cu1" in note for note in given.notes) == is_moved


def test_partial_atoms_with_one_position_share_their_site(job):
    rows = rows_of(job)
    rows[3][-1] = 0.9
    refinement = kh_phase.refine(job.cif([*rows, ["Br1", "Br", *rows[3][2:5], 0.1]]), job.hkl, disorder=False)
    atoms = refinement.structure.select(np.isin(refinement.structure.elements, ["Cl", "Br"]))
    assert np.ptp(atoms.sites, axis=0).max() == np.ptp(atoms.u_aniso, axis=0).max() == 0
    assert note_with(refinement, "Cl1 with Br1") and not refinement.doubts.keys() & {"Cl1", "Br1"}
    assert all(f"\n{card} Cl1 Br1\n" in written(refinement).read_text() for card in ("EXYZ", "EADP"))


def test_the_symmetry_images_in_a_cif_are_left_out(job):
    rows = rows_of(job)
    images = [[f"{label}A", element, 1 - x, -y, -z, 1] for label, element, x, y, z, _ in rows]
    refinement = kh_phase.refine(job.cif(rows + images), job.hkl, disorder=False)
    assert refinement.structure.contents() == job.true.contents() and note_with(refinement, "C1A (on C1)")
    assert len(kh_phase.read_model(written(refinement, ".cif"), as_written=True)) == len(job.true)


def test_an_atom_that_is_pasted_twice_is_kept_once(job):
    refinement = job.refine("DFIX 1.5 C99 C8", "*", job.atom("C7", "C99"))
    assert refinement.structure.contents() == job.true.contents() and note_with(refinement, "C99 (on C7)")
    assert "C99" not in read_given_model(written(refinement)).model.structure.labels()
    with pytest.raises(InputError, match="C7 and O9 lie on one spot"):
        job.read("*", job.atom("O1", "O9", site=job.site("C7")))


@pytest.mark.parametrize("numbers", ["-0.33 0.04 0.04 0 0 0", "0.03 0.03 0.03 0.2 0 0", "4"])
def test_an_impossible_u_is_reset(job, numbers):
    sound, mended = (job.refine("*", job.atom("C5", rest=f"11 {own}")) for own in ("0.03", numbers))
    assert mended.r1 == pytest.approx(sound.r1, abs=1e-4) and not mended.model.ties_of(Restraint)
    assert note_with(mended, "U of C5")


def test_a_part_that_is_not_there_is_called_empty(job):
    second = job.atom("C9", "C9B", shift=(0.9, 0.9, 0))
    refinement = job.refine("FVAR 1 0.8", "*", "PART 1 21", "C9", "PART 2 -21", second, "PART 0")
    atoms = refinement.structure
    assert atoms.occupancy.min() >= 0 and atoms.occupancy.max() <= 1 and note_with(refinement, "empty", "C9B")
    assert not np.any(atoms.is_hydrogen & (atoms.part == 2))


def test_an_occupancy_of_more_than_one_atom_is_named(job):
    assert note_with(job.refine("*", job.atom("C9", rest="12 0.03")), "C9", "more than one atom")


def test_occupancies_that_are_all_zero_are_refused(job):
    with pytest.raises(InputError, match="every atom has an occupancy of 0"):
        kh_phase.refine(job.cif([[*row[:5], 0] for row in rows_of(job)]), job.hkl)


def test_hydrogen_that_a_model_lacks_is_named(job):
    cards = "HFIX 43 C1 C2 C4 C5", "HFIX 23 C7", "HFIX 13 C8", "HFIX 137 C9"
    assert note_with(job.refine(*cards, "*"), "ydrogen", "O1")


def test_hydrogen_that_is_added_for_neutrons_is_refined_freely(tmp_path):
    true = crystal_from(SMILES)
    true = replace(true, u_iso=np.where(true.is_hydrogen, 0.06, true.u_iso))
    job = Job(tmp_path, true, 0.7, scattering=Scattering("neutron", 1.0))
    refinement = kh_phase.refine(true.without_hydrogen(), job.dataset)
    found = refinement.structure
    assert found.contents() == true.contents() and not refinement.model.ties_of(Riding)
    assert found.u_iso[found.is_hydrogen] == pytest.approx(0.06, abs=0.003) and refinement.r1 < 0.03


@pytest.mark.parametrize(
    ("symmetry", "notes"),
    [("_space_group_name_Hall '-P 1'", 0), ("_symmetry_space_group_name_hall -P_1", 0), ("", 1)],
)
def test_a_cif_may_give_a_hall_symbol_or_no_symmetry(job, symmetry, notes):
    refinement = kh_phase.refine(job.cif(symmetry=symmetry), job.hkl, as_given=True)
    assert refinement.space_group == "P-1" and refinement.verdict.solved
    assert sum("names no space group" in note for note in refinement.notes) == notes


def test_a_dummy_atom_is_no_atom_and_stays_in_the_cif(job):
    rows = [[*row, "d"] for row in rows_of(job)] + [["C99", "C", -1, -1, -1, 1, "dum"]]
    path = job.cif(rows, "type_symbol fract_x fract_y fract_z occupancy calc_flag")
    refinement = kh_phase.refine(path, job.hkl, disorder=False)
    assert refinement.structure.contents() == job.true.contents()
    assert "\nC99 C -1 -1 -1 1 dum" in written(refinement, ".cif").read_text()


def test_labels_like_those_of_metals_are_read_by_their_bonds(job):
    names = {"C8": "CA", "C9": "CD1", "H8": "HO1", "H5": "HG1"}
    rows = [
        [names.get(own, own), *site.round(5)]
        for own, site in zip(job.true.labels(), job.true.sites, strict=True)
    ]
    found = kh_phase.read_model(job.cif(rows, "fract_x fract_y fract_z"), as_written=True)
    assert found.elements == job.true.elements and distances(found, "O1 HO1") < 1
