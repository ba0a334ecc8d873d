"""Data sets that come from no file, and structures that leave without their data."""

from dataclasses import replace

import gemmi
import numpy as np
import pytest
from simulation import random_structure

import kh_phase
from kh_phase import Dataset, InputError

CELL = (8.95, 16.8, 7.25, 90, 101.5, 90)


@pytest.fixture(scope="module")
def arrays(caffeine):
    own = caffeine.observations
    return own.hkl, own.intensity, own.sigma


@pytest.fixture
def mtz(arrays):
    made = gemmi.Mtz(with_base=True)
    made.spacegroup = gemmi.SpaceGroup("P 21/c")
    made.set_cell_for_all(gemmi.UnitCell(*CELL))
    made.add_dataset("simulated").wavelength = 0.71073
    made.add_column("IMEAN", "J"), made.add_column("SIGIMEAN", "Q")
    made.set_data(np.column_stack(arrays).astype(np.float32))
    return made


def total_by_spacing(dataset):
    """It is the same whichever of its equivalents stands for a reflection."""
    own = dataset.observations
    return own.intensity @ dataset.cell.inverse_d_squared(own.hkl)


def test_arrays_are_solved_and_written_as_a_file_would_be(arrays, caffeine_model, tmp_path):
    dataset = Dataset.from_arrays(
        *arrays, cell=CELL, space_group="P21/c", formula="C8 H10 N4 O2", name="mine"
    )
    assert dataset.composition.counts == {"C": 32, "H": 40, "N": 16, "O": 8} and dataset.sources == ()
    solution = kh_phase.solve(dataset)
    assert solution.solved and kh_phase.compare(solution, caffeine_model).complete
    again = kh_phase.read(kh_phase.write(solution, tmp_path)[0])
    assert again.name == "mine_a" and again.observations.intensity == pytest.approx(arrays[1])


def test_the_cell_and_the_group_may_be_objects_and_values_amplitudes(arrays, caffeine):
    hkl, amplitudes = arrays[0].tolist(), np.sqrt(np.abs(arrays[1]))
    for cell, group in ((gemmi.UnitCell(*CELL), gemmi.SpaceGroup(14)), (caffeine.cell, caffeine.space_group)):
        made = Dataset.from_arrays(hkl, amplitudes, cell=cell, space_group=group, values="amplitude")
        assert (
            made.cell == caffeine.cell and made.space_group.origin_matching(caffeine.space_group) is not None
        )
        assert made.observations.intensity == pytest.approx(np.abs(arrays[1])) and made.group_forced
        assert any("no sigmas" in note for note in made.notes)


def test_later_changes_to_the_arrays_and_rows_without_a_value_do_no_harm(arrays):
    hkl, intensity, sigma = (own.copy() for own in arrays)
    intensity[:3] = np.nan
    made = Dataset.from_arrays(hkl, intensity, sigma, cell=CELL)
    hkl[:], intensity[:] = 0, 0
    assert made.rejected == {"no value": 3} and (made.observations.hkl == arrays[0][3:]).all()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"hkl": np.ones((3, 3920))}, "shapes"),
        ({"hkl": np.full((3919, 3), 0.5)}, "no Miller indices"),
        ({"intensity": "strong"}, "no array"),
        ({"sigma": [1.0]}, "shapes"),
        ({"intensity": np.full(3919, np.nan)}, "too few"),
        ({"cell": None}, "no cell"),
        ({"cell": (1, 2)}, "six numbers"),
        ({"space_group": "P4"}, "contradicts"),
        ({"space_group": 1.5}, "cannot be 1.5"),
        ({"name": "../up"}, "names of files"),
    ],
)
def test_bad_arrays_get_one_message(arrays, change, cause):
    given = dict(zip(("hkl", "intensity", "sigma"), arrays, strict=True)) | {"cell": CELL}
    with pytest.raises(InputError, match=cause):
        Dataset.from_arrays(**given | change)


def test_each_kind_of_gemmi_object_gives_the_same_data(mtz, caffeine, tmp_path):
    intensities, before = gemmi.Intensities(), np.array(mtz.array)
    intensities.import_mtz(mtz, gemmi.DataType.Mean)
    (block,) = gemmi.as_refln_blocks(gemmi.cif.read_string(gemmi.MtzToCif().write_cif_to_string(mtz)))
    for source in (mtz, block, intensities, mtz.get_value_sigma("IMEAN", "SIGIMEAN")):
        made = Dataset.from_gemmi(source, formula="C8 H10 N4 O2")
        assert made.cell.is_like(caffeine.cell) and len(made.space_group) == 4 and not made.group_forced
        assert (
            total_by_spacing(made) == pytest.approx(total_by_spacing(caffeine), rel=1e-3) and not made.sources
        )
    assert (mtz.array == before).all()
    for wrong in (gemmi.UnitCell(), gemmi.Mtz()):
        with pytest.raises(InputError):
            Dataset.from_gemmi(wrong)


def test_xds_data_from_gemmi_are_those_of_the_file(measured):
    path = next(own for own in sorted((measured / "formats").rglob("*")) if "XDS_ASCII" in own.name)
    ours, theirs = kh_phase.read(path), Dataset.from_gemmi(gemmi.read_xds_ascii(str(path)))
    assert theirs.cell.is_like(ours.cell) and total_by_spacing(theirs) == pytest.approx(
        total_by_spacing(ours)
    )


@pytest.mark.parametrize("refine", [False, True])
def test_only_the_observations_of_a_data_set_are_written(caffeine, tmp_path, refine):
    half = caffeine.observations.select(np.random.default_rng(0).random(len(caffeine.observations)) < 0.5)
    solution = kh_phase.solve(replace(caffeine, observations=half), refine=refine, jobs=1)
    again = kh_phase.read(kh_phase.write(solution, tmp_path)[0]).observations
    assert (again.hkl == half.hkl).all() and again.intensity == pytest.approx(half.intensity)
    assert replace(caffeine, title="other").records is caffeine.records


def test_solve_takes_what_read_takes(folder, caffeine):
    (folder / "caffeine.ins").unlink()
    known = {"cell": CELL, "space_group": 14, "formula": "C8 H10 N4 O2", "wavelength": 0.71073}
    solution = kh_phase.solve(folder / "caffeine.hkl", **known)
    assert solution.solved and solution.dataset.group_forced and solution.formula == "C8 N4 O2"
    with pytest.raises(InputError, match="cell comes too late"):
        kh_phase.solve(caffeine, cell=CELL)


@pytest.mark.parametrize("symbol", ["P21/c", "R-3", "Fddd"])
def test_gemmi_computes_our_structure_factors_from_our_structure(caffeine, symbol):
    structure = random_structure(symbol, "CNOS").made_anisotropic(np.array([True, False, True, True]))
    structure = replace(
        structure, u_aniso=structure.u_aniso * [1.3, 0.8, 1, 1, 1, 1], occupancy=np.full(4, 0.7)
    )
    small, hkl = structure.to_gemmi(), np.random.default_rng(0).integers(-6, 7, (200, 3))
    hkl = hkl[~structure.group.is_absent(hkl)]
    small.change_occupancies_to_crystallographic()
    calculator = gemmi.StructureFactorCalculatorX(small.cell)
    theirs = [calculator.calculate_sf_from_small_structure(small, own) for own in hkl.tolist()]
    scattering = replace(caffeine.scattering, wavelength=None)
    assert structure.structure_factors(hkl, scattering) == pytest.approx(
        theirs, abs=2e-3 * np.abs(theirs).max()
    )
    assert [own.label for own in small.sites] == structure.labels()


@pytest.mark.parametrize("suffix", [".res", ".cif", ".pdb"])
def test_a_structure_is_written_alone_and_read_back(caffeine_refined, tmp_path, suffix):
    structure, path = caffeine_refined.structure, tmp_path / f"it's mine{suffix}"
    path.write_text("precious")
    again = kh_phase.read_model(structure.write(path), as_written=True)
    assert again.sites == pytest.approx(structure.sites, abs=2e-4) and again.elements == structure.elements
    assert again.group.origin_matching(structure.group) is not None
    if suffix != ".pdb":
        assert again.labels() == structure.labels() and again.tensors == pytest.approx(
            structure.tensors, abs=1e-4
        )
    assert path.with_name(f"{path.name}.bak1").read_text() == "precious"
    with pytest.raises(InputError, match="gives no format"):
        structure.write(tmp_path / "mine.txt")
