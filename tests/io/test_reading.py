import gzip
import io
import zipfile

import gemmi
import numpy as np
import pytest
from samples import (
    CELL,
    CIF_CELL,
    END,
    FIXED,
    HKL,
    INS,
    LOOP,
    ROWS,
    VALUES,
    assert_holds_the_rows,
    lines,
    with_line,
    xds_text,
)
from simulation import random_structure, simulate

from kh_phase import InputError, read
from kh_phase.io.formats import reflection_text

LAYOUTS = {
    "fixed": FIXED + END,
    "no terminator or line end": FIXED.rstrip(),
    "batches and cosines": lines("{:4d}{:4d}{:4d}{:8.2f}{:8.2f}   3-0.12345 0.54321") + END,
    "fused": lines("{:4d}{:4d}{:4d}{:08.2f}{:08.2f}1001"),
    "shifted": lines("{:4d}{:4d}{:4d}{:9.2f}{:8.2f}"),
    "wide": lines("{:4d}{:4d}{:4d}{:12.2f}{:12.2f}") + END,
    "wide sigma": lines("{:4d}{:4d}{:4d}{:8.2f}{:9.2f}"),
    "sigma filling the batch": lines("{:4d}{:4d}{:4d}{:8.2f}{:12.4f}"),
    "exponents": lines("{} {} {} {:.5E} {:.4e}"),
    "blank lines": "\n" + with_line(FIXED, 20, "  \n") + "\n",
    "comment": with_line(FIXED, 20, "# second crystal"),
    "one line retyped": FIXED.replace(FIXED.split("\n")[7], "{} {} {} {} {}".format(*ROWS[7])),
    "trailer": FIXED + END + "\nTITL other\nCELL 1.5 1 2 3 90 90 90\nEND\n",
    "trailer without terminator": FIXED + "_exptl_absorpt_correction_T_max 0.9\n",
    "title that names the cell": "Cell 7 8 9\n" + FIXED,
    "zero row in a table": with_line(lines("{},{},{},{},{}"), 20, "0,0,0,0,0"),
    "tabs": lines("{}\t{}\t{}\t{}\t{}"),
    "csv with a title": "Run 12, 2024-03-05\n\nH,K,L,Fo^2,sigma(Fo^2)\n" + lines("{},{},{},{},{}") + ",,,,\n",
    "other column order": "sigI;note;l;k;h;I\n" + lines('{4};"a;b";{2};{1};{0};{3}'),
    "calculated first": "# h k l Fc2 Fo2 sig\n" + lines("{} {} {} 1.0 {} {}"),
    "decimal commas": lines("{};{};{};{};{}").replace(".", ","),
    "decimal commas and blanks": lines("{} {} {} {} {}").replace(".", ","),
    "quoted": lines('"{}","{}","{}","{}","{}"'),
    "cif loop": f"data_x\n{LOOP}_refln_F_squared_calc\n_refln_F_squared_meas\n_refln_F_squared_sigma\n"
    + lines("{} {} {} 7 {} {}"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(pair, layout):
    assert_holds_the_rows(pair(LAYOUTS[layout]))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "latin-1"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(pair, encoding, ending):
    dataset = pair(
        *(text.replace("\n", ending).encode(encoding) for text in (FIXED, INS.replace("TITL t", "TITL Å é")))
    )
    assert_holds_the_rows(dataset)
    assert dataset.title == "Å é"


@pytest.mark.parametrize("name", ["ré 1.2", "ré 1.2.INS", "ré 1.2.ins", "ré 1.2.HKL"])
def test_any_name_of_the_pair(tmp_path, name):
    (tmp_path / "ré 1.2.INS").write_text(INS.lower())
    (tmp_path / "ré 1.2.HKL").write_text(FIXED)
    dataset = read(tmp_path / name)
    assert_holds_the_rows(dataset)
    assert dataset.name == "ré 1.2" and len(dataset.space_group) == 2


def test_continuations_comments_includes_and_long_sfac(pair, tmp_path):
    (tmp_path / "symmetry.txt").write_text("latt\t-1\nsymm -x, 0.5+y, -z ! screw\n")
    carbon = "SFAC C 0.7 36.9 1.2 11.3 0.4 2.8 0.1 0.3 =\n 0 0 0 0 0.77 12.011\n"
    dataset = pair(
        ins=f"TITL a=\nCELL 0.025 7 8 9 =\n  90 100 90\n an indented remark\n"
        f"REM b=\n+symmetry.txt\n{carbon}SFAC O\nUNIT 24 6\n"
    )
    assert_holds_the_rows(dataset)
    assert dataset.scattering.radiation == "electron" and len(dataset.space_group) == 2
    assert dataset.scattering.factor("C", np.zeros(1)) == pytest.approx(2.4)
    assert dataset.composition.counts == {"C": 24, "O": 6}


def test_hklf_scale_matrix_and_amplitudes(pair):
    moved = pair(ins=INS.replace("HKLF 4", "HKLF 4 2 0 1 0 0 0 1 1 0 0")).observations
    assert moved.hkl.tolist() == HKL[:, [1, 2, 0]].tolist() and moved.intensity == pytest.approx(2 * VALUES)
    assert pair(ins=INS.replace("HKLF 4", "HKLF 3")).observations.intensity == pytest.approx(
        VALUES * np.abs(VALUES)
    )
    halved = pair(ins=INS.replace("HKLF 4", "HKLF 4 1 1 0 0 0 1 0 0 0 0.5"))
    assert len(halved.observations) == sum(halved.rejected.values()) == len(HKL) // 2


def test_a_missing_latt_and_symm_mean_unknown_not_triclinic(pair):
    assert pair(ins="CELL 0.71073 7 8 9 90 100 90\n").space_group is None
    assert len(pair(ins="CELL 0.71073 7 8 9 90 100 90\nSYMM -x,y,-z\n").space_group) == 4


@pytest.mark.parametrize("unit", ["0 0 0", "1 1 1", "26 26 26", "900 20 6"])
def test_dummy_contents_are_estimated(pair, unit):
    dataset = pair(ins=INS.replace("24 20 6", unit))
    assert (
        dataset.composition.atom_count == pytest.approx(dataset.cell.volume / 18)
        and "dummy" in dataset.notes[0]
    )


def test_options_override_the_files(pair):
    dataset = pair(
        cell=(7, 8, 9, 90, 90, 90),
        space_group="P2(1)2(1)2(1)",
        formula="C6 H6 O",
        wavelength=1.0,
        radiation="neutron",
    )
    assert dataset.cell.beta == 90 and len(dataset.space_group) == 4 and dataset.group_forced
    assert dataset.composition.counts == {"C": 24, "H": 24, "O": 4}
    assert dataset.scattering.factor("H", np.ones(1)) == pytest.approx(-3.739)


@pytest.mark.parametrize("heading", [False, True])
@pytest.mark.parametrize("kind", ["I", "F", "E"])
def test_tables_of_intensities_amplitudes_or_e_values(tmp_path, kind, heading):
    crystal = simulate(random_structure("P212121", "C" * 12))
    data = crystal.observations
    intensity = np.abs(data.intensity)
    smooth = np.exp(
        np.polyval(np.polyfit(s2 := crystal.cell.inverse_d_squared(data.hkl), np.log(intensity + 1), 2), s2)
    )
    value = {
        "I": intensity,
        "F": np.sqrt(intensity),
        "E": np.sqrt(intensity / smooth / np.mean(intensity / smooth)),
    }[kind]
    np.savetxt(
        tmp_path / "t.txt",
        np.column_stack([data.hkl, value]),
        "%g",
        header=f"h k l {kind}" * heading,
        comments="",
    )
    dataset = read(tmp_path / "t.txt", cell=crystal.cell.parameters)
    if kind == "E":
        assert any("E values" in note for note in dataset.notes)
    else:
        assert dataset.observations.intensity == pytest.approx(intensity, rel=1e-4)


def test_cif_blocks(tmp_path):
    block = f"{CIF_CELL}_shelx_res_file\n;\n{INS}\n;\n_shelx_hkl_file\n; \n{FIXED}{END};\n"
    (tmp_path / "x.cif").write_text(
        f"data_global\n_note 'Müller'\ndata_one\n{block}data_Two\n{block.replace('HKLF 4', 'HKLF 3')}",
        "utf-8",
    )
    with pytest.raises(InputError, match="one, Two.*--block"):
        read(tmp_path / "x.cif")
    assert_holds_the_rows(read(tmp_path / "x.cif", block="one"))
    assert read(tmp_path / "x.cif", block="two").records.hklf.code == 3


def test_p4p_beside_an_hkl(tmp_path):
    (tmp_path / "x.hkl").write_text(FIXED)
    (tmp_path / "x.p4p").write_text(
        "FILEID SAINT\nCHEM ?\nCELL 7 8 9 90 100 90 496.3\nSOURCE CU 1.54184 1.5406\n"
    )
    dataset = read(tmp_path / "x.hkl")
    assert_holds_the_rows(dataset)
    assert dataset.scattering.wavelength == 1.54184 and dataset.space_group is None


def test_xds(tmp_path):
    (tmp_path / "XDS_ASCII.HKL").write_text(xds_text(), "utf-16")
    dataset = read(tmp_path / "XDS_ASCII.HKL")
    assert_holds_the_rows(dataset)
    assert sum(dataset.rejected.values()) == 1


@pytest.mark.parametrize("merged", [True, False])
def test_mtz(tmp_path, merged):
    mtz, group = gemmi.Mtz(with_base=True), gemmi.SpaceGroup("P21")
    mtz.spacegroup = group
    mtz.add_dataset("d").wavelength = 0.9
    mtz.set_cell_for_all(gemmi.UnitCell(*CELL))
    table = np.array(ROWS)
    if not merged:
        mtz.add_column("M/ISYM", "Y")
        reduced = [gemmi.ReciprocalAsu(group).to_asu(index, group.operations()) for index in HKL.tolist()]
        table = np.column_stack([[(*index, code) for index, code in reduced], table[:, 3:]])
        mtz.batches.append(gemmi.Mtz.Batch())
    mtz.add_column("I", "J")
    mtz.add_column("SIGI", "Q")
    mtz.set_data(table.astype(np.float32))
    mtz.write_to_file(str(tmp_path / "x.dat"))
    assert_holds_the_rows(read(tmp_path / "x.dat"))
    (tmp_path / "x.dat").write_bytes((tmp_path / "x.dat").read_bytes()[:500])
    with pytest.raises(InputError, match="damaged"):
        read(tmp_path / "x.dat")


def zipped():
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("sheet.xml", FIXED)
    return buffer.getvalue()


BAD_REFLECTIONS = {
    "empty": ("", None, "empty"),
    "gzip": (gzip.compress(gzip.compress(FIXED.encode())), None, "holds an archive"),
    "spreadsheet": (zipped(), None, "spreadsheets"),
    "prose": ("Dear colleague,\nthe data follow.\n", None, "no reflections"),
    "nan": (with_line(FIXED, 12, "   1   2   3     NaN    1.00"), 12, "NaN"),
    "nan first": (with_line(FIXED, 1, "   1   2   3     NaN    1.00"), 1, "NaN"),
    "stars": (with_line(FIXED, 30, "   1   2   3********    1.00"), 30, "overflowed"),
    "pushed columns": (with_line(FIXED, 9, "   0   0   2123456.78  100.00"), 9, "cannot read"),
    "cut in a number": (FIXED[:-3], len(ROWS), "middle of a line"),
    "text inside": (with_line(FIXED, 30, "oops"), 30, "cannot read"),
    "huge index": (with_line(FIXED, 5, "9999   1   1    1.00    1.00"), 5, "beyond"),
    "ambiguous comma": ("1\t2\t3\t1,234\t1,000\n" * 20, 1, "decimals or thousands"),
    "too few": (FIXED[: 29 * 5], None, "too few"),
}


@pytest.mark.parametrize("fault", BAD_REFLECTIONS)
def test_bad_reflections(pair, fault):
    content, line, cause = BAD_REFLECTIONS[fault]
    with pytest.raises(InputError, match=cause) as caught:
        pair(content)
    assert caught.value.path.name == "x.hkl" and caught.value.line == line


def test_a_very_few_impossible_indices_are_left_out(pair):
    stray = "   1   1-640    1.00    1.00\n"
    dataset = pair(FIXED * 2 + stray + FIXED * 2)
    assert len(dataset.observations) == 4 * len(ROWS)
    assert any("1 1 -640" in note for note in dataset.notes)
    with pytest.raises(InputError, match="beyond"):
        pair(FIXED * 2 + stray * 5 + FIXED * 2)


@pytest.mark.parametrize(
    ("old", "new", "line", "cause"),
    [
        ("7 8 9 90", "7 -8 9 90", 2, "impossible cell"),
        ("7 8 9 90", "7,5 8 9 90", 2, "not a number"),
        ("90 100 90", "90 100", 2, "seven numbers"),
        ("90 100 90", "80 100 90", 5, "contradicts"),
        ("-X,Y+1/2,-Z", "-Y,X,Z", 5, "no group"),
        ("-X,Y+1/2,-Z", "-X,Y+1/0,-Z", 5, "operator"),
        ("LATT -1", "LATT 9", 4, "lattice"),
        ("C H O", "C H Qq", 6, "unknown element"),
        ("HKLF 4", "HKLF 1", 8, "HKLF"),
        ("HKLF 4", "+x.ins", 8, "loop"),
        ("SYMM -X,Y+1/2,-Z", "+gone.ins", 5, "missing"),
    ],
)
def test_bad_instructions(pair, old, new, line, cause):
    with pytest.raises(InputError, match=cause) as caught:
        pair(ins=INS.replace(old, new))
    assert caught.value.path.name == "x.ins" and caught.value.line == line


def test_an_option_stands_in_for_a_faulty_card(pair):
    faulty = INS.replace("7 8 9", "0 0 0").replace("-X,Y+1/2,-Z", "-Y,X,Z").replace("C H O", "C H Qq")
    assert_holds_the_rows(pair(ins=faulty, cell=CELL, space_group="P21", formula="C12 H10 O3"))


def test_a_trailer_on_other_axes_yields_to_the_instructions(pair):
    trailer = "TITL\nCELL 0.71 9 9 7 90 90 90\nSYMM -Y,X,Z\nSYMM -X,-Y,Z\nSYMM Y,-X,Z\n"
    assert pair(FIXED + END + trailer, "CELL 0.71 7 8 9 90 100 90\n").space_group is None


def test_data_after_the_terminator_are_pointed_out(pair):
    assert f"{len(ROWS)} reflections follow unread" in pair(FIXED + END + FIXED).notes[0]


def test_too_many_lines_are_refused(pair, monkeypatch):
    monkeypatch.setattr(reflection_text, "MAX_OBSERVATIONS", 50)
    with pytest.raises(InputError, match="more than 50 lines"):
        pair()
