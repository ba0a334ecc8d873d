"""Which columns and rows are read, what the files beside them add, and gzip."""

import gzip
import tracemalloc

import gemmi
import numpy as np
import pytest
from samples import (
    CELL,
    CIF_CELL,
    FIXED,
    FORMATS,
    HKL,
    INS,
    LOOP,
    ROWS,
    SCALEPACK,
    SCALEPACK_UNMERGED,
    SIGMAS,
    VALUES,
    assert_holds_the_rows,
    lines,
)

import kh_phase
from kh_phase import InputError, read
from kh_phase._support.text import decoding

ANOMALOUS = "pdbx_I_plus pdbx_I_plus_sigma pdbx_I_minus pdbx_I_minus_sigma"


@pytest.fixture
def saved(tmp_path):
    def save(name, content):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


def mmcif(tags, rows, more=""):
    return f"data_x\n{CIF_CELL}{more}{LOOP}" + "".join(f"_refln.{tag}\n" for tag in tags.split()) + rows


def mtz(columns, hkl=HKL, cell=CELL, group="P 21"):
    """columns maps "label type" to values; a label that ends in 2 goes to a second wavelength."""
    file = gemmi.Mtz(with_base=True)
    file.spacegroup = gemmi.SpaceGroup(group)
    for name, wavelength in (("one", 1.5), ("two", 0.9)):
        file.add_dataset(name).wavelength = wavelength
    file.set_cell_for_all(gemmi.UnitCell(*cell))
    for label, kind in map(str.split, columns):
        file.add_column(label, kind, dataset_id=1 + label.endswith("2"))
    table = np.column_stack([hkl, *(np.broadcast_to(values, len(hkl)) for values in columns.values())])
    file.set_data(table.astype(np.float32))
    return bytes(file.write_to_bytes())


def test_friedel_pairs_are_preferred_and_their_mean_fills_their_gaps(saved):
    first, *others = lines("{0} {1} {2} 777 1 {3} {4} 55 2").splitlines(keepends=True)
    rows = " ".join(first.split()[:5]) + " ? ? ? ?\n" + "".join(others)
    data = read(saved("x.cif", mmcif(f"intensity_meas intensity_sigma {ANOMALOUS}", rows))).observations
    assert data.hkl.tolist() == [*HKL.tolist(), *(-HKL[1:]).tolist()]
    assert data.intensity == pytest.approx([777, *VALUES[1:], *[55] * (len(HKL) - 1)])


def test_empty_columns_hide_nothing(saved):
    tags = f"{ANOMALOUS} F_squared_meas F_squared_sigma intensity_meas intensity_sigma"
    from_cif = read(saved("x.cif", mmcif(tags, lines("{} {} {} ? ? ? ? . . {} {}"))))
    empty = {"I(+) K": np.nan, "SIGI(+) M": np.nan, "I1 J": np.nan, "SIGI1 Q": np.nan}
    from_mtz = read(saved("y.mtz", mtz(empty | {"I2 J": VALUES, "SIGI2 Q": SIGMAS})))
    for dataset, named in ((from_cif, "intensity_meas"), (from_mtz, "I2, SIGI2")):
        assert_holds_the_rows(dataset)
        assert named in dataset.notes[0]
    assert from_mtz.scattering.wavelength == 0.9


@pytest.mark.parametrize("tag", ["status", "include_status", "observed_status"])
def test_unreliable_rows_are_rejected_and_counted(saved, tag):
    rows = lines("{} {} {} < {} {}") + "9 9 9 x 9999 1\n8 8 8 'X' 9999 1\n"
    dataset = read(saved("x.cif", mmcif(f"{tag} intensity_meas intensity_sigma", rows)))
    assert_holds_the_rows(dataset)
    assert dataset.rejected == {"status x, unreliable": 2}


def test_the_wavelength_is_the_one_that_the_rows_name(saved):
    listed = "loop_\n_diffrn_radiation_wavelength.id\n_diffrn_radiation_wavelength.wavelength\n"
    listed += "1 1.5418\nB 0.71073\n"
    for more, mixed in (("", False), ("9 9 9 1 5 1\n", True)):
        text = mmcif("wavelength_id intensity_meas intensity_sigma", lines("{} {} {} B {} {}") + more, listed)
        dataset = read(saved("x.cif", text))
        assert dataset.scattering.wavelength == 0.71073 and mixed == ("2 wavelengths" in dataset.notes[0])


@pytest.mark.parametrize("form", ["mtz", "cif"])
def test_free_flags_are_carried_to_the_mtz(saved, tmp_path, caffeine_solution, form):
    merged, cell = caffeine_solution.best.merged, caffeine_solution.dataset.cell.parameters
    hkl, flags = -merged.hkl, np.random.default_rng(0).integers(0, 2, len(merged))
    content = mtz(
        {"I J": merged.intensity, "SIGI Q": merged.sigma, "FreeR_flag I": flags}, hkl, cell, "P 21/c"
    )
    if form == "cif":
        columns = zip(*hkl.T, np.where(flags, "o", "f"), merged.intensity, merged.sigma, strict=True)
        content = mmcif(
            "status intensity_meas intensity_sigma",
            "".join(" ".join(map(str, row)) + "\n" for row in columns),
        )
    kh_phase.write(
        kh_phase.solve(read(saved(f"x.{form}", content), cell=cell, space_group="P21/c")), macro=True
    )
    written = gemmi.read_mtz_file(str(tmp_path / "x_a.mtz"))
    asu, operations = gemmi.ReciprocalAsu(written.spacegroup), written.spacegroup.operations()
    expected = {
        tuple(asu.to_asu(index, operations)[0]): flag for index, flag in zip(hkl.tolist(), flags, strict=True)
    }
    found = zip(
        map(tuple, written.make_miller_array().tolist()), written.column_with_label("FreeR_flag"), strict=True
    )
    assert dict(found) == expected


def test_scalepack_overloads_and_blank_columns(saved):
    overloads = "   7   7   7********    12.0\n   8   8   8   100.0********\n"
    dataset = read(saved("x.sca", FORMATS["scalepack"] + overloads))
    assert_holds_the_rows(dataset)
    assert dataset.rejected == {"overload": 2}
    unmerged = FORMATS["unmerged scalepack"] + "   7   7   7   9   9   9    12 1 0  1********    12.0\n"
    assert unmerged.startswith(SCALEPACK_UNMERGED) and read(saved("x.sca", unmerged), cell=CELL).rejected == {
        "overload": 1
    }
    only_minus = SCALEPACK + "".join(
        f"{-h:4d}{-k:4d}{-l_:4d}{'':16}{i:8.2f}{s:8.2f}\n" for h, k, l_, i, s in ROWS
    )
    assert_holds_the_rows(read(saved("x.sca", only_minus)))


@pytest.mark.parametrize("title", ["Title\n", "Title", ""])
def test_fullprof_as_mantid_writes_it(saved, title):
    heading = f"{title}(3i4,2f12.2,i5,4f10.4)\n  0 0 0\n#  h   k   l      Fsqr       s(Fsqr)   Cod   Lambda\n"
    rows = lines("{:4d}{:4d}{:4d}{:12.2f}{:12.2f}    1    1.2345")
    assert_holds_the_rows(read(saved("x.int", heading + rows), cell=CELL))


@pytest.mark.parametrize("suffix", ["sca", "mtz", "fcf", "ent"])
def test_an_ins_supplies_what_other_data_lack_whichever_is_named(saved, suffix):
    contents = {"sca": FORMATS["scalepack"], "mtz": mtz({"I J": VALUES, "SIGI Q": SIGMAS})}
    data = saved(f"x.{suffix}", contents.get(suffix, FORMATS["CIF loop"]))
    for named in (saved("x.ins", INS.replace("HKLF 4", "TEMP -100\nHKLF 3")), data):
        assert_holds_the_rows(dataset := read(named))
        assert dataset.composition.counts == {"C": 24, "H": 20, "O": 6} and dataset.scattering.wavelength
        assert dataset.experiment.temperature == -100 and len(dataset.sources) == 2


def test_an_ins_on_other_axes_is_applied_or_named(saved):
    data, turned = saved("x.sca", FORMATS["scalepack"]), INS.replace("7 8 9 90", "9 8 7 90")
    ins = saved("x.ins", turned)
    assert "x.ins is not used" in read(data).notes[0] and not read(data).composition.counts_known
    assert "although x.sca gives 7 8 9" in read(ins).notes[0]
    saved("x.ins", turned.replace("HKLF 4", "HKLF 4 1 0 0 1 0 -1 0 1 0 0"))
    assert read(ins).observations.hkl.tolist() == (HKL[:, ::-1] * [1, -1, 1]).tolist()
    saved("x.ins", "no cell here")
    assert_holds_the_rows(read(data))


@pytest.mark.parametrize("form", [*FORMATS, "MTZ"])
def test_every_format_may_be_gzipped(saved, form):
    content = FORMATS[form].encode() if form in FORMATS else mtz({"I J": VALUES, "SIGI Q": SIGMAS})
    dataset = read(saved("x.dat.gz", gzip.compress(content)), cell=CELL)
    assert_holds_the_rows(dataset)
    assert dataset.name == "x"


@pytest.mark.parametrize("named", ["x", "x.ins", "x.ins.gz", "x.hkl", "x.hkl.gz"])
def test_gzipped_pairs_includes_and_models(saved, tmp_path, root, named):
    parts = {"x.ins": INS.replace("SYMM -X,Y+1/2,-Z", "+symm"), "symm": "SYMM -X,Y+1/2,-Z\n", "x.hkl": FIXED}
    parts["model.res"] = (root / "data" / "caffeine_model.res").read_text()
    for name, text in parts.items():
        saved(f"{name}.gz", gzip.compress(text.encode()))
    assert_holds_the_rows(dataset := read(tmp_path / named))
    assert len(dataset.space_group) == 2 and len(kh_phase.read_model(tmp_path / "model.res.gz")) == 24


def test_the_size_limit_holds_while_unpacking(saved, monkeypatch):
    monkeypatch.setattr(decoding, "MAX_FILE_BYTES", 50_000_000)
    bomb = saved("x.hkl.gz", gzip.compress(b" " * 1_000_000) * 60)
    tracemalloc.start()
    with pytest.raises(InputError, match="unpacked, the file is larger than"):
        read(bomb)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 25_000_000


def test_damaged_and_foreign_packings_are_named(saved):
    packed = gzip.compress(FIXED.encode())
    for content, cause in (
        (packed[:-20], "cut short"),
        (packed[:-8] + bytes(8), "damaged"),
        (b"PK\x03\x04", "zip"),
    ):
        with pytest.raises(InputError, match=cause):
            read(saved("x.hkl.gz", content), cell=CELL)
