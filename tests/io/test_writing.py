"""What we write, we and others read back."""

import json
import subprocess
import sys
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import gemmi
import numpy as np
import pytest
from simulation import gemmi_structure_factors, random_structure, simulate

from kh_phase import InputError, compare, read, read_model, solve, write
from kh_phase.crystal.dataset import Hklf, Records
from kh_phase.crystal.scattering import Scattering
from kh_phase.io.formats.shelx_hkl import format_hkl
from kh_phase.io.formats.shelx_res import format_res
from kh_phase.io.tables.number_table import format_table


@pytest.mark.parametrize("seed", range(12))
def test_models_and_records_read_back(tmp_path, seed):
    rng = np.random.default_rng(seed)
    structure = random_structure(str(rng.integers(1, 200)), "CNOS", seed)
    if seed % 3 == 0:
        origin = rng.integers(0, 16, 3) / 16
        structure = replace(structure, group=structure.group.shifted(origin), sites=structure.sites - origin)
    scattering = Scattering(*[("xray", 0.9), ("electron", 0.0251), ("neutron", 1.2)][seed % 3])
    dataset = simulate(structure, 1.5, scattering=scattering, cell_esd=(0.00004, 0.001, 0.001, 0, 0, 0))
    scale = 10.0 ** rng.integers(-7, 9)
    batch = rng.integers(1, 9, len(dataset.records.hkl))
    reflections, hklf = format_hkl(
        Records(dataset.records.hkl, dataset.records.value * scale, dataset.records.sigma * scale, batch)
    )
    (tmp_path / "x.hkl").write_bytes(reflections)
    (tmp_path / "x.res").write_text(text := format_res(structure, dataset, hklf, "title", []))
    again, model = read(tmp_path / "x.res"), read_model(tmp_path / "x.res")
    assert max(map(len, text.splitlines())) <= 80 and {len(line) for line in reflections.splitlines()} == {32}
    assert (again.observations.hkl == dataset.records.hkl).all() and (again.records.batch == batch).all()
    assert again.observations.intensity / scale == pytest.approx(
        dataset.records.value, abs=5e-6 * dataset.records.value.max()
    )
    assert (again.cell, again.cell_esd, again.scattering.radiation) == (
        dataset.cell,
        dataset.cell_esd,
        scattering.radiation,
    )
    assert sorted(model.group.triplets()) == sorted(structure.group.triplets())
    assert model.elements == structure.elements and model.sites == pytest.approx(structure.sites, abs=1e-6)


def test_shelx_lines_and_their_matrix_are_kept_whole(folder):
    lines = [
        f"{line}   2 0.12345-0.54321" for line in (folder / "caffeine.hkl").read_text().splitlines()[:-1]
    ]
    (folder / "caffeine.hkl").write_text("\n".join(lines))
    ins = folder / "caffeine.ins"
    ins.write_text(ins.read_text().replace("HKLF 4", "HKLF 4 0.5 -1 0 0 0 1 0 0 0 -1"))
    write(solve(read(ins), resolution=1.0))
    assert (folder / "caffeine_a.hkl").read_text().splitlines()[:-1] == lines
    assert (read(folder / "caffeine_a").observations.hkl == read(ins).observations.hkl).all()


def test_fcf_cif_and_map_agree_with_gemmi(caffeine_solution, tmp_path):
    write(caffeine_solution, tmp_path, density_map=True)
    model = read_model(tmp_path / "caffeine_a.cif")
    assert compare(model, read_model(tmp_path / "caffeine_a.res")).rms_distance < 1e-4
    assert len(gemmi.read_small_structure(str(tmp_path / "caffeine_a.cif")).sites) == 14
    block = gemmi.cif.read(str(tmp_path / "caffeine_a.fcf")).sole_block()
    table = np.array(
        [
            list(row)
            for row in block.find("_refln_", ["index_h", "index_k", "index_l", "F_calc", "phase_calc"])
        ],
        float,
    )
    expected = gemmi_structure_factors(model, table[:, :3].astype(int))
    assert table[:, 3] * np.exp(1j * np.radians(table[:, 4])) == pytest.approx(
        expected, abs=0.2, rel=0.005
    )  # gemmi leaves out f'
    grid = gemmi.read_ccp4_map(str(tmp_path / "caffeine_a.ccp4"), setup=True).grid
    assert min(grid.interpolate_value(gemmi.Fractional(*site)) for site in model.sites) > 5 * np.std(
        grid.array
    )


def test_a_users_text_stays_text(caffeine_solution, tmp_path):
    title = 'a\' "b" é ;\n_cell_length_a 1\nCELL 1 2 3 <script>' + "x" * 200 + " ="
    write(
        replace(caffeine_solution, dataset=replace(caffeine_solution.dataset, name="it's #1=", title=title)),
        tmp_path,
    )
    for suffix in ("res", "cif"):
        assert read_model(tmp_path / f"it's #1=_a.{suffix}").cell == caffeine_solution.dataset.cell
    assert (
        gemmi.cif.read(str(tmp_path / "it's #1=_a.cif")).sole_block().find_value("_cell_length_a")
        == "8.950(2)"
    )
    assert all(
        len(line) <= 80 and line.isascii() and line[-1] != "="
        for line in (tmp_path / "it's #1=_a.res").read_text().splitlines()
    )


def test_only_our_own_outdated_files_are_removed(caffeine_solution, tmp_path):
    write(replace(caffeine_solution, candidates=caffeine_solution.candidates * 2), tmp_path)
    (tmp_path / "caffeine_c.res").write_text("the user's")
    written = write(caffeine_solution, tmp_path)
    assert set(tmp_path.iterdir()) == {
        *written,
        tmp_path / "caffeine_c.res",
        tmp_path / ".kh-phase-files.json",
    }
    assert json.loads((tmp_path / "caffeine_a.json").read_text())["files"] == [path.name for path in written]


def test_an_input_is_never_replaced(caffeine_solution, tmp_path):
    (source := tmp_path / "caffeine_a.hkl").write_text("input")
    with pytest.raises(InputError, match="replace an input"):
        write(
            replace(caffeine_solution, dataset=replace(caffeine_solution.dataset, sources=(source,))),
            tmp_path,
        )
    assert source.read_text() == "input"


@pytest.fixture(
    params=[
        "simulated",
        "p21n_c10h14cuo4",
        "fm3bm_caf2",
        "p4b21m_ch4n2o",
        "c2c_al1h2ko12si4ti0",
        "p212121_c3h7no2s",
    ]
)
def written(request, caffeine, tmp_path):
    """A solution and its .res file. The measured cases have atoms on special positions, or HKLF 3."""
    name = request.param
    solution = solve(
        caffeine
        if name == "simulated"
        else read(request.getfixturevalue("measured") / "structures" / name / name)
    )
    return solution, write(solution, tmp_path)[0]


def read_with_cctbx(res):
    if find_spec("cctbx") is None:
        pytest.skip("needs cctbx-base")
    process = subprocess.run(
        [sys.executable, Path(__file__).with_name("cctbx_reader.py"), res], capture_output=True, text=True
    )
    assert process.returncode == 0, process.stderr
    return json.loads(process.stdout)


def test_cctbx_reads_the_same_atoms_and_finds_the_same_r1(written):
    solution, res = written
    ours, theirs = solution.structure, read_with_cctbx(res)
    assert theirs["elements"] == list(ours.elements)
    assert np.array(theirs["sites"]) == pytest.approx(ours.sites, abs=1e-5)
    assert theirs["occupancy"] == pytest.approx(ours.occupancy, abs=2e-3)
    assert theirs["multiplicity"] == pytest.approx(ours.site_fraction * ours.group.order)
    assert theirs["r1"] == pytest.approx(solution.r1, abs=0.003)


def test_shelxfile_reads_the_same_atoms(written):
    solution, res = written
    parsed = pytest.importorskip("shelxfile").Shelxfile(debug=True)
    parsed.read_file(str(res))
    ours, atoms = solution.structure, list(parsed.atoms)
    assert [atom.element.capitalize() for atom in atoms] == list(ours.elements)
    assert np.array([atom.frac_coords for atom in atoms]) == pytest.approx(ours.sites, abs=1e-5)
    assert [atom.occupancy for atom in atoms] == pytest.approx(ours.occupancy * ours.site_fraction, abs=1e-4)


@pytest.mark.parametrize(
    ("radiation", "wavelength"), [("electron", 0.0251), ("neutron", 1.2), ("xray", 0.35)]
)
def test_other_readers_take_our_cards_for_every_radiation(
    caffeine, caffeine_model, tmp_path, radiation, wavelength
):
    shelxfile = pytest.importorskip("shelxfile")
    dataset = replace(caffeine, scattering=Scattering(radiation, wavelength))
    (res := tmp_path / "x.res").write_text(format_res(caffeine_model, dataset, Hklf(), "title", []))
    parsed = shelxfile.Shelxfile(debug=True)
    parsed.read_file(str(res))
    assert [atom.element for atom in parsed.atoms] == list(caffeine_model.elements)
    if radiation == "xray":  # iotbx.shelx implements neither long SFAC cards nor NEUT
        assert read_with_cctbx(res)["elements"] == list(caffeine_model.elements)


def test_a_table_has_the_digits_that_python_would_print():
    rng = np.random.default_rng(0)
    values = np.append(rng.standard_normal(500) * 10.0 ** rng.integers(-5, 9, 500), [0, -0.9996, 99.9996])
    for places in (0, 1, 3):
        lines = format_table([(values, places), (-values, places)]).splitlines()
        expected = [[f"{side * value:z.{places}f}" for side in (1, -1)] for value in values]
        assert [line.split() for line in lines] == expected
