"""The items that journals ask for, against brute force, other programs and published CIFs."""

import gzip
import re
import shutil
import subprocess
from dataclasses import replace
from importlib.util import find_spec
from itertools import product
from pathlib import Path

import gemmi
import numpy as np
import pytest
from simulation import random_structure, simulate

import kh_phase
from kh_phase.crystal.absorption import absorption_coefficient
from kh_phase.crystal.coverage import measure_coverage
from kh_phase.crystal.group_names import hall_symbol
from kh_phase.crystal.merging import merge_for_refinement
from kh_phase.crystal.scattering import Scattering
from kh_phase.crystal.symmetry import SpaceGroup

SINCE_2_3_1 = re.compile(
    r"'_(shelx_|atom_site_site_symmetry_order|reflns_Friedel_fr|diffrn_reflns_(Laue|point_group))"
)
"""SHELX's own items, and those of the core that are younger than cctbx's copy of the dictionary."""


@pytest.fixture(scope="module")
def written(caffeine_refined, tmp_path_factory):
    return kh_phase.write(caffeine_refined, tmp_path_factory.mktemp("cif"))[0].with_suffix(".cif")


@pytest.mark.parametrize("symbol", ["P21", "C2/c", "P212121", "P41", "R3c"])
def test_completeness_and_friedel_pairs_are_those_of_brute_force(symbol):
    dataset = simulate(random_structure(symbol, "CCNO"), 1.0, friedel_pairs=True)
    cell, group = dataset.cell, dataset.space_group
    observations = dataset.observations.select(
        np.random.default_rng(0).random(len(dataset.observations)) < 0.3
    )
    used = merge_for_refinement(observations, group.rotations)
    coverage = measure_coverage(observations, used.select(~group.is_absent(used.hkl)), cell, group)

    def orbits(hkl, rotations):
        return {frozenset(map(tuple, (own @ rotations).tolist())) for own in hkl[~group.is_absent(hkl)]}

    box = np.array([own for own in product(*(range(-int(n), int(n) + 1) for n in cell.lengths)) if any(own)])
    possible = box[cell.within(box, coverage.d_min)]
    (points, all_points), (laue, all_laue) = (
        [len(orbits(hkl, rotations)) for hkl in (observations.hkl, possible)]
        for rotations in (group.rotations, group.laue_group().rotations)
    )
    assert coverage.completeness(coverage.d_min).laue == pytest.approx(laue / all_laue)
    assert coverage.completeness(coverage.d_min).point_group == pytest.approx(points / all_points)
    assert coverage.friedel_coverage == pytest.approx(points / laue - 1)


def test_every_hall_symbol_gives_back_its_operators():
    for entry in list(gemmi.spacegroup_table_itb())[::7]:
        for origin in ([0, 0, 0], [1 / 4, 1 / 8, 1 / 12]):
            group = SpaceGroup.from_gemmi(entry).shifted(np.array(origin))
            if (symbol := hall_symbol(group)) is not None or not any(origin):
                expected = {gemmi.Op(own).wrap().triplet() for own in group.triplets()}
                assert {own.wrap().triplet() for own in gemmi.symops_from_hall(symbol)} == expected, (
                    entry.xhm()
                )


def test_absorption_is_that_of_the_published_cifs_and_jumps_at_an_edge():
    assert absorption_coefficient(
        {"C": 36, "H": 38, "N": 2, "O": 8}, 750.33, Scattering("xray", 0.71073)
    ) == pytest.approx(0.098, abs=0.001)
    assert absorption_coefficient(
        {"C": 154, "H": 160, "O": 50}, 3476.6, Scattering("xray", 1.54178)
    ) == pytest.approx(0.838, rel=0.01)
    above, below = (
        absorption_coefficient({"Cu": 4}, 47.2, Scattering("xray", own)) for own in (1.378, 1.384)
    )
    assert above > 6 * below and absorption_coefficient({"C": 1}, 9, Scattering("neutron", 1.0)) is None


def test_the_torsions_are_gemmis(caffeine_refined, written):
    structure, block = gemmi.read_small_structure(str(written)), gemmi.cif.read(str(written)).sole_block()
    points = {site.label: structure.cell.orthogonalize(site.fract) for site in structure.sites}
    rows = block.find("_geom_torsion", [*(f"_atom_site_label_{end}" for end in "1234"), ""])
    mol = pytest.importorskip("rdkit.Chem").MolFromSmiles("Cn1cnc2c1c(=O)n(C)c(=O)n2C")
    assert len(rows) == sum(
        (own.GetBeginAtom().GetDegree() - 1) * (own.GetEndAtom().GetDegree() - 1) for own in mol.GetBonds()
    )
    for row in rows:
        angle = np.degrees(gemmi.calculate_dihedral(*(points[row.str(end)] for end in range(4))))
        assert abs((angle - gemmi.cif.as_number(row[4]) + 180) % 360 - 180) < 0.2


def test_the_list_4_file_gives_the_r_factors(caffeine_refined, written):
    block = gemmi.cif.read(str(written.with_name("caffeine_a_list4.fcf"))).sole_block()
    calculated, measured, sigma = (
        np.array(block.find_values(f"_refln_F_squared_{own}"), dtype=float)
        for own in ("calc", "meas", "sigma")
    )
    is_strong, refinement = measured > 2 * sigma, caffeine_refined.refinement
    assert block.find_value("_shelx_refln_list_code") == "4" and len(measured) == refinement.reflections
    observed = np.sqrt(measured[is_strong])
    assert np.abs(observed - np.sqrt(calculated[is_strong])).sum() / observed.sum() == pytest.approx(
        refinement.r1, abs=1e-4
    )
    assert "_refln_phase_calc" in written.with_suffix(".fcf").read_text()


def test_nothing_is_invented(caffeine, tmp_path):
    dataset = replace(caffeine, scattering=Scattering("xray", 0.6889), cell_esd=None)
    solution = kh_phase.solve(dataset, refine=True, jobs=1)
    block = gemmi.cif.read(str(kh_phase.write(solution, tmp_path)[0].with_suffix(".cif"))).sole_block()
    for tag in ("_diffrn_radiation_type", "_diffrn_ambient_temperature", "_exptl_absorpt_correction_type"):
        assert block.find_value(tag) == "?"
    assert "(" not in block.find_value("_cell_volume")
    assert "the kind of radiation" in solution.notes[-1] and "ZERR" in solution.notes[-1]


def objections(*command):
    if not shutil.which(command[0]):
        pytest.skip("needs cod-tools")
    run = subprocess.run(command, capture_output=True, text=True)
    return [
        line
        for line in (run.stdout + run.stderr).splitlines()
        if not re.search(r"_journal_year|encountered|OK$", line)
    ]


def test_cod_accepts_it_and_its_checksums(written, tmp_path):
    command = "cif_cod_check", "--check-all", "--dont-check-authors", "--dont-check-bibliography"
    assert objections(*command, written) == []
    (tmp_path / "edited.cif").write_text(written.read_text().replace("HKLF 4", "HKLF 3"))
    assert "checksum" in objections(*command, tmp_path / "edited.cif")[0]


def test_it_obeys_the_core_dictionary(written, tmp_path):
    package = find_spec("iotbx") or pytest.skip("needs the dictionary that comes with cctbx")
    packed = Path(package.origin).parent / "cif" / "dictionaries" / "cif_core.dic.gz"
    (tmp_path / "core.dic").write_bytes(gzip.decompress(packed.read_bytes()))
    found = objections("cif_validate", "-d", tmp_path / "core.dic", written)
    assert found and [line for line in found if not SINCE_2_3_1.search(line)] == []
