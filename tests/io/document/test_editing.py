"""The user's files come back as they were, but for what refining has changed."""

import difflib
from dataclasses import replace

import gemmi
import numpy as np
import pytest
from disordered import smeared_solvent, trifluoromethyl, turned_group
from users_files import COPPER, Job, crystal_from, note_with, numbered, points, written

import kh_phase
from kh_phase import InputError
from kh_phase.io.document.cif_editing import shelx_checksum
from kh_phase.io.document.given_model import read_given_model

SMILES = "c1cc(Cl)ccc1CC(O)C"
CARDS = (
    "REM second crystal of batch 4",
    "  a line that begins with blanks",
    "L.S. 12 ! enough",
    "",
    "eqiv $1 x+1, y, z",
    "HTAB O1 Cl1_$1",
    "CONF",
    "MPLA 6 C1 > C6",
    "RTAB Side C6 C7 C8",
    "SADI 0.02 C1 C2 =",
    "   C4 C5",
    "XNPD -0.001",
    "WGHT 0.03 0.01",
    "FVAR 1",
)
ITEMS = """# a comment
_exptl_absorpt_correction_type   multi-scan
_exptl_crystal_colour 'pale yellow'  # by daylight
_refine_ls_R_factor_gt 0.5
loop_
_publ_author_address
;
 First floor
;
loop_
_geom_bond_atom_site_label_1
_geom_bond_atom_site_label_2
_geom_bond_distance
_geom_bond_publ_flag
C8 O1 9.99(9) yes
data_second
_chemical_name_common other
"""


@pytest.fixture
def job(tmp_path):
    return Job(tmp_path, crystal_from(SMILES))


def lost_lines(before, after):
    """The first words of the lines that are not there again, unchanged and in their order."""
    changes = difflib.ndiff(before.read_text().splitlines(), after.read_text().splitlines())
    return [line.split()[1] for line in changes if line[0] == "-"]


def assert_is_a_fixed_point(first, path, **options):
    again = kh_phase.refine(path, **options)
    assert again.structure.labels() == first.structure.labels() and again.outcome == first.outcome
    assert (again.parameters, again.restraints) == (first.parameters, first.restraints)
    assert again.r1 == pytest.approx(first.r1, abs=1e-4) and (again.mask is None) == (first.mask is None)
    assert again.structure.cell.length(again.structure.sites - first.structure.sites).max() < 0.003


def test_every_line_of_a_res_comes_back_in_its_place(job):
    refinement = job.refine(*CARDS, job.atom("C1", rest="11 0.03 ! the first"), "*", as_given=True)
    res = written(refinement)
    assert lost_lines(job.res, res) == ["FVAR", *job.true.without_hydrogen().labels()]
    assert "! the first\n" in res.read_text() and note_with(refinement, "not applied", "XNPD")


def test_as_given_adds_nothing(job):
    refinement = job.refine("WGHT 0.03 0.01", "*", as_given=True)
    assert refinement.parameters == 4 * 11 + 1 and not refinement.structure.is_anisotropic.any()
    assert (refinement.weights.a, refinement.weights.b, refinement.extinction) == (0.03, 0.01, None)
    assert note_with(refinement, "may lack hydrogen", "C1")


def test_the_command_takes_as_given(cli, folder):
    job = Job(folder, crystal_from(SMILES))
    cli("refine", job.write("*"), "--as-given")
    assert len(kh_phase.read_model(folder / "x_refined.res", as_written=True)) == 11


def test_the_items_of_a_cif_stay_and_its_figures_are_new(job):
    refinement = kh_phase.refine(path := job.cif(more=ITEMS), job.hkl, disorder=False)
    cif = written(refinement, ".cif")
    assert set(lost_lines(path, cif)) & {line.split()[0] for line in ITEMS.splitlines()} <= {
        "_refine_ls_R_factor_gt",
        "C8",
        *(f"_geom_bond_{tag}" for tag in ("atom_site_label_1", "atom_site_label_2", "distance", "publ_flag")),
    }
    block, second = gemmi.cif.read(str(cif))
    assert (
        float(block.find_value("_refine_ls_R_factor_gt")) == round(refinement.r1, 4)
        and second.name == "second"
    )
    distance, flag = block.find("_geom_bond_", ["distance", "publ_flag"])[0]
    wanted = np.linalg.norm(np.subtract(*points(job.true, "C8 O1")))
    assert gemmi.cif.as_number(distance) == pytest.approx(wanted, abs=0.005) and flag == "yes"
    assert len(gemmi.make_small_structure_from_block(block).sites) == len(job.true)
    assert_is_a_fixed_point(refinement, cif)


@pytest.mark.parametrize("suffix", [".res", ".cif"])
def test_a_split_is_written_into_the_users_file(tmp_path, suffix):
    job = Job(tmp_path, numbered(turned_group(trifluoromethyl, (10, 65), 0.65)), 0.83)
    refinement = job.refine(
        "FVAR 1 0.03",
        "SADI C1 C2 C2 C3",
        job.atom("C1", rest="11 21"),
        "*",
        without="F4 F5 F6",
        disorder=True,
    )
    assert [round(own.occupancy, 1) for own in refinement.disorder] in ([0.6], [0.7])
    assert_is_a_fixed_point(refinement, written(refinement, suffix))


@pytest.mark.parametrize("suffix", [".res", ".cif"])
def test_an_inverted_model_lies_in_the_cell_and_its_cards_follow(tmp_path, suffix):
    job = Job(tmp_path, crystal_from(SMILES, "P21"), scattering=COPPER, friedel_pairs=True)
    mirror = replace(job.true, sites=1 - (job.true.sites - np.floor(job.true.sites.mean(axis=0))))
    centre, *others = points(mirror, "C8 C7 C9 O1")
    image = mirror.sites[0] * (-1, 1, -1) + (1, 0.5, 0) - mirror.sites[1]
    cards = f"CHIV {np.linalg.det(others - centre):.3f} 0.001 C8", "EQIV $1 1-x, y+1/2, -z"
    cards += (f"DFIX {mirror.cell.length(image):.3f} 0.001 C2 C1_$1",)
    atoms = [
        job.atom(name, site=site) for name, site in zip(mirror.labels()[:11], mirror.sites, strict=False)
    ]
    refinement = job.refine(*cards, *atoms)
    middle = refinement.structure.sites.mean(axis=0)
    assert note_with(refinement, "inverted") and abs(refinement.hand.flack) < 0.05 and refinement.r1 < 0.025
    assert np.all((middle > 0) & (middle < 1))
    assert_is_a_fixed_point(refinement, written(refinement, suffix))


@pytest.fixture
def porous(tmp_path):
    true = smeared_solvent(60)
    return Job(tmp_path, true := numbered(true)), " ".join(true.select(true.occupancy < 1).labels())


def write_fab(job, path):
    solvent, hkl = job.true.select(job.true.occupancy < 1), job.dataset.observations.hkl
    factors = solvent.structure_factors(hkl, job.dataset.scattering)
    np.savetxt(path, np.column_stack([hkl, factors.real, factors.imag]), "%4d%4d%4d%10.2f%10.2f")


def test_the_users_fab_is_applied_and_goes_with_the_result(porous):
    job, solvent = porous
    write_fab(job, fab := job.folder / "x.fab")
    refinement = job.refine("ABIN", "*", without=solvent)
    assert refinement.r1 < 0.025 < job.refine("*", without=solvent, mask=False).r1
    res = written(refinement)
    assert (
        "\nABIN\n" in res.read_text()
        and res.with_suffix(".fab").read_text().split() == fab.read_text().split()
    )
    assert_is_a_fixed_point(refinement, res.with_suffix(".cif"))


def test_a_missing_fab_is_named(porous):
    job, solvent = porous
    with pytest.raises(InputError, match=r"ABIN needs x\.fab"):
        job.refine("ABIN", "*", without=solvent, as_given=True)
    refinement = job.refine("ABIN", "*", without=solvent)
    assert note_with(refinement, "ABIN needs x.fab") and refinement.voids


def test_a_mask_can_be_forced(porous):
    job, solvent = porous
    plain, masked = (job.refine("*", without=solvent, as_given=True, force_mask=own) for own in (False, True))
    assert plain.mask is None and masked.r1 < plain.r1 - 0.01 and 40 < masked.voids[0].electrons < 75


@pytest.mark.parametrize(("card", "is_edit"), [("CONF", False), ("CONN 11", True)])
def test_our_own_mask_stays(porous, card, is_edit):
    first = kh_phase.solve(porous[0].write(), refine=True)
    res = written(first)
    res.write_text(res.read_text().replace("\nHKLF", f"\n{card}\nHKLF"))
    assert first.refinement.voids and (read_given_model(res).settled is None) == is_edit
    assert_is_a_fixed_point(first.refinement, res)


def test_a_finished_model_gets_advice_and_no_new_correction(tmp_path):
    job = Job(tmp_path, crystal_from(SMILES, "P21"), scattering=COPPER, friedel_pairs=True)
    res = written(job.refine("*"))
    res.write_text(res.read_text().replace("REM kh-phase settled", "REM"))
    seen = job.dataset.observations
    mixed = job.unit * (0.7 * seen.intensity + 0.3 * np.roll(seen.intensity, len(seen) // 2))
    job.write_reflections(seen.hkl, mixed / np.sqrt(1 + mixed / 5e4), job.unit * seen.sigma)
    refinement = kh_phase.refine(res, job.hkl)
    assert refinement.extinction is None and refinement.twinning is None
    assert note_with(refinement, "add an EXTI") and note_with(refinement, "add TWIN and BASF")


def test_the_checksums_are_those_of_shelxl(measured):
    blocks = [
        gemmi.cif.read_string(path.read_text(errors="replace"), check_level=0)[-1]
        for path in sorted((measured / "journal").glob("p21c*/published.cif"))
    ]
    pairs = [(own.find_value("_shelx_res_file"), own.find_value("_shelx_res_checksum")) for own in blocks]
    agree = [
        shelx_checksum(gemmi.cif.as_string(text)) == int(total) for text, total in pairs if text and total
    ]
    assert len(agree) > 5 and np.mean(agree) > 0.7  # authors edit some by hand
